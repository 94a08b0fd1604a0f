"""Tools count the characters of a text in different ways. This turns theirs into code points."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from torch_ldcrf.choices import OFFSETS
from torch_ldcrf.data.raw.atoms import grapheme_ends, is_unspaced
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of

CODE_POINTS = "code points"
UTF_16 = "UTF-16 units"
_BYTES = "UTF-8 bytes"
_IMPOSSIBLE = 3  # An edge inside a character counts for more than two inside words.
_LARGEST_IN_ONE_UNIT = 0xFFFF  # JavaScript counts a character beyond it, such as an emoji, twice.


def _units(text: str) -> Array:
    codes = np.fromiter(map(ord, text), np.int64, len(text))
    return np.where(codes > _LARGEST_IN_ONE_UNIT, 2, 1)


def _returns(text: str) -> Array:
    flags = np.zeros(len(text), np.int64)
    flags[[match.start() for match in re.finditer("\r\n", text)]] = 1
    return flags


def _graphemes(text: str) -> Array:
    widths = np.zeros(len(text), np.int64)
    widths[[0, *grapheme_ends(text)][:-1]] = 1
    return widths


def _composed(text: str) -> Array:
    """The length of each character as a reader sees it, once its accents are composed."""
    widths = np.zeros(len(text), np.int64)
    start = 0
    for end in grapheme_ends(text):
        widths[start : start + len(unicodedata.normalize("NFC", text[start:end]))] = 1
        start = end
    return widths


# How much each code point of a text counts. Of countings that fit equally well, the first wins.
_WIDTHS: dict[str, Callable[[str], Array]] = {
    CODE_POINTS: lambda text: np.ones(len(text), np.int64),
    UTF_16: _units,
    "code points, with CRLF as one": lambda text: 1 - _returns(text),
    "UTF-16 units, with CRLF as one": lambda text: _units(text) - _returns(text),
    "graphemes": _graphemes,
    "code points, with accents composed": _composed,
    "UTF-16 units, with accents composed": lambda text: _composed(text) * _units(text),
    _BYTES: lambda text: np.array([len(c.encode(errors="surrogatepass")) for c in text], np.int64),
}

COUNTING_BY_NAME = dict(zip(OFFSETS, _WIDTHS, strict=True))  # as ``data.offsets`` names them


@lru_cache(1)  # Each of a long text's spans would search it again.
def _counts_alike(text: str) -> bool:
    return text.isascii() and "\r" not in text


@lru_cache(len(_WIDTHS))  # the countings of one text, whose spans come one after another
def _totals(text: str, counting: str) -> Array:
    return starts_of(_WIDTHS[counting](text))


def _code_point(text: str, offset: int, counting: str) -> int | None:
    totals = _totals(text, counting)
    position = int(totals.searchsorted(offset))
    if position > len(text) or totals[position] != offset:
        return None
    # What counts nothing belongs to the character before it, but a CR belongs to its LF.
    while position < len(text) and totals[position + 1] == offset and text[position] != "\r":
        position += 1
    return position


def recounted(text: str, span: Span, counting: str) -> Span | None:
    """In code points, or None if it lies outside the text or cuts a character in two."""
    if not 0 <= span.start <= span.end:
        return None
    if counting == CODE_POINTS or _counts_alike(text):
        return span if span.end <= len(text) else None
    start = _code_point(text, span.start, counting)
    end = _code_point(text, span.end, counting)
    return None if start is None or end is None else Span(start, end, span.type)


def _same_words(found: str, quoted: str) -> bool:
    found, quoted = (unicodedata.normalize("NFC", words) for words in (found, quoted))
    return found.split() in (quoted.split(), quoted.replace("\\n", " ").split())


def by_quotation(text: str, pieces: Sequence[Span], quoted: str) -> list[Span]:
    """The pieces of a span in code points, by the counting under which they spell ``quoted``."""
    for counting in _WIDTHS:
        found = list(filter(None, (recounted(text, piece, counting) for piece in pieces)))
        if len(found) == len(pieces):
            for order in (found, sorted(found)):
                if _same_words(" ".join(text[a:b] for a, b, _ in order), quoted):
                    return found
    if "\n" in text and "\r" not in text:  # It may have had CRLF, as a cell of a table loses.
        with suppress(LDCRFError):
            before = text.replace("\n", "\r\n")
            return [_without_returns(before, span) for span in by_quotation(before, pieces, quoted)]
    words = " ".join(text[a:b] for a, b, _ in (by_counting(text, p, CODE_POINTS) for p in pieces))
    positions = ";".join(f"{start}-{end}" for start, end, _ in pieces)
    raise LDCRFError(f"the span {positions} is {words!r}, not {quoted!r}")


def _without_returns(text: str, span: Span) -> Span:
    start, end = (edge - text.count("\r", 0, edge) for edge in span[:2])
    return Span(start, end, span.type)


def in_utf_16(text: str, span: Span) -> Span:
    """From code points."""
    totals = _totals(text, UTF_16)
    return Span(int(totals[span.start]), int(totals[span.end]), span.type)


def by_counting(text: str, span: Span, counting: str) -> Span:
    """A span in code points."""
    if (found := recounted(text, span, counting)) is None:
        unit = (
            "" if counting == CODE_POINTS else f", counted in {counting} as the file's others are"
        )
        raise LDCRFError(
            f"the span {span.start}-{span.end} is not within its text of {len(text):,} "
            f"characters{unit}"
        )
    return found


def _badness(text: str, position: int) -> int:
    """Of a span's edge. People cut words at times, but no tool lets them cut a character."""
    if not 0 < position < len(text):
        return 0
    pair = text[position - 1 : position + 1]
    if unicodedata.category(pair[1])[0] == "M" or "\u200d" in pair:
        return _IMPOSSIBLE
    return int((pair.isalpha() and not is_unspaced(pair)) or pair.isdigit())


