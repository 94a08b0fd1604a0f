"""Runs of one label, and how many of those that were found match gold ones."""

import numpy as np

from torch_ldcrf.ragged import Array, run_bounds


def come_in_runs(runs: int, tokens: int) -> bool:
    """Whether runs are two tokens long on average. Those of letters or word classes are not."""
    return 0 < 2 * runs <= tokens


def count_segments(gold: Array, found: Array, offsets: Array) -> Array:
    """The gold runs, the found runs, and the found ones that are right.

    A run is right if it overlaps a gold run of its label by at least half of their union. Runs of
    one label never adjoin, so no gold run can count twice.
    """
    sides = [run_bounds(labels, offsets) for labels in (gold, found)]
    overlaps = np.union1d(*sides)  # Between two of these, one gold run meets one found run.
    starts = overlaps[:-1]
    shared = np.diff(overlaps)
    lengths = [np.diff(bounds)[bounds.searchsorted(starts, "right") - 1] for bounds in sides]
    union = lengths[0] + lengths[1] - shared
    is_right = (gold[starts] == found[starts]) & (2 * shared >= union)
    return np.array([len(sides[0]) - 1, len(sides[1]) - 1, is_right.sum()])
