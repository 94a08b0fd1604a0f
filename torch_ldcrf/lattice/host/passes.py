"""Passes over a batch: shares sequences between threads, and between vector and exact kernels."""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host import lane_viterbi, lanes, logspace
from torch_ldcrf.lattice.host.arrays import NO_GOLD, Counts, GoldArrays, ScoreArrays, Sweep
from torch_ldcrf.lattice.host.lane_workspace import Workspace, longest_in_lanes, make_workspace
from torch_ldcrf.lattice.host.tiles import tiles_of
from torch_ldcrf.native.jit import pinned
from torch_ldcrf.native.simd import LANES
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

_NO_WEIGHTS = np.zeros(0)
_add_by_lanes = pinned(lanes.add_log_mass)
_viterbi_by_lanes = pinned(lane_viterbi.viterbi)


class _Share(NamedTuple):
    """What one thread does."""

    order: Array  # the sequences that go into lanes, longest first
    alone: Array  # the others
    workspace: Workspace | None


def _work(graph: StateGraph, x: ScoreArrays) -> int:
    return len(x.emissions) * (graph.num_edges + 16 * graph.num_states)


def _shares(graph: StateGraph, x: ScoreArrays) -> list[_Share]:
    lengths = x.offsets[1:] - x.offsets[:-1]
    groups = x.local.shape[1]
    order = (-lengths).argsort(kind="stable")
    longest = longest_in_lanes(graph, groups)
    too_long = len(order)
    if x.emissions.dtype == np.float32 and len(order):
        too_long = int(np.count_nonzero(lengths > longest)) if lengths[order[0]] > longest else 0
    alone = order[:too_long]
    order = order[too_long:]
    parts = min(count_parts(_work(graph, x) / 8), max(-(-len(order) // LANES), too_long, 1))
    shares = []
    for part in range(parts):
        mine = order
        workspace = None
        if parts > 1:  # Dealing bundles to and fro evens out the lengths.
            turn = np.arange(len(order)) // LANES % (2 * parts)
            mine = order[(turn == part) | (turn == 2 * parts - 1 - part)]
        if len(mine):
            workspace = make_workspace(graph, int(lengths[mine[0]]), groups)
        shares.append(_Share(mine, alone[part::parts].copy(), workspace))
    return shares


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
    if len(gold.labels) and graph.order == 1 and not graph.is_latent and gold.labels.min() >= 0:
        sequences = np.concatenate([order, alone])
        logspace.add_path_score(g, x, gold.labels, sequences, weights, values, counts)
        return
    if workspace is not None and _add_by_lanes(
        g, tiles_of(graph), x, gold, order, weights, values, counts, workspace
    ):
        alone = np.concatenate([alone, order[np.isnan(values[order])]])
    if len(alone):
        alpha = np.empty((np.diff(x.offsets)[alone].max(), graph.num_states))
        work = np.empty((3, graph.num_states))
        logspace.add_log_mass(g, x, gold, alone, weights, values, counts, alpha, work)


def log_mass(
    graph: StateGraph, x: ScoreArrays, free: bool, gold: GoldArrays | None, weights: Array | None
) -> tuple[Array, Counts | None]:
    """As ``Backend.log_mass`` describes it."""
    plus = _NO_WEIGHTS if weights is None else weights
    tokens = 0 if weights is None else len(x.emissions)
    edges = len(x.group)
    states = len(x.start)
    emissions = np.zeros((tokens, states), x.emissions.dtype)
    local = np.zeros((tokens, x.local.shape[1]), x.emissions.dtype)
    free_values, gold_values = np.zeros((2, len(x.offsets) - 1))
    shares = _shares(graph, x)
    shared = np.zeros((len(shares), edges + 2 * states))

    def counts_in(row: Array) -> Counts:
        return Counts(emissions, local, row[:edges], row[edges:-states], row[-states:])

    def task(part: int) -> None:
        counts = counts_in(shared[part])
        if free:
            _add_pass(graph, x, NO_GOLD, shares[part], plus, free_values, counts)
        if gold is not None:
            _add_pass(graph, x, gold, shares[part], -plus, gold_values, counts)

    run_parts(task, len(shares))
    with np.errstate(invalid="ignore"):  # A sequence with no path at all gives NaN.
        values = free_values - gold_values
    return values, None if weights is None else counts_in(shared.sum(0).astype(emissions.dtype))


def _fill_sweep(
    graph: StateGraph, x: ScoreArrays, kind: Sweep, sequences: Array, out: Array
) -> None:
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