def _bad_edges(text: str, span: Span | None) -> int:
    if span is None or span.start == span.end:
        return _IMPOSSIBLE
    blanks = sum(map(str.isspace, [text[span.start], text[span.end - 1]]))
    return blanks + _badness(text, span.start) + _badness(text, span.end)


class Countings:
    """Finds the counting under which a file's spans fit its words, where they quote none."""

    def __init__(self, usual: str = CODE_POINTS) -> None:
        """``usual`` is what the file's tool does, which counts where the words show nothing."""
        self._usual = usual
        # By counting, over the spans that it moves: their number, and their bad edges both ways.
        self.moved = Counter[str]()
        self._bad_as_given = Counter[str]()
        self._bad_if_moved = Counter[str]()
        self._impossible = Counter[str]()
        # In scripts without spaces any edge fits, but names recur.
        self._sure_names = set[str]()
        self._names = {counting: Counter[tuple[str, str]]() for counting in _WIDTHS}

    def add(self, text: str, spans: Iterable[Span]) -> None:
        for span in spans:
            given = recounted(text, span, CODE_POINTS)
            others = {} if _counts_alike(text) else {c: recounted(text, span, c) for c in _WIDTHS}
            moved = {counting: other for counting, other in others.items() if other != given}
            name = text[span.start : span.end]
            if moved.keys() <= {_BYTES} and not text.isascii():
                self._sure_names.add(name)
            for counting, other in moved.items():
                self.moved[counting] += 1
                self._bad_as_given[counting] += _bad_edges(text, given)
                self._bad_if_moved[counting] += _bad_edges(text, other)
                if other is None:
                    self._impossible[counting] += 1
                else:
                    self._names[counting][name, text[other.start : other.end]] += 1

    def best(self) -> str:
        """Another counting than code points must fit clearly better, or be the tool's own."""
        fitting = [counting for counting in self._possible() if self._fits_better(counting)]
        if fitting:
            return max(fitting, key=lambda c: (self._edges_mended(c), self._names_mended(c)))
        return self._usual if self._usual in self.undecided() else CODE_POINTS

    def undecided(self) -> list[str]:
        """The likely countings that move spans, and fit no better or worse than code points."""
        tied = (c for c in self._possible() if not self._edges_mended(c) and c != _BYTES)
        return [counting for counting in tied if not self._names_mended(counting)]

    def _possible(self) -> list[str]:
        return [c for c in _WIDTHS if self.moved[c] > 2 * self._impossible[c]]

    def _fits_better(self, counting: str) -> bool:
        if self._edges_mended(counting) == 0:
            return self._names_mended(counting) > 0
        return 2 * self._bad_if_moved[counting] <= self._bad_as_given[counting]

    def _edges_mended(self, counting: str) -> int:
        return self._bad_as_given[counting] - self._bad_if_moved[counting]

    def _names_mended(self, counting: str) -> int:
        sure = self._sure_names
        pairs = self._names[counting].items()
        gained = sum(count for (_, moved), count in pairs if moved in sure)
        return gained - sum(count for (given, _), count in pairs if given in sure)
