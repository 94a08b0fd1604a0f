"""The most probable labelling of a long sequence, by one pass from left to right.

The bound of A* gains a little slack at every token. Over thousands of them it prunes nothing, and
the search pays for a heap and for logarithms in vain. Only dominance still helps. So this keeps,
for each label, the prefixes that end in it and that no other one matches in every state:

    alpha'[s] = emission[t, s] · Σ over the states r of the prefix's last label of alpha[r] · ψ(r→s)

Prefixes that differ only in the distant past have proportional alphas, so few are left. If more are
left than there is space for, the weakest goes, and the answer is not proven.
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from torch_ldcrf.decoding.problem import Found, Problem
from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host import state_lanes
from torch_ldcrf.lattice.host.arrays import ScoreArrays
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

WIDTH = 64  # prefixes for each label. Times the most labels that ``serves`` takes, it fits int16.
_MOST_LINKS = 1 << 27  # 512 MB for one thread
# Rounding would otherwise keep prefixes apart that are equal. The error stays far below float32's.
_TIE = 1 + 1e-13


class _Workspace(NamedTuple):
    alpha: Array  # [2, labels, WIDTH, widest label]: the prefixes at alternate tokens
    sizes: Array  # [2, labels]: how many of those there are
    parents: Array  # [labels, WIDTH]: the number of each new prefix's parent
    factors: Array  # [states]
    sums: Array  # [states]
    links: Array  # [prefixes, 2]: of every prefix that was kept, its parent and its last label
    firsts: Array  # [length]: each token's first link


def serves(lattice: HostLattice) -> bool:
    """Every state must lead to every other. Then a prefix that underflows could never have won."""
    graph = lattice.graph
    x = lattice.arrays
    is_full = graph.num_edges == graph.num_states**2 and np.isfinite(x.transitions).all()
    return bool(is_full) and state_lanes.serves(graph, x)


@inline
def _fill_factors(x: ScoreArrays, token: int, begin: int, end: int, w: _Workspace) -> None:
    states, top = len(w.factors), -1e300
    for s in range(states):
        score = np.float64(at(x.emissions, token * states + s))
        score += at(x.start, s) if token == begin else 0.0
        score += at(x.end, s) if token == end - 1 else 0.0
        put(w.factors, s, score)
        top = max(top, score)
    for s in range(states):
        put(w.factors, s, exp(at(w.factors, s) - top))


@inline
def _offer(first: int, count: int, label: int, parent: int, side: int, w: _Workspace) -> bool:
    """Add ``sums[first:first + count]`` to a label's prefixes, unless one of them matches it.

    Returns False if a prefix had to go for lack of space.
    """
    slot, width, widest = side * len(w.parents) + label, w.alpha.shape[2], w.alpha.shape[3]
    base, size, rival = slot * width * widest, at(w.sizes, slot), 0
    while rival < size:
        is_weaker = is_stronger = True
        for i in range(count):
            new, old = at(w.sums, first + i), at(w.alpha, base + rival * widest + i)
            is_weaker &= new <= old * _TIE
            is_stronger &= new >= old
        if is_weaker:
            put(w.sizes, slot, size)
            return True
        if is_stronger:  # The last one takes its slot.
            size -= 1
            for i in range(count):
                put(w.alpha, base + rival * widest + i, at(w.alpha, base + size * widest + i))
            put(w.parents, label * width + rival, at(w.parents, label * width + size))
        else:
            rival += 1
    target = size
    if size == width:
        least = 0.0
        for i in range(count):
            least += at(w.sums, first + i)
        for rival in range(size):
            mass = 0.0
            for i in range(count):
                mass += at(w.alpha, base + rival * widest + i)
            if mass < least:
                least, target = mass, rival
    if target < width:
        for i in range(count):
            put(w.alpha, base + target * widest + i, at(w.sums, first + i))
        put(w.parents, label * width + target, parent)
    put(w.sizes, slot, min(size + 1, width))
    return size < width


@inline
def _offer_all(g: Topology, parent: int, side: int, w: _Workspace) -> bool:
    """``sums`` holds a prefix extended by every state. Offer it to every label."""
    fits = True
    for label in range(len(w.parents)):
        first = np.int64(at(g.label_start, label))
        fits &= _offer(first, at(g.label_start, label + 1) - first, label, parent, side, w)
    return fits


@kernel
def _search(
    g: Topology, x: ScoreArrays, psi: Array, sequence: int, labels: Array, w: _Workspace
) -> int:
    """Write a sequence's labels. Returns 1 with a proof, 0 without, and -1 with no answer."""
    states, count = len(w.factors), len(w.parents)
    width, widest = w.alpha.shape[2], w.alpha.shape[3]
    begin, end = at(x.offsets, sequence), at(x.offsets, sequence + 1)
    proven, used, best, scale = True, 0, 0, 1.0
    for token in range(begin, end):
        side = (token - begin) % 2
        _fill_factors(x, token, begin, end, w)
        for label in range(count):
            put(w.sizes, side * count + label, 0)

        # Extend each prefix of the token before, and keep what nothing matches.
        if token == begin:
            for s in range(states):
                put(w.sums, s, at(w.factors, s))
            _offer_all(g, 0, side, w)
        parent = 0
        for label in range(count if token > begin else 0):
            slot, first = (1 - side) * count + label, at(g.label_start, label)
            for prefix in range(at(w.sizes, slot)):
                for s in range(states):
                    put(w.sums, s, 0.0)
                for i in range(at(g.label_start, label + 1) - first):
                    mass = at(w.alpha, (slot * width + prefix) * widest + i) * scale
                    for s in range(states):
                        put(w.sums, s, at(w.sums, s) + mass * at(psi, (first + i) * states + s))
                for s in range(states):
                    put(w.sums, s, at(w.sums, s) * at(w.factors, s))
                proven &= _offer_all(g, parent, side, w)
                parent += 1

        # Note where each came from, and find the one with the most mass.
        if used + count * width > len(w.links):
            return -1
        put(w.firsts, token - begin, used)
        top = 0.0
        for label in range(count):
            slot = side * count + label
            for prefix in range(at(w.sizes, slot)):
                mass = 0.0
                for i in range(at(g.label_start, label + 1) - at(g.label_start, label)):
                    mass += at(w.alpha, (slot * width + prefix) * widest + i)
                if mass > top:
                    top, best = mass, used
                put(w.links, 2 * used, at(w.parents, label * width + prefix))
                put(w.links, 2 * used + 1, label)
                used += 1
        if not 0 < top < inf:
            return -1
        scale = 1 / top

    for token in range(end - 1, begin - 1, -1):
        put(labels, token, at(w.links, 2 * best + 1))
        best = at(w.firsts, max(token - begin - 1, 0)) + at(w.links, 2 * best)
    return 1 if proven else 0


