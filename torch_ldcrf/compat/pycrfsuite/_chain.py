"""Scores and Viterbi for one sequence, in float64 and with CRFsuite's choice among equal paths."""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import add_to, at, put
from torch_ldcrf.ragged import Array


class Chain(NamedTuple):
    """The buffers for one sequence."""

    scores: Array  # [tokens, labels]
    best: Array  # the same shape: of the best path that ends there
    path: Array  # [tokens]

    @classmethod
    def of(cls, tokens: int, labels: int) -> "Chain":
        scores, best = np.empty((2, tokens, labels))
        return cls(scores, best, np.empty(tokens, np.int64))


@inline
def score(features: Bags, first: int, length: int, rows: Bags, chain: Chain) -> None:
    """``features`` has a bag for each token, and ``rows`` each feature's labels and weights."""
    labels = chain.scores.shape[1]
    for i in range(length * labels):
        put(chain.scores, i, 0.0)
    for t in range(length):
        for k in range(at(features.starts, first + t), at(features.starts, first + t + 1)):
            row, value = at(features.ids, k), at(features.values, k)
            if row >= 0 and value:
                for cell in range(at(rows.starts, row), at(rows.starts, row + 1)):
                    add_to(
                        chain.scores, t * labels + at(rows.ids, cell), value * at(rows.values, cell)
                    )


@inline
def viterbi(transitions: Array, length: int, chain: Chain) -> None:
    """Keeps no back-pointers, so that the inner loop is plain vector code."""
    labels, best = chain.scores.shape[1], chain.best
    for t in range(length):
        here = t * labels
        for y in range(labels):
            put(best, here + y, -np.inf if t else 0.0)
        for previous in range(labels if t else 0):
            before = at(best, here - labels + previous)
            for y in range(labels):
                option, known = before + at(transitions, previous * labels + y), at(best, here + y)
                put(best, here + y, option if option > known else known)
        for y in range(labels):
            add_to(best, here + y, at(chain.scores, here + y))
    chosen = 0
    for t in range(length - 1, -1, -1):
        following, highest = chosen, -np.inf
        for y in range(labels):
            option = at(best, t * labels + y)
            option += at(transitions, y * labels + following) if t < length - 1 else 0.0
            if option > highest:
                highest, chosen = option, y
        put(chain.path, t, chosen)
