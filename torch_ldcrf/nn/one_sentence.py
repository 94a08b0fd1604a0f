"""From one short sentence's features to its most probable labels, on arrays that are kept ready."""

from math import inf
from typing import NamedTuple

import numpy as np

from torch_ldcrf.decoding.exact import Ranked, search, workspace
from torch_ldcrf.features.bags import NO_BAGS, Bags
from torch_ldcrf.features.one_sentence import LONGEST
from torch_ldcrf.lattice.host.logspace import backward_table
from torch_ldcrf.native.jit import kernel, pinned
from torch_ldcrf.native.simd import (
    LANES,
    add_to,
    at,
    fma,
    load,
    load_first,
    prefetch,
    put,
    splat,
    store,
)
from torch_ldcrf.nn.host_model import HostModel
from torch_ldcrf.ragged import Array

_STEPS = 2000
_ONLY_SEQUENCE, _STEP_LIMIT = np.zeros(1, np.int64), np.full(1, _STEPS)
_backward_table, _search = pinned(backward_table), pinned(search)


class _Table(NamedTuple):
    row_of: Array
    support: Bags
    weights: Array
    column: Array  # as in ``Route``
    sums: Array  # room for one token's columns, in whole vectors, and then a zero
    is_first: bool  # to write to ``out``
    out: Array  # [LONGEST, states or groups]


@pinned
@kernel
def _add_scores(bags: Bags, t: _Table) -> None:
    width, zero = t.weights.shape[1], len(t.sums) - 1
    for k in range(len(bags.ids)):  # Between calls, the weights have left the cache.
        if at(bags.ids, k) >= 0 and len(t.support.starts) == 0:
            prefetch(t.weights, np.int64(at(t.row_of, at(bags.ids, k))) * width)
    for token in range(len(bags.starts) - 1):
        for i in range(0, zero, LANES):
            store(t.sums, i, splat(0.0))
        for k in range(at(bags.starts, token), at(bags.starts, token + 1)):
            row = np.int64(at(t.row_of, at(bags.ids, k)) if at(bags.ids, k) >= 0 else -1)
            value = at(bags.values, k) if len(bags.values) else np.float32(1)
            if row >= 0 and len(t.support.starts):
                for cell in range(at(t.support.starts, row), at(t.support.starts, row + 1)):
                    add_to(t.sums, at(t.support.ids, cell), value * at(t.weights, cell))
            elif row >= 0:
                for i in range(0, width, LANES):
                    weights = load_first(t.weights, row * width + i, width - i)
                    store(t.sums, i, fma(splat(value), weights, load(t.sums, i)))
        for slot in range(len(t.column)):
            place, column = token * len(t.column) + slot, at(t.column, slot)
            earlier = np.float32(0) if t.is_first else at(t.out, place)
            put(t.out, place, earlier + at(t.sums, column if column >= 0 else zero))


class SentenceDecoder:
    """It keeps a workspace, so it serves one thread."""

    def __init__(self, model: HostModel) -> None:
        self._model, graph = model, model.graph
        groups = max((len(t.route.column) for t in model.tables if t.route.on_edges), default=0)
        self._scores = [np.zeros((LONGEST, n), np.float32) for n in (graph.num_states, groups)]
        self._tables, self._offsets, written = [], np.zeros(2, np.int64), set()
        for (_, on_edges, column, _), row_of, sums, weights in model.tables:
            row = np.zeros(-(-sums.shape.width // LANES) * LANES + 1, np.float32)
            support, out = sums.shape.support or NO_BAGS, self._scores[on_edges]
            is_first = on_edges not in written
            self._tables.append(_Table(row_of, support, weights, column, row, is_first, out))
            written.add(on_edges)
        self._bound = np.empty((LONGEST, graph.num_states))
        self._out = Ranked(np.empty((1, LONGEST), np.int32), np.empty((1, 1)), np.empty(1, bool))
        self._search = workspace(graph, _STEPS, LONGEST)

    def labels(self, bags: Bags) -> list[int] | None:
        """None if the sentence is too long, or the search ends without a proof."""
        length = self._offsets[1] = len(bags.starts) - 1
        if not 0 < length <= LONGEST:
            return None
        for table in self._tables:
            _add_scores(bags, table)
        x = self._model.score_arrays(self._scores[0], self._scores[1], self._offsets)
        g, out = self._model.graph.topology, self._out
        _backward_table(g, x, 1, _ONLY_SEQUENCE, self._bound, self._search.work)
        _search(g, x, self._bound, _ONLY_SEQUENCE, _STEP_LIMIT, out, self._search)
        solved = out.proven[0] and out.log_mass[0, 0] > -inf
        return out.labels[0, :length].tolist() if solved else None
