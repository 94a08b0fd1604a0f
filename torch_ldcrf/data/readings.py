"""The values of a column that came as an array of numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torch_ldcrf.ragged import Array


class Readings(Sequence[str]):
    """Stands for the list of the numbers as strings, which are made only if someone asks.

    Strings would take ten times the memory, and most of the time of tagging a recording.
    """

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        found = self.numbers[index]
        return list(map(str, found)) if isinstance(index, slice) else str(found)

    def __iter__(self) -> Iterator[str]:
        return map(str, self.numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and [*self] == [*other]


def distinct_readings(numbers: Array) -> tuple[Readings, Array]:
    """The distinct numbers in order of first use, and each number's position among them."""
    _, firsts, sorted_ids = np.unique(numbers, return_index=True, return_inverse=True)
    order = firsts.argsort()
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return Readings(numbers[firsts[order]]), ranks[sorted_ids]
