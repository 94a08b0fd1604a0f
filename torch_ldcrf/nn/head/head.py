"""The latent-dynamic CRF layer for neural encoders."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, NoReturn, TypeVar, Unpack

import torch
from torch import Tensor, nn

from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.decoding.problem import DecoderOptions, Options, Problem
from torch_ldcrf.decoding.span import Chunk, chunk_posteriors
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.key_uses import refuse_ignored_options
from torch_ldcrf.lattice.chain import LatentChain
from torch_ldcrf.lattice.graph import StateGraph, graph_of
from torch_ldcrf.lattice.padded_chain import PaddedChain, constrained
from torch_ldcrf.lattice.padding import IGNORE, Padding
from torch_ldcrf.lattice.scores import Scores
from torch_ldcrf.lattice.tracing import is_exported, is_transformed, refuse_recording, uncompiled
from torch_ldcrf.nn.head import late_errors
from torch_ldcrf.nn.head.checks import as_booleans, check_scores, checked_labels, checked_mask
from torch_ldcrf.nn.head.decode_op import Request, chain_decode, marginals_and_path, padded_problem
from torch_ldcrf.nn.head.head_arguments import (
    count_labels,
    label_names,
    read_constraints,
    state_counts,
)
from torch_ldcrf.nn.head.loss_op import chain_loss
from torch_ldcrf.nn.head.onnx_viterbi import scripted_decode
from torch_ldcrf.nn.pickles import VERSION, without_version
from torch_ldcrf.storage.migrations.modules import upgraded_head

_ONLY_BHP = (
    "TorchScript's tracing and ONNX take only decode(emissions, mask, decoder='bhp'). "
    "torch.export takes every decoder."
)
_FORBIDDEN = -1e30  # for -inf, whose differences would be NaN
_OVER_HALF = math.log(0.5) + 0.003  # with a margin for rounding
_INITIAL_RANGE = 0.1  # as in pytorch-crf
_NO_OPTIONS = Options()
_PICKLE_VERSION = 2
Result = TypeVar("Result")


class Decoded(NamedTuple):
    """A labelling for each row. ``nbest`` adds an axis of ranks after the batch axis.

    Attributes:
        labels: ``[batch, time]`` label ids, with -100 where masked.
        log_prob: ``[batch]``: log P(labels | x), summed over all hidden paths.
        proven: ``[batch]`` booleans: no labelling is more probable.
    """

    labels: Tensor
    log_prob: Tensor
    proven: Tensor


class _FilledWhenAsked:
    """Gives a head its first values when ``transformers`` has left them unwritten.

    ``from_pretrained`` builds a model on the meta device, and fills what the checkpoint lacks with
    whatever was in memory. It then asks each module for ``_is_hf_initialized``, and runs the
    model's ``_init_weights``, which knows nothing of a head. That question is our only cue. It
    reads as False until ``transformers`` sets the attribute on the module.
    """

    def __get__(self, head: Any, owner: type | None = None) -> bool:
        if head is not None and head._was_meta and not head.transitions.is_meta:
            head._was_meta = False
            for parameter in head.parameters(recurse=False):
                if not getattr(parameter, "_is_hf_initialized", False):
                    nn.init.uniform_(parameter, -_INITIAL_RANGE, _INITIAL_RANGE)
        return False


class LDCRFHead(nn.Module):
    """A linear-chain CRF layer, in which each label owns some hidden states.

    Put it on any network that gives ``num_states`` scores for each position. The states of the
    first label come first, then those of the second, and so on.

    Args:
        num_labels: How many labels there are. It may be left out if ``labels`` is given.
        states_per_label: One count for all labels, or one for each. 1 is the ordinary CRF.
        labels: The names of the labels in order of id, or a dict such as ``id2label`` or
            ``label2id``. Names in a chunk scheme switch its constraints on.
        constraints: ``"auto"``, ``None``, a scheme (``"BIO"``, ``"IOB1"``, ``"BIOES"``,
            ``"BILOU"``, ``"BMES"``) or a boolean ``[from, to]`` matrix of the allowed pairs.
        allowed_start: ``[labels]`` booleans: those that may come first, in place of the scheme's
            rule.
        allowed_end: ``[labels]`` booleans, those that may come last, likewise.

    Attributes:
        num_states: The hidden states of all labels together, which is the width of ``emissions``.
        transitions: ``[from, to]`` scores between hidden states.
        start_transitions: ``[num_states]`` scores of the first state.
        end_transitions: ``[num_states]`` scores of the last state.

    Raises:
        LDCRFError: The counts, names or constraints do not fit each other.

    Examples:
        The examples of the methods all use this head and these scores.

        >>> head = LDCRFHead(labels=["O", "B-PER", "I-PER"], states_per_label=2)
        >>> gold = torch.tensor([[1, 2, 0]])
        >>> emissions = 10 * torch.eye(3).repeat_interleave(2, 1)[gold]
        >>> emissions.shape
        torch.Size([1, 3, 6])
    """

    _is_hf_initialized = _FilledWhenAsked()
    _has_second_derivative = False  # of ``loss``, which would have to keep the emissions for it

    def __init__(
        self,
        num_labels: int | None = None,
        states_per_label: int | Sequence[int] = 1,
        *,
        labels: Sequence[str] | Mapping[int, str] | Mapping[str, int] | None = None,
        constraints: str | Tensor | Sequence[Sequence[bool]] | None = "auto",
        allowed_start: Tensor | Sequence[bool] | None = None,
        allowed_end: Tensor | Sequence[bool] | None = None,
    ) -> None:
        super().__init__()
        self.labels = label_names(labels)
        self.num_labels = count_labels(num_labels, self.labels)
        counts = state_counts(states_per_label, self.num_labels)
        self._chunking, rules = read_constraints(
            self.labels, self.num_labels, constraints, allowed_start, allowed_end
        )
        graph = StateGraph.build(counts, rules)
        # The structure is a string, not buffers, so no loader or dtype cast can damage it.
        self._graph_key = graph.key
        self.states_per_label = graph.states_per_label
        self.num_states = graph.num_states
        self.transitions = nn.Parameter(torch.zeros(self.num_states, self.num_states))
        self.start_transitions = nn.Parameter(torch.zeros(self.num_states))
        self.end_transitions = nn.Parameter(torch.zeros(self.num_states))
        self._was_meta = self.transitions.is_meta
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the transitions from U(-0.1, 0.1). Equal values would keep states identical."""
        for parameter in (self.start_transitions, self.end_transitions, self.transitions):
            nn.init.uniform_(parameter, -_INITIAL_RANGE, _INITIAL_RANGE)

    def _rename(self, labels: list[str], constraints: Any) -> None:
        """Take other names and rules, and keep the parameters that an optimiser may hold."""
        if len(labels) != self.num_labels:
            raise LDCRFError(
                f"the head has {self.num_labels} labels, but was given {len(labels)} names. "
                "Pass the names when the model is made."
            )
        self._chunking, rules = read_constraints(labels, self.num_labels, constraints, None, None)
        counts = state_counts(self.states_per_label, self.num_labels)
        self._graph_key = StateGraph.build(counts, rules).key
        self.labels = labels

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if all(prefix + name in state_dict for name in self._parameters):
            self._was_meta = False
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        plain = self._chunking and (self._chunking.labels, self._chunking.name)
        return super().__getstate__() | {VERSION: _PICKLE_VERSION, "_chunking": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = without_version(upgraded_head(state), _PICKLE_VERSION)
        plain = state["_chunking"]
        super().__setstate__(state | {"_chunking": plain and TagScheme(*plain)})

    def extra_repr(self) -> str:
        """The sizes, for ``print(head)``."""
        return f"num_labels={self.num_labels}, num_states={self.num_states}"

    def forward(
        self,
        emissions: Tensor,
        mask: Tensor | None = None,
        *,
        transitions: Tensor | None = None,
        _answer: Callable[..., object] | None = None,
    ) -> LatentChain:
        """Make the distribution over labellings.

        Args:
            emissions: ``[batch, time, num_states]`` scores.
            mask: ``[batch, time]`` in any type, with 1 at the real positions and 0 at the others.
                Those may stand anywhere. They are left out, and their neighbours are joined.
            transitions: ``[batch, time, from, to]`` scores, which are added to the learned ones on
                the step into each position.
            _answer: Private. The other methods pass through here, so that hooks see them too.

        Returns:
            A chain that gives probabilities, marginals and samples.

        Raises:
            LDCRFError: A tensor or a parameter has the wrong shape, type or device, or the mask
                has other values than 0 and 1.

        Examples:
            >>> head(emissions).marginals.argmax(2)
            tensor([[1, 2, 0]])
        """
        parameters = self.transitions, self.start_transitions, self.end_transitions
        scores = Scores(emissions, *parameters, transitions)
        check_scores(scores, self.num_states)
        mask = None if mask is None else checked_mask(mask, emissions)
        answer: Any = _answer or self._chain
        return answer(scores, mask)

    def _through_hooks(
        self,
        answer: Callable[[Scores, Tensor | None], Result],
        emissions: Tensor,
        mask: Tensor | None,
        transitions: Tensor | None = None,
    ) -> Result:
        """Call the module, as pruning and offloading provide its parameters only during a call.

        A subclass's own ``forward`` takes other arguments, and is the call that its hooks see.
        """
        is_own = type(self).forward is LDCRFHead.forward
        call: Any = self if is_own else partial(LDCRFHead.forward, self)
        return call(emissions, mask, transitions=transitions, _answer=answer)

    @uncompiled
    def _chain(self, scores: Scores, mask: Tensor | None) -> LatentChain:
        if is_exported() or is_transformed():
            present = None if mask is None else as_booleans(mask)
            return PaddedChain(graph_of(self._graph_key), scores, present)
        late_errors.raise_pending()
        # Views, as ``DistributedDataParallel`` takes a bare parameter in an output for unused.
        scores = scores._replace(start=scores.start.view(-1), end=scores.end.view(-1))
        padding = Padding(scores.emissions.shape[:2], mask)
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
        """Compute the negative log-likelihood of gold labels.

        Args:
            emissions: ``[batch, time, num_states]`` scores.
            labels: ``[batch, time]`` label ids, where -1 is unknown and -100 drops the position;
                or ``[batch, time, labels]`` booleans, the set allowed at each position.
            mask: As for ``forward``.
            reduction: ``"mean"`` over rows, ``"sum"``, ``"token_mean"`` or ``"none"``.
            transitions: As for ``forward``.

        Returns:
            A scalar or, with ``"none"``, ``[batch]``. It is float32, or float64 like the emissions.

        Raises:
            LDCRFError: As for ``forward``, or the constraints forbid a row's labels.

        Examples:
            >>> loss = head.loss(emissions, gold)
            >>> loss.backward()
            >>> loss.item() < 0.01
            True
        """

        def answer(scores: Scores, mask: Tensor | None) -> Tensor:
            gold = checked_labels(labels, scores.emissions, self.num_labels)
            twice = self._has_second_derivative
            return chain_loss(scores, mask, gold, self._graph_key, reduction, twice)

        return self._through_hooks(answer, emissions, mask, transitions)

    def decode(
        self,
        emissions: Tensor,
        mask: Tensor | None = None,
        decoder: str = "exact",
        *,
        allowed: Tensor | None = None,
        transitions: Tensor | None = None,
        **options: Unpack[DecoderOptions],
    ) -> Decoded:
        """Find one labelling for each row.

        Args:
            emissions: ``[batch, time, num_states]`` scores.
            mask: As for ``forward``. ``labels != -100`` leaves out what the loss ignored.
            decoder: A name from ``docs/decoders.md``.
            allowed: Fixes or limits labels, in either form that ``loss`` takes. -1 is free.
            transitions: As for ``forward``.
            **options: ``max_steps``, ``alpha``, ``threshold``, ``candidates`` and ``gain``, for
                the decoders that use them.

        Returns:
            The ``labels``, their ``log_prob``, and whether they are ``proven`` the most probable.

        Raises:
            LDCRFError: As for ``forward``, or a name is unknown, or no labelling agrees with
                ``allowed``.

        Examples:
            >>> head.decode(emissions, torch.tensor([[True, True, False]])).labels
            tensor([[   1,    2, -100]])
        """
        request = Request(self._graph_key, self._chunking, Options.of(options), decoder)
        refuse_ignored_options(options, decoder)
        if torch.jit.is_tracing():
            if decoder != "bhp" or allowed is not None or transitions is not None:
                raise LDCRFError(_ONLY_BHP)
            return self._through_hooks(self._traceable_decode, emissions, mask)
        answer = partial(self._decoded, request, allowed)
        return self._through_hooks(answer, emissions, mask, transitions)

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
        """Find the most probable distinct labellings of each row.

        Args:
            emissions: ``[batch, time, num_states]`` scores.
            mask: As for ``forward``.
            n: How many to find.
            allowed: As for ``decode``.
            transitions: As for ``forward``.
            max_steps: The bound of the search. A labelling that it cuts short is not ``proven``.

        Returns:
            As ``decode``, with ``[batch, n, time]`` labels, best first. If a row has fewer
            labellings, the other ranks have -100 and ``-inf``.

        Raises:
            LDCRFError: ``n`` is below 1, or as for ``decode``.

        Examples:
            >>> head.nbest(emissions, n=2).labels.shape
            torch.Size([1, 2, 3])
        """
        if not isinstance(n, Integral) or n < 1:
            raise LDCRFError(f"n must be at least 1, and a whole number; got {n!r}")
        if torch.jit.is_tracing():
            raise LDCRFError(_ONLY_BHP)
        request = Request(self._graph_key, self._chunking, Options(max_steps), ranks=n)
        answer = partial(self._decoded, request, allowed)
        return self._through_hooks(answer, emissions, mask, transitions)

    def _decoded(
        self, request: Request, allowed: Tensor | None, scores: Scores, mask: Tensor | None
    ) -> Decoded:
        if allowed is not None:
            allowed = checked_labels(allowed, scores.emissions, self.num_labels)
        return Decoded(*chain_decode(scores, mask, allowed, request))

    @uncompiled
    @torch.no_grad()
    def chunks(
        self,
        emissions: Tensor,
        labels: Tensor,
        mask: Tensor | None = None,
        *,
        transitions: Tensor | None = None,
    ) -> list[list[Chunk]]:
        """Group labelled positions into chunks, and find the probability of each.

        Args:
            emissions: ``[batch, time, num_states]`` scores.
            labels: ``[batch, time]`` label ids, such as those of ``decode``.
            mask: As for ``forward``.
            transitions: As for ``forward``.

        Returns:
            For each row, chunks with ``start``, ``end``, ``type`` and ``confidence``.

        Raises:
            LDCRFError: As for ``forward``, or a label is unknown, or the head has no label names
                that form chunks.

        Examples:
            >>> [chunk[:3] for chunk in head.chunks(emissions, gold)[0]]
            [(0, 2, 'PER')]
        """
        return self._through_hooks(partial(self._chunks, labels), emissions, mask, transitions)

    def _chunks(self, labels: Tensor, scores: Scores, mask: Tensor | None) -> list[list[Chunk]]:
        if self._chunking is None:
            raise LDCRFError("chunks need a head built with label names such as B-X, I-X and O")
        labels = checked_labels(labels, scores.emissions, self.num_labels)
        problem, padding = self._problem("chunks", scores, mask, labels)
        packed = padding.pack(labels).numpy(force=True)
        if packed.ndim > 1 or (packed < 0).any():
            raise LDCRFError("chunks need one label id at each position, and no set or -1")
        found, confidences = chunk_posteriors(problem.lattice, self._chunking, packed)
        rows: list[list[Chunk]] = [[] for _ in labels]
        for start, end, kind, confidence in zip(*found, confidences.tolist(), strict=True):
            row, first = padding.locate(int(start))
            _, last = padding.locate(int(end) - 1)
            rows[row].append(Chunk(first, last + 1, self._chunking.types[kind], confidence))
        return rows

    def __prepare_scriptable__(self) -> NoReturn:
        raise LDCRFError(
            f"TorchScript (torch.jit.script) cannot compile {type(self).__name__}. "
            "Use torch.export, or trace LDCRFHead.decode(emissions, mask, decoder='bhp')."
        )

    def _problem(
        self, what: str, scores: Scores, mask: Tensor | None, allowed: Tensor | None = None
    ) -> tuple[Problem, Padding]:
        """For the answers that are lists, whose sizes depend on the data."""
        if is_exported() or is_transformed():
            refuse_recording(f"the lists of {what}", "LDCRFHead.decode gives tensors, and can.")
        late_errors.raise_pending()
        request = Request(self._graph_key, self._chunking, _NO_OPTIONS, "bhp")
        return padded_problem(scores, mask, allowed, request)[:2]

    def _marginals_and_path(self, emissions: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """For the output of a training step, beside its loss."""
        request = Request(self._graph_key, self._chunking, _NO_OPTIONS, "bhp")
        return self._through_hooks(partial(marginals_and_path, request=request), emissions, mask)

    @torch.no_grad()
    def _traceable_decode(self, scores: Scores, mask: Tensor | None) -> Decoded:
        graph = graph_of(self._graph_key)
        emissions = scores.emissions
        present = torch.ones_like(emissions[:, :, 0]) > 0 if mask is None else mask.bool()
        state_label = torch.tensor(graph.state_label, device=emissions.device)
        shared = constrained(graph, scores, _FORBIDDEN)
        labels, log_prob = scripted_decode()(emissions, present, *shared, state_label)
        if mask is not None and mask.dtype != torch.bool:  # ONNX cannot raise an error.
            is_bad = (mask != present.to(mask.dtype)).sum(1) > 0
            labels = labels.masked_fill(is_bad[:, None], IGNORE)
            log_prob = log_prob.masked_fill(is_bad, torch.nan)
        # With hidden states, only a path that holds most of the probability is a proof.
        return Decoded(labels, log_prob, log_prob > (_OVER_HALF if graph.is_latent else -torch.inf))
