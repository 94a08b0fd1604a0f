"""Reads a file of one token to a line in little memory, however long its sequences are.

A ``Row`` takes about 500 bytes. So while a long sequence is being read, its earlier rows are kept
as columns and one string.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import (
    BLOCK_TOKENS,
    Row,
    Rows,
    in_parts,
)
from torch_ldcrf.data.files.text import Source, composed
from torch_ldcrf.data.sentences import Column, joined_columns
from torch_ldcrf.ragged import Array, starts_of

_CELLS = 6 * BLOCK_TOKENS  # held as rows at once. A usual block of text is then one part.


class _Packed(NamedTuple):
    texts: str  # of the rows, joined by NUL, which no text file has
    is_token: Array  # [rows]
    lines: Array  # [tokens]
    columns: list[Column]

    @classmethod
    def of(cls, rows: list[Row], width: int) -> "_Packed":
        tokens = [row for row in rows if row.fields is not None]
        fields = list(zip(*(row.fields for row in tokens), strict=False)) or [()] * width
        return cls(
            "\0".join(row.text for row in rows),
            np.array([row.fields is not None for row in rows], bool),
            np.array([row.number for row in tokens], np.int64),
            list(map(Column.of, fields[:width])),
        )

    def rows(self) -> Rows:
        fields = zip(*(column.strings() for column in self.columns), strict=True)
        rows = [
            Row(0, text, list(next(fields)) if is_token else None)
            for text, is_token in zip(self.texts.split("\0"), self.is_token.tolist(), strict=True)
        ]
        tokens = [row for row in rows if row.fields is not None]
        return Rows(rows, tokens, starts_of([len(tokens)]))


class PackedRows(NamedTuple):
    """Whole sequences."""

    parts: list[_Packed]
    offsets: Array

    @property
    def lines(self) -> Array:
        return np.concatenate([part.lines for part in self.parts])

    def columns(self) -> list[Column]:
        by_field = zip(*(part.columns for part in self.parts), strict=True)
        whole = (parts[0] if len(parts) == 1 else joined_columns(parts) for parts in by_field)
        return [column.map(composed) for column in whole]

    def rewrite(self, labels: list[str], write: Callable[[Rows, list[str]], str]) -> str:
        """The text that ``write`` makes of the rows and their labels, a part at a time."""
        bounds = starts_of([len(part.lines) for part in self.parts]).tolist()
        return "".join(
            write(part.rows(), labels[bounds[index] : bounds[index + 1]])
            for index, part in enumerate(self.parts)
        )


def packed_blocks(source: Source, rows: Iterable[Row], width: int) -> Iterator[PackedRows]:
    """Blocks of whole sequences, from rows with at least ``width`` fields."""
    parts = []
    for part, offsets in in_parts(source, rows, _CELLS // width + 1):
        parts.append(_Packed.of(part, width))
        if offsets is not None:
            yield PackedRows(parts, offsets)
            parts = []