def search(problem: Problem) -> tuple[Found, Array]:
    """The answers, and a flag for each sequence that has none, as its links did not fit."""
    lattice = problem.lattice
    graph = lattice.graph
    psi, _ = state_lanes.transition_factors(graph, lattice.arrays)
    labels = np.zeros(lattice.offsets[-1], np.int32)
    outcomes = np.zeros(lattice.size, np.int64)
    longest = int(lattice.lengths.max())
    parts = min(count_parts(len(labels) * graph.num_edges), lattice.size)

    def task(part: int) -> None:
        links = min((longest + 1) * graph.num_labels * WIDTH, _MOST_LINKS)
        workspace = _Workspace(  # Only the pages that a search touches take up memory.
            np.empty((2, graph.num_labels, WIDTH, graph.widest_label)),
            np.empty((2, graph.num_labels), np.int64),
            np.empty((graph.num_labels, WIDTH), np.int16),
            np.empty(graph.num_states),
            np.empty(graph.num_states),
            np.empty((links, 2), np.int16),
            np.empty(longest, np.int64),
        )
        for sequence in range(part, lattice.size, parts):
            own = psi, sequence, labels, workspace
            outcomes[sequence] = _search(graph.topology, lattice.arrays, *own)

    run_parts(task, parts)
    return Found(labels, outcomes > 0), outcomes < 0
