"""Sweeps over one sequence at a time, with a state in each vector lane.

All four sweeps are one recurrence on float64 probabilities, run in either direction:

    arriving[next, s] = max over runs of Σ over its r of arriving[t, r] · factor[t, r] · ψ[r, s]

One run of all the states gives the forward and the backward sweep. A run for each label gives the
bound of the search over labels, and a run for each state gives the best path.

Factors are raised to a floor, and ψ has a bounded range, so a zero always means that no path
arrives. A sum so small that the floor could matter ends the sweep, and the caller then turns to the
log-space kernels.
"""

import sys
from math import exp as scalar_exp
from math import inf, nan, prod
from math import log as scalar_log
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph, Topology
from torch_ldcrf.lattice.host.arrays import LARGEST_SCORE, GoldArrays, ScoreArrays, Sweep
from torch_ldcrf.native.doubles import WIDTH, exp, largest, load, load_scores, log, splat
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import add_to, at, fma, if_greater, maximum, put, store
from torch_ldcrf.ragged import Array

_MOST_STATES = 256  # The matrix of more does not stay in a core's cache.
_DENSE_ENOUGH = 8  # cells of the matrix for each edge, as a vector takes 8 at once
# The product of these two and of the smallest ψ is still a normal float64.
_LOG_FLOOR = scalar_log(1e-150)
_SMALLEST_SUM = 1e-100
_STEADY_RANGE = (1e-20, 1e20)  # The largest sum may drift so far before it is brought back to 1.
_LOWEST = -sys.float_info.max  # Only -inf is below it.
OWN_ROWS = np.zeros(0, np.int32)  # as ``row_of``
_BLOCK = 32  # tokens whose factors are made together, apart from the chain of dependent steps


class _Direction(NamedTuple):
    """What a sweep needs beside the emissions. States are padded to whole vectors."""

    step: int  # 1 or -1
    runs: Array  # the bounds of the runs of states
    psi: Array  # [states, padded]: from a state, in this direction, to the next
    psi_shift: float  # what was subtracted from the transitions before exp
    opening: Array  # [padded]: the scores at the end where the sweep begins
    closing: Array  # [padded]: and at the other


class _Workspace(NamedTuple):
    factors: Array  # [block, padded]
    shifts: Array  # [block]: what was subtracted from each token's emissions
    arriving: Array  # [padded]
    leaving: Array  # [padded]: arriving times the factors


def serves(graph: StateGraph, x: ScoreArrays) -> bool:
    """Whether the transitions are one matrix that is full enough, and of a moderate range."""
    states = graph.num_states
    if x.local.shape[1] or states > _MOST_STATES or states**2 > _DENSE_ENOUGH * graph.num_edges:
        return False
    possible = [part[part != -inf] for part in (x.transitions, x.start, x.end)]
    return all(len(part) and np.abs(part).max() < LARGEST_SCORE / 2 for part in possible)


def transition_factors(graph: StateGraph, x: ScoreArrays) -> tuple[Array, float]:
    """ψ as ``[from, to]``, with 1 as its largest entry, and the log of what it was divided by."""
    shift = float(x.transitions.max())
    psi = np.zeros((graph.num_states, graph.num_states))
    psi[graph.source, graph.target] = np.exp(x.transitions - shift)
    return psi, shift


def _direction(graph: StateGraph, x: ScoreArrays, kind: Sweep) -> _Direction:
    states = graph.num_states
    padding = -states % WIDTH
    psi, shift = transition_factors(graph, x)
    start, end = (np.append(part, np.full(padding, -inf)) for part in (x.start, x.end))
    runs = {Sweep.BEST_PATH: np.arange(states + 1), Sweep.BEST_LABELS: graph.topology.label_start}
    bounds = runs.get(kind, np.array([0, states])).astype(np.int64)
    padded = _aligned(states, states + padding)
    if kind == Sweep.FORWARD:
        padded[:, :states] = psi
        return _Direction(1, bounds, padded, shift, start, end)
    padded[:, :states] = psi.T
    return _Direction(-1, bounds, padded, shift, end, start)


