"""Passes over a batch: shares sequences between threads, and between vector and exact kernels."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host import lane_viterbi, lanes, logspace, state_lanes, time_cuts
from torch_ldcrf.lattice.host.arrays import NO_GOLD, Counts, GoldArrays, ScoreArrays, Sweep
from torch_ldcrf.lattice.host.lane_workspace import (
    Workspace,
    kept_workspace,
    longest_in_lanes,
    make_workspace,
)
from torch_ldcrf.lattice.host.tiles import tiles_of
from torch_ldcrf.native.ahead import compile_ahead
from torch_ldcrf.native.jit import pinned
from torch_ldcrf.native.simd import LANES
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

_NO_WEIGHTS = np.zeros(0)
# tokens. A search over a shorter sequence takes its bound from the kernel that ``ready`` uses.
_LONG_SWEEP = 256
_add_by_lanes = pinned(lanes.add_log_mass)
_add_single_path = pinned(logspace.add_path_score)  # for float32, as the lanes have it
_viterbi_by_lanes = pinned(lane_viterbi.viterbi)


class _Share(NamedTuple):
    """What one thread does."""

    order: Array  # the sequences that go into lanes, longest first
    alone: Array  # the others
    workspace: Workspace | None


def _work(graph: StateGraph, x: ScoreArrays) -> int:
    return len(x.emissions) * (graph.num_edges + 16 * graph.num_states)


def _shares(graph: StateGraph, x: ScoreArrays, threads: int | None = None) -> list[_Share]:
    shortfalls = x.offsets[:-1] - x.offsets[1:]  # the lengths, negated
    groups = x.local.shape[1]
    order = shortfalls.argsort(kind="stable")
    longest = longest_in_lanes(graph, groups)
    too_long = len(order)
    if x.emissions.dtype == np.float32 and len(order):
        too_long = int((shortfalls < -longest).sum()) if len(x.emissions) > longest else 0
    alone = order[:too_long]
    order = order[too_long:]
    parts = min(
        threads or count_parts(_work(graph, x) / 8), max(-(-len(order) // LANES), too_long, 1)
    )
    if parts == 1 and len(order):
        return [_Share(order, alone, kept_workspace(graph, -int(shortfalls[order[0]]), groups))]
    turn = np.arange(len(order)) // LANES % (2 * parts)
    shares = []
    for part in range(parts):  # Dealing bundles to and fro evens out the lengths.
        mine = order[(turn == part) | (turn == 2 * parts - 1 - part)]
        workspace = make_workspace(graph, -int(shortfalls[mine[0]]), groups) if len(mine) else None
        shares.append(_Share(mine, alone[part::parts].copy(), workspace))
    return shares


def _is_one_path(graph: StateGraph, gold: GoldArrays) -> bool:
    is_plain = graph.order == 1 and not graph.is_latent
    return is_plain and len(gold.labels) > 0 and gold.labels.min() >= 0


def _add_pass(
    graph: StateGraph,
    x: ScoreArrays,
    gold: GoldArrays,
    share: _Share,
    weights: Array,
    values: Array,
    counts: Counts,
) -> None:
    g = graph.topology
    order, alone, workspace = share
    if _is_one_path(graph, gold):
        if len(order):
            _add_single_path(g, x, gold.labels, order, weights, values, counts)
        if len(alone):
            logspace.add_path_score(g, x, gold.labels, alone, weights, values, counts)
        return
    compile_ahead("decoders", lanes.add_log_mass)
    if workspace is not None and _add_by_lanes(
        g, tiles_of(graph), x, gold, order, weights, values, counts, workspace
    ):
        alone = np.concatenate([alone, order[np.isnan(values[order])]])
    if len(alone):
        alpha = np.empty((np.diff(x.offsets)[alone].max(), graph.num_states))
        work = np.empty((3, graph.num_states))
        logspace.add_log_mass(g, x, gold, alone, weights, values, counts, alpha, work)


class _Sums:
    """The expected counts of a batch. Each thread has its own row of those that tokens share."""

    def __init__(self, x: ScoreArrays, threads: int, is_wanted: bool) -> None:
        tokens = len(x.emissions) if is_wanted else 0
        self._edges = len(x.group)
        self._states = len(x.start)
        self._emissions = np.zeros((tokens, self._states), x.emissions.dtype)
        self._local = np.zeros((tokens, x.local.shape[1]), x.emissions.dtype)
        self._shared = np.zeros((threads, self._edges + 2 * self._states))

    def of_thread(self, thread: int) -> Counts:
        return self._counts(self._shared[thread])

    def total(self) -> Counts:
        shared = self._shared[0] if len(self._shared) == 1 else self._shared.sum(0)
        return self._counts(shared.astype(self._emissions.dtype))

    def _counts(self, row: Array) -> Counts:
        edges = self._edges
        states = self._states
        return Counts(self._emissions, self._local, row[:edges], row[edges:-states], row[-states:])


def log_mass(
    graph: StateGraph, x: ScoreArrays, free: bool, gold: GoldArrays | None, weights: Array | None
) -> tuple[Array, Counts | None]:
    """As ``Backend.log_mass`` describes it."""
    if time_cuts.pays(graph, x) and (found := _log_mass_by_pieces(graph, x, free, gold, weights)):
        return found
    plus = _NO_WEIGHTS if weights is None else weights
    free_values, gold_values = np.zeros(len(x.offsets) - 1), np.zeros(len(x.offsets) - 1)
    shares = _shares(graph, x)
    sums = _Sums(x, len(shares), weights is not None)

    def task(part: int) -> None:
        counts = sums.of_thread(part)
        if free:
            _add_pass(graph, x, NO_GOLD, shares[part], plus, free_values, counts)
        if gold is not None:
            _add_pass(graph, x, gold, shares[part], -plus, gold_values, counts)

    run_parts(task, len(shares))
    with np.errstate(invalid="ignore"):  # A sequence with no path at all gives NaN.
        values = free_values - gold_values
    return values, None if weights is None else sums.total()


def _log_mass_by_pieces(
    graph: StateGraph, x: ScoreArrays, free: bool, gold: GoldArrays | None, weights: Array | None
) -> tuple[Array, Counts | None] | None:
    """The same for few, long sequences. None if their scores are too extreme for it."""
    passes = [(NO_GOLD, 1.0)] if free else []  # each with its sign
    if gold is not None and not _is_one_path(graph, gold):
        passes.append((gold, -1.0))
    cuts = time_cuts.Cuts(graph, x)
    sweeps = passes and cuts.swept([known for known, _ in passes], both_ways=weights is not None)
    if not sweeps:
        return None
    values = np.sum([sign * s.log_z for (_, sign), s in zip(passes, sweeps, strict=True)], 0)

    threads = count_parts(_work(graph, x) / 8)
    sums = _Sums(x, threads, weights is not None)
    for (known, sign), swept in zip(passes, sweeps, strict=True) if weights is not None else ():
        assert weights is not None
        if (across := cuts.edge_counts(swept, sign * weights)) is None:
            return None
        sums.of_thread(0).transitions[:] += across
        task = partial(_count_pieces, graph, cuts, swept, known, sign * weights, sums, threads)
        run_parts(task, threads)
    if gold is not None and _is_one_path(graph, gold):
        minus = _NO_WEIGHTS if weights is None else -weights
        scores = np.zeros(len(values))
        own = np.arange(len(values)), minus, scores, sums.of_thread(0)
        logspace.add_path_score(graph.topology, x, gold.labels, *own)
        values -= scores
    if weights is None:
        return values, None

    # The kernels counted the ends of the pieces, and only those of the sequences are wanted.
    counts = sums.total()
    bounds = np.unique(x.offsets)
    counts.start[:] = counts.emissions[bounds[:-1]].sum(0)
    counts.end[:] = counts.emissions[bounds[1:] - 1].sum(0)
    return values, counts


def _count_pieces(
    graph: StateGraph,
    cuts: time_cuts.Cuts,
    swept: time_cuts.Swept,
    gold: GoldArrays,
    weights: Array,
    sums: _Sums,
    threads: int,
    thread: int,
) -> None:
    """Add the expected counts inside one thread's pieces."""
    counts = sums.of_thread(thread)
    for pieces in cuts.batches(threads)[thread::threads]:
        x = cuts.as_chains(pieces, swept)
        tokens = cuts.tokens_of(pieces)
        (own,) = _shares(graph, x, threads=1)
        own_gold = GoldArrays(gold.labels[tokens], gold.sets[tokens])
        own_counts = counts._replace(emissions=counts.emissions[tokens])
        own_weights = weights[cuts.owner[pieces]]
        _add_pass(graph, x, own_gold, own, own_weights, np.zeros(len(own_weights)), own_counts)


