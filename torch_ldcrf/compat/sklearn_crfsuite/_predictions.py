"""The arrays that ``predict`` and ``predict_marginals`` return."""

from collections.abc import Iterator
from typing import Any

import numpy as np


class _Matrix(np.ndarray):
    """A row is a list, as it is where the sequences differ in length."""

    def __getitem__(self, index: Any) -> Any:
        found = np.asarray(self)[index]
        is_row = self.ndim == 2 and isinstance(index, int | np.integer)
        if isinstance(found, np.ndarray) and found.ndim == 2:
            return found.view(_Matrix)
        return found.tolist() if is_row else found

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)


def as_array(rows: list[list[Any]]) -> Any:
    """Of objects: a matrix if all the rows have one length, and else a list for each."""
    if len(set(map(len, rows))) == 1:
        return np.array(rows, object).view(_Matrix)
    array = np.empty(len(rows), object)
    for index, row in enumerate(rows):
        array[index] = row
    return array
