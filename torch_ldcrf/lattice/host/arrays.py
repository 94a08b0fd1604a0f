"""A lattice as the plain arrays that compiled kernels take."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torch_ldcrf.ragged import Array

# Transition scores above this would let an underflowed term matter in a float64 sum.
LARGEST_SCORE = 100.0


class Sweep(IntEnum):
    """What ``sweep[token, state]`` holds. Only FORWARD includes the token's own emission."""

    FORWARD = 0  # log mass of the paths that lead here
    BACKWARD = 1  # log mass of the paths from here to the end
    BEST_PATH = 2  # score of the best of those paths
    BEST_LABELS = 3  # upper bound on their log mass under any one labelling


class ScoreArrays(NamedTuple):
    emissions: Array  # [tokens, states], float32 or float64
    local: Array  # [tokens, groups], with no columns when all transitions are shared
    group: Array  # [edges]
    transitions: Array  # [edges] float64, like the rest
    factors: Array  # exp(transitions), or NaN where a sum must be done in log space
    start: Array
    end: Array
    offsets: Array

    def mapped(self, change: Callable[[Array], Array]) -> "ScoreArrays":
        """With every score changed."""
        emissions, local, transitions, start, end = map(
            change, (self.emissions, self.local, self.transitions, self.start, self.end)
        )
        shared = transitions, factors_of(transitions), start, end
        return ScoreArrays(emissions, local, self.group, *shared, self.offsets)


def factors_of(transitions: Array) -> Array:
    return np.exp(np.where(transitions > LARGEST_SCORE, np.nan, transitions))


class GoldArrays(NamedTuple):
    labels: Array  # [tokens], or empty for the free pass
    sets: Array  # [tokens, labels], or empty


class Counts(NamedTuple):
    """Where kernels add expected counts."""

    emissions: Array
    local: Array
    transitions: Array
    start: Array
    end: Array


NO_SETS = np.zeros((0, 0), bool)
NO_GOLD = GoldArrays(np.zeros(0, np.int32), NO_SETS)
