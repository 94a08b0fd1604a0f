"""The papers' searches, which list hidden paths from the best down: BLP and LDI.

BLP (Sun et al. 2008) adds each path's probability to its labelling, and stops once
    P(first) - P(second) ≥ 1 - Σ P(listed paths).
LDI (Sun and Tsujii 2009) computes the whole probability of each new labelling, and stops once
    P(first) ≥ alpha · (1 - Σ P(listed labellings)).

The listing is A* with the backward Viterbi sweep as its heuristic. As that heuristic is exact, a
path is its parent with one more detour. Popping it queues only its own best detour and its parent's
next one, so a step takes constant memory. Both lose when the best labelling is improbable.
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from torch_ldcrf.decoding.heap import drop_top, push
from torch_ldcrf.decoding.problem import Found, Problem, reads_sweeps
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host.arrays import NO_SETS, GoldArrays, ScoreArrays, Sweep
from torch_ldcrf.lattice.host.logspace import best_next, edge_score, forward, log_add
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

# The default bounds on the hidden paths that a search lists.
BLP_STEPS = 10_000
LDI_STEPS = 30
MOST_STEPS = 4_000_000  # about 500 MB a thread
_ROUNDING = 1e-9  # A proof needs a lead that rounding cannot explain.
_WORK_PER_TOKEN = 1000  # in the units of ``count_parts``
_PARENT, _TOKEN, _STATE = range(3)  # the columns of ``_Search.detours``


class _Search(NamedTuple):
    keys: Array
    items: Array
    detours: Array  # [2 * steps, 3]: the path left, and the token and state at which it is left
    scores: Array  # [2 * steps]
    names: Array  # hash map of labellings: [slots, 2], a 64-bit hash and the sequence it is from
    masses: Array  # [slots]
    path: Array  # [tokens]
    alpha: Array  # [length, states]
    linear: Array  # [states]


class Listed(NamedTuple):
    """The first labellings that LDI meets, in that order."""

    labels: Array  # [candidates, tokens]
    log_mass: Array  # [sequences, candidates]; -inf where a search met fewer


@inline
def _rebuild(
    g: Topology, x: ScoreArrays, best: Array, sequence: int, node: int, w: _Search
) -> None:
    """Write a node's hidden path into ``w.path``: its detours, and the best states between them."""
    begin, end = x.offsets[sequence], x.offsets[sequence + 1]
    for token in range(begin, end):
        w.path[token] = -1
    while node > 0:
        w.path[w.detours[node, _TOKEN]] = w.detours[node, _STATE]
        node = w.detours[node, _PARENT]
    for token in range(begin, end):
        if w.path[token] < 0:
            w.path[token] = best_next(g, x, best, token, w.path[token - 1] if token > begin else -1)


@inline
def _next_detour(
    g: Topology,
    x: ScoreArrays,
    best: Array,
    sequence: int,
    node: int,
    after: int,
    new: int,
    w: _Search,
) -> bool:
    """Store as ``new`` the detour from ``node`` that ranks next below ``after`` (-1: the best)."""
    states, labels, begin = len(g.state_label), len(g.label_start) - 1, x.offsets[sequence]
    ceiling = w.scores[after] if after >= 0 else inf
    rank = w.detours[after, _TOKEN] * states + w.detours[after, _STATE] if after >= 0 else 0
    w.scores[new] = -inf
    for token in range(w.detours[node, _TOKEN] + 1, x.offsets[sequence + 1]):
        first, last, taken = 0, states, 0.0
        if token > begin:
            row = w.path[token - 1] * labels
            first, last = at(g.out_start, row), at(g.out_start, row + labels)
        for comparing in range(2):
            for k in range(first, last):
                s = at(g.out_target, k) if token > begin else k
                if (s == w.path[token]) == comparing:
                    continue
                value = edge_score(x, token, at(g.out_edge, k)) if token > begin else x.start[s]
                value += at(x.emissions, token * states + s) + at(best, token * states + s)
                if not comparing:
                    taken = value
                    continue
                score = w.scores[node] + (value - taken)
                unused = score < ceiling or (score == ceiling and token * states + s > rank)
                if unused and score > w.scores[new]:
                    w.scores[new], w.detours[new, _PARENT] = score, node
                    w.detours[new, _TOKEN], w.detours[new, _STATE] = token, s
    return bool(w.scores[new] > -inf)


