"""Minimum Bayes risk reranking (Sun and Tsujii 2009, equation 13).

Among the n best labellings, choose the y with the highest Σ over y' of P(y') · gain(y, y').
"""

import numpy as np

from torch_ldcrf.decoding.exact import rank
from torch_ldcrf.decoding.problem import Chunking, Found, Problem, wanting
from torch_ldcrf.lattice.host.arrays import Sweep
from torch_ldcrf.ragged import Array


def _chunk_f1(candidates: Array, chunking: Chunking) -> Array:
    """``[n, n]``. Two labellings without any chunk agree fully."""
    count, length = candidates.shape
    start, end, kind = chunking.chunks(candidates.ravel(), np.arange(count + 1) * length)
    owner = start // length
    codes = ((start - owner * length) * length + end - start - 1) * len(chunking.types) + kind
    distinct, column = np.unique(codes, return_inverse=True)
    holds = np.zeros((count, len(distinct)))
    holds[owner, column] = 1
    sizes = holds.sum(1) + holds.sum(1)[:, None]
    return np.where(sizes > 0, 2 * (holds @ holds.T) / np.maximum(sizes, 1), 1.0)


def _gains(candidates: Array, problem: Problem) -> Array:
    gain = problem.options.gain
    if gain is not None:
        rows = candidates.tolist()
        return np.array([[gain(guess, truth) for truth in rows] for guess in rows])
    if problem.chunking is not None:
        return _chunk_f1(candidates, problem.chunking)
    return np.array([(candidates == guess).mean(1) for guess in candidates])


@wanting(Sweep.BEST_LABELS)
def minimum_bayes_risk(problem: Problem) -> Found:
    ranked, offsets = rank(problem, problem.options.candidates), problem.lattice.offsets
    found = Found(ranked.labels[0].copy(), ranked.proven, ranked.log_mass[:, 0].copy())
    for sequence, log_mass in enumerate(ranked.log_mass):
        count = np.count_nonzero(log_mass > -np.inf)
        tokens = slice(*offsets[sequence : sequence + 2])
        if count > 1:
            candidates = ranked.labels[:count, tokens]
            choice = np.argmax(_gains(candidates, problem) @ np.exp(log_mass[:count] - log_mass[0]))
            found.labels[tokens], found.log_mass[sequence] = candidates[choice], log_mass[choice]  # type: ignore[index]
            found.proven[sequence] &= choice == 0
    return found
