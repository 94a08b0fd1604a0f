"""From texts to sentences of tokens that know their place in the text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.raw.atoms import is_unspaced
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column, intern
from torch_ldcrf.ragged import Array, members, starts_of

_GAP = re.compile(r"([\s\x00-\x08\u200b\ufeff]+)")
_SPACES = re.compile(r"([ \t]+)")
_FINALS, _CLOSERS = tuple(".!?…。！？؟।"), "\"'”’»)]}」』）"
_WRAPPED = 50  # A line of so many characters may have been broken by an editor.


class Tokens(NamedTuple):
    """Places count through the texts as if they were joined, with one character between."""

    words: Column  # as the model spells them
    start: Array
    end: Array
    text: str  # the joined texts
    bases: Array  # [texts + 1]: where each begins

    def owners(self) -> Array:
        """The text of each token."""
        return np.searchsorted(self.bases, self.start, side="right") - 1

    def as_typed(self) -> list[str]:
        return [self.text[a:b] for a, b in zip(self.start.tolist(), self.end.tolist(), strict=True)]


def _words(texts: Sequence[str], gap: re.Pattern[str]) -> Tokens:
    text = " ".join(texts)
    parts = gap.split(text)
    bounds = starts_of(np.fromiter(map(len, parts), np.int64, len(parts)))
    start, end = bounds[:-1:2], bounds[1::2]
    bases = starts_of([len(one) + 1 for one in texts])
    return Tokens(
        Column.of(filter(None, parts[::2])), start[end > start], end[end > start], text, bases
    )


def words_in(texts: Sequence[str]) -> Tokens:
    """Of text that is split already."""
    return _words(texts, _SPACES)


def tokens_in(texts: Sequence[str], splitter: Splitter) -> Tokens:
    """Each distinct word is split once."""
    words = _words(texts, _GAP)
    spelled, ends, sizes = splitter.split_all(words.words.values)
    pieces, firsts = members(starts_of(sizes), words.words.ids)
    (values, ids), end = intern(spelled), np.array(ends, np.int64)[pieces]
    end += np.repeat(words.start, np.diff(firsts))
    start = np.roll(end, 1)
    start[firsts[:-1]] = words.start
    return words._replace(words=Column(values, ids[pieces]), start=start, end=end)


def cut_at(tokens: Tokens, places: Array, splitter: Splitter) -> Tokens:
    """Split the tokens that have one of the places inside them."""
    holder = np.searchsorted(tokens.start, places, side="left") - 1
    cuts = np.unique(places[(holder >= 0) & (places < np.append(tokens.end, 0)[holder])])
    if not len(cuts):
        return tokens
    start, end = np.union1d(tokens.start, cuts), np.union1d(tokens.end, cuts)
    ids = tokens.words.ids[np.searchsorted(tokens.start, start, side="right") - 1]
    changed = np.flatnonzero(np.isin(start, cuts) | np.isin(end, cuts))
    new = [splitter.spelled(tokens.text[start[i] : end[i]]) for i in changed]
    ids[changed] = len(tokens.words.values) + np.arange(len(new))
    words = Column(tokens.words.values + new, ids).take(np.arange(len(ids))).map(str)
    return tokens._replace(words=words, start=start, end=end)


def sentence_offsets(tokens: Tokens, splitter: Splitter, inside: Array | None = None) -> Array:
    """Texts are cut into sentences, but never before a token that is flagged as ``inside``."""
    count, owners = len(tokens.start), tokens.owners()
    opens = np.zeros(count + 1, bool)
    opens[_after_final_marks(tokens, splitter)] = True
    opens[_after_line_ends(tokens)] = True
    if not splitter.single_sentences:
        opens[:-1] &= np.bincount(owners)[owners] > splitter.longest
    if inside is not None:
        opens[:-1] &= ~inside
    return np.flatnonzero(opens | (np.diff(owners, prepend=-1, append=-2) != 0))


def _after_final_marks(tokens: Tokens, splitter: Splitter) -> list[int]:
    def is_final(word: str) -> bool:
        """A word that keeps its full stop is an abbreviation, unless all words do."""
        keeps_all = "a." in splitter.joins and len(word) > 5 and "." not in word[:-1]
        return keeps_all or not word.strip("".join(_FINALS))

    words = tokens.words.values
    flags = np.array([w.endswith(_FINALS) and is_final(w) for w in words], bool)[tokens.words.ids]
    text, start, end, found = tokens.text, tokens.start.tolist(), tokens.end.tolist(), []
    done = 0
    for token in np.flatnonzero(flags).tolist():
        if token < done:
            continue
        done = token + 1
        while done < len(start) and start[done] == end[done - 1]:
            if text[start[done]] not in _CLOSERS and not flags[done]:
                break
            done += 1
        if done < len(start):
            first, is_apart = text[start[done]], start[done] > end[done - 1]
            goes_on = first in ",;:" or flags[done] or (first.islower() and not splitter.lower_case)
            if not goes_on and (is_apart or is_unspaced(first) or text[start[token]] in "。！？"):
                found.append(done)
    return found


def _after_line_ends(tokens: Tokens) -> list[int]:
    """A line break ends a sentence, unless the text looks wrapped there."""
    text, found = tokens.text, []
    breaks = [match.start() for match in re.finditer(r"\r\n?|[\n\u2028\u2029]", text)]
    nexts = np.searchsorted(tokens.start, breaks).tolist()
    for i, (place, token) in enumerate(zip(breaks, nexts, strict=True)):
        if token < len(tokens.start):
            is_long = place - (breaks[i - 1] if i else 0) >= _WRAPPED
            is_wrapped = is_long or text[tokens.start[token]].islower()
            if not is_wrapped or (i and nexts[i - 1] == token):
                found.append(token)
    return found
