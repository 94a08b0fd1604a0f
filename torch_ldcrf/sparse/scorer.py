"""From features to scores on arrays, for tagging on the CPU. ``LDCRF.lattice`` does it on tensors.

Importing torch takes longer than tagging a million tokens, and making its tensors takes longer than
tagging one sentence.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.features.bags import NO_BAGS, Bags
from torch_ldcrf.lattice.host.arrays import ScoreArrays, factors_of
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.native.jit import inline, kernel, pinned
from torch_ldcrf.native.simd import LANES, add_to, at, fma, load_first, prefetch, put, splat, store
from torch_ldcrf.native.threads import count_parts, run_parts, share
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Routes, Weights

_RUN = 16  # tokens whose rows are fetched from memory together


class _Table(NamedTuple):
    row_of: Array
    support: Bags
    weights: Array
    width: int
    column: Array  # as in ``Route``
    on_edges: bool
    is_first: bool  # to write the scores of states, or of edges


@inline
def _row(bags: Bags, k: int, t: _Table) -> Any:
    return np.int64(at(t.row_of, at(bags.ids, k)) if at(bags.ids, k) >= 0 else -1)


@inline
def _sum_rows(bags: Bags, token: int, t: _Table, sums: Array) -> None:
    begin, end, dense = (
        at(bags.starts, token),
        at(bags.starts, token + 1),
        not len(t.support.starts),
    )
    for i in range(0, t.width, LANES):
        part = splat(0.0)
        for k in range(begin, end if dense else begin):
            row, value = _row(bags, k, t), at(bags.values, k) if len(bags.values) else np.float32(1)
            if row >= 0:
                weights = load_first(t.weights, row * t.width + i, t.width - i)
                part = fma(splat(value), weights, part)
        store(sums, i, part)
    for k in range(begin, begin if dense else end):
        row, value = _row(bags, k, t), at(bags.values, k) if len(bags.values) else np.float32(1)
        if row >= 0:
            for cell in range(at(t.support.starts, row), at(t.support.starts, row + 1)):
                add_to(sums, at(t.support.ids, cell), value * at(t.weights, cell))


@pinned
@kernel
def _add_scores(bags: Bags, first: int, last: int, t: _Table, sums: Array, out: Array) -> None:
    """Sum one table's rows for the tokens ``first:last``, into ``out`` ``[tokens, scores]``."""
    for run in range(first, last, _RUN):
        end = min(run + _RUN, last)
        for k in range(at(bags.starts, run), at(bags.starts, end)):
            row = max(_row(bags, k, t), 0)
            prefetch(t.weights, at(t.support.starts, row) if len(t.support.ids) else row * t.width)
        for token in range(run, end):
            _sum_rows(bags, token, t, sums)
            for slot in range(len(t.column)):
                index, column = token * len(t.column) + slot, at(t.column, slot)
                earlier = np.float32(0) if t.is_first else at(out, index)
                put(out, index, earlier + (at(sums, column) if column >= 0 else np.float32(0)))


class Scorer:
    """It reads the weights on every call, as their owner may be training them."""

    def __init__(self, weights: Weights) -> None:
        design, segments, _ = weights
        self._tables = list[_Table]()
        self.graph = graph = design.graph
        self._routes = routes, groups, _ = Routes.of(design)
        self._groups = graph.edge_numbers if groups is None else groups
        for scope, on_edges, column, _ in routes:
            shape = design.tables[scope]
            if column.max(initial=-1) + 1 != shape.width:
                raise ValueError(f"the table {scope} does not fit the states")
            starts, ids, _ = shape.support or NO_BAGS
            support = Bags(np.asarray(starts, np.int64), np.asarray(ids, np.int32))
            is_first = all(table.on_edges != on_edges for table in self._tables)
            cells = shape.row_of(design.num_features), support, segments[f"tables.{scope}"]
            self._tables.append(_Table(*cells, shape.width, column, on_edges, is_first))
        self._transitions = weights.transitions()
        self._seen: tuple[list[bytes] | None, Any] = None, None
        self._ends = graph.boundary_scores()

    def buffers(self, tokens: int) -> tuple[Array, Array]:
        """For the scores of states, and of groups of edges."""
        groups = max((len(t.column) for t in self._tables if t.on_edges), default=0)
        emissions, local = (
            np.zeros((tokens, n), np.float32) for n in (self.graph.num_states, groups)
        )
        return emissions, local

    def scratch(self) -> Array:
        return np.empty(max((t.width for t in self._tables), default=0) + LANES, np.float32)

    def fill(
        self, buffers: tuple[Array, Array], bags: Bags, first: int, last: int, scratch: Array
    ) -> None:
        for table in self._tables:
            _add_scores(bags, first, last, table, scratch, buffers[table.on_edges])

    def by_feature(self, features: Array) -> Array:
        """``[features, states]``: what each adds for a value of 1."""
        buffers = self.buffers(len(features))
        bags = Bags(np.arange(len(features) + 1), features)
        self.fill(buffers, bags, 0, len(features), self.scratch())
        return buffers[0]

    def score_arrays(self, buffers: tuple[Array, Array], offsets: Array) -> ScoreArrays:
        seen, shared = self._seen
        now = [segment.tobytes() for segment in self._transitions]
        if seen != now:
            scores = self._routes.edge_scores(self._transitions).astype(np.float64)
            self._seen = now, (shared := (scores, factors_of(scores), *self._ends))
        return ScoreArrays._make((*buffers, self._groups, *shared, offsets))

    def lattice(self, bags: Bags, offsets: Array, emissions: Array | None = None) -> HostLattice:
        """``emissions`` are ``[tokens, hidden states]``, and are added to the features' scores."""
        buffers = self.buffers(bags.rows)
        parts = count_parts(4 * len(bags.ids))
        run_parts(
            lambda part: self.fill(buffers, bags, *share(bags.rows, part, parts), self.scratch()),
            parts,
        )
        if emissions is not None:
            buffers[0][:] += emissions[:, self.graph.last_hidden]
        return HostLattice(self.graph, self.score_arrays(buffers, offsets))
