"""Finds the sentences that stand in another text, however either is cut into tokens or lines."""

from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.ragged import Array, starts_of

_WINDOW = 32  # characters, or about seven words. Shorter stretches come again by chance.
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _squeezed(block: Sentences, column: int) -> list[str]:
    """Each sentence in lower case, with no spaces."""
    words = block.columns[column].map(lambda word: "".join(word.lower().split()))
    return list(map("".join, block.split(words.strings())))


def _windows(texts: list[str]) -> Array:
    """A key for the stretch that begins at each character of the joined texts."""
    text = "".join(texts).encode("utf-32-le", "replace")
    keys, width = np.frombuffer(text, "<u4").astype(np.uint64), 1
    while width < _WINDOW:
        keys = (keys ^ keys >> np.uint64(29)) * _ODD + np.roll(keys, -width)
        width *= 2
    return keys


class Excerpts:
    def __init__(self, blocks: Iterable[Sentences], column: int) -> None:
        self._column = column
        texts = [text for block in blocks for text in _squeezed(block, column)]
        self._whole = set(texts)
        self._windows = np.sort(_windows(texts))

    def flags(self, block: Sentences) -> Array:
        """Whether each sentence is one of that text's, or has no stretch that the text lacks."""
        texts = _squeezed(block, self._column)
        keys = _windows(texts)
        is_new = self._windows.take(self._windows.searchsorted(keys), mode="clip") != keys
        starts, new = starts_of(list(map(len, texts))), starts_of(is_new)
        ends = np.maximum(starts[1:] - _WINDOW + 1, starts[:-1])
        is_within = (ends > starts[:-1]) & (new[ends] == new[starts[:-1]])
        return is_within | np.array([text in self._whole for text in texts], bool)
