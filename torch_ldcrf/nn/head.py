"""The latent-dynamic CRF layer for neural encoders."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_ldcrf import decoding
from torch_ldcrf.data.schemes import TagScheme, guess_scheme
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.decoding.span import Chunk, chunk_posteriors
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.chain import LatentChain
from torch_ldcrf.lattice.device import for_decoding
from torch_ldcrf.lattice.graph import Constraints, StateGraph, graph_of
from torch_ldcrf.lattice.padding import IGNORE, Padding, working_dtype
from torch_ldcrf.lattice.scores import Scores
from torch_ldcrf.nn.loss_op import chain_loss
from torch_ldcrf.nn.onnx_viterbi import scripted_decode
from torch_ldcrf.ragged import Array


class Decoded(NamedTuple):
    """``nbest`` adds an axis of ranks after the batch axis."""

    labels: Tensor  # [batch, time], with -100 where masked
    log_prob: Tensor  # [batch]: the true log P(labels | x)
    proven: Tensor  # [batch]: no labelling is more probable


class LDCRFHead(nn.Module):
    """A linear-chain CRF in which each label owns some hidden states.

    Methods take ``emissions`` ``[batch, time, num_states]``, with states in label-major order, and
    any ``mask`` ``[batch, time]``: masked positions are left out, and their neighbours are joined.
    ``transitions`` ``[batch, time, from, to]``, if given, is added to the learned matrix on the
    step into each position.

    Args:
        num_labels: May be left out if ``labels`` is given.
        states_per_label: One count for all labels, or one for each. 1 is the ordinary CRF.
        labels: The names of the labels. Names in a chunk scheme switch its constraints on.
        constraints: ``"auto"``, ``None``, a scheme (``"BIO"``, ``"IOB1"``, ``"BIOES"``,
            ``"BILOU"``, ``"BMES"``) or a boolean ``[from, to]`` matrix of the allowed pairs.
        allowed_start: Booleans, the labels that may come first.
        allowed_end: Booleans, the labels that may come last.
    """

    def __init__(
        self,
        num_labels: int | None = None,
        states_per_label: int | Sequence[int] = 1,
        *,
        labels: Sequence[str] | None = None,
        constraints: str | Tensor | Sequence[Sequence[bool]] | None = "auto",
        allowed_start: Tensor | Sequence[bool] | None = None,
        allowed_end: Tensor | Sequence[bool] | None = None,
    ) -> None:
        super().__init__()
        self.labels = None if labels is None else list(labels)
        self.num_labels = len(self.labels or ()) if num_labels is None else num_labels
        if self.num_labels < 1 or (labels is not None and len(labels) != self.num_labels):
            given = f"num_labels={num_labels}, labels={self.labels}"
            raise LDCRFError(f"expected a positive num_labels, or that many labels; got {given}")
        uniform = not isinstance(states_per_label, Sequence) and np.ndim(states_per_label) == 0
        counts = [states_per_label] * self.num_labels if uniform else list(states_per_label)  # type: ignore[arg-type]
        if len(counts) != self.num_labels or any(k < 1 or k != int(k) for k in counts):  # type: ignore[operator, arg-type]
            raise LDCRFError(
                f"expected a positive number of states, or {self.num_labels} of them; "
                f"got {states_per_label}"
            )
        self._chunking, rules = self._read_constraints(constraints, allowed_start, allowed_end)
        graph = StateGraph.build(counts, rules)  # type: ignore[arg-type]
        # The structure is a string, not buffers, so no loader or dtype cast can damage it.
        self._graph_key = graph.key
        self.states_per_label, self.num_states = graph.states_per_label, graph.num_states
        self.transitions = nn.Parameter(torch.empty(self.num_states, self.num_states))
        self.start_transitions = nn.Parameter(torch.empty(self.num_states))
        self.end_transitions = nn.Parameter(torch.empty(self.num_states))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the transitions from U(-0.1, 0.1). Equal values would keep states identical."""
        for parameter in (self.start_transitions, self.end_transitions, self.transitions):
            nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_labels={self.num_labels}, num_states={self.num_states}"

    def forward(
        self, emissions: Tensor, mask: Tensor | None = None, *, transitions: Tensor | None = None
    ) -> LatentChain:
        """The distribution over labellings."""
        scores = self._scores(emissions, mask, transitions)
        padding = Padding(emissions.shape[:2], mask)
        return LatentChain(padding.lattice(graph_of(self._graph_key), scores), padding)

    def loss(
        self,
        emissions: Tensor,
        labels: Tensor,
        mask: Tensor | None = None,
        reduction: str = "mean",
        *,
        transitions: Tensor | None = None,
    ) -> Tensor:
        """Negative log-likelihood, in float32 unless the emissions are float64.

        Args:
            labels: ``[batch, time]`` label ids, where -1 is unknown and -100 drops the position;
                or ``[batch, time, labels]`` booleans, the set allowed at each position.
            reduction: ``mean`` over rows, ``sum``, ``token_mean`` or ``none``.
        """
        scores = self._scores(emissions, mask, transitions)
        if labels.dim() > 3 or labels.shape[:2] != emissions.shape[:2]:
            expected, actual = list(emissions.shape[:2]), list(labels.shape)
            raise LDCRFError(f"expected labels of shape {expected}, got {actual}")
        return chain_loss(scores, labels, mask, self._graph_key, reduction)

    @torch.no_grad()
    def decode(
        self,
        emissions: Tensor,
        mask: Tensor | None = None,
        decoder: str = "exact",
        *,
        allowed: Tensor | None = None,
        transitions: Tensor | None = None,
        **options: Any,
    ) -> Decoded:
        """One labelling per row. ``docs/decoders.md`` lists the decoders and their options.

        Args:
            mask: To leave out the positions that the loss ignored, pass ``labels != -100``.
            allowed: Fixes or limits labels, in either form that ``loss`` takes. -1 is free.
        """
        if torch.jit.is_tracing():
            if decoder != "bhp" or allowed is not None or transitions is not None:
                raise LDCRFError("only decode(emissions, mask, decoder='bhp') can be exported")
            return self._traceable_decode(emissions, mask)
        problem, padding, limits = self._problem(emissions, mask, allowed, transitions, options)
        answers = decoding.decode(problem, decoder, limits)
        labels, log_prob, proven = (torch.from_numpy(a).to(emissions.device) for a in answers)
        dtype = working_dtype(emissions)
        return Decoded(padding.unpack(labels.long(), IGNORE), log_prob.to(dtype), proven)

    @torch.no_grad()
    def nbest(
        self,
        emissions: Tensor,
        mask: Tensor | None = None,
        n: int = 5,
        *,
        allowed: Tensor | None = None,
        transitions: Tensor | None = None,
        max_steps: int | None = None,
    ) -> Decoded:
        """The ``n`` most probable distinct labellings. Missing ranks have -100 and ``-inf``."""
        options = {"max_steps": max_steps}
        problem, padding, limits = self._problem(emissions, mask, allowed, transitions, options)
        answers = decoding.nbest(problem, n, limits)
        labels, log_prob, proven = (torch.from_numpy(a).to(emissions.device) for a in answers)
        labels = padding.unpack(labels.T.long(), IGNORE).transpose(1, 2)
        labels = labels.masked_fill((log_prob == -torch.inf)[..., None], IGNORE)
        return Decoded(labels, log_prob.to(working_dtype(emissions)), proven)

    @torch.no_grad()
    def chunks(
        self,
        emissions: Tensor,
        labels: Tensor,
        mask: Tensor | None = None,
        *,
        transitions: Tensor | None = None,
    ) -> list[list[Chunk]]:
        """The chunks that ``labels`` spell in each row, with their confidences."""
        if self._chunking is None:
            raise LDCRFError("chunks need a head built with label names such as B-X, I-X and O")
        problem, padding, _ = self._problem(emissions, mask, labels, transitions, {})
        packed = padding.pack(labels).numpy(force=True)
        spans, confidences = chunk_posteriors(problem.lattice, self._chunking, packed)
        rows: list[list[Chunk]] = [[] for _ in emissions]
        for start, end, kind, confidence in zip(*spans, confidences.tolist(), strict=True):
            (row, first), (_, last) = padding.locate(int(start)), padding.locate(int(end) - 1)
            rows[row].append(Chunk(first, last + 1, self._chunking.types[kind], confidence))
        return rows

    def _read_constraints(
        self, constraints: Any, *ends: Any
    ) -> tuple[TagScheme | None, Constraints]:
        name = constraints if isinstance(constraints, str) and constraints != "auto" else None
        if name is not None and self.labels is None:
            raise LDCRFError(
                f"constraints={name!r} needs the names of the labels: pass labels=[...]"
            )
        name = name or guess_scheme(self.labels or ())
        chunking = None if name is None else TagScheme(self.labels or (), name)
        rules, matrix = list(Constraints.none(self.num_labels)), None
        if not isinstance(constraints, str):
            matrix = constraints
        elif chunking is not None:
            rules = list(chunking.rules())
        for index, given in enumerate([matrix, *ends]):
            if given is not None:
                flags = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
                if flags.shape != rules[index].shape or not np.isin(flags, (0, 1)).all():
                    expected = f"booleans of shape {rules[index].shape}"
                    raise LDCRFError(f"expected constraints as {expected}, got {flags.shape}")
                rules[index] = rules[index] & flags.astype(bool)
        return chunking, Constraints(*rules)

    def _scores(self, emissions: Tensor, mask: Tensor | None, local: Tensor | None) -> Scores:
        shape, states = emissions.shape, self.num_states
        if len(shape) != 3 or shape[2] != states or not emissions.is_floating_point():
            raise LDCRFError(
                f"expected float emissions [batch, time, {states}] (head.num_states), "
                f"got {emissions.dtype} {list(shape)}"
            )
        if mask is not None and mask.shape != shape[:2]:
            raise LDCRFError(f"expected a mask of shape {list(shape[:2])}, got {list(mask.shape)}")
        if local is not None and local.shape != (*shape, states):
            raise LDCRFError(f"expected transitions {[*shape, states]}, got {list(local.shape)}")
        return Scores(
            emissions, self.transitions, self.start_transitions, self.end_transitions, local
        )

    def _problem(
        self,
        emissions: Tensor,
        mask: Tensor | None,
        allowed: Tensor | None,
        transitions: Tensor | None,
        options: dict[str, Any],
    ) -> tuple[Problem, Padding, Array | None]:
        chain, limits = LDCRFHead.forward(self, emissions, mask, transitions=transitions), None
        if allowed is not None:
            chain = chain._without_ignored(allowed)
            gold = chain._padding.gold(allowed, self.num_labels)
            limits = gold.allowed(self.num_labels).numpy(force=True)
        problem = Problem(for_decoding(chain._lattice), Options(**options), self._chunking)
        return problem, chain._padding, limits

    def _traceable_decode(self, emissions: Tensor, mask: Tensor | None) -> Decoded:
        graph, device = graph_of(self._graph_key), emissions.device
        pairs = graph.constraints.pairs[np.ix_(graph.state_label, graph.state_label)]
        parameters = self.transitions, self.start_transitions, self.end_transitions
        scores = [
            parameter.masked_fill(torch.tensor(~flags, device=device), -1e30)
            for parameter, flags in zip(
                parameters, (pairs, graph.can_start, graph.can_end), strict=True
            )
        ]
        present = torch.ones_like(emissions[:, :, 0]) > 0 if mask is None else mask.bool()
        state_label = torch.tensor(graph.state_label, device=device)
        labels, log_prob = scripted_decode()(emissions, present, *scores, state_label)
        return Decoded(labels, log_prob, log_prob > (-0.69 if graph.is_latent else -torch.inf))
