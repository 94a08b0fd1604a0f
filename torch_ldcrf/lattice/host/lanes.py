"""Forward-backward in float32, with a sequence in each of 16 vector lanes.

Because the lanes run across sequences, the work is the same loop over edges for any graph, and
forbidden edges cost little or nothing.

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

from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host.arrays import Counts, GoldArrays, ScoreArrays
from torch_ldcrf.lattice.host.lane_counts import (
    count_local_edges,
    count_shared_edges,
    count_states,
)
from torch_ldcrf.lattice.host.lane_workspace import (
    Workspace,
    gather,
    lay_out_edges,
    local_of,
    open_bundle,
)
from torch_ldcrf.lattice.host.tiles import Tiles
from torch_ldcrf.native import doubles
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import (
    LANES,
    add_to,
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
from torch_ldcrf.ragged import Array

FLOOR = 1e-18  # Its square is still a normal float32.
LOG_FLOOR = log(FLOOR)
LARGEST_BETA = 1e11  # times FLOOR, it is float32's precision
_LARGEST_EDGE_SHIFT = 50  # Beyond it, a batch is left to the log-space kernels.
_LARGEST_LOG_Z = 1e29  # A larger one holds the -1e30 that stands for "no state is possible".
_SCALES_PER_LOG = 6  # The product of so many float32 numbers is a normal float64.
FLUSH_AFTER = 512  # positions whose edge counts are summed in float32


@inline
def _exponentiate(scores: Array, first: int, last: int, shifts: Array, slot: int) -> None:
    """Turn a run of scores into factors, exp(score - largest), and keep the largest."""
    shift = splat(-1e30)
    for i in range(first, last):
        shift = maximum(load(scores, i * LANES), shift)
    store(shifts, slot * LANES, shift)
    for i in range(first, last):
        score = load(scores, i * LANES)
        factor = exp(maximum(splat(LOG_FLOOR), score - shift))
        store(scores, i * LANES, if_greater(splat(-3e38), score, splat(0.0), factor))


@inline
def _pool(
    tiles: Tiles, first: int, rows: Array, row: int, local: int, out: Array, here: int, w: Workspace
) -> None:
    """``out[here + s]`` = Σ over the edges of s of ψ · ``rows[row + neighbour]``, in one direction.

    ``first`` is that direction's first tile, and ``local`` the index of these edges' local factors.
    """
    for tile in range(first, first + len(tiles.states) // 2):
        live = 0
        for i in range(4 * tile, 4 * tile + 4):
            live |= at(w.live, here + at(tiles.states, i))
        a = b = c = d = splat(0.0)
        begin = at(tiles.starts, tile)
        end = at(tiles.starts, tile + 1) if live else begin
        if len(w.tile_group):
            for k in range(4 * begin, 4 * end, 4):
                mass = load(rows, (row + at(tiles.neighbour, k >> 2)) * LANES)
                a = fma(splat(at(w.tile_psi, k)) * local_of(w, local, k), mass, a)
                b = fma(splat(at(w.tile_psi, k + 1)) * local_of(w, local, k + 1), mass, b)
                c = fma(splat(at(w.tile_psi, k + 2)) * local_of(w, local, k + 2), mass, c)
                d = fma(splat(at(w.tile_psi, k + 3)) * local_of(w, local, k + 3), mass, d)
        else:
            for k in range(begin, end):
                mass = load(rows, (row + at(tiles.neighbour, k)) * LANES)
                a = fma(splat(at(w.tile_psi, 4 * k)), mass, a)
                b = fma(splat(at(w.tile_psi, 4 * k + 1)), mass, b)
                c = fma(splat(at(w.tile_psi, 4 * k + 2)), mass, c)
                d = fma(splat(at(w.tile_psi, 4 * k + 3)), mass, d)
        store(out, (here + at(tiles.states, 4 * tile)) * LANES, a)
        store(out, (here + at(tiles.states, 4 * tile + 1)) * LANES, b)
        store(out, (here + at(tiles.states, 4 * tile + 2)) * LANES, c)
        store(out, (here + at(tiles.states, 4 * tile + 3)) * LANES, d)


@inline
def _forward(tiles: Tiles, states: int, groups: int, length: int, w: Workspace) -> None:
    """Fill ``alpha`` and ``scale``. Positions past a lane's length get a scale of 1."""
    zero, one = splat(0.0), splat(1.0)
    for t in range(length):
        here, scale = t * states, zero
        if t:
            _pool(tiles, np.int64(0), w.alpha, here - states, t * groups * LANES, w.alpha, here, w)
        for i in range(here * LANES, (here + states) * LANES, LANES):
            mass = (load(w.alpha, i) if t else one) * load(w.factor, i)
            store(w.alpha, i, mass)
            scale = scale + mass
        scale = if_greater(load(w.lanes, 0), splat(t), scale, one)
        store(w.scale, t * LANES, scale)
        inverse = one / scale
        for i in range(here * LANES, (here + states) * LANES, LANES):
            mass = load(w.alpha, i) * inverse
            store(w.alpha, i, if_greater(mass, splat(FLOOR), mass, zero))


