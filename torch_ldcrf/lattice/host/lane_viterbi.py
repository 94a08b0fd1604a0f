"""Viterbi in float32, with a sequence in each vector lane.

    best[t, s] = emission[t, s] + max over r→s of (best[t-1, r] + score(r→s))

``best`` takes the place of the workspace's factors. Each position's largest is subtracted, so that
a long sequence keeps float32's precision.
"""

from math import inf

from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host.arrays import GoldArrays, ScoreArrays
from torch_ldcrf.lattice.host.lane_workspace import (
    Workspace,
    gather,
    lay_out_edges,
    local_of,
    open_bundle,
)
from torch_ldcrf.lattice.host.logspace import edge_score
from torch_ldcrf.lattice.host.tiles import Tiles
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import LANES, at, load, maximum, put, splat, store
from torch_ldcrf.ragged import Array


@inline
def _best_entries(tiles: Tiles, before: int, local: int, w: Workspace) -> None:
    """Put the score of the best way into each state into ``alpha``."""
    for tile in range(len(tiles.states) // 2):
        a = b = c = d = splat(-inf)
        for k in range(at(tiles.starts, tile), at(tiles.starts, tile + 1)):
            p = q = r = s = load(w.factor, (before + at(tiles.neighbour, k)) * LANES)
            if len(w.tile_group):
                p, q = p + local_of(w, local, 4 * k), q + local_of(w, local, 4 * k + 1)
                r, s = r + local_of(w, local, 4 * k + 2), s + local_of(w, local, 4 * k + 3)
            a = maximum(p + splat(at(w.tile_psi, 4 * k)), a)
            b = maximum(q + splat(at(w.tile_psi, 4 * k + 1)), b)
            c = maximum(r + splat(at(w.tile_psi, 4 * k + 2)), c)
            d = maximum(s + splat(at(w.tile_psi, 4 * k + 3)), d)
        store(w.alpha, at(tiles.states, 4 * tile) * LANES, a)
        store(w.alpha, at(tiles.states, 4 * tile + 1) * LANES, b)
        store(w.alpha, at(tiles.states, 4 * tile + 2) * LANES, c)
        store(w.alpha, at(tiles.states, 4 * tile + 3) * LANES, d)


@kernel
def viterbi(
    g: Topology,
    tiles: Tiles,
    x: ScoreArrays,
    gold: GoldArrays,
    order: Array,
    path: Array,
    w: Workspace,
) -> None:
    """Keep the scores and no back-pointers: finding one state's pointer again is cheaper."""
    states, groups = len(g.state_label), x.local.shape[1]
    for edge in range(len(g.source)):
        put(w.psi, edge, at(x.transitions, edge))
    put(w.psi, len(g.source), -inf)
    lay_out_edges(tiles, x, w)
    for bundle in range(0, len(order), LANES):
        length = open_bundle(x, order, bundle, w)
        gather(g, x, gold, length, w)
        for t in range(length):
            here, top = t * states, splat(-1e30)
            if t:
                _best_entries(tiles, here - states, t * groups * LANES, w)
            for s in range(states):
                best = load(w.factor, (here + s) * LANES)
                best = best + load(w.alpha, s * LANES) if t else best
                store(w.factor, (here + s) * LANES, best)
                top = maximum(best, top)
            for i in range(here, here + states):
                store(w.factor, i * LANES, load(w.factor, i * LANES) - top)
        for lane in range(LANES):
            last, state = int(at(w.lanes, lane)) - 1, 0
            for t in range(last, -1, -1):
                token, highest = at(w.begin, lane) + t, -inf
                first, stop = 0, states
                if t < last:
                    first, stop = at(g.in_start, state), at(g.in_start, state + 1)
                for k in range(first, stop):
                    s = at(g.source, k) if t < last else k
                    option = at(w.factor, (t * states + s) * LANES + lane)
                    option += edge_score(x, token + 1, k) if t < last else 0.0
                    if option > highest:
                        highest, state = option, s
                put(path, token, state)