@kernel
def _search(
    g: Topology,
    x: ScoreArrays,
    sweeps: tuple[Array, Array],
    sequences: Array,
    settings: tuple[bool, int, float],
    current: GoldArrays,
    out: Found,
    listed: Listed,
    w: _Search,
) -> None:
    """List each sequence's hidden paths until the stopping rule holds.

    ``sweeps`` are the best-path and the backward sweep, both ``[tokens, states]``. ``settings`` say
    whether this is LDI, the most steps, and alpha. ``current`` is scratch space for one labelling.
    """
    (best, backward), (whole_labellings, max_steps, alpha) = sweeps, settings
    for sequence in sequences:
        begin, end = x.offsets[sequence], x.offsets[sequence + 1]
        if begin == end:
            continue
        log_z = w.scores[0] = -inf
        for s in range(len(g.state_label)):
            opening = x.start[s] + x.emissions[begin, s]
            log_z = log_add(log_z, opening + backward[begin, s])
            w.scores[0] = max(w.scores[0], opening + best[begin, s])
        w.detours[0, _TOKEN] = begin - 1
        size, nodes = push(w.keys, w.items, 0, w.scores[0], 0), 1
        first, second, leader, covered, proven = -inf, -inf, -1, 0.0, False
        count = 0
        for _ in range(max_steps):
            node = w.items[0]
            size = drop_top(w.keys, w.items, size)
            for source in range(1 if node == 0 else 0, 2):  # its parent, then the path itself
                origin = node if source else w.detours[node, _PARENT]
                _rebuild(g, x, best, sequence, origin, w)
                if _next_detour(g, x, best, sequence, origin, -1 if source else node, nodes, w):
                    size, nodes = push(w.keys, w.items, size, w.scores[nodes], nodes), nodes + 1

            # Find the path's labelling in the hash map.
            name = 0
            for token in range(begin, end):
                current.labels[token] = g.state_label[w.path[token]]
                name = (name ^ (name >> 29)) * 6364136223846793005 + current.labels[token] + 1
            slot = (name * 6364136223846793005 >> 20) % len(w.masses)
            while w.names[slot, 1] == sequence + 1 and w.names[slot, 0] != name:
                slot = (slot + 1) % len(w.masses)
            is_new = w.names[slot, 1] != sequence + 1
            if is_new:
                w.names[slot, 0], w.names[slot, 1], w.masses[slot] = name, sequence + 1, -inf
            # Add the path's mass (BLP) or the whole labelling's (LDI), and keep the two leaders.
            added = w.scores[node]
            if whole_labellings:
                added = forward(g, x, current, sequence, w.alpha, w.linear) if is_new else -inf
            mass = w.masses[slot] = log_add(w.masses[slot], added)
            if is_new and count < len(listed.labels):
                for token in range(begin, end):
                    listed.labels[count, token] = current.labels[token]
                listed.log_mass[sequence, count], count = mass, count + 1
            covered += exp(added - log_z)
            if slot == leader:
                first = mass
            elif mass > first:
                first, second, leader = mass, first, slot
                for token in range(begin, end):
                    out.labels[token] = current.labels[token]
            else:
                second = max(second, mass)

            lead = exp(first - log_z) - (0.0 if whole_labellings else exp(second - log_z))
            proven = size == 0 or lead >= 1.0 - covered + _ROUNDING
            if proven or (alpha < 1.0 and lead >= alpha * (1.0 - covered)):
                break
        out.proven[sequence], out.covered[sequence] = proven, covered  # type: ignore[index]


def _list_paths(
    problem: Problem, whole_labellings: bool, steps: int, alpha: float, candidates: int = 0
) -> tuple[Found, Listed]:
    lattice = problem.lattice
    graph = problem.lattice.graph
    best, backward = lattice.sweeps(Sweep.BEST_PATH, Sweep.BACKWARD)
    x = lattice.arrays
    tokens = len(best)
    steps = min(problem.options.max_steps or steps, MOST_STEPS)
    out = Found(
        np.zeros(tokens, np.int32), np.ones(lattice.size, bool), None, np.ones(lattice.size)
    )
    candidates = min(candidates, steps)
    listed = Listed(
        np.zeros((candidates, tokens), np.int32), np.full((lattice.size, candidates), -inf)
    )
    current = GoldArrays(np.zeros(tokens, np.int32), NO_SETS)
    parts = min(count_parts(tokens * _WORK_PER_TOKEN), max(lattice.size, 1))
    capacity = 2 * steps + 2

    def task(part: int) -> None:
        search = _Search(
            np.empty(capacity),
            np.empty(capacity, np.int64),
            np.empty((capacity, 3), np.int64),
            np.empty(capacity),
            np.zeros((capacity, 2), np.int64),
            np.empty(capacity),
            np.empty(tokens, np.int64),
            np.empty((lattice.lengths.max(initial=0), graph.num_states)),
            np.empty(graph.num_states),
        )
        mine = np.arange(part, lattice.size, parts)
        settings = (whole_labellings, steps, float(alpha))
        _search(graph.topology, x, (best, backward), mine, settings, current, out, listed, search)

    run_parts(task, parts)
    return out, listed


@reads_sweeps(Sweep.BEST_PATH, Sweep.BACKWARD)
def best_label_path(problem: Problem) -> Found:
    return _list_paths(problem, False, BLP_STEPS, 1.0)[0]


@reads_sweeps(Sweep.BEST_PATH, Sweep.BACKWARD)
def latent_dynamic_inference(problem: Problem) -> Found:
    return _list_paths(problem, True, LDI_STEPS, problem.options.alpha)[0]


def listed_by_ldi(problem: Problem) -> tuple[Found, Listed]:
    options = problem.options
    return _list_paths(problem, True, LDI_STEPS, options.alpha, options.candidates)
