"""From texts to sentences of tokens."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.majority import share_true
from torch_ldcrf.data.raw.atoms import is_unspaced
from torch_ldcrf.data.raw.documents import Tokens, cut_at, tokens_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import Array

# What ends a sentence, by the number of line breaks there. ``Splitter.goes_on_after`` names these.
ENDINGS = ("mark", "line", "paragraph")
NO_ENDING = -1
_LINE_TOKENS = ["", "⏎", "⏎⏎"]  # by ending
_LINE_BREAK = re.compile(r"\r\n?|[\n\u2028\u2029]")
_FINALS = tuple(".!?…。！？؟।")
_CLOSERS = "\"'”’»)]}」』）"
_WRAPPED = 50  # A line of so many characters may have been broken by an editor.
_WIDEST = 130  # Editors wrap sooner.
_FULL = 0.75  # of that width, which a line fills unless a long word follows it
_NEARLY_ALL, _MOSTLY = 0.9, 0.65  # of the lines. Sentences on lines of their own are less even.
_LONGEST_ABBREVIATION = 5  # with its full stop
LONGEST_SENTENCE = 10_000  # tokens. No real one is near that, and its scores take about 20 MB.
_PAUSES = tuple(".!?…,;:。！？，、；：،؛؟।⏎")
_NO_SPANS = np.zeros((0, 2), np.int64)


class SplitTexts(NamedTuple):
    tokens: Tokens
    offsets: Array  # of the sentences
    ranges: Array  # [spans, 2]: each given span's first token, and the one after its last


def split_texts(texts: Sequence[str], splitter: Splitter, spans: Array = _NO_SPANS) -> SplitTexts:
    """Cut texts into tokens and sentences.

    Args:
        spans: ``[spans, 2]`` positions in the joined texts. Tokens are also cut at these, and no
            sentence ends inside one. New text has none, so they must never help to score it.
    """
    tokens, offsets, ranges = _at_sentence_ends(texts, splitter, spans)
    offsets = _with_run_ons_cut(tokens.words, offsets, splitter.longest, ranges)
    return SplitTexts(tokens, offsets, ranges)


def unwrapped(lines: list[str]) -> list[str] | None:
    """The paragraphs, if most lines that go on are about equally long and end no sentence."""
    going_on = [a.strip() for a, b in pairwise(lines) if a.strip() and b.strip()]
    width = float(np.quantile(list(map(len, going_on)), _NEARLY_ALL)) if going_on else 0
    are_full = (" " in a and len(a) > _FULL * width and not a.endswith(_FINALS) for a in going_on)
    if not (_WRAPPED <= width <= _WIDEST and share_true(are_full) > _MOSTLY):
        return None
    parts = groupby(map(str.strip, lines), bool)
    return [" ".join(own) for is_filled, own in parts if is_filled]


def _at_sentence_ends(texts: Sequence[str], splitter: Splitter, spans: Array) -> SplitTexts:
    tokens = cut_at(tokens_in(texts, splitter), spans.ravel(), splitter)
    ranges = np.searchsorted(tokens.start, spans)
    if splitter.finds_words:
        after_spaces = np.flatnonzero(tokens.start != np.append(-1, tokens.end[:-1]))
        return SplitTexts(tokens, np.append(after_spaces, len(tokens.start)), ranges)
    endings = endings_before(tokens, splitter)
    goes_on = np.isin(endings, [ENDINGS.index(name) for name in splitter.goes_on_after])
    opens = (endings != NO_ENDING) & ~goes_on
    for first, last in ranges.tolist():
        opens[first + 1 : last] = False
    opens |= np.diff(tokens.owners(), prepend=-1) != 0
    offsets = np.append(np.flatnonzero(opens), len(opens))

    # Where a line begins says much about a word, so a break that ends no sentence is a token.
    lines = np.flatnonzero(goes_on & (endings != ENDINGS.index("mark")))
    if not len(lines):
        return SplitTexts(tokens, offsets, ranges)
    ranges[:, 0] += np.searchsorted(lines, ranges[:, 0], side="right")
    ranges[:, 1] += np.searchsorted(lines, ranges[:, 1], side="left")
    offsets += np.searchsorted(lines, offsets)
    return SplitTexts(_with_line_tokens(tokens, lines, endings[lines]), offsets, ranges)


def endings_before(tokens: Tokens, splitter: Splitter) -> Array:
    """For each token that begins a sentence within a text, the index of what ended the last."""
    breaks = np.array([match.start() for match in _LINE_BREAK.finditer(tokens.text)], np.int64)
    following = np.searchsorted(tokens.start, breaks)
    count = len(tokens.start)
    owners = tokens.owners()
    breaks_before = np.bincount(following, minlength=count + 1)[:count]
    opens = breaks_before > 1
    opens[_after_final_marks(tokens, splitter)] = True
    opens[_after_short_lines(tokens, breaks, following)] = True
    opens &= np.diff(owners, prepend=-1) == 0
    if not splitter.single_sentences:
        opens &= np.bincount(owners)[owners] > splitter.longest
    return np.where(opens, np.minimum(breaks_before, len(ENDINGS) - 1), NO_ENDING)


def _with_line_tokens(tokens: Tokens, before: Array, endings: Array) -> Tokens:
    values, ids = tokens.words
    ids = np.insert(ids, before, len(values) + endings)
    words = Column(values + _LINE_TOKENS, ids).take(np.arange(len(ids))).map(str)
    gap = tokens.end[before - 1]
    return tokens._replace(
        words=words,
        start=np.insert(tokens.start, before, gap),
        end=np.insert(tokens.end, before, gap + 1),
        is_line_break=np.insert(np.zeros(len(tokens.start), bool), before, True),
    )


def _is_final(word: str, splitter: Splitter) -> bool:
    """A word that keeps its full stop is an abbreviation, unless all words keep theirs."""
    if not word.endswith(_FINALS):
        return False
    is_plain = len(word) > _LONGEST_ABBREVIATION and "." not in word[:-1]
    return ("a." in splitter.joins and is_plain) or not word.strip("".join(_FINALS))


def _after_final_marks(tokens: Tokens, splitter: Splitter) -> list[int]:
    values, ids = tokens.words
    is_final = np.array([_is_final(word, splitter) for word in values], bool)[ids]
    text = tokens.text
    start = tokens.start.tolist()
    end = tokens.end.tolist()
    found = []
    after = 0
    for token in np.flatnonzero(is_final).tolist():
        if token < after:
            continue
        after = token + 1
        while after < len(start) and start[after] == end[after - 1]:  # past closing quotes
            if text[start[after]] not in _CLOSERS and not is_final[after]:
                break
            after += 1
        if after == len(start):
            break
        first = text[start[after]]
        goes_on = first in ",;:" or is_final[after] or (first.islower() and not splitter.lower_case)
        needs_no_space = is_unspaced(first) or text[start[token]] in "。！？"
        if not goes_on and (start[after] > end[after - 1] or needs_no_space):
            found.append(after)
    return found


def _after_short_lines(tokens: Tokens, breaks: Array, following: Array) -> list[int]:
    """A line break ends a sentence, unless the text looks wrapped there."""
    text_start = tokens.bases[np.searchsorted(tokens.bases, breaks, side="right") - 1]
    line_start = np.maximum(np.append(0, breaks[:-1]), text_start)
    is_short = (breaks - line_start < _WRAPPED) & (following < len(tokens.start))
    return [t for t in following[is_short].tolist() if not tokens.text[tokens.start[t]].islower()]


def _fitness(words: Column) -> Array:
    """``[tokens]``: how unlikely a cut before each is to divide an entity."""
    values, ids = words
    is_pause = np.array([word.endswith(_PAUSES) for word in values], bool)[ids]
    is_lower = np.array([word.islower() for word in values], np.int8)[ids]
    # A pause counts for more than lower case on both sides, as in "Bank of | the West".
    return np.where(np.roll(is_pause, 1), 3, is_lower + np.roll(is_lower, 1))


def _with_run_ons_cut(words: Column, offsets: Array, usual: int, kept: Array) -> Array:
    """The offsets of sentences, with more of them in those whose scores might not fit in memory.

    Args:
        usual: The length of the model's training sequences, which is never too long.
        kept: ``[runs, 2]``: the first token of each run to keep whole, and the one after its last.
    """
    longest = max(LONGEST_SENTENCE, usual)
    run_ons = np.flatnonzero(np.diff(offsets) > longest)
    if not len(run_ons):
        return offsets
    fitness = _fitness(words)
    for first, last in kept.tolist():
        fitness[first + 1 : last] = -1
    cuts = []
    for start, end in zip(offsets[run_ons].tolist(), offsets[run_ons + 1].tolist(), strict=True):
        while end - start > longest:
            backwards = fitness[start + longest : start + longest // 2 : -1]
            start += longest - int(backwards.argmax())
            cuts += [start] if fitness[start] >= 0 else []
    return np.union1d(offsets, np.array(cuts, np.int64))
