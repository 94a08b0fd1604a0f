"""Ragged rows of feature ids: the input of an embedding bag, and the ways to rearrange it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.ragged import Array, starts_of

ONES = np.zeros(0, np.float32)  # as values: every one is 1
_ALL_ROWS = np.zeros(0, np.int64)
_SAME_IDS = np.zeros(0, np.int32)


class Bags(NamedTuple):
    """Row r holds ``ids[starts[r]:starts[r + 1]]``."""

    starts: Array  # int64
    ids: Array  # int32
    values: Array = ONES  # float32

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    @classmethod
    def empty(cls, rows: int) -> Bags:
        return cls(np.zeros(rows + 1, np.int64), _SAME_IDS)

    def owners(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.rows), np.diff(self.starts))

    def filled_values(self) -> Array:
        return self.values if len(self.values) else np.ones(len(self.ids), np.float32)

    def valued_ids(self) -> Array:
        """The ids that somewhere have a value other than 1."""
        if not len(self.values):
            return _SAME_IDS
        return np.unique(self.ids[(self.values != 1) & (self.ids >= 0)])

    def gather(
        self,
        rows: Array = _ALL_ROWS,
        new_ids: Array = _SAME_IDS,
        dropout: Array = ONES,
        seed: int = 0,
        shifts: Array = _ALL_ROWS,
    ) -> Bags:
        """Some rows (default: all), renumbered by ``new_ids``, without the ids that become -1.

        Each entry is also left out with the chance ``dropout[id]``, by a draw that depends only on
        the seed and on its index in these bags, plus the chosen row's shift if there are any.
        """
        count = len(rows) or self.rows
        capacity = len(self.ids)
        if len(rows):
            capacity = int((self.starts[rows + 1] - self.starts[rows]).sum())
        values = np.empty(capacity + 1, np.float32) if len(self.values) else ONES
        out = Bags(np.empty(count + 1, np.int64), np.empty(capacity + 1, np.int32), values)
        size = _gather(self, rows, new_ids, dropout, seed, shifts, out)
        return Bags(out.starts, out.ids[:size], out.values[:size])

    def transposed(self, scratch: Array) -> tuple[Array, Bags]:
        """The ids in use, in order, and the rows that each is in.

        ``scratch`` has a zero for every possible id, and is left that way.
        """
        used = np.empty(min(len(self.ids), len(scratch)) + 1, np.int32)
        used = np.sort(used[: _count(self.ids, scratch, used)])
        starts = starts_of(scratch[used])
        scratch[used] = starts[:-1]
        out = Bags(starts, np.empty(len(self.ids), np.int32), np.empty_like(self.values))
        _scatter(self, scratch, out)
        scratch[used] = 0
        return used, out


NO_BAGS = Bags(_ALL_ROWS, _SAME_IDS)  # for kernels, in place of None


def stacked(parts: Sequence[Bags]) -> Bags:
    """The rows of all the parts, one after another."""
    if len(parts) == 1:
        return parts[0]
    valued = any(len(part.values) for part in parts)
    return Bags(
        starts_of(np.concatenate([np.diff(part.starts) for part in parts])),
        np.concatenate([part.ids for part in parts]),
        np.concatenate([part.filled_values() for part in parts]) if valued else ONES,
    )


def count_ids(ids: Array, features: int) -> Array:
    """How often each id occurs."""
    counts = np.zeros(features, np.int64)
    _count(ids, counts, np.empty(features + 1, np.int32))
    return counts


@inline
def is_kept(seed: int, index: int, chance: float) -> bool:
    """Whether an entry escapes dropout, by SplitMix64."""
    draw = np.uint64(seed + index) * np.uint64(0x9E3779B97F4A7C15)
    draw = (draw ^ (draw >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    draw = (draw ^ (draw >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bool(np.float32(np.int32(draw >> np.uint64(40))) >= chance * np.float32(1 << 24))


@kernel
def _gather(
    bags: Bags, rows: Array, new_ids: Array, dropout: Array, seed: int, shifts: Array, out: Bags
) -> int:
    """``Bags.gather``. Every entry is written, and the next overwrites one that is not kept."""
    size = 0
    put(out.starts, 0, 0)
    for i in range(len(out.starts) - 1):
        row = at(rows, i) if len(rows) else i
        for k in range(at(bags.starts, row), at(bags.starts, row + 1)):
            old = at(bags.ids, k)
            if old < 0:
                continue
            new = at(new_ids, old) if len(new_ids) else old
            kept = new >= 0
            if len(dropout):
                kept &= is_kept(seed, k + (at(shifts, i) if len(shifts) else 0), at(dropout, old))
            put(out.ids, size, new)
            if len(bags.values):
                put(out.values, size, at(bags.values, k))
            size += kept
        put(out.starts, i + 1, size)
    return size


@kernel
def _count(ids: Array, counts: Array, used: Array) -> int:
    """Count each id, list the distinct ones in ``used``, and return how many there are."""
    size = 0
    for k in range(len(ids)):
        put(used, size, at(ids, k))
        size += at(counts, at(ids, k)) == 0
        put(counts, at(ids, k), at(counts, at(ids, k)) + 1)
    return size


@kernel
def _scatter(bags: Bags, scratch: Array, out: Bags) -> None:
    """Write each entry's row at ``scratch[id]``, the next free index of that id in ``out``."""
    for row in range(len(bags.starts) - 1):
        for k in range(at(bags.starts, row), at(bags.starts, row + 1)):
            index = at(scratch, at(bags.ids, k))
            put(scratch, at(bags.ids, k), index + 1)
            put(out.ids, index, row)
            if len(bags.values):
                put(out.values, index, at(bags.values, k))