def _aligned(*shape: int) -> Array:
    """Zeros that start at a cache line, so that no vector lies across two."""
    memory = np.zeros(prod(shape) + WIDTH)
    return memory[-memory.ctypes.data // 8 % WIDTH :][: prod(shape)].reshape(shape)


@inline
def _live(g: Topology, gold: GoldArrays, token: int) -> tuple[int, int]:
    """The range of the states of a token's label if that is known, or else of all."""
    label = at(gold.labels, token) if len(gold.labels) else -1
    if label < 0:
        return 0, len(g.state_label)
    return np.int64(at(g.label_start, label)), np.int64(at(g.label_start, label + 1))  # type: ignore[return-value]


@inline
def _load_scores(
    g: Topology, x: ScoreArrays, gold: GoldArrays, token: int, slot: int, w: _Workspace
) -> None:
    """Put a token's emissions into a row of ``factors``, with -inf where ``gold`` forbids."""
    states, row = len(g.state_label), slot * len(w.arriving)
    first, last = _live(g, gold, token)
    top, s = splat(-1e300), first & -WIDTH
    by_set = len(gold.sets) > 0 and at(gold.labels, token) < 0
    while s < last:
        scores = load_scores(x.emissions, token * states + s, first - s, last - s)
        store(w.factors, row + s, scores)
        top, s = maximum(scores, top), s + WIDTH
    shift = -1e300 if by_set else largest(top)
    for state in range(states if by_set else 0):
        if not gold.sets[token, at(g.state_label, state)]:
            put(w.factors, row + state, -inf)
        shift = max(shift, at(w.factors, row + state))
    put(w.shifts, slot, shift)


@inline
def _fill_factors(
    g: Topology, x: ScoreArrays, gold: GoldArrays, token: int, step: int, count: int, w: _Workspace
) -> None:
    """exp(emission - largest) for ``count`` tokens, and zero for the states that are closed."""
    for slot in range(count):
        _load_scores(g, x, gold, token + slot * step, slot, w)
    for slot in range(count):
        first, last = _live(g, gold, token + slot * step)
        row, shift = slot * len(w.arriving), splat(at(w.shifts, slot))
        cell = row + (first & -WIDTH)
        while cell < row + last:
            scores = load(w.factors, cell)
            factors = exp(maximum(splat(_LOG_FLOOR), scores - shift))  # A NaN stays one.
            store(w.factors, cell, if_greater(splat(_LOWEST), scores, splat(0.0), factors))
            cell += WIDTH


@inline
def _sum_of_run(d: _Direction, first: int, last: int, s: int, w: _Workspace) -> Any:
    """Σ over a run of r of leaving[r] · ψ[r, s:s + 8], in four sums that need not wait."""
    step = len(w.arriving)
    a = b = c = e = splat(0.0)
    r, cell = first, first * step + s
    while r + 4 <= last:
        a = fma(splat(at(w.leaving, r)), load(d.psi, cell), a)
        b = fma(splat(at(w.leaving, r + 1)), load(d.psi, cell + step), b)
        c = fma(splat(at(w.leaving, r + 2)), load(d.psi, cell + 2 * step), c)
        e = fma(splat(at(w.leaving, r + 3)), load(d.psi, cell + 3 * step), e)
        r, cell = r + 4, cell + 4 * step
    if r < last:
        a = fma(splat(at(w.leaving, r)), load(d.psi, cell), a)
    if r + 1 < last:
        b = fma(splat(at(w.leaving, r + 1)), load(d.psi, cell + step), b)
    if r + 2 < last:
        c = fma(splat(at(w.leaving, r + 2)), load(d.psi, cell + 2 * step), c)
    return (a + b) + (c + e)


@inline
def _pool(d: _Direction, here: tuple[int, int], there: tuple[int, int], w: _Workspace) -> float:
    """One step between two ranges of states. Returns the largest sum: inf or 0 if unsound."""
    zero = top = splat(0.0)
    for s in range(there[0] & -WIDTH, there[1], WIDTH):
        if len(d.runs) == 2:
            best = _sum_of_run(d, here[0], here[1], s, w)
        else:
            best = zero
            for run in range(len(d.runs) - 1):
                best = maximum(best, _sum_of_run(d, at(d.runs, run), at(d.runs, run + 1), s, w))
        store(w.arriving, s, best)
        too_small = if_greater(best, zero, splat(inf), best)
        top = maximum(if_greater(splat(_SMALLEST_SUM), best, too_small, best), top)
    return largest(top)


@inline
def _sweep(
    g: Topology,
    x: ScoreArrays,
    gold: GoldArrays,
    d: _Direction,
    sequence: int,
    row_of: Array,
    out: Array,
    w: _Workspace,
) -> float:
    """Write log ``arriving`` of each token into ``out[row_of[token]]``, unless that is -1.

    With no ``row_of``, each token has its own row, and a forward sweep adds its emissions.
    Only a sweep of one run may have ``gold`` labels, and the states that they close get -inf.
    Returns the log of the sum at the far end, which for one run is log Z; or NaN if unsound.
    """
    states, padded = len(g.state_label), len(w.arriving)
    begin, end = at(x.offsets, sequence), at(x.offsets, sequence + 1)
    token = begin if d.step > 0 else end - 1
    for s in range(padded):
        put(w.arriving, s, scalar_exp(at(d.opening, s)))
    log_scale, top = 0.0, 1.0  # A true sum is arriving · e^log_scale.
    first, last = _live(g, gold, token)
    for done in range(end - begin):
        slot = done & (_BLOCK - 1)
        if slot == 0:
            _fill_factors(g, x, gold, token, d.step, min(_BLOCK, end - begin - done), w)
        row = at(row_of, token) if len(row_of) else token
        if row >= 0:
            for s in range(0, padded, WIDTH):
                store(w.leaving, s, splat(log_scale) + log(load(w.arriving, s)))
            for s in range(states):
                put(out, row * states + s, at(w.leaving, s))
            for s in range(states if len(gold.labels) else 0):
                if not first <= s < last or at(w.factors, slot * padded + s) == 0:
                    put(out, row * states + s, -inf)
            for s in range(states if d.step > 0 and len(row_of) == 0 else 0):
                add_to(out, row * states + s, at(x.emissions, token * states + s))
        for s in range(first & -WIDTH, last, WIDTH):
            store(w.leaving, s, load(w.arriving, s) * load(w.factors, slot * padded + s))
        # Rescaling only now and then keeps a division out of the chain of dependent steps.
        if not _STEADY_RANGE[0] < top < _STEADY_RANGE[1]:
            for s in range(first & -WIDTH, last, WIDTH):
                store(w.leaving, s, load(w.leaving, s) * splat(1 / top))
            log_scale += scalar_log(top)
        log_scale += at(w.shifts, slot)
        if done + 1 < end - begin:
            token += d.step
            following = _live(g, gold, token)
            top = _pool(d, (first, last), following, w)
            if not 0 < top < inf:
                return nan
            first, last = following
            log_scale += d.psi_shift
    total = 0.0
    for s in range(first, last):
        total += at(w.leaving, s) * scalar_exp(at(d.closing, s))
    return log_scale + scalar_log(total) if total > _SMALLEST_SUM else nan


@kernel
def _sweep_each(
    g: Topology,
    x: ScoreArrays,
    gold: GoldArrays,
    d: _Direction,
    sequences: Array,
    row_of: Array,
    out: Array,
    values: Array,
    w: _Workspace,
) -> None:
    for i in range(len(sequences)):
        put(values, i, _sweep(g, x, gold, d, at(sequences, i), row_of, out, w))


class StateLanes:
    """One kind of sweep over the sequences of a batch that ``serves`` accepts."""

    def __init__(self, graph: StateGraph, x: ScoreArrays, kind: Sweep) -> None:
        self._topology = graph.topology
        self._x = x
        self._direction = _direction(graph, x, kind)

    def run(self, sequences: Array, gold: GoldArrays, row_of: Array, out: Array) -> Array:
        """Sweep sequences that are not empty, as ``_sweep`` describes. Threads may share this."""
        padded = len(self._direction.opening)
        workspace = _Workspace(
            _aligned(_BLOCK, padded), _aligned(_BLOCK), _aligned(padded), _aligned(padded)
        )
        values = np.empty(len(sequences))
        own = self._direction, sequences, row_of, out, values, workspace
        _sweep_each(self._topology, self._x, gold, *own)
        return values
