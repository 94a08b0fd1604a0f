"""From texts to tokens that know their position in the text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column, intern
from torch_ldcrf.ragged import Array, members, starts_of

_BLANK = r"\s\x00-\x08\u200b\ufeff"
_DIRECTION_MARKS = r"\u061c\u200e\u200f\u202a-\u202e\u2060-\u2064\u2066-\u206f"
_JOINERS = r"\xad\u200c\u200d\ufe00-\ufe0f"  # These belong to a word, if one comes before them.
_VISIBLE_GAP = re.compile(rf"([{_BLANK}]+)")
_GAP = re.compile(
    rf"((?:[{_BLANK}{_DIRECTION_MARKS}]|\A[{_JOINERS}])[{_BLANK}{_DIRECTION_MARKS}{_JOINERS}]*)"
)
_SPACES = re.compile(r"([ \t]+)")
INVISIBLE = re.compile(rf"[{_DIRECTION_MARKS}]")


class Tokens(NamedTuple):
    """Positions count through the texts as if they were joined, with one character between."""

    words: Column  # as the model spells them
    start: Array
    end: Array
    text: str  # the joined texts
    bases: Array  # [texts + 1]: where each begins
    is_line_break: Array | None = None  # if some tokens only stand for one

    def owners(self) -> Array:
        """The text of each token."""
        return np.searchsorted(self.bases, self.start, side="right") - 1

    def as_typed(self) -> list[str]:
        return [self.text[a:b] for a, b in zip(self.start.tolist(), self.end.tolist(), strict=True)]

    def trimmed(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Runs of tokens ``first:last``, without a line break at either end. One may be empty."""
        if self.is_line_break is None:
            return first, last
        return first + self.is_line_break[first], last - self.is_line_break[last - 1]


def _words(texts: Sequence[str], gap: re.Pattern[str]) -> Tokens:
    text = " ".join(texts)
    parts = gap.split(text)
    bounds = starts_of(np.fromiter(map(len, parts), np.int64, len(parts)))
    start = bounds[:-1:2]
    end = bounds[1::2]
    bases = starts_of([len(one) + 1 for one in texts])
    return Tokens(
        Column.of(filter(None, parts[::2])), start[end > start], end[end > start], text, bases
    )


def words_in(texts: Sequence[str]) -> Tokens:
    """Of text that is split already."""
    return _words(texts, _SPACES)


def with_spaces_between(words: Column, offsets: Array) -> Tokens:
    """A text for each sentence that came as tokens."""
    sizes = np.array(list(map(len, words.values)), np.int64)[words.ids]
    start = starts_of(sizes + 1)
    return Tokens(words, start[:-1], start[1:] - 1, " ".join(words.strings()), start[offsets])


def tokens_in(texts: Sequence[str], splitter: Splitter) -> Tokens:
    """Each distinct word is split once."""
    may_hide_marks = splitter.skips_invisible and not all(map(str.isascii, texts))
    words = _words(texts, _GAP if may_hide_marks else _VISIBLE_GAP)
    spelled, ends, sizes = splitter.split_all(words.words.values)
    pieces, firsts = members(starts_of(sizes), words.words.ids)
    values, ids = intern(spelled)
    end = np.array(ends, np.int64)[pieces]
    end += np.repeat(words.start, np.diff(firsts))
    start = np.roll(end, 1)
    start[firsts[:-1]] = words.start
    return words._replace(words=Column(values, ids[pieces]), start=start, end=end)


def token_around(tokens: Tokens, positions: Array) -> Array:
    """For each position, the token that has characters on both sides of it, or -1."""
    before = np.searchsorted(tokens.start, positions, side="left") - 1
    return np.where((before >= 0) & (positions < np.append(tokens.end, 0)[before]), before, -1)


def cut_at(tokens: Tokens, positions: Array, splitter: Splitter) -> Tokens:
    """Split the tokens that have one of the positions inside them."""
    cuts = np.unique(positions[token_around(tokens, positions) >= 0])
    if not len(cuts):
        return tokens
    start = np.union1d(tokens.start, cuts)
    end = np.union1d(tokens.end, cuts)
    ids = tokens.words.ids[np.searchsorted(tokens.start, start, side="right") - 1]
    changed = np.flatnonzero(np.isin(start, cuts) | np.isin(end, cuts))
    new = [splitter.spelled(tokens.text[start[i] : end[i]]) for i in changed]
    ids[changed] = len(tokens.words.values) + np.arange(len(new))
    words = Column(tokens.words.values + new, ids).take(np.arange(len(ids))).map(str)
    return tokens._replace(words=words, start=start, end=end)
