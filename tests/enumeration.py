"""Small random lattices, and their distribution by listing every path. Shares no code with them."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from hypothesis import strategies as st

from torch_ldcrf.lattice.graph import Constraints, StateGraph
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.ragged import starts_of


@dataclass
class Listing:
    """One sequence's probabilities."""

    log_z: float
    paths: dict  # hidden path -> probability
    labellings: dict  # labelling -> probability


@dataclass
class Case:
    counts: list
    rules: tuple
    order: int
    emissions: list  # per sequence, [time, hidden]
    moves: list  # per sequence, [time, hidden + 1, hidden, hidden]; the last "hidden" is no state
    shared: np.ndarray
    start: np.ndarray
    end: np.ndarray
    has_local: bool

    @property
    def label_of(self):
        return [label for label, count in enumerate(self.counts) for _ in range(count)]

    def score(self, row, path):
        pairs, first, last = self.rules
        labels = [self.label_of[state] for state in path]
        if not (first[labels[0]] and last[labels[-1]]):
            return -math.inf
        total = self.start[path[0]] + self.end[path[-1]]
        for t, state in enumerate(path):
            total += self.emissions[row][t, state]
            if t:
                if not pairs[labels[t - 1], labels[t]]:
                    return -math.inf
                move = path[t - 2] if t > 1 and self.order == 2 else -1, path[t - 1], state
                total += self.shared[move] + (self.moves[row][t][move] if self.has_local else 0)
        return total

    def listing(self, row):
        length = len(self.emissions[row])
        if length == 0:
            return Listing(0.0, {(): 1.0}, {(): 1.0})
        every = itertools.product(range(sum(self.counts)), repeat=length)
        scores = {path: s for path in every if (s := self.score(row, path)) > -math.inf}
        log_z = float(np.logaddexp.reduce(list(scores.values())))
        paths = {path: math.exp(score - log_z) for path, score in scores.items()}
        labellings = defaultdict(float)
        for path, probability in paths.items():
            labellings[tuple(self.label_of[state] for state in path)] += probability
        return Listing(log_z, paths, dict(labellings))

    def listings(self):
        return [self.listing(row) for row in range(len(self.emissions))]

    def lattice(self, dtype=torch.float64, device="cpu"):
        graph = StateGraph.build(self.counts, Constraints(*self.rules), self.order)
        hidden, move = graph.state_hidden[:, -1], tuple(graph.edge_hidden.T)
        move = move if self.order == 2 else (-1, *move)
        parts = [
            np.concatenate(self.emissions)[:, hidden],
            self.shared[move],
            np.where(graph.can_start, self.start[hidden], -np.inf),
            np.where(graph.can_end, self.end[hidden], -np.inf),
        ]
        if self.has_local:
            parts.append(np.concatenate(self.moves)[(slice(None), *move)])
        scores = Scores(*(torch.tensor(p, dtype=dtype, device=device).contiguous() for p in parts))
        return Lattice(graph, scores, starts_of(np.array([len(e) for e in self.emissions])))


def make_case(seed, counts, lengths, order=1, local=False, kind="normal", rules=None, scale=1.5):
    """``kind`` is normal, ties (a few whole numbers) or forbidden (constraints and -inf)."""
    random = np.random.default_rng(seed)
    hidden, labels = sum(counts), len(counts)

    def draw(*shape):
        if kind == "ties":
            return random.integers(0, 2, shape).astype(float)
        return (scale * random.standard_normal(shape)).astype(np.float32).astype(float)

    emissions = [draw(length, hidden) for length in lengths]
    if rules is None:
        keep = 0.65 if kind == "forbidden" else 1.1
        rules = tuple(random.random(shape) < keep for shape in [(labels, labels), labels, labels])
        rules[0][0, 0] = rules[1][0] = rules[2][0] = True  # some path is always left
    if kind == "forbidden":
        for scores in emissions:
            scores[:, 1:][random.random((len(scores), hidden - 1)) < 0.2] = -np.inf
    moves = [draw(length, hidden + 1, hidden, hidden) for length in lengths]
    shared = draw(hidden + 1, hidden, hidden)
    return Case(counts, rules, order, emissions, moves, shared, draw(hidden), draw(hidden), local)


def cases(counts=None, rules=None):
    sizes = st.lists(st.integers(1, 3), min_size=1, max_size=3).filter(lambda c: sum(c) <= 5)
    return st.builds(
        make_case,
        seed=st.integers(0, 2**32),
        counts=sizes if counts is None else st.just(counts),
        lengths=st.lists(st.integers(0, 4), min_size=1, max_size=3),
        order=st.sampled_from([1, 1, 2]),
        local=st.booleans(),
        kind=st.sampled_from(["normal", "ties", "forbidden"]),
        rules=st.just(rules),
    )


def rows(packed, lattice):
    return [tuple(packed[a:b].tolist()) for a, b in itertools.pairwise(lattice.offsets)]


def chunks_of(names):
    """conlleval's reading, written out token by token."""
    found, before = [], ("O", "")
    for position, name in enumerate(names):
        prefix, _, kind = name.partition("-")
        if prefix in "IE" and before[0] in "BI" and before[1] == kind:
            found[-1] = (found[-1][0], position + 1, kind)
        elif prefix != "O":
            found.append((position, position + 1, kind))
        before = prefix, kind
    return found