@inline
def _backward(tiles: Tiles, states: int, groups: int, length: int, w: Workspace) -> None:
    """Fill beta, turn each factor into factor · beta / c, and judge each lane's soundness."""
    zero, one, sound, outward = splat(0.0), splat(1.0), splat(1.0), len(tiles.states) // 2
    for t in range(length - 1, -1, -1):
        here, inverse = t * states, one / load(w.scale, t * LANES)
        if t + 1 < length:
            local = (t + 1) * groups * LANES
            _pool(tiles, outward, w.factor, here + states, local, w.beta, here, w)
        for i in range(here * LANES, (here + states) * LANES, LANES):
            factor = load(w.factor, i)
            mass = if_greater(load(w.lanes, 0), splat(t + 1), load(w.beta, i), one)
            mass = if_greater(factor, zero, mass, zero)
            store(w.beta, i, mass)
            sound = if_greater(splat(LARGEST_BETA), mass * inverse, sound, zero)
            factor = factor * (mass * inverse)
            store(w.factor, i, if_greater(factor, splat(FLOOR * FLOOR), factor, zero))
    store(w.lanes, 2 * LANES, sound)


@inline
def _sum_logs(has_local: bool, length: int, w: Workspace) -> None:
    """Each lane's log Z: the sum of log c[t], and of what was subtracted from its scores."""
    for first in range(0, LANES, doubles.WIDTH):
        zero, one = doubles.splat(0.0), doubles.splat(1.0)
        lengths, sums, product = doubles.widened(w.lanes, first), zero, one
        for t in range(length):
            shift = doubles.widened(w.shift, 2 * t * LANES + first)
            if has_local:
                shift = shift + doubles.widened(w.shift, (2 * t + 1) * LANES + first)
            sums = sums + if_greater(lengths, doubles.splat(t), shift, zero)
            product = product * doubles.widened(w.scale, t * LANES + first)
            if t % _SCALES_PER_LOG == 0 or t + 1 == length:
                sums, product = sums + doubles.log(product), one
        store(w.log_z, first, sums)


@kernel
def add_log_mass(
    g: Topology,
    tiles: Tiles,
    x: ScoreArrays,
    gold: GoldArrays,
    order: Array,
    weights: Array,
    values: Array,
    counts: Counts,
    w: Workspace,
) -> int:
    """Write log Z of the sequences in ``order``, or NaN where they need redoing.

    With ``weights``, also add the expected counts of the others. Returns the number to redo.
    """
    states, groups, edges = len(g.state_label), x.local.shape[1], len(g.source)
    edge_shift = -1e30
    for edge in range(edges):
        edge_shift = max(edge_shift, at(x.transitions, edge))
    rescale = scalar_exp(-edge_shift) if abs(edge_shift) < _LARGEST_EDGE_SHIFT else np.nan
    for edge in range(edges):
        psi = at(x.factors, edge) * rescale
        put(w.psi, edge, FLOOR if psi < FLOOR and at(x.transitions, edge) != -inf else psi)
    put(w.psi, edges, 0.0)
    lay_out_edges(tiles, x, w)
    for edge in range(edges + 1 if len(weights) else 0):
        store(w.edge_counts, edge * LANES, splat(0.0))

    pending = failures = 0
    for first in range(0, len(order), LANES):
        length = open_bundle(x, order, first, w)
        for attempt in range(2):  # The second leaves out the lanes that failed the first.
            gather(g, x, gold, length, w)
            for t in range(length):
                _exponentiate(w.factor, t * states, (t + 1) * states, w.shift, 2 * t)
                if groups:
                    _exponentiate(w.local, t * groups, (t + 1) * groups, w.shift, 2 * t + 1)
            _forward(tiles, states, groups, length, w)
            _backward(tiles, states, groups, length, w)
            _sum_logs(groups > 0, length, w)
            clean = True
            for lane in range(LANES):
                put(w.lanes, LANES + lane, 0.0)
                if first + lane >= len(order):
                    continue
                sequence = at(order, first + lane)
                if attempt == 0:
                    value = at(w.log_z, lane) + max(at(w.lanes, lane) - 1, 0) * edge_shift
                    if at(w.lanes, 2 * LANES + lane) == 0.0 or not abs(value) < _LARGEST_LOG_Z:
                        value, clean, failures = np.nan, False, failures + 1
                        put(w.lanes, lane, 0.0)
                    put(values, sequence, value)
                if len(weights) and at(w.lanes, lane):
                    put(w.lanes, LANES + lane, at(weights, sequence))
            if clean or len(weights) == 0:
                break
        if len(weights) == 0:
            continue
        count_states(g, length, w, counts)
        if groups:
            count_local_edges(g, x, length, w, counts)
        else:
            count_shared_edges(tiles, states, length, w)
        pending += max(length - 1, 0)
        if pending >= FLUSH_AFTER or first + LANES >= len(order):
            pending = 0
            for edge in range(edges):
                count = total(load(w.edge_counts, edge * LANES))
                if count != 0.0:
                    add_to(counts.transitions, edge, count * at(w.psi, edge))
                store(w.edge_counts, edge * LANES, splat(0.0))
    return failures
