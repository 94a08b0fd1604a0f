"""Tag schemes: which labels form chunks, and which label sequences are well formed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_ldcrf.choices import SCHEMES
from torch_ldcrf.errors import LDCRFError, suggest

Array = NDArray[Any]

OUTSIDE, BEGIN, INSIDE, END, SINGLE = range(5)
_ROLES = {
    prefix: role
    for prefixes in SCHEMES.values()
    if len(set(prefixes)) == 4
    for prefix, role in zip(prefixes, (BEGIN, INSIDE, END, SINGLE), strict=True)
}


class Chunks(NamedTuple):
    """Chunks in order, as token numbers over a whole packed batch."""

    start: Array
    end: Array  # one past the last token
    type: Array


def split_label(label: str) -> tuple[str, str]:
    """The prefix and the chunk type, which the first hyphen separates."""
    prefix, _, chunk_type = label.partition("-")
    return prefix, chunk_type


def is_chunk_label(label: str) -> bool:
    return label == "O" or split_label(label)[0] in _ROLES


def guess_scheme(labels: Sequence[str]) -> str | None:
    """The scheme that the names suggest. Only data can tell IOB1 from BIO."""
    prefixes = {split_label(label)[0] for label in labels if label != "O"}
    if prefixes == {"I"}:
        return "IOB1"
    bare = not any("-" in label for label in labels)
    if not prefixes & set("BSU") or (bare and ("B" not in prefixes or len(prefixes) == 1)):
        return None
    return next((name for name, known in SCHEMES.items() if prefixes <= {*known}), None)


class TagScheme:
    """Labels read as conlleval reads them; ``name`` says how they should be written."""

    def __init__(self, labels: Sequence[str], name: str | None) -> None:
        if name is not None and name not in SCHEMES:
            raise LDCRFError(f"unknown tag scheme {name!r}. {suggest(name, SCHEMES)}")
        self.labels, self.name = list(labels), name
        parts = [split_label(label) for label in labels]
        self.role = np.array([_ROLES.get(prefix, OUTSIDE) for prefix, _ in parts], np.int32)
        self.types = sorted({kind for prefix, kind in parts if prefix in _ROLES})
        number = {kind: index for index, kind in enumerate(self.types)}
        self.label_type = np.array(
            [number[kind] if prefix in _ROLES else -1 for prefix, kind in parts], np.int32
        )
        self._opens = (self.role == BEGIN) | (self.role == INSIDE)
        self._extends = (self.role == INSIDE) | (self.role == END)

    @cached_property
    def continues(self) -> NDArray[np.bool_]:
        """``[from, to]``: whether the second label extends the chunk of the first."""
        same_type = self.label_type[:, None] == self.label_type
        return same_type & self._opens[:, None] & self._extends

    def rules(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
        """The label pairs, first labels and last labels of well-formed sequences."""
        anything = np.ones(len(self.labels), bool)
        if self.name is None:
            return np.outer(anything, anything), anything, anything
        if self.name == "IOB1":
            free = self.role != BEGIN
            return free | (self.label_type[:, None] == self.label_type), free, anything
        closes = anything if self.name == "BIO" else ~self._opens
        return self.continues | np.outer(closes, ~self._extends), ~self._extends, closes

    def chunks(self, labels: Array, offsets: Array, strict: bool = False) -> Chunks:
        """The chunks of packed label ids. With ``strict``, only the well-formed ones."""
        kind, role = self.label_type[labels], self.role[labels]
        follows = np.zeros(len(labels) + 1, bool)  # the token before is of the same type
        follows[1:-1] = kind[1:] == kind[:-1]
        follows[offsets] = False
        joined = follows.copy()
        joined[1:-1] &= self._opens[labels[:-1]] & self._extends[labels[1:]]
        if strict and self.name == "IOB1":
            # As in seqeval, a needless B is no chunk, nor is a lone B just before a needless one.
            needless = np.append((role == BEGIN) & ~follows[:-1], False)
            joined[1:] &= ~needless[:-1]
            dropped = needless.copy()
            needless[offsets] = False
            kind = np.where(dropped[:-1] | ((role == BEGIN) & needless[1:]), -1, kind)
        start = np.flatnonzero((kind >= 0) & ~joined[:-1])
        end = np.flatnonzero((kind >= 0) & ~joined[1:]) + 1
        if strict and self.name != "IOB1":
            whole = ~self._extends[labels[start]]
            if self.name != "BIO":
                whole &= ~self._opens[labels[end - 1]]
            start, end = start[whole], end[whole]
        return Chunks(start, end, kind[start])

    def spellings(self, types: Sequence[str]) -> list[list[str]]:
        """For each type, the labels of a first, inner, last, lone and adjoining first token."""
        prefixes = SCHEMES[self.name or "BIO"] + "B"
        return [[f"{prefix}-{kind}" if kind else prefix for prefix in prefixes] for kind in types]

    def parts(self, chunks: Chunks, offsets: Array) -> tuple[Array, Array]:
        """For each token, its chunk's type (-1 outside) and which of ``spellings`` it takes."""
        kind, part = np.full(offsets[-1], -1), np.ones(offsets[-1], np.int64)
        sizes = chunks.end - chunks.start
        inside = np.repeat(chunks.start - (np.cumsum(sizes) - sizes), sizes) + np.arange(
            sizes.sum()
        )
        kind[inside] = np.repeat(chunks.type, sizes)
        part[chunks.end - 1] = 2
        part[chunks.start] = np.where(sizes == 1, 3, 0)
        if self.name == "IOB1":
            adjoining = (kind[chunks.start - 1] == chunks.type) & ~np.isin(chunks.start, offsets)
            part[chunks.start[adjoining]] = 4
        return kind, part

    def encode(self, chunks: Chunks, offsets: Array) -> Array:
        """Label ids that spell the chunks; -1 where that takes a label that does not exist."""
        number = {label: index for index, label in enumerate(self.labels)}
        rows = [*self.spellings(self.types), ["O"] * 5]
        lookup = np.array([[number.get(label, -1) for label in row] for row in rows], np.int32)
        return lookup[self.parts(chunks, offsets)]
