"""``LatentChain`` without reading any tensor's values, so that it can be exported or transformed.

Nothing is packed: a masked position passes on the vector before it. The loops are Python's, so an
exported program has the length that it was recorded with.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.backends.reference import log_sum_exp, mixed_entropy
from torch_ldcrf.lattice.chain import LatentChain
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.padding import IGNORE, check_label_type, working_dtype
from torch_ldcrf.lattice.scores import UNKNOWN, Scores


def constrained(graph: StateGraph, padded: Scores, closed: float) -> list[Tensor]:
    """The ``[from, to]``, start and end scores, with ``closed`` where the graph has no way."""
    pairs = graph.constraints.pairs[graph.state_label][:, graph.state_label]
    return [
        scores.masked_fill(torch.tensor(~flags, device=scores.device), closed)
        for scores, flags in zip(padded[1:4], (pairs, graph.can_start, graph.can_end), strict=True)
    ]


class PaddedChain(LatentChain):
    def __init__(self, graph: StateGraph, padded: Scores, mask: Tensor | None) -> None:
        self._graph = graph
        self._padded = padded
        self._dtype = working_dtype(padded.emissions)
        emissions = padded.emissions
        local = padded.local
        wide = torch.float32 if emissions.is_mps else torch.float64
        self._mask = torch.ones_like(emissions[..., 0]).bool() if mask is None else mask.bool()
        self._state_label = torch.tensor(graph.state_label, device=emissions.device)
        shared, self._start, self._end = (
            s.to(wide) for s in constrained(graph, padded, -torch.inf)
        )
        present = self._mask[..., None]
        self._present = present.unbind(1)
        self._emissions = emissions.to(wide).where(present, 0).unbind(1)
        self._moves: Sequence[Tensor] = [shared] * len(self._present)
        if local is not None:
            self._moves = (shared + local.to(wide).where(present[..., None], 0)).unbind(1)

    def _forward(self) -> list[Tensor]:
        """Before each position, and after the last. Until a row begins, its start scores."""
        rows = [self._start.expand(self._mask.shape[0], -1)]
        begun = torch.zeros_like(self._mask[:, :1])
        for present, scores, moves in zip(self._present, self._emissions, self._moves, strict=True):
            moved = log_sum_exp(rows[-1][:, None] + moves.mT).where(begun, rows[-1])
            rows.append((moved + scores).where(present, rows[-1]))
            begun = begun | present
        return rows

    def _log_mass(self) -> Tensor:
        return log_sum_exp(self._forward()[-1] + self._end).where(self._mask.any(1), 0)

    @property
    def log_partition(self) -> Tensor:
        return self._log_mass().to(self._dtype)

    @property
    def state_marginals(self) -> Tensor:
        rows = [self._end.expand(self._mask.shape[0], -1)]
        for t in range(len(self._present) - 1, 0, -1):
            ahead = (rows[-1] + self._emissions[t])[:, None] + self._moves[t]
            rows.append(log_sum_exp(ahead).where(self._present[t], rows[-1]))
        both = torch.stack(self._forward()[1:], 1) + torch.stack(rows[::-1], 1)
        present = self._mask[..., None]
        return both.where(present, 0).softmax(-1).where(present, 0).to(self._dtype)

    @property
    def marginals(self) -> Tensor:
        states = self.state_marginals.split(self._graph.states_per_label, -1)
        return torch.stack([part.sum(-1) for part in states], -1)

    def log_prob(self, labels: Tensor) -> Tensor:
        restricted = self.restrict(labels)
        free = PaddedChain(self._graph, self._padded, restricted._mask)
        return (restricted._log_mass() - free._log_mass()).to(self._dtype)

    def restrict(self, labels: Tensor) -> PaddedChain:
        mask = self._mask
        check_label_type(labels, mask.shape, self._graph.num_labels)
        if labels.dim() == 3:
            allowed = labels[..., self._state_label]
        else:
            ids = labels.long()[..., None]
            allowed = (ids == UNKNOWN) | (ids == self._state_label)
            mask = mask & (ids[..., 0] != IGNORE)
        emissions = self._padded.emissions.where(allowed, -torch.inf)
        return PaddedChain(self._graph, self._padded._replace(emissions=emissions), mask)

    def entropy(self) -> Tensor:
        rows = self._forward()
        so_far = torch.zeros_like(rows[0])
        begun = torch.zeros_like(self._mask[:, :1])
        for before, present, moves in zip(rows, self._present, self._moves, strict=False):
            mixed = mixed_entropy(before[:, None] + moves.mT, so_far[:, None])
            so_far = mixed.where(present & begun, so_far)
            begun = begun | present
        total = mixed_entropy(rows[-1] + self._end, so_far)
        return total.where(self._mask.any(1), 0).to(self._dtype)

    def sample(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> NoReturn:
        raise LDCRFError("sample cannot be exported or run under torch.func. Call it outside them.")
