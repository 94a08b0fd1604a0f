"""The most probable labellings, by A* over label prefixes.

A node is a prefix that ends at position t, with the forward mass alpha of its last label's states.
Its priority is Σ over those states h of alpha[h] · U[t, h], where

    U[t, h] = max over labels l of Σ over h' in l of ψ(t+1, h, h') · U[t+1, h'].

U lets each next label depend on the hidden state, so it bounds every completion from above, and
whole labellings leave the heap in order of probability. A prefix is dropped when n others of the
same length and last label have at least its alpha in every state: each of its completions is then
matched by n that are as good.
"""

from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from torch_ldcrf.decoding import frontier
from torch_ldcrf.decoding.heap import drop_top, push
from torch_ldcrf.decoding.problem import Found, Problem, reads_sweeps
from torch_ldcrf.decoding.viterbi import best_hidden_path
from torch_ldcrf.lattice.graph import StateGraph, Topology
from torch_ldcrf.lattice.host.arrays import ScoreArrays, Sweep
from torch_ldcrf.lattice.host.logspace import (
    SMALLEST_SUM,
    edge_factor,
    edge_score,
    log_add,
    rescale,
)
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

# The default bound on the prefixes that one search expands. It then finishes greedily, unproven.
BASE_STEPS = 10_000
STEPS_PER_TOKEN = 200
MEMORY_PER_THREAD = 512 << 20
_RIVALS = 200  # a prefix is compared with at most this many, plus 4n
_LARGE_BATCH = 16  # sequences; from here Viterbi fills its vector lanes, and costs little
LONG = 1000  # tokens. From about here the bound is too slack to help, and ``frontier`` is faster.
_WORK_PER_TOKEN = 1000  # in the units of ``count_parts``
_PARENT, _LABEL, _POSITION, _NEXT = range(4)  # the columns of ``_Search.nodes``


class Ranked(NamedTuple):
    labels: Array  # [n, tokens]
    log_mass: Array  # [sequences, n]; -inf past the last labelling found
    proven: Array  # [sequences]: the search ended within its bound


class _Search(NamedTuple):
    keys: Array  # the heap of prefixes, each coded as (parent + 1) * labels + label
    codes: Array
    nodes: Array  # [steps, 4]: the expanded prefixes
    alpha: Array  # [steps, widest label]
    rivals: Array  # [position * labels]: the first node that ends there; _NEXT links the others
    work: Array  # [3, states]


def workspace(graph: StateGraph, steps: int, length: int) -> _Search:
    """Only the pages that a search touches take up memory."""
    capacity = steps + 1
    return _Search(
        np.empty(capacity * graph.num_labels),
        np.empty(capacity * graph.num_labels, np.int64),
        np.empty((capacity + length, 4), np.int32),
        np.empty((capacity + length, graph.widest_label)),
        np.empty(length * graph.num_labels, np.int32),
        np.empty((3, graph.num_states)),
    )


@inline
def _extend(
    g: Topology, x: ScoreArrays, token: int, parent: int, label: int, shift: float, w: _Search
) -> None:
    """Put the log alpha of a prefix, extended by one label, into ``work[0]``."""
    states, labels = len(g.state_label), len(g.label_start) - 1
    first, last = at(g.label_start, label), at(g.label_start, label + 1)
    for s in range(first, last):
        put(w.work, s, at(x.start, s) if parent < 0 else -inf)
        put(w.work, states + s, 0.0)
    before = at(w.nodes, 4 * parent + _LABEL) if parent >= 0 else 0
    base = at(g.label_start, before)
    for i in range(at(g.label_start, before + 1) - base if parent >= 0 else 0):
        earlier = at(w.alpha, parent * w.alpha.shape[1] + i)
        slot = (base + i) * labels + label
        for k in range(at(g.out_start, slot), at(g.out_start, slot + 1) if earlier > -inf else 0):
            edge, s = at(g.out_edge, k), at(g.out_target, k)
            mass = at(w.work, 2 * states + i) * edge_factor(x, token, edge)
            if mass > SMALLEST_SUM:
                put(w.work, states + s, at(w.work, states + s) + mass)
            else:
                put(w.work, s, log_add(at(w.work, s), earlier + edge_score(x, token, edge)))
    for s in range(first, last):
        value = at(w.work, s)
        if at(w.work, states + s) > 0.0:
            value = log_add(value, shift + log(at(w.work, states + s)))
        put(w.work, s, value + at(x.emissions, token * states + s))


