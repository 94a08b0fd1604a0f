"""The CPU backend: shares sequences between threads, and between vector and exact kernels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.backends import Table
from torch_ldcrf.lattice.backends.cpu import lane_viterbi, lanes, logspace
from torch_ldcrf.lattice.backends.cpu.arrays import (
    NO_GOLD,
    Array,
    Counts,
    GoldArrays,
    ScoreArrays,
    gold_arrays,
    score_arrays,
)
from torch_ldcrf.lattice.backends.cpu.lane_blocks import Block, make_block
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.native.simd import LANES
from torch_ldcrf.native.threads import count_parts, run_parts

_BLOCK_BYTES = 256 << 20
_NO_WEIGHTS = np.zeros(0)


class _Share(NamedTuple):
    """What one thread does."""

    order: Array  # all the sequences that go into lanes, longest first
    blocks: Array  # this thread's blocks of those
    alone: Array  # this thread's other sequences
    workspace: Block | None


def _work(lattice: Lattice) -> int:
    return int(lattice.offsets[-1]) * (lattice.graph.num_edges + 16 * lattice.graph.num_states)


def _shares(lattice: Lattice, x: ScoreArrays) -> list[_Share]:
    graph, lengths, groups = lattice.graph, lattice.lengths, x.local.shape[1]
    order = np.argsort(-lengths, kind="stable")
    longest = _BLOCK_BYTES // (4 * LANES * (3 * graph.num_states + groups + 3))
    too_long = len(order)
    if x.emissions.dtype == np.float32 and len(order):
        too_long = int(np.count_nonzero(lengths > longest)) if lengths[order[0]] > longest else 0
    alone, order = order[:too_long], order[too_long:]
    blocks = np.arange(-(-len(order) // LANES))
    parts = min(count_parts(_work(lattice) / 4), max(len(blocks), too_long, 1))
    shares = []
    for part in range(parts):
        # Dealing to and fro evens out the lengths.
        mine = blocks
        if parts > 1:
            turn = blocks % (2 * parts)
            mine = blocks[(turn == part) | (turn == 2 * parts - 1 - part)]
        workspace = None
        if len(mine):
            length = int(lengths[order[mine[0] * LANES]])
            workspace = make_block(length, graph.num_states, groups, graph.num_edges)
        shares.append(_Share(order, mine, alone[part::parts].copy(), workspace))
    return shares


def _add_pass(
    lattice: Lattice, gold: GoldArrays, share: _Share, weights: Array, values: Array, counts: Counts
) -> None:
    g, x = lattice.graph.topology, score_arrays(lattice)
    alone = share.alone
    if share.workspace is not None:
        failures = lanes.add_log_mass(
            g, x, gold, share.order, share.blocks, weights, values, counts, share.workspace
        )
        if failures:
            mine = share.order[np.isin(np.arange(len(share.order)) // LANES, share.blocks)]
            alone = np.concatenate([alone, mine[np.isnan(values[mine])]])
    if len(alone):
        states = lattice.graph.num_states
        alpha, work = np.empty((lattice.lengths[alone].max(), states)), np.empty((3, states))
        logspace.add_log_mass(g, x, gold, alone, weights, values, counts, alpha, work)


def log_mass(
    lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor | None
) -> tuple[Tensor, Scores | None]:
    graph, x = lattice.graph, score_arrays(lattice)
    known = None if gold is None else gold_arrays(gold)
    plus = _NO_WEIGHTS if weights is None else weights.numpy(force=True).astype(np.float64)
    tokens, edges, states = 0 if weights is None else len(x.emissions), len(x.group), len(x.start)
    emissions = np.zeros((tokens, states), x.emissions.dtype)
    local = np.zeros((tokens, x.local.shape[1]), x.emissions.dtype)
    free_values, gold_values = np.zeros(lattice.size), np.zeros(lattice.size)
    one_path = known is not None and states == graph.num_labels and graph.order == 1
    one_path = one_path and known is not None and known.labels.min(initial=0) >= 0
    shares = _shares(lattice, x) if free or not one_path else []
    shared = np.zeros((max(1, len(shares)), edges + 2 * states))

    def counts_of(part: int) -> Counts:
        row = shared[part]
        return Counts(emissions, local, row[:edges], row[edges:-states], row[-states:])

    def task(part: int) -> None:
        if free:
            _add_pass(lattice, NO_GOLD, shares[part], plus, free_values, counts_of(part))
        if known is not None and not one_path:
            _add_pass(lattice, known, shares[part], -plus, gold_values, counts_of(part))

    if shares:
        run_parts(task, len(shares))
    if known is not None and one_path:
        logspace.add_path_score(graph.topology, x, known.labels, -plus, gold_values, counts_of(0))
    values = torch.from_numpy(free_values).sub_(torch.from_numpy(gold_values))
    if weights is None:
        return values, None
    summed = shared.sum(0).astype(emissions.dtype)
    arrays = [emissions, summed[:edges], summed[edges:-states], summed[-states:]]
    if lattice.scores.local is not None:
        arrays.append(local)
    return values, Scores(*map(torch.from_numpy, arrays))


def _fill_table(lattice: Lattice, kind: Table, sequences: Array, out: Array) -> None:
    g, x = lattice.graph.topology, score_arrays(lattice)
    work = np.empty((2, lattice.graph.num_states))
    if kind == Table.FORWARD:
        logspace.forward_table(g, x, NO_GOLD, sequences, out, work)
    else:
        span = {Table.BACKWARD: lattice.graph.num_labels, Table.BEST_LABELS: 1}.get(kind, 0)
        logspace.backward_table(g, x, span, sequences, out, work)


def table(lattice: Lattice, kind: Table) -> Tensor:
    out = np.empty(score_arrays(lattice).emissions.shape)
    parts = count_parts(_work(lattice))
    run_parts(lambda p: _fill_table(lattice, kind, np.arange(p, lattice.size, parts), out), parts)
    return torch.from_numpy(out)


def viterbi(lattice: Lattice) -> Tensor:
    g, x = lattice.graph.topology, score_arrays(lattice)
    path, shares = np.zeros(len(x.emissions), np.int32), _shares(lattice, x)

    def task(part: int) -> None:
        order, blocks, alone, workspace = shares[part]
        if workspace is not None:
            lane_viterbi.viterbi(g, x, NO_GOLD, order, blocks, path, workspace)
        if len(alone):
            best = np.empty(x.emissions.shape)
            _fill_table(lattice, Table.BEST_PATH, alone, best)
            logspace.follow_best(g, x, alone, best, path)

    run_parts(task, len(shares))
    return torch.from_numpy(path)
