"""Viterbi in float32, with a sequence in each vector lane."""

from math import inf

from torch_ldcrf.lattice.backends.cpu.arrays import Array, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.backends.cpu.lane_blocks import Block, gather, open_block
from torch_ldcrf.lattice.backends.cpu.logspace import edge_score
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import (
    LANES,
    at,
    load,
    maximum,
    put,
    splat,
    store,
)


@kernel
def viterbi(
    g: Topology,
    x: ScoreArrays,
    gold: GoldArrays,
    order: Array,
    blocks: Array,
    path: Array,
    w: Block,
) -> None:
    """Keep the scores and no back-pointers: finding one state's pointer again is cheaper."""
    states, groups = len(g.state_label), x.local.shape[1]
    for edge in range(len(g.source)):
        put(w.psi, edge, at(x.transitions, edge))
    for block in blocks:
        length = open_block(x, order, block * LANES, w)
        gather(g, x, gold, length, w)
        for t in range(length):
            here, before, top = t * states, (t - 1) * states, splat(-1e30)
            for s in range(states):
                best = rival = splat(-inf if t else 0.0)
                for edge in range(at(g.in_start, s), at(g.in_start, s + 1) if t else 0):
                    score = load(w.factor, (before + at(g.source, edge)) * LANES)
                    score = score + splat(at(w.psi, edge))
                    if groups:
                        score = score + load(w.local, (t * groups + at(x.group, edge)) * LANES)
                    best, rival = rival, maximum(score, best)  # two chains hide the latency
                best = maximum(best, rival) + load(w.factor, (here + s) * LANES)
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