@inline
def _is_dominated(w: _Search, node: int, width: int, slot: int, n: int) -> bool:
    """Check a node against the rivals in its slot, and add it to them if it stands."""
    rival, last, stronger = at(w.rivals, slot), -1, 0
    for _ in range(_RIVALS + 4 * n):
        if rival < 0:
            if last < 0:
                put(w.rivals, slot, node)
            else:
                put(w.nodes, 4 * last + _NEXT, node)
            break
        i = 0
        while i < width and w.alpha[rival, i] >= w.alpha[node, i]:
            i += 1
        stronger += i == width
        if stronger == n:
            return True
        last, rival = rival, at(w.nodes, 4 * rival + _NEXT)
    return False


@kernel
def search(
    g: Topology,
    x: ScoreArrays,
    bound: Array,
    sequences: Array,
    max_steps: Array,
    out: Ranked,
    w: _Search,
) -> None:
    """Run A* on each of ``sequences``, and write its best labellings into ``out``.

    ``bound`` is log U, ``[tokens, states]``, and ``max_steps`` is ``[all sequences]``. Each turn
    of the loop does one of two things. It queues the children of the prefix that was just expanded,
    or it takes the best prefix from the heap and works out its alpha, which the heap does not keep.
    """
    states, labels, n = len(g.state_label), len(g.label_start) - 1, len(out.labels)
    for sequence in sequences:
        begin, length = x.offsets[sequence], x.offsets[sequence + 1] - x.offsets[sequence]
        for slot in range(length * labels):
            put(w.rivals, slot, -1)
        size = used = found = 0
        parent = deepest = chosen = -1  # ``chosen`` is the label of a popped prefix, else -1
        key, greedy = 0.0, False
        out.log_mass[sequence, 0] = -inf if length else 0.0
        while length:
            t = at(w.nodes, 4 * parent + _POSITION) + 1 if parent >= 0 else 0
            shift = 0.0
            if parent >= 0:
                before = at(w.nodes, 4 * parent + _LABEL)
                width = at(g.label_start, before + 1) - at(g.label_start, before)
                shift = rescale(w.alpha[parent], w.work[2], 0, width)
            # Either queue every extension of ``parent``, or work out the popped one again.
            for label in range(max(chosen, 0), labels if chosen < 0 else chosen + 1):
                _extend(g, x, begin + t, parent, label, shift, w)
                first, last = at(g.label_start, label), at(g.label_start, label + 1)
                top, mass = -inf, 0.0
                for s in range(first, last if chosen < 0 else first):
                    top = max(top, at(w.work, s) + at(bound, (begin + t) * states + s))
                if top > -inf:
                    for s in range(first, last):
                        mass += exp(at(w.work, s) + at(bound, (begin + t) * states + s) - top)
                    size = push(
                        w.keys, w.codes, size, top + log(mass), (parent + 1) * labels + label
                    )
            if chosen >= 0:
                first = at(g.label_start, chosen)
                width = at(g.label_start, chosen + 1) - first
                for i in range(width):
                    w.alpha[used, i] = at(w.work, first + i)
                w.nodes[used, _PARENT], w.nodes[used, _LABEL] = parent, chosen
                w.nodes[used, _POSITION], w.nodes[used, _NEXT] = t, -1
                if t == length - 1:
                    node = used
                    while node >= 0:
                        out.labels[found, begin + w.nodes[node, _POSITION]] = w.nodes[node, _LABEL]
                        node = w.nodes[node, _PARENT]
                    out.log_mass[sequence, found] = key
                    found += 1
                    if found == n or greedy:
                        break
                elif greedy or not _is_dominated(w, used, width, t * labels + chosen, n):
                    if deepest < 0 or t > w.nodes[deepest, _POSITION]:
                        deepest = used
                    parent, chosen, used = used, -1, used + 1
                    if used >= max_steps[sequence]:
                        # Out of steps: finish the longest prefix by always taking the best child.
                        parent, size, greedy = deepest, 0, True
                        if found:
                            break
                    continue
            if size == 0:
                break
            key, parent, chosen = w.keys[0], w.codes[0] // labels - 1, w.codes[0] % labels
            size = drop_top(w.keys, w.codes, size)
        out.proven[sequence] = not greedy


