"""Takes the sums of a sparse model's tables to the states and edges of its graph, on tensors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_ldcrf.lattice.backends.reference import log_sum_exp
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.lattice.tracing import constant
from torch_ldcrf.sparse.design import Design, Routes

_MATRIX_WIDTH = 48  # up to here, spreading columns by a matrix product beats indexing


class Spread(NamedTuple):
    """Copies ``[tokens, columns]`` scores to the slots that each column scores."""

    scope: str
    on_edges: bool
    matrix: Tensor | None
    column: Tensor | None

    def add(self, scores: Tensor, total: Tensor | None) -> Tensor:
        if self.matrix is not None:
            return scores @ self.matrix if total is None else total.addmm(scores, self.matrix)
        if self.column is not None:
            padded = nn.functional.pad(scores, (0, 1))
            scores = padded.gather(1, self.column.expand(len(scores), -1))
        return scores if total is None else total + scores


class Routing(NamedTuple):
    """``Routes`` on one device and in one dtype.

    These are not buffers, so no cast, loader or broadcast can leave them unlike the parameters.
    """

    spreads: list[Spread]
    edge_weight: Tensor
    start: Tensor
    end: Tensor

    @classmethod
    def of(
        cls, design: Design, routes: Routes, device: torch.device, dtype: torch.dtype
    ) -> Routing:
        spreads = []
        for scope, on_edges, column, is_identity in routes.tables:
            width, matrix, places = design.tables[scope].width, None, None
            if not is_identity and width <= _MATRIX_WIDTH:
                matrix = constant(np.arange(width)[:, None] == column, device, dtype)
            elif not is_identity:
                places = constant(column % (width + 1), device)
            spreads.append(Spread(scope, on_edges, matrix, places))
        ends = (
            np.where(flags, 0, -np.inf) for flags in (design.graph.can_start, design.graph.can_end)
        )
        start, end = (constant(scores, device, dtype) for scores in ends)
        return cls(spreads, constant(routes.edge_weight, device), start, end)

    def edge_scores(self, transitions: Iterable[Tensor]) -> Tensor:
        parts = [*(part.to(self.start.dtype) for part in transitions), self.start.new_zeros(1)]
        return torch.cat(parts)[self.edge_weight].sum(0)


def normalised_by_step(lattice: Lattice) -> Lattice:
    """The MEMM: each state's outgoing scores become log-probabilities."""
    graph = lattice.graph
    device = lattice.device
    emissions, transitions, start, end, local = lattice.scores
    edges = transitions + emissions.index_select(1, graph.tensor("target", device))
    if local is not None:
        edges = edges + local.index_select(1, torch.from_numpy(lattice.groups).to(device))
    padded = nn.functional.pad(edges, (0, 1), value=-torch.inf)
    totals = log_sum_exp(padded[:, graph.tensor("edges_out", device)])
    edges = edges - totals.index_select(1, graph.tensor("source", device))
    firsts = torch.from_numpy(lattice.offsets[:-1][lattice.lengths > 0]).to(device)
    opening = emissions[firsts] - log_sum_exp(emissions[firsts] + start)[:, None]
    emissions = torch.zeros_like(emissions).index_copy(0, firsts, opening)
    return Lattice(
        graph, Scores(emissions, torch.zeros_like(transitions), start, end, edges), lattice.offsets
    )
