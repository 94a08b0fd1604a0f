"""Forward-backward and Viterbi in float32, with a sequence in each of 16 vector lanes.

Sequences of similar length form a block. Because the lanes run across sequences, the work is the
same plain loop over edges for any graph, and forbidden edges cost nothing.

Forward-backward runs on probabilities, rescaled at each position by their sum c:

    alpha[t, s] = factor[t, s] · Σ over r→s of alpha[t-1, r] · ψ(r→s) / c[t]
    beta[t-1, r] = Σ over r→s of ψ(r→s) · factor[t, s] · beta[t, s] / c[t]

Factors are raised to FLOOR and smaller alphas are dropped, which avoids slow denormal numbers. Each
such change moves Z by a share of at most FLOOR · beta / c. A sequence in which that is not
negligible, or is NaN, is marked for the log-space kernels.
"""

from math import exp as scalar_exp
from math import inf, log
from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.backends.cpu.arrays import Array, Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.backends.cpu.logspace import edge_score
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import (
    LANES,
    at,
    exp,
    fma,
    if_greater,
    load,
    maximum,
    put,
    splat,
    store,
    total,
)

FLOOR = 1e-18
LOG_FLOOR = log(FLOOR)
LARGEST_BETA = 1e11
TILE = 4  # positions whose edge counts are summed in registers
FLUSH_AFTER = 512  # positions whose edge counts are summed in float32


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
def _open_block(x: ScoreArrays, order: Array, first: int, w: Block) -> int:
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
def _gather(g: Topology, x: ScoreArrays, gold: GoldArrays, length: int, w: Block) -> None:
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


@inline
def _exponentiate(scores: Array, first: int, last: int, shifts: Array, slot: int) -> None:
    shift = splat(-1e30)
    for i in range(first, last):
        shift = maximum(load(scores, i * LANES), shift)
    store(shifts, slot * LANES, shift)
    for i in range(first, last):
        score = load(scores, i * LANES)
        factor = exp(maximum(splat(LOG_FLOOR), score - shift))
        store(scores, i * LANES, if_greater(splat(-3e38), score, splat(0.0), factor))


@inline
def _pool(ends: Array, psi: Array, shift: int, first: int, last: int, rows: Array, row: int):  # type: ignore[no-untyped-def]
    """Σ of psi · rows[row + end] over a range of edges, in four chains to hide latency."""
    a = b = c = d = splat(0.0)
    k = first
    while k + 4 <= last:
        a = fma(splat(at(psi, shift + k)), load(rows, (row + at(ends, k)) * LANES), a)
        b = fma(splat(at(psi, shift + k + 1)), load(rows, (row + at(ends, k + 1)) * LANES), b)
        c = fma(splat(at(psi, shift + k + 2)), load(rows, (row + at(ends, k + 2)) * LANES), c)
        d = fma(splat(at(psi, shift + k + 3)), load(rows, (row + at(ends, k + 3)) * LANES), d)
        k += 4
    while k < last:
        a = fma(splat(at(psi, shift + k)), load(rows, (row + at(ends, k)) * LANES), a)
        k += 1
    return (a + b) + (c + d)


@inline
def _forward(g: Topology, x: ScoreArrays, length: int, w: Block) -> None:
    states, groups = len(g.state_label), x.local.shape[1]
    zero, one = splat(0.0), splat(1.0)
    for t in range(length):
        here, before, scale = t * states, (t - 1) * states, zero
        for s in range(states):
            first, last = np.int64(at(g.in_start, s)), np.int64(at(g.in_start, s + 1))
            mass = one
            if not at(w.live, here + s):
                mass = zero
            elif t and groups:
                mass = zero
                for edge in range(first, last):
                    local = load(w.local, (t * groups + at(x.group, edge)) * LANES)
                    earlier = load(w.alpha, (before + at(g.source, edge)) * LANES)
                    mass = fma(splat(at(w.psi, edge)) * local, earlier, mass)
            elif t:
                mass = _pool(g.source, w.psi, 0, first, last, w.alpha, before)
            mass = mass * load(w.factor, (here + s) * LANES)
            store(w.alpha, (here + s) * LANES, mass)
            scale = scale + mass
        scale = if_greater(load(w.lanes, 0), splat(t), scale, one)
        store(w.scale, t * LANES, scale)
        inverse = one / scale
        for i in range(here, here + states):
            mass = load(w.alpha, i * LANES) * inverse
            store(w.alpha, i * LANES, if_greater(mass, splat(FLOOR), mass, zero))