def rank(problem: Problem, n: int) -> Ranked:
    """The ``n`` most probable labellings. The first is never less probable than Viterbi's."""
    lattice = problem.lattice
    graph = problem.lattice.graph
    (bound,) = lattice.sweeps(Sweep.BEST_LABELS)
    x = lattice.arrays
    longest = int(lattice.lengths.max(initial=0))
    bytes_per_step = 16 * graph.num_labels + 8 * graph.widest_label + 16  # heap, alpha and node
    affordable = MEMORY_PER_THREAD // bytes_per_step
    wanted = problem.options.max_steps or BASE_STEPS + (STEPS_PER_TOKEN + 2 * n) * lattice.lengths
    max_steps = np.minimum(wanted, affordable, out=np.empty(lattice.size, np.int64))
    steps = int(max_steps.max(initial=0))
    out = Ranked(
        np.zeros((n, len(bound)), np.int32),
        np.full((lattice.size, n), -inf),
        np.empty(lattice.size, bool),
    )
    parts = min(count_parts(len(bound) * n * _WORK_PER_TOKEN), max(lattice.size, 1))

    def task(part: int) -> None:
        sequences = np.arange(part, lattice.size, parts)
        search(
            graph.topology, x, bound, sequences, max_steps, out, workspace(graph, steps, longest)
        )

    run_parts(task, parts)
    if not out.proven.all():
        viterbi = best_hidden_path(problem).labels
        log_mass = problem.log_mass(viterbi)
        alone = (out.log_mass[:, 1:] == -inf).all(1)
        better = np.flatnonzero(~out.proven & alone & (log_mass > out.log_mass[:, 0]))
        tokens = lattice.tokens_of(better)
        out.labels[0, tokens] = viterbi[tokens]
        out.log_mass[better, 0] = log_mass[better]
    return out


def _by_search(problem: Problem) -> Found:
    ranked = rank(problem, 1)
    return Found(ranked.labels[0], ranked.proven, ranked.log_mass[:, 0])


def _by_frontier(problem: Problem) -> Found:
    found, has_failed = frontier.search(problem)
    found = found._replace(log_mass=problem.log_mass(found.labels))
    assert found.log_mass is not None
    if not found.proven.all():
        viterbi = best_hidden_path(problem).labels
        is_better = ~found.proven & (problem.log_mass(viterbi) > found.log_mass)
        found = problem.redo(found, np.flatnonzero(is_better & ~has_failed), best_hidden_path)
    return problem.redo(found, np.flatnonzero(has_failed), _by_search)


@reads_sweeps(Sweep.BEST_LABELS)
def most_probable(problem: Problem) -> Found:
    """The ``exact`` decoder. With one state a label, it is Viterbi."""
    if not problem.lattice.graph.is_latent:
        return best_hidden_path(problem)
    is_long = problem.lattice.lengths >= LONG
    if is_long.any() and problem.options.max_steps is None and frontier.serves(problem.lattice):
        if is_long.all():
            return _by_frontier(problem)
        labels = np.zeros(problem.lattice.offsets[-1], np.int32)
        found = Found(labels, np.zeros(len(is_long), bool), np.zeros(len(is_long)))
        found = problem.redo(found, np.flatnonzero(is_long), _by_frontier)
        return problem.redo(found, np.flatnonzero(~is_long), most_probable)
    if problem.lattice.size < _LARGE_BATCH:
        return _by_search(problem)
    # In a large batch it pays to try Viterbi first: most sentences have a labelling above one half.
    labels = best_hidden_path(problem).labels
    log_mass = problem.log_mass(labels)
    proven = problem.has_majority(log_mass)
    return problem.redo(Found(labels, proven, log_mass), np.flatnonzero(~proven), _by_search)
