"""A lattice as the plain arrays that compiled kernels take."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_ldcrf.lattice.scores import Gold, Lattice

Array = NDArray[Any]

# Transition scores above this would let an underflowed term matter in a float64 sum.
LARGEST_SCORE = 100.0


class ScoreArrays(NamedTuple):
    emissions: Array  # [tokens, states], float32 or float64
    local: Array  # [tokens, groups], with no columns when all transitions are shared
    group: Array  # [edges]
    transitions: Array  # [edges] float64, like the rest
    factors: Array  # exp(transitions), or NaN where a sum must be done in log space
    start: Array
    end: Array
    offsets: Array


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


NO_GOLD = GoldArrays(np.zeros(0, np.int32), np.zeros((0, 0), bool))


def to_array(tensor: Tensor, dtype: Any = None) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True), dtype)


def score_arrays(lattice: Lattice) -> ScoreArrays:
    """Views of the scores on the host, made once per lattice."""
    if "arrays" not in vars(lattice):
        scores = lattice.scores
        emissions = to_array(scores.emissions)
        local = emissions[:, :0].copy() if scores.local is None else to_array(scores.local)
        transitions = to_array(scores.transitions, np.float64)
        factors = np.exp(np.where(transitions > LARGEST_SCORE, np.nan, transitions))
        ends = to_array(scores.start, np.float64), to_array(scores.end, np.float64)
        vars(lattice)["arrays"] = ScoreArrays(
            emissions, local, lattice.groups, transitions, factors, *ends, lattice.offsets
        )
    arrays: ScoreArrays = vars(lattice)["arrays"]
    return arrays


def gold_arrays(gold: Gold) -> GoldArrays:
    sets = NO_GOLD.sets if gold.sets is None else to_array(gold.sets)
    return GoldArrays(to_array(gold.labels, np.int32), sets)
