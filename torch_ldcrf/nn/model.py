"""The latent-dynamic CRF over sparse features."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_ldcrf.data.sentences import Array
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.backends.reference import log_sum_exp
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.nn.weight_table import Index, Shape, WeightTable
from torch_ldcrf.nn.wiring import SCOPES, Wiring

_MATRIX_WIDTH = 48  # up to here, spreading columns by a matrix product beats indexing
_CHUNK_SCORES = 1 << 21


class Design(NamedTuple):
    """All of a model but its weights. Tables and transitions are keyed by their scope."""

    graph: StateGraph
    num_features: int
    tables: Mapping[str, Shape]
    transitions: Mapping[str, Array]  # the columns that have a weight
    offsets: frozenset[str]  # the tables that leave one-state labels to their label table
    kind: str = "crf"  # or memm, which normalises each step

    def table_wiring(self, scope: str) -> Wiring:
        return Wiring.of(self.graph, scope, scope in self.offsets)

    def transition_wiring(self, scope: str) -> Wiring:
        return transition_wiring(self.graph, scope)

    def sizes(self) -> dict[str, int]:
        """The blocks of the flat weight vector, in order."""
        tables = {f"tables.{s}": self.tables[s].size for s in SCOPES if s in self.tables}
        return tables | {
            f"transitions.{s}": len(self.transitions[s]) for s in SCOPES if s in self.transitions
        }

    def chunk_tokens(self) -> int:
        """How many tokens to score at once, so that their scores stay small."""
        width = self.graph.num_states + sum(shape.width for shape in self.tables.values())
        width += 4 * self.graph.num_edges * (self.kind == "memm")
        return max(_CHUNK_SCORES // width, min(8192, 8 * _CHUNK_SCORES // width), 64)


def transition_wiring(graph: StateGraph, scope: str) -> Wiring:
    return Wiring.of(graph, scope, scope.startswith("state"), on_edges=True)


class Batch(NamedTuple):
    indexes: Mapping[str, Index]
    offsets: Array
    gold: Gold | None = None
    weights: Tensor | None = None  # [sequences]


class _Spread(nn.Module):
    """Copies ``[tokens, columns]`` scores to the slots that each column scores."""

    matrix: Tensor | None
    column: Tensor

    def __init__(self, column: Array, width: int) -> None:
        super().__init__()
        self.is_identity = np.array_equal(column, np.arange(width))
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
        wirings = {scope: design.table_wiring(scope) for scope in SCOPES if scope in design.tables}
        by_edge = [wiring.column for wiring in wirings.values() if wiring.on_edges]
        self._edge_group, one_of_group = None, np.zeros(0, np.intp)
        if by_edge:
            # The finest table goes first, so that the groups come out in its own order.
            keys = np.column_stack(by_edge[::-1])
            _, one_of_group, groups = np.unique(
                keys, axis=0, return_index=True, return_inverse=True
            )
            self._edge_group = groups.reshape(-1).astype(np.int32)
        spreads, self._steps = nn.ModuleList(), []
        edge_weight, done = [], 0
        for name, block in self.blocks(self.weights).items():
            family, scope = name.split(".")
            if family == "tables":
                wiring, table = (
                    wirings[scope],
                    WeightTable(design.tables[scope], design.num_features, block),
                )
                spread = _Spread(
                    wiring.column[one_of_group] if wiring.on_edges else wiring.column,
                    table.shape.width,
                )
                self.tables[scope] = table
                spreads.append(spread)
                self._steps.append((scope, table, spread, wiring.on_edges))
            else:
                self.transitions[scope] = nn.Parameter(block)
                wiring = design.transition_wiring(scope)
                place = np.full(len(wiring.tuples) + 1, -1)
                place[design.transitions[scope]] = done + np.arange(len(block))
                edge_weight.append(place[wiring.column])
                done += len(block)
        self._spreads = spreads
        self._steps.sort(key=lambda step: not step[2].is_identity)
        table_of_edges = np.array(edge_weight, np.int64).reshape(-1, self.graph.num_edges) % (
            done + 1
        )
        self.register_buffer("_edge_weight", torch.from_numpy(table_of_edges), persistent=False)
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
    graph, device, (emissions, transitions, start, end, local) = (
        lattice.graph,
        lattice.device,
        lattice.scores,
    )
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
