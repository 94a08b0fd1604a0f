"""What a template can do to a column's value. Each is applied once per distinct value."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from torch_ldcrf.data.sentences import Column
from torch_ldcrf.features.patterns import search_all
from torch_ldcrf.ragged import Array

ABSENT = "\x01"  # a template that meets this value does not fire
AS_BYTES = "wapiti_bytes"
_DIGIT = re.compile(r"\d")
_REPEATS = re.compile(r"(.)\1+", re.DOTALL)

Transform = Callable[[list[str], str], list[str]]


class _Classes(dict[int, str]):
    """A ``str.translate`` table from characters to their classes, filled as they are met."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        category = unicodedata.category(character)
        found = {"Lu": "A", "Lt": "A", "Ll": "a", "So": "☺"}.get(category, character)
        if category[0] in "NM":
            found = "0" if category[0] == "N" else ""
        elif category in ("Lo", "Lm"):  # a script without case, told apart by its initial
            found = unicodedata.name(character, "x")[0].lower() if category == "Lo" else "a"
        self[code] = found
        return found


_CLASSES = _Classes()


def _outline(values: list[str], _: str) -> list[str]:
    return [value.translate(_CLASSES) for value in values]


@lru_cache(4096)
def _without_repeats(outline: str) -> str:
    return _REPEATS.sub(r"\1", outline)


def _cut(values: list[str], size: int, part: slice) -> list[str]:
    return [value[part] if len(value) >= size else ABSENT for value in values]


def _match(values: list[str], pattern: str, otherwise: str) -> list[str]:
    return [found[0] if found else otherwise for found in search_all(pattern, values)]


def as_text(data: bytes, encoding: str) -> str:
    """A pattern may have cut a character apart. Its bytes are then spelled out."""
    return data.decode(encoding, "backslashreplace")


TRANSFORMS: dict[str, Transform] = {
    "lower": lambda values, _: [value.lower() for value in values],
    "digits": lambda values, _: [v if v.isalpha() else _DIGIT.sub("0", v) for v in values],
    "outline": _outline,
    "shape": lambda values, _: list(map(_without_repeats, _outline(values, ""))),
    "prefix": lambda values, n: _cut(values, int(n), slice(int(n))),
    "suffix": lambda values, n: _cut(values, int(n), slice(-int(n), None)),
    "match": lambda values, pattern: _match(values, pattern, ABSENT),
    "test": lambda values, pattern: ["true" if m else "false" for m in search_all(pattern, values)],
    "wapiti_match": lambda values, pattern: _match(values, pattern, ""),
    # Wapiti works on bytes. Between these two steps, each character stands for one.
    AS_BYTES: lambda values, code: [v.encode(code, "replace").decode("latin-1") for v in values],
    "as_text": lambda values, code: [as_text(v.encode("latin-1"), code) for v in values],
    "lower_ascii": lambda values, _: [
        v.encode("latin-1").lower().decode("latin-1") for v in values
    ],
}


def transformed(values: list[str], name: str, argument: str) -> list[str]:
    changed = TRANSFORMS[name](values, argument)
    if ABSENT in values:
        return [old if old == ABSENT else new for old, new in zip(values, changed, strict=True)]
    return changed


class WordList:
    """Marks the longest phrases found, from the left, as B, I and E, or S for one token."""

    def __init__(self, phrases: Iterable[list[str]]) -> None:
        self._phrases = set(map(tuple, phrases))
        self._longest: dict[str, int] = {}
        for phrase in self._phrases:
            self._longest[phrase[0]] = max(len(phrase), self._longest.get(phrase[0], 0))

    def mark(self, column: Column, offsets: Array) -> Column:
        words = column.strings()
        marks = np.zeros(len(column.ids), np.int32)
        done = 0
        starts = np.flatnonzero(
            np.array([v in self._longest for v in column.values], bool)[column.ids]
        )
        limits = offsets[np.searchsorted(offsets, starts, side="right")]
        for start, limit in zip(starts.tolist(), limits.tolist(), strict=True):
            last = min(limit, start + self._longest[words[start]]) if start >= done else start
            for end in range(last, start, -1):
                if tuple(words[start:end]) in self._phrases:
                    marks[start:end] = [1, *[2] * (end - start - 2), 3] if end - start > 1 else 4
                    done = end
                    break
        return Column([ABSENT, *"BIES"], marks)