def _fill_sweep(
    graph: StateGraph, x: ScoreArrays, kind: Sweep, sequences: Array, out: Array
) -> None:
    shortest = 1 if kind in (Sweep.FORWARD, Sweep.BACKWARD) else _LONG_SWEEP
    by_lanes = x.offsets[sequences + 1] - x.offsets[sequences] >= shortest
    if by_lanes.any() and state_lanes.serves(graph, x):
        own = sequences[by_lanes], NO_GOLD, state_lanes.OWN_ROWS, out
        by_lanes[by_lanes] = np.isfinite(state_lanes.StateLanes(graph, x, kind).run(*own))
        sequences = sequences[~by_lanes]
    if not len(sequences):
        return
    g = graph.topology
    work = np.empty((2, graph.num_states))
    if kind == Sweep.FORWARD:
        logspace.forward_sweep(g, x, NO_GOLD, sequences, out, work)
    else:
        stride = {Sweep.BACKWARD: graph.num_labels, Sweep.BEST_LABELS: 1}.get(kind, 0)
        logspace.backward_sweep(g, x, stride, sequences, out, work)


def sweep(graph: StateGraph, x: ScoreArrays, kind: Sweep) -> Array:
    out = np.empty(x.emissions.shape)
    size = len(x.offsets) - 1
    parts = count_parts(_work(graph, x))
    run_parts(lambda part: _fill_sweep(graph, x, kind, np.arange(part, size, parts), out), parts)
    return out


def viterbi(graph: StateGraph, x: ScoreArrays) -> Array:
    g = graph.topology
    path = np.zeros(len(x.emissions), np.int32)
    shares = _shares(graph, x)

    def task(part: int) -> None:
        order, alone, workspace = shares[part]
        if workspace is not None:
            _viterbi_by_lanes(g, tiles_of(graph), x, NO_GOLD, order, path, workspace)
        if len(alone):
            best = np.empty(x.emissions.shape)
            _fill_sweep(graph, x, Sweep.BEST_PATH, alone, best)
            logspace.follow_best(g, x, alone, best, path)

    run_parts(task, len(shares))
    return path
