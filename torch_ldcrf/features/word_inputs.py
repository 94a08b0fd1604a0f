"""Text as the recurrent network reads it: for each token, a row of numbers.

A row has the word's count in training, an id for each column, and the ids of some of its letters.
Values are stored by their keys alone, so a model shows none of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.keys import hashed, joined
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.transforms import transformed
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage.files import Arrays

LETTERS = 12  # of a word. A longer one gives its two ends.
WORD_WIDTH = 64  # of a word's vector
UNKNOWN = 0  # the id of a value or letter that has no vector of its own
# These bound the size of a model: 8 MB for the words, and under 1 MB for each of the others.
_MOST_WORDS = 30_000
_MOST_VALUES = 5_000
_FEWEST_USES = 3  # of a letter, or of another column's value. Rarer ones teach the unknown vector.
_USES_OF_A_VECTOR = 5  # What a vector to start from is worth. Training hides rare words more often.
_FILLER = "\0"
_STORED = "words."


def folded(words: list[str]) -> list[str]:
    """Case and digits are left to the letters, so that a word's forms share a vector."""
    return transformed(transformed(words, "lower", ""), "digits", "")


def _ends(word: str) -> str:
    half = LETTERS // 2
    return word.ljust(LETTERS, _FILLER) if len(word) <= LETTERS else word[:half] + word[-half:]


def _letter_keys(words: list[str]) -> Array:
    text = "".join(map(_ends, words)).encode("utf-32-le", "replace")
    return np.frombuffer(text, "<u4").astype(np.uint64).reshape(-1, LETTERS)


def _keys(block: Sentences, columns: list[int]) -> list[Array]:
    """Of each column's distinct values, and then of the words' letters."""
    words, *others = (list(block.columns[index].values) for index in columns)
    texts = (joined(values) for values in [folded(words), *others])
    return [*(hashed(text).keys for text in texts), _letter_keys(words)]


def _ids(known: Array, keys: Array) -> Array:
    places = known.searchsorted(keys)
    return np.where(known.searchsorted(keys, "right") > places, places + 1, UNKNOWN)


def _most_frequent(counts: Counter[int], most: int, fewest_uses: int) -> Array:
    keys = [key for key, count in counts.most_common(most) if count >= fewest_uses]
    return np.sort(np.array(keys, np.uint64))


class WordInputs(NamedTuple):
    columns: list[int]  # that of the words first
    known: list[Array]  # the sorted keys of each column's values, and then those of the letters
    counts: Array  # by a word's id

    @classmethod
    def measured(
        cls, blocks: Iterable[Sentences], columns: list[int], more_words: list[str]
    ) -> WordInputs:
        """``more_words`` are folded, and have vectors from other text."""
        counters = [Counter[int]() for _ in range(len(columns) + 1)]
        counters[0].update(
            dict.fromkeys(hashed(joined(more_words)).keys.tolist(), _USES_OF_A_VECTOR)
        )
        for block in blocks:
            by_column = zip(counters, _keys(block, columns), [*columns, columns[0]], strict=True)
            for counter, keys, index in by_column:
                distinct, counts = np.unique(keys[block.columns[index].ids], return_counts=True)
                counter.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
        words = _most_frequent(counters[0], _MOST_WORDS, 1)
        others = [_most_frequent(own, _MOST_VALUES, _FEWEST_USES) for own in counters[1:]]
        counts = np.array([0, *map(counters[0].__getitem__, words.tolist())], np.int32)
        return cls(columns, [words, *others], counts)

    @property
    def sizes(self) -> list[int]:
        """The number of ids of each column, and then of the letters."""
        return [len(keys) + 1 for keys in self.known]

    def word_ids(self, words: list[str]) -> Array:
        """Of words that are folded."""
        return _ids(self.known[0], hashed(joined(words)).keys)

    def of(self, block: Sentences) -> Array:
        """``[tokens, 1 + columns + LETTERS]``."""
        by_value = map(_ids, self.known, _keys(block, self.columns))
        sources = (block.columns[index] for index in [*self.columns, self.columns[0]])
        ids = [own[column.ids] for own, column in zip(by_value, sources, strict=True)]
        return np.column_stack([self.counts[ids[0]], *ids]).astype(np.int32)

    def fits(self, sizes: dict[str, Any], columns: int) -> bool:
        is_whole = len(self.known) == len(self.columns) + 1 and len(self.counts) == self.sizes[0]
        has_columns = all(0 <= index < columns for index in self.columns)
        return is_whole and has_columns and sizes.get("vocabularies") == self.sizes

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        arrays = {f"{_STORED}{index}": keys for index, keys in enumerate(self.known)}
        return {"columns": self.columns}, arrays | {_STORED + "counts": self.counts}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays) -> WordInputs:
        known = [arrays[f"{_STORED}{index}"] for index in range(len(header["columns"]) + 1)]
        return cls(header["columns"], known, arrays[_STORED + "counts"])
