"""Remembers what the templates make of each value, as most words of a text come again."""

import threading
from collections.abc import Sequence

import numpy as np

from torch_ldcrf.data.keys import joined, some_of, starts_in
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.templates import View
from torch_ldcrf.features.transforms import TRANSFORMS, transformed
from torch_ldcrf.ragged import Array

_MOST_VALUES = 100_000  # of a column, which take about 40 MB with the automatic templates
_MOST_BYTES = 32 << 20  # of their text, in case the values are very long


def _written(array: Array, begin: int, new: Array) -> Array:
    """The array with those items from ``begin`` on. Where it must grow, it doubles."""
    end = begin + len(new)
    array = array if end <= len(array) else np.pad(array, (0, end))
    array[begin:end] = new
    return array


class _KnownColumn:
    """A value's strings, one for each view, follow each other in the text."""

    def __init__(self, views: list[View]) -> None:
        self.views = views
        self._forget()

    def _forget(self) -> None:
        self._first_string: dict[str, int] = {}
        self._text = np.zeros(0, np.uint8)
        self._starts = np.zeros(1, np.int64)

    def text_of(self, values: list[str]) -> Array:
        """All the values in the first view, then all in the second, and so on."""
        if len(self._first_string) > _MOST_VALUES or len(self._text) > _MOST_BYTES:
            self._forget()
        known = self._first_string
        if new := list(dict.fromkeys(value for value in values if value not in known)):
            self._add(new)
        firsts = np.fromiter(map(known.__getitem__, values), np.int64, len(values))
        wanted = np.add.outer(np.arange(len(self.views)), firsts).ravel()
        return some_of(self._text, self._starts, wanted)

    def _add(self, values: list[str]) -> None:
        done: dict[tuple[tuple[str, str], ...], list[str]] = {(): values}
        width = len(self.views)
        strings = [""] * (width * len(values))
        for index, view in enumerate(self.views):
            for count, step in enumerate(view.steps, 1):
                if view.steps[:count] not in done:
                    done[view.steps[:count]] = transformed(done[view.steps[: count - 1]], *step)
            strings[index::width] = done[view.steps]
        text = joined(strings)
        first = width * len(self._first_string)
        size = int(self._starts[first])
        self._text = _written(self._text, size, text)
        self._starts = _written(self._starts, first, size + starts_in(text))
        firsts = range(first, first + len(strings), width)
        self._first_string.update(zip(values, firsts, strict=True))


class KnownValues:
    """For the views that depend on a token's own value alone."""

    def __init__(self, views: Sequence[View]) -> None:
        plain = [view for view in views if all(name in TRANSFORMS for name, _ in view.steps)]
        self._columns = {
            column: _KnownColumn([view for view in plain if view.column == column])
            for column in sorted({view.column for view in plain})
        }
        self._in_use = threading.Lock()

    def texts(self, block: Sentences) -> tuple[list[View], list[Array]]:
        """Those views, and the block's values in each of them in turn, as ``joined`` packs them.

        Both are empty if another thread is here, so that none has to wait.
        """
        if not self._in_use.acquire(blocking=False):
            return [], []
        try:
            columns = self._columns.items()
            texts = [known.text_of(list(block.columns[index].values)) for index, known in columns]
            return [view for _, known in columns for view in known.views], texts
        finally:
            self._in_use.release()
