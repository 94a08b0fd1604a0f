"""``LDCRF.forward`` on arrays, for tagging on the CPU.

Importing torch takes longer than tagging a million tokens, and making its tensors takes longer than
tagging one sentence.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.host.arrays import ScoreArrays, factors_of
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.nn.design import Route, Routes, Weights
from torch_ldcrf.nn.table_sums import TableSums
from torch_ldcrf.ragged import Array


class HostTable(NamedTuple):
    route: Route
    row_of: Array
    sums: TableSums
    weights: Array  # [rows, width], or [cells, 1] for a supported table


class HostModel:
    """It reads the weights on every call, as their owner may be training them."""

    def __init__(self, weights: Weights) -> None:
        (design, self.values), blocks = weights, weights.blocks()
        self.graph = graph = design.graph
        routes, groups, self._edge_weight = Routes.of(design)
        self._groups = np.arange(graph.num_edges, dtype=np.int32) if groups is None else groups
        self.tables = []
        for route in routes:
            shape, table = design.tables[route.scope], blocks[f"tables.{route.scope}"]
            if route.column.max(initial=-1) + 1 != shape.width:
                raise ValueError(f"the table {route.scope} does not fit the states")
            table = table.reshape(-1, shape.width if shape.support is None else 1)
            row_of = shape.row_of(design.num_features)
            self.tables.append(HostTable(route, row_of, TableSums(shape), table))
        count = sum(map(len, design.transitions.values()))
        self._transitions = self.values[len(self.values) - count :]
        self._seen: tuple[bytes | None, Any] = None, None
        self._ends = [np.where(flags, 0, -np.inf) for flags in (graph.can_start, graph.can_end)]

    def _edge_scores(self) -> tuple[Array, Array]:
        (seen, found), now = self._seen, self._transitions.tobytes()
        if seen != now:
            flat = np.append(self._transitions, np.float32(0))
            scores = flat[self._edge_weight].sum(0).astype(np.float64)
            self._seen = now, (found := (scores, factors_of(scores)))
        return found

    def score_arrays(self, emissions: Array, local: Array, offsets: Array) -> ScoreArrays:
        (transitions, factors), (start, end) = self._edge_scores(), self._ends
        return ScoreArrays(
            emissions, local, self._groups, transitions, factors, start, end, offsets
        )

    def lattice(self, bags: Bags, offsets: Array) -> HostLattice:
        totals: dict[bool, Array] = {}
        for route, row_of, sums, weights in self.tables:
            scores = sums.by_token(weights, bags.gather(new_ids=row_of))
            if not route.is_identity:
                scores = scores.take(route.column, axis=1, mode="clip")
                scores[:, route.column < 0] = 0
            if route.on_edges in totals:
                scores += totals[route.on_edges]
            totals[route.on_edges] = scores
        emissions, local = (
            totals[on_edges] if on_edges in totals else np.zeros((bags.rows, width), np.float32)
            for on_edges, width in [(False, self.graph.num_states), (True, 0)]
        )
        return HostLattice(self.graph, self.score_arrays(emissions, local, offsets))
