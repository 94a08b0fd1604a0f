"""The latent-dynamic CRF over sparse features."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.backends.reference import log_sum_exp
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.nn.design import Design, Route, Routes, Weights
from torch_ldcrf.nn.weight_table import Index, WeightTable
from torch_ldcrf.ragged import Array

_MATRIX_WIDTH = 48  # up to here, spreading columns by a matrix product beats indexing


class Batch(NamedTuple):
    indexes: Mapping[str, Index]
    offsets: Array
    gold: Gold | None = None
    weights: Tensor | None = None  # [sequences]


class _Spread(nn.Module):
    """Copies ``[tokens, columns]`` scores to the slots that each column scores."""

    matrix: Tensor | None
    column: Tensor

    def __init__(self, route: Route, width: int) -> None:
        super().__init__()
        self.is_identity, column = route.is_identity, route.column
        small = width <= _MATRIX_WIDTH and not self.is_identity
        matrix = torch.from_numpy(np.arange(width)[:, None] == column).float() if small else None
        self.register_buffer("matrix", matrix, persistent=False)
        self.register_buffer("column", torch.from_numpy(column % (width + 1)), persistent=False)

    def add(self, scores: Tensor, total: Tensor | None) -> Tensor:
        if self.matrix is not None:
            return (
                scores @ self.matrix if total is None else torch.addmm(total, scores, self.matrix)
            )
        if not self.is_identity:
            scores = nn.functional.pad(scores, (0, 1)).gather(
                1, self.column.expand(len(scores), -1)
            )
        return scores if total is None else total + scores


class LDCRF(nn.Module):
    """Feature weights in embedding bags, and transitions. ``Tagger.model`` is one of these.

    Every parameter is a view of the one vector ``weights``, which is what the trainers move.
    """

    def __init__(self, design: Design, weights: Tensor | None = None) -> None:
        super().__init__()
        self.design, self.graph, sizes = design, design.graph, design.sizes()
        self.weights = torch.zeros(sum(sizes.values())) if weights is None else weights
        self.tables, self.transitions = nn.ModuleDict(), nn.ParameterDict()
        for name, block in self.blocks(self.weights).items():
            family, scope = name.split(".")
            if family == "tables":
                self.tables[scope] = WeightTable(design.tables[scope], design.num_features, block)
            else:
                self.transitions[scope] = nn.Parameter(block)
        routes, edge_group, edge_weight = Routes.of(design)
        self._edge_group, self._spreads = edge_group, nn.ModuleList()
        self._steps: list[tuple[str, Any, _Spread, bool]] = []
        for route in routes:
            self._spreads.append(spread := _Spread(route, design.tables[route.scope].width))
            self._steps.append((route.scope, self.tables[route.scope], spread, route.on_edges))
        self.register_buffer("_edge_weight", torch.from_numpy(edge_weight), persistent=False)
        for name, flags in [("_start", self.graph.can_start), ("_end", self.graph.can_end)]:
            self.register_buffer(
                name, torch.from_numpy(np.where(flags, 0, -np.inf)).float(), persistent=False
            )
        for buffer in self.buffers():
            buffer.data = buffer.to(
                self.weights.device, self.weights.dtype if buffer.is_floating_point() else None
            )

    def blocks(self, vector: Tensor) -> dict[str, Tensor]:
        """Views of a vector that is laid out like ``weights``."""
        sizes = self.design.sizes()
        # Unlike plain views, these do not share a version counter.
        return dict(
            zip(sizes, (part.data for part in vector.split(list(sizes.values()))), strict=False)
        )

    def as_arrays(self) -> Weights:
        """On the CPU, these share the model's memory."""
        return Weights(self.design, self.weights.numpy(force=True))

    def lives_in(self, values: Array) -> bool:
        """Whether every parameter is still a view of that array, and not moved or replaced."""
        begin = values.__array_interface__["data"][0]
        tables = (step[1]._modules["bag"].weight for step in self._steps)
        parameters = (*tables, *self.transitions._parameters.values())
        return all(p is not None and 0 <= p.data_ptr() - begin < values.nbytes for p in parameters)

    def share_gradient(self) -> Tensor:
        """Make every backward pass add into one vector, laid out like ``weights``."""
        gradient = torch.zeros_like(self.weights)
        for name, block in self.blocks(gradient).items():
            family, scope = name.split(".")
            if family == "tables":
                table: Any = self.tables[scope]
                table.gradient = block.view_as(table.bag.weight)
            else:
                self.transitions[scope].grad = block
        return gradient

    def batch(self, bags: Bags, offsets: Array, trainable: bool = False, **selection: Any) -> Batch:
        """Index the features of some sentences. ``selection`` goes to ``Bags.gather``."""
        return Batch(
            {
                scope: table.index(bags, trainable, **selection)
                for scope, table, _, _ in self._steps
            },
            offsets,
        )

    def edge_scores(self) -> Tensor:
        flat = torch.cat([*self.transitions.values(), self.weights.new_zeros(1)])
        return flat[self._edge_weight].sum(0)  # type: ignore[index]

    def forward(self, batch: Batch, edge_scores: Tensor | None = None) -> Lattice:
        totals: list[Tensor | None] = [None, None]
        for scope, table, spread, on_edges in self._steps:
            totals[on_edges] = spread.add(table.forward(batch.indexes[scope]), totals[on_edges])
        emissions, local = totals
        if emissions is None:
            emissions = self.weights.new_zeros(int(batch.offsets[-1]), self.graph.num_states)
        edges = self.edge_scores() if edge_scores is None else edge_scores
        scores = Scores(emissions, edges, self._buffers["_start"], self._buffers["_end"], local)  # type: ignore[arg-type]
        lattice = Lattice(self.graph, scores, batch.offsets, self._edge_group)
        return _normalised_by_step(lattice) if self.design.kind == "memm" else lattice

    def loss(self, batch: Batch) -> Tensor:
        """The weighted sum of the sentences' negative log-likelihoods, in float64."""
        weights = (
            self.weights.new_ones(len(batch.offsets) - 1)
            if batch.weights is None
            else batch.weights
        )
        return ops.total_log_mass(self(batch), self.design.kind != "memm", batch.gold, weights)


def _normalised_by_step(lattice: Lattice) -> Lattice:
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