@inline
def _backward(g: Topology, x: ScoreArrays, length: int, w: Block) -> None:
    """Fill beta, turn each factor into factor · beta / c, and judge each lane's soundness."""
    states, labels, groups = len(g.state_label), len(g.label_start) - 1, x.local.shape[1]
    zero, one, sound = splat(0.0), splat(1.0), splat(1.0)
    for t in range(length - 1, -1, -1):
        here, after, inverse = t * states, (t + 1) * states, one / load(w.scale, t * LANES)
        for s in range(states):
            first = np.int64(at(g.out_start, s * labels))
            last = np.int64(at(g.out_start, (s + 1) * labels))
            mass = zero
            if t + 1 < length and at(w.live, here + s):
                if groups:
                    for k in range(first, last):
                        group = (t + 1) * groups + at(x.group, at(g.out_edge, k))
                        psi = splat(at(w.psi, len(g.source) + k)) * load(w.local, group * LANES)
                        mass = fma(psi, load(w.factor, (after + at(g.out_target, k)) * LANES), mass)
                else:
                    mass = _pool(g.out_target, w.psi, len(g.source), first, last, w.factor, after)
            factor = load(w.factor, (here + s) * LANES)
            mass = if_greater(load(w.lanes, 0), splat(t + 1), mass, one)
            mass = if_greater(factor, zero, mass, zero)
            store(w.beta, (here + s) * LANES, mass)
            sound = if_greater(splat(LARGEST_BETA), mass * inverse, sound, zero)
            factor = factor * (mass * inverse)
            store(
                w.factor, (here + s) * LANES, if_greater(factor, splat(FLOOR * FLOOR), factor, zero)
            )
    store(w.lanes, 2 * LANES, sound)


@inline
def _count_states(g: Topology, gold: GoldArrays, length: int, w: Block, counts: Counts) -> None:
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
def _count_shared_edges(g: Topology, length: int, w: Block) -> None:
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
def _count_local_edges(g: Topology, x: ScoreArrays, length: int, w: Block, counts: Counts) -> None:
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


@inline
def _log_mass_of_lane(lane: int, has_local: bool, edge_shift: float, w: Block) -> float:
    length, product = int(at(w.lanes, lane)), 1.0
    value = max(length - 1, 0) * edge_shift
    for t in range(length):
        value += at(w.shift, 2 * t * LANES + lane)
        value += at(w.shift, (2 * t + 1) * LANES + lane) if has_local else 0.0
        product *= at(w.scale, t * LANES + lane)
        if not 1e-200 < product < 1e200:
            value, product = value + log(product), 1.0
    return value + log(product)


@kernel
def add_log_mass(
    g: Topology,
    x: ScoreArrays,
    gold: GoldArrays,
    order: Array,
    blocks: Array,
    weights: Array,
    values: Array,
    counts: Counts,
    w: Block,
) -> int:
    """Write log Z of the sequences in some blocks of ``order``, or NaN where they need redoing.

    With ``weights``, also add the expected counts of the others. Returns the number to redo.
    """
    states, groups, edges = len(g.state_label), x.local.shape[1], len(g.source)
    edge_shift = -1e30
    for edge in range(edges):
        edge_shift = max(edge_shift, at(x.transitions, edge))
    rescale = scalar_exp(-edge_shift) if abs(edge_shift) < 50 else np.nan
    for edge in range(edges):
        psi = at(x.factors, edge) * rescale
        put(w.psi, edge, FLOOR if psi < FLOOR and at(x.transitions, edge) != -inf else psi)
    for k in range(edges):
        put(w.psi, edges + k, at(w.psi, at(g.out_edge, k)))
    for edge in range(edges if len(weights) else 0):
        store(w.edge_counts, edge * LANES, splat(0.0))

    pending = failures = 0
    for index in range(len(blocks)):
        first = at(blocks, index) * LANES
        length = _open_block(x, order, first, w)
        for attempt in range(2):  # The second leaves out the lanes that failed the first.
            _gather(g, x, gold, length, w)
            for t in range(length):
                _exponentiate(w.factor, t * states, (t + 1) * states, w.shift, 2 * t)
                _exponentiate(w.local, t * groups, (t + 1) * groups, w.shift, 2 * t + 1)
            _forward(g, x, length, w)
            _backward(g, x, length, w)
            clean = True
            for lane in range(LANES):
                put(w.lanes, LANES + lane, 0.0)
                if first + lane >= len(order):
                    continue
                sequence = at(order, first + lane)
                if attempt == 0:
                    value = _log_mass_of_lane(lane, groups > 0, edge_shift, w)
                    if at(w.lanes, 2 * LANES + lane) == 0.0 or not abs(value) < 1e29:
                        value, clean, failures = np.nan, False, failures + 1
                        put(w.lanes, lane, 0.0)
                    put(values, sequence, value)
                if len(weights) and at(w.lanes, lane):
                    put(w.lanes, LANES + lane, at(weights, sequence))
            if clean or len(weights) == 0:
                break
        if len(weights) == 0:
            continue
        _count_states(g, gold, length, w, counts)
        if groups:
            _count_local_edges(g, x, length, w, counts)
        else:
            _count_shared_edges(g, length, w)
        pending += max(length - 1, 0)
        if pending >= FLUSH_AFTER or index + 1 == len(blocks):
            pending = 0
            for edge in range(edges):
                count = total(load(w.edge_counts, edge * LANES))
                if count != 0.0:
                    put(
                        counts.transitions,
                        edge,
                        at(counts.transitions, edge) + count * at(w.psi, edge),
                    )
                store(w.edge_counts, edge * LANES, splat(0.0))
    return failures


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
        length = _open_block(x, order, block * LANES, w)
        _gather(g, x, gold, length, w)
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
