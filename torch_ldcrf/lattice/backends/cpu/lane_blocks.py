"""A block: 16 sequences of similar length, one in each vector lane."""

from math import inf
from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.backends.cpu.arrays import Array, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import (
    LANES,
    at,
    put,
    splat,
    store,
)

TILE = 4  # positions whose edge counts are summed in registers


class Block(NamedTuple):
    """One thread's workspace. Float arrays hold a vector for each entry."""

    factor: Array  # [position, state]
    alpha: Array  # [position + TILE, state]
    beta: Array  # [position + TILE, state]
    local: Array  # [position, group]
    scale: Array  # [position]: c
    shift: Array  # [2 * position]: what was subtracted before exp, from states and from groups
    row: Array  # [state + group]
    edge_counts: Array  # [edge]
    lanes: Array  # [3]: each lane's length, weight and soundness
    psi: Array  # 2 * edges scalars: edge factors by target, then by source
    live: Array  # position * states flags: whether any lane may be in that state
    begin: Array  # each lane's first token


def block_sizes(length: int, states: int, groups: int, edges: int) -> list[int]:
    """The vectors in each float array of a block."""
    padded = (length + TILE) * states
    sizes = [length * states, padded, padded, length * groups, length, 2 * length]
    return [*sizes, states + groups, edges, 3, 2 * edges // LANES + 1]


def make_block(length: int, states: int, groups: int, edges: int) -> Block:
    sizes = block_sizes(length, states, groups, edges)
    memory = np.empty((sum(sizes) + 1) * LANES, np.float32)
    begin = -memory.__array_interface__["data"][0] // 4 % LANES  # align to cache lines
    arrays = []
    for size in sizes:
        arrays.append(memory[begin : begin + size * LANES])
        begin += size * LANES
    return Block(*arrays, np.empty(length * states, np.uint8), np.empty(LANES, np.int64))  # type: ignore[call-arg]


@inline
def open_block(x: ScoreArrays, order: Array, first: int, w: Block) -> int:
    longest = 0
    for lane in range(LANES):
        length = 0
        if first + lane < len(order):
            sequence = at(order, first + lane)
            put(w.begin, lane, at(x.offsets, sequence))
            length = at(x.offsets, sequence + 1) - at(x.offsets, sequence)
        put(w.lanes, lane, length)
        longest = max(longest, length)
    return longest


@inline
def gather(g: Topology, x: ScoreArrays, gold: GoldArrays, length: int, w: Block) -> None:
    """Transpose the block's scores into lanes, with start and end scores folded in."""
    states, groups = len(g.state_label), x.local.shape[1]
    restricted = len(gold.labels) > 0
    for t in range(length):
        for i in range(t * states, (t + 1) * states):
            store(w.factor, i * LANES, splat(-inf))
            put(w.live, i, not restricted)
        for i in range(t * groups, (t + 1) * groups):
            store(w.local, i * LANES, splat(0.0))
        for lane in range(LANES):
            if t >= at(w.lanes, lane):
                continue
            token, here = at(w.begin, lane) + t, t * states * LANES + lane
            label = at(gold.labels, token) if restricted else -1
            first, last = 0, states
            if label >= 0:
                first, last = at(g.label_start, label), at(g.label_start, label + 1)
            for s in range(first, last):
                put(w.factor, here + s * LANES, at(x.emissions, token * states + s))
            is_first, is_last = t == 0, t + 1 == at(w.lanes, lane)
            for s in range(first, last if restricted or is_first or is_last else first):
                score = at(w.factor, here + s * LANES) + (at(x.start, s) if is_first else 0.0)
                score += at(x.end, s) if is_last else 0.0
                if label < 0 and len(gold.sets) and not gold.sets[token, at(g.state_label, s)]:
                    score = -inf
                put(w.factor, here + s * LANES, score)
                put(w.live, t * states + s, 1)
            for k in range(groups if t else 0):
                put(w.local, (t * groups + k) * LANES + lane, at(x.local, token * groups + k))
