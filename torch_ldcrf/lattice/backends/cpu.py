"""The CPU backend: the kernels of ``lattice.host``, on views of the tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.host import passes
from torch_ldcrf.lattice.host.arrays import NO_SETS, GoldArrays, ScoreArrays, Sweep, factors_of
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.ragged import Array


def to_array(tensor: Tensor, dtype: Any = None) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True), dtype)


def score_arrays(lattice: Lattice) -> ScoreArrays:
    emissions = to_array(lattice.scores.emissions)
    local = lattice.scores.local
    transitions, start, end = (to_array(part, np.float64) for part in lattice.scores[1:4])
    by_token = emissions[:, :0].copy() if local is None else to_array(local)
    shared = transitions, factors_of(transitions), start, end
    return ScoreArrays(emissions, by_token, lattice.groups, *shared, lattice.offsets)


def log_mass(
    lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor | None
) -> tuple[Tensor, Scores | None]:
    known = None
    if gold is not None:
        sets = NO_SETS if gold.sets is None else to_array(gold.sets)
        known = GoldArrays(to_array(gold.labels, np.int32), sets)
    plus = None if weights is None else to_array(weights, np.float64)
    values, counts = passes.log_mass(lattice.graph, score_arrays(lattice), free, known, plus)
    if counts is None:
        return torch.from_numpy(values), None
    parts = [counts.emissions, counts.transitions, counts.start, counts.end]
    parts += [] if lattice.scores.local is None else [counts.local]
    return torch.from_numpy(values), Scores(*map(torch.from_numpy, parts))


def sweep(lattice: Lattice, kind: Sweep) -> Tensor:
    return torch.from_numpy(passes.sweep(lattice.graph, score_arrays(lattice), kind))


def viterbi(lattice: Lattice) -> Tensor:
    return torch.from_numpy(passes.viterbi(lattice.graph, score_arrays(lattice)))
