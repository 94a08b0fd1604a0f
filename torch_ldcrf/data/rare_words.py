"""Finds the words that stood in so few sentences that a model must not show them."""

from collections.abc import Sequence

import numpy as np

from torch_ldcrf.data.keys import KeyNumbers, hashed, joined
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.ragged import Array, first_uses

FEWEST_SENTENCES = 3  # A word in fewer may be one person's name, number or address.
_SPREAD = np.uint64(0xBF58476D1CE4E5B9)  # any large odd number


def _value_keys(column: Column) -> Array:
    return hashed(joined(list(column.values))).keys


def _sentence_keys(block: Sentences, columns: Sequence[int]) -> Array:
    """Equal for the sentences that are equal in these columns."""
    places = np.arange(block.tokens) - np.repeat(block.offsets[:-1], np.diff(block.offsets))
    keys = places.astype(np.uint64) * _SPREAD
    for column in (block.columns[index] for index in columns):
        own = _value_keys(column) if column.numbers is None else column.parsed().view(np.uint64)
        keys = (keys + own[column.ids]) * _SPREAD
        keys ^= keys >> np.uint64(32)  # Without this, the sum would ignore the words' order.
    sums = np.concatenate([np.zeros(1, np.uint64), keys.cumsum()])
    return np.diff(sums[block.offsets])


class RareWords:
    """Counts the sentences that each value of some columns stands in.

    Sentences that are equal in the columns ``telling`` are copies, and count as one.
    """

    def __init__(self, columns: Sequence[int], telling: Sequence[int]) -> None:
        self._telling = telling
        self._sentences = KeyNumbers()
        self._words = {column: KeyNumbers() for column in columns}
        self._counts = {column: np.zeros(0, np.int64) for column in columns}

    def count(self, block: Sentences) -> None:
        known = self._sentences.size
        is_new = np.zeros(len(block), bool)
        is_new[first_uses(self._sentences.add(_sentence_keys(block, self._telling)), known)] = True
        owners = np.repeat(np.arange(len(block)), np.diff(block.offsets))
        for index, words in self._words.items():
            column = block.columns[index]
            ids = words.add(_value_keys(column))[column.ids]
            pairs = np.sort((owners * words.size + ids)[is_new[owners]])
            distinct = pairs[np.diff(pairs, prepend=-1) > 0]
            counts = np.bincount(distinct % max(words.size, 1), minlength=words.size)
            counts[: len(self._counts[index])] += self._counts[index]
            self._counts[index] = counts

    def flags(self, block: Sentences) -> dict[int, Array]:
        """By column, whether each token of a block that was counted has a rare value."""
        found = {}
        for index, words in self._words.items():
            column = block.columns[index]
            counts = self._counts[index][words.find(_value_keys(column))]
            found[index] = (counts < FEWEST_SENTENCES)[column.ids]
        return found
