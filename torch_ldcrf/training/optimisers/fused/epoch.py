"""Trains on all the batches of one part in a single call, on any number of threads.

A batch is three rounds of tasks: look up slices of its sentences, run the lattice on each bundle,
and update slices of its features. An update first lists its features, which needs no gradient, so
the threads that have no bundle do that meanwhile. No sum depends on how the work is cut or on who
does it, so the weights come out the same on any number of threads.
"""

import numpy as np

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
    put,
    splat_short,
    store,
)
from torch_ldcrf.native.tasks import claim, finish, wait_for
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.fused.buffers import Own, Rule, Schedule, Shared
from torch_ldcrf.training.optimisers.fused.lookups import look_up
from torch_ldcrf.training.optimisers.fused.rows import Rows
from torch_ldcrf.training.optimisers.fused.updates import (
    list_features,
    score_edges,
    update_features,
    update_transitions,
)

_NEGLIGIBLE = 1e-12  # Squares of smaller gradients would be denormal numbers, which are slow.
# numba's cache follows the helpers that a kernel names directly.
_by_lanes = lanes.add_log_mass
_by_logs = logspace.add_log_mass
_by_path = logspace.add_path_score


@inline
def _collect(counts: Array, pairs: Array, gradient: Array, token: int) -> None:
    """From states or groups to the columns that score them. It also clears the counts."""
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
        for i in range(0, b.columns.shape[1], SHORT):
            store(b.columns, token * b.columns.shape[1] + i, splat_short(0.0))
        _collect(c.emissions, r.to_states, b.columns, token)
        _collect(c.local, r.to_groups, b.columns, token)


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
                look_up(r, rule, s, b, sentence, first, own)
        elif task < updates:
            _run_lattice(g, tiles, r, rule, s, b, batch, task - slices, own)
        elif task < updates + slices:
            entries = at(s.entries, last) - at(s.entries, first)
            count = list_features(rule, b, entries, task - updates, own)
            wait_for(queue, before + updates)
            update_features(r, rule, b, count, task - updates, own)
        else:
            wait_for(queue, before + updates)
            update_transitions(r, rule, b, at(s.offsets, last) - at(s.offsets, first), own)
        finish(queue)
