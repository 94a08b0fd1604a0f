"""Expected counts of states and edges, from a block's alpha and beta."""

from torch_ldcrf.lattice.backends.cpu.arrays import Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.backends.cpu.lane_blocks import TILE, Block
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import (
    LANES,
    at,
    fma,
    load,
    put,
    splat,
    store,
    total,
)


@inline
def count_states(g: Topology, gold: GoldArrays, length: int, w: Block, counts: Counts) -> None:
    states, weight = len(g.state_label), load(w.lanes, LANES)
    for t in range(length):
        for s in range(states):
            i = (t * states + s) * LANES
            store(w.row, s * LANES, load(w.alpha, i) * load(w.beta, i) * weight)
            # From here on beta holds what an edge into this state is multiplied by.
            store(w.beta, i, load(w.factor, i) * weight)
            if t == 0:
                put(counts.start, s, at(counts.start, s) + total(load(w.row, s * LANES)))
        for lane in range(LANES):
            if t >= at(w.lanes, lane):
                continue
            token = at(w.begin, lane) + t
            label = at(gold.labels, token) if len(gold.labels) else -1
            first, last = 0, states
            if label >= 0:
                first, last = at(g.label_start, label), at(g.label_start, label + 1)
            for s in range(first, last):
                i = token * states + s
                put(counts.emissions, i, at(counts.emissions, i) + at(w.row, s * LANES + lane))
            for s in range(first, last if t + 1 == at(w.lanes, lane) else first):
                put(counts.end, s, at(counts.end, s) + at(w.row, s * LANES + lane))


@inline
def count_shared_edges(g: Topology, length: int, w: Block) -> None:
    states = len(g.state_label)
    step = states * LANES
    for i in range(length * states, (length + TILE) * states):
        store(w.alpha, i * LANES, splat(0.0))
        store(w.beta, i * LANES, splat(0.0))
    for t in range(1, length, TILE):
        for s in range(states):
            live = 0
            for position in range(t, min(t + TILE, length)):
                live |= at(w.live, position * states + s)
            i = (t * states + s) * LANES
            a, b = load(w.beta, i), load(w.beta, i + step)
            c, d = load(w.beta, i + 2 * step), load(w.beta, i + 3 * step)
            for edge in range(at(g.in_start, s), at(g.in_start, s + 1) if live else 0):
                i = ((t - 1) * states + at(g.source, edge)) * LANES
                count = fma(a, load(w.alpha, i), load(w.edge_counts, edge * LANES))
                count = fma(b, load(w.alpha, i + step), count)
                count = fma(c, load(w.alpha, i + 2 * step), count)
                store(w.edge_counts, edge * LANES, fma(d, load(w.alpha, i + 3 * step), count))


@inline
def count_local_edges(g: Topology, x: ScoreArrays, length: int, w: Block, counts: Counts) -> None:
    states, groups = len(g.state_label), x.local.shape[1]
    for t in range(1, length):
        for k in range(groups):
            store(w.row, k * LANES, splat(0.0))
        for s in range(states):
            later = load(w.beta, (t * states + s) * LANES)
            live = at(w.live, t * states + s)
            for edge in range(at(g.in_start, s), at(g.in_start, s + 1) if live else 0):
                k = at(x.group, edge)
                count = later * load(w.alpha, ((t - 1) * states + at(g.source, edge)) * LANES)
                count = count * load(w.local, (t * groups + k) * LANES)
                store(w.edge_counts, edge * LANES, load(w.edge_counts, edge * LANES) + count)
                store(w.row, k * LANES, fma(count, splat(at(w.psi, edge)), load(w.row, k * LANES)))
        for lane in range(LANES):
            for k in range(groups if t < at(w.lanes, lane) else 0):
                i = (at(w.begin, lane) + t) * groups + k
                put(counts.local, i, at(counts.local, i) + at(w.row, k * LANES + lane))
