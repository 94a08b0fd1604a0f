"""Whether two taggers really differ on the same data.

SciPy has the tests and the bootstrap, but takes 140 MB to install and 0.7 s to import.

``first`` and ``second`` are ``[groups, 3]``: the gold, found and correct chunks of two taggers, in
groups that are independent of each other.
"""

from math import exp, lgamma, log

import numpy as np

from torch_ldcrf.ragged import Array

FEWEST_GROUPS = 6  # With five, even a tagger that wins in all of them has p = 1/16.
_SAMPLES = 2000  # of the bootstrap, and of the permutations
_NORMAL_QUANTILE = 1.96  # two-sided, 95%


def mcnemar(only_first: int, only_second: int) -> float:
    """The exact two-sided p-value, from how often just one of the two was right."""
    n = only_first + only_second
    terms = (
        lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) - n * log(2)
        for k in range(min(only_first, only_second) + 1)
    )
    return min(1.0, 2 * sum(map(exp, terms)))


def _f1(counts: Array) -> Array:
    return 200 * counts[..., 2] / np.maximum(counts[..., 0] + counts[..., 1], 1)


def f1_difference_p(first: Array, second: Array) -> float:
    """Two-sided: how often F1 differs as much, if the taggers swap answers in random groups."""
    gaps = (second - first)[(second != first).any(1)].astype(float)
    is_exact = 2 ** len(gaps) <= _SAMPLES
    if is_exact:
        moved = (np.arange(2 ** len(gaps))[:, None] >> np.arange(len(gaps)) & 1) @ gaps
    else:
        rng = np.random.default_rng(0)
        draws = (rng.integers(2, size=len(gaps)) @ gaps for _ in range(_SAMPLES))
        moved = np.array([np.zeros(3), *draws])
    differences = np.abs(_f1(second.sum(0) - moved) - _f1(first.sum(0) + moved))
    return float(np.mean((differences > differences[0]) | np.isclose(differences, differences[0])))


def _widening(groups: int) -> float:
    """Few groups understate their own spread. This is Student's correction, as a series."""
    z, freedom = _NORMAL_QUANTILE, groups - 1
    quantile = 1 + (z**2 + 1) / (4 * freedom) + (5 * z**4 + 16 * z**2 + 3) / (96 * freedom**2)
    return float(quantile * (groups / freedom) ** 0.5)


def f1_difference_interval(first: Array, second: Array) -> tuple[float, float]:
    """A paired bootstrap 95% interval for the second F1 minus the first, in points."""
    rng = np.random.default_rng(0)
    both = np.hstack([first, second]).astype(float)
    draws = (
        np.bincount(rng.integers(len(both), size=len(both)), minlength=len(both))
        for _ in range(_SAMPLES)
    )
    f1 = _f1(np.array([draw @ both for draw in draws]).reshape(_SAMPLES, 2, 3))
    gain = _f1(second.sum(0)) - _f1(first.sum(0))
    ends = np.percentile(f1[:, 1] - f1[:, 0], [2.5, 97.5])
    low, high = gain + _widening(len(both)) * (ends - gain)
    return float(low), float(high)


def f1_difference_error(first: Array, second: Array) -> float:
    """The standard error of that difference, from how far each group moves it."""

    def influence(counts: Array) -> Array:
        sizes = counts[:, 0] + counts[:, 1]
        total = max(sizes.sum(), 1)
        return 200 * (counts[:, 2] - counts[:, 2].sum() / total * sizes) / total

    return float(np.linalg.norm(influence(second) - influence(first)))
