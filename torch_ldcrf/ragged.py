"""Groups of unequal size in one array: group g owns the items ``starts[g]:starts[g + 1]``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def starts_of(lengths: Sequence[int] | Array) -> Array:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def members(starts: Array, groups: Array) -> tuple[Array, Array]:
    """The items of some groups, in that order, and where each group now starts."""
    lengths = starts[groups + 1] - starts[groups]
    new_starts = starts_of(lengths)
    shifts = np.repeat(starts[groups] - new_starts[:-1], lengths)
    return shifts + np.arange(len(shifts)), new_starts


def runs(items: Array, sizes: Array, limit: int) -> list[Array]:
    """Cut items into runs whose sizes add up to about the same, and not much over ``limit``."""
    starts = starts_of(sizes)
    run = starts[:-1] * -(-starts[-1] // limit) // max(starts[-1], 1)
    return np.split(items, np.flatnonzero(np.diff(run)) + 1)


def first_uses(ids: Array, known: int) -> Array:
    """Where each id from ``known`` on first occurs, given that they first occur in order."""
    fresh = np.flatnonzero(ids >= known)
    highest = np.maximum.accumulate(ids[fresh])
    return fresh[np.diff(highest, prepend=known - 1) > 0]


def even_pieces(starts: Array, longest: int) -> Array:
    """The starts of pieces of about one size, none longer than ``longest`` or across two groups."""
    sizes = np.diff(starts)
    counts = -(-sizes // longest)
    owner = np.repeat(np.arange(len(sizes)), counts)
    rank = np.arange(len(owner)) - starts_of(counts)[owner]
    return np.append(starts[owner] + rank * sizes[owner] // counts[owner], starts[-1])


def run_bounds(items: Array, starts: Array) -> Array:
    """Where each run of equal items starts, and the number of items. No run crosses two groups."""
    return np.union1d(np.flatnonzero(items[1:] != items[:-1]) + 1, starts)
