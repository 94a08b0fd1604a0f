"""Trains on all the batches of one part in a single call, on any number of threads.

A batch is three rounds of tasks: look up slices of its sentences, run the lattice on each bundle,
and update slices of its features. An update first lists its features, which needs no gradient, so
the threads that have no bundle do that meanwhile. No sum depends on how the work is cut or on who
does it, so the weights come out the same on any number of threads.
"""

import numpy as np

from torch_ldcrf.features.bags import is_kept
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host import lanes, logspace
from torch_ldcrf.lattice.host.arrays import Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.host.tiles import Tiles
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import (
    LANES,
    SHORT,
    add_to,
    at,
    prefetch,
    put,
    splat_short,
    store,
)
from torch_ldcrf.native.tasks import claim, finish, wait_for
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.fused.buffers import Own, Rule, Schedule, Shared
from torch_ldcrf.training.optimisers.fused.rows import DROPOUT, FIRST_TABLE, Rows
from torch_ldcrf.training.optimisers.fused.updates import (
    list_features,
    prefetch_rows,
    score_edges,
    sum_rows,
    update_features,
    update_transitions,
)

_AHEAD = 24  # A record is fetched this many entries early.
_NEGLIGIBLE = 1e-12  # Squares of smaller gradients would be denormal numbers, which are slow.
# numba's cache follows the helpers that a kernel names directly.
_by_lanes = lanes.add_log_mass
_by_logs = logspace.add_log_mass
_by_path = logspace.add_path_score


@inline
def _draw(
    r: Rows, s: Schedule, b: Shared, begin: int, length: int, base: int, entry: int, own: Own
) -> None:
    """List the entries of a sentence that escape dropout, from ``entry`` on, and then -1s."""
    bags, fields = s.bags, r.records.shape[1]
    end = at(bags.starts, begin + length)
    last_entry = entry + end - at(bags.starts, begin)
    for t in range(length):
        put(own.entries, t, entry)
        for k in range(at(bags.starts, begin + t), at(bags.starts, begin + t + 1)):
            prefetch(r.records, at(bags.ids, min(k + _AHEAD, end - 1)) * fields)
            feature = at(bags.ids, k)
            put(b.features, entry, feature)
            put(b.tokens, entry, base + t)
            if len(bags.values):
                put(b.values, entry, at(bags.values, k))
            entry += is_kept(s.seed, k, at(r.numbers, feature * fields + DROPOUT))
    put(own.entries, length, entry)
    for k in range(entry, last_entry):
        put(b.features, k, -1)


@inline
def _sum_table(r: Rows, b: Shared, table: int, begin: int, end: int, own: Own) -> None:
    """Over some entries, into the table's columns of ``own.sums``."""
    first, last, count = at(r.first_column, table), at(r.first_column, table + 1), 0
    for k in range(begin, end):
        index = at(r.records, at(b.features, k) * r.records.shape[1] + FIRST_TABLE + table)
        put(own.indices, count, index)
        put(own.values, count, at(b.values, k) if len(b.values) else np.float32(1))
        count += index >= 0
    stride, dense = SHORT * r.slots, 0 if at(r.is_supported, table) else count
    sum_rows(r.store, 0, stride, last - first, dense, own, first)
    for i in range(count - dense):
        index, value = at(own.indices, i), at(own.values, i)
        for cell in range(at(r.sizes, index)):
            weight = at(r.store, index * stride + cell)
            add_to(own.sums, at(r.columns, index * SHORT + cell), value * weight)


@inline
def _spread(sums: Array, pairs: Array, out: Array, token: int) -> None:
    row = token * out.shape[1]
    for slot in range(row, row + out.shape[1]):
        put(out, slot, 0.0)
    for i in range(len(pairs)):
        add_to(out, row + at(pairs, 2 * i + 1), at(sums, at(pairs, 2 * i)))


@inline
def _look_up(
    r: Rows, rule: Rule, s: Schedule, b: Shared, sentence: int, first: int, own: Own
) -> None:
    """Write one sentence's entries, labels and scores into the batch."""
    begin, length = (
        at(s.first_tokens, sentence),
        at(s.offsets, sentence + 1) - at(s.offsets, sentence),
    )
    base, entry = (
        at(s.offsets, sentence) - at(s.offsets, first),
        at(s.entries, sentence) - at(s.entries, first),
    )
    _draw(r, s, b, begin, length, base, entry, own)
    states = b.scores.emissions.shape[1]
    for t in range(length):
        token, label = base + t, at(s.gold.labels, begin + t)
        coming = at(own.entries, min(t + 2, length))
        for k in range(entry, coming):
            prefetch_rows(r, at(b.features, k), 1)
        entry = coming
        for table in range(len(r.is_supported)):
            _sum_table(r, b, table, at(own.entries, t), at(own.entries, t + 1), own)
        _spread(own.sums, r.to_states, b.scores.emissions, token)
        _spread(own.sums, r.to_groups, b.scores.local, token)
        for state in range(states if len(rule.costs) and label >= 0 else 0):
            add_to(
                b.scores.emissions, token * states + state, at(rule.costs, label * states + state)
            )
        put(b.gold.labels, token, label)
        for i in range(s.gold.sets.shape[1]):
            b.gold.sets[token, i] = s.gold.sets[begin + t, i]


