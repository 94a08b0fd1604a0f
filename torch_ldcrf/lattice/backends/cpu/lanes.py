"""Forward-backward in float32, with a sequence in each of 16 vector lanes.

Because the lanes run across sequences, the work is the same plain loop over edges for any graph,
and forbidden edges cost nothing.

Forward-backward runs on probabilities, rescaled at each position by their sum c:

    alpha[t, s] = factor[t, s] · Σ over r→s of alpha[t-1, r] · ψ(r→s) / c[t]
    beta[t-1, r] = Σ over r→s of ψ(r→s) · factor[t, s] · beta[t, s] / c[t]

Factors are raised to FLOOR and smaller alphas are dropped, which avoids slow denormal numbers. Each
such change moves Z by a share of at most FLOOR · beta / c. A sequence in which that is not
negligible, or is NaN, is marked for the log-space kernels.
"""

from math import exp as scalar_exp
from math import inf, log

import numpy as np

from torch_ldcrf.lattice.backends.cpu.arrays import Array, Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.backends.cpu.lane_blocks import Block, gather, open_block
from torch_ldcrf.lattice.backends.cpu.lane_counts import (
    count_local_edges,
    count_shared_edges,
    count_states,
)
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
FLUSH_AFTER = 512  # positions whose edge counts are summed in float32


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
        length = open_block(x, order, first, w)
        for attempt in range(2):  # The second leaves out the lanes that failed the first.
            gather(g, x, gold, length, w)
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
        count_states(g, gold, length, w, counts)
        if groups:
            count_local_edges(g, x, length, w, counts)
        else:
            count_shared_edges(g, length, w)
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