@inline
def _collect(counts: Array, pairs: Array, gradient: Array, token: int) -> None:
    """The reverse of ``_spread``. It clears the counts for the next batch."""
    row = token * counts.shape[1]
    for i in range(len(pairs)):
        count = at(counts, row + at(pairs, 2 * i + 1))
        kept = np.float32(0) if abs(count) < _NEGLIGIBLE else count
        add_to(gradient, token * gradient.shape[1] + at(pairs, 2 * i), kept)
    for slot in range(row, row + counts.shape[1]):
        put(counts, slot, 0.0)


@inline
def _run_lattice(
    g: Topology,
    tiles: Tiles,
    r: Rows,
    rule: Rule,
    s: Schedule,
    b: Shared,
    batch: int,
    bundle: int,
    own: Own,
) -> None:
    first, size = at(s.batches, batch), at(s.batches, batch + 1) - at(s.batches, batch)
    begin, end, edges = min(bundle * LANES, size), min((bundle + 1) * LANES, size), len(g.source)
    for i in range(size + 1):
        put(own.offsets, i, at(s.offsets, first + i) - at(s.offsets, first))
    y, c, order = b.scores, b.counts, own.order[begin:end]
    x = ScoreArrays(
        y.emissions, y.local, y.group, y.transitions, y.factors, y.start, y.end, own.offsets
    )
    counts = Counts(c.emissions, c.local, c.transitions[bundle * edges :], own.work[3], own.work[3])
    for edge in range(edges):
        put(counts.transitions, edge, 0.0)
    for restricted in range(2 if end > begin else 0):
        gold = GoldArrays(b.gold.labels[: len(b.gold.labels) * restricted], b.gold.sets)
        weights, values = s.weights[restricted][first:], s.values[restricted][first:]
        if restricted and rule.one_path:
            _by_path(g, x, gold.labels, order, weights, values, counts)
        elif _by_lanes(g, tiles, x, gold, order, weights, values, counts, own.lanes):
            for i in range(begin, end):
                if np.isnan(at(values, i)):
                    alone = own.order[i : i + 1]
                    _by_logs(g, x, gold, alone, weights, values, counts, own.alpha, own.work)
    for token in range(at(own.offsets, begin), at(own.offsets, end)):
        for i in range(0, b.gradient.shape[1], SHORT):
            store(b.gradient, token * b.gradient.shape[1] + i, splat_short(0.0))
        _collect(c.emissions, r.to_states, b.gradient, token)
        _collect(c.local, r.to_groups, b.gradient, token)


@kernel
def run_batches(
    g: Topology, tiles: Tiles, r: Rows, rule: Rule, s: Schedule, b: Shared, queue: Array, own: Own
) -> None:
    """Task 0 scores the edges. The tasks of each batch follow."""
    slices, updates = rule.slices, rule.slices + rule.bundles
    per_batch = updates + slices + 1
    while True:
        number = claim(queue)
        batch, task = (number - 1) // per_batch, (number - 1) % per_batch
        if batch >= len(s.batches) - 1:
            return
        if number == 0:
            score_edges(r, b)
            finish(queue)
            continue
        first, last = at(s.batches, batch), at(s.batches, batch + 1)
        before = number - task  # the tasks of earlier batches
        wait_for(queue, before if task < slices else before + slices)
        if task < slices:
            for sentence in range(first + task, last, slices):
                _look_up(r, rule, s, b, sentence, first, own)
        elif task < updates:
            _run_lattice(g, tiles, r, rule, s, b, batch, task - slices, own)
        elif task < updates + slices:
            entries = at(s.entries, last) - at(s.entries, first)
            count = list_features(b, entries, task - updates, slices, own)
            wait_for(queue, before + updates)
            update_features(r, rule, b, count, task - updates, own)
        else:
            wait_for(queue, before + updates)
            update_transitions(r, rule, b, at(s.offsets, last) - at(s.offsets, first), own)
        finish(queue)
