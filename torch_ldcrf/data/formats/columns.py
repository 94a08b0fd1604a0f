"""One token to a line, in columns split by spaces or tabs, as CoNLL and CRF++ have it.

Most lines of such a file are repeats, so only the distinct ones are parsed.
"""

import re
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import count
from operator import itemgetter

import numpy as np

from torch_ldcrf.data.formats.table import MAX_SEQUENCE_LENGTH, Layout, Table, is_blank, refuse_long
from torch_ldcrf.data.sentences import Column, intern
from torch_ldcrf.data.text import Source, composed
from torch_ldcrf.ragged import Array

_MARKER = re.compile(r"\ufeff?\s*(-DOCSTART-|###MEDLINE)")
_METADATA = re.compile(r"# ?[\w.]+( id)? = ")
_SEPARATOR, _COMMENT = -1, -2
_REMEMBERED_LINES = 50_000


class _Parser:
    def __init__(self, source: Source, layout: Layout) -> None:
        head = [line.strip(" \t") for line in source.head if not _MARKER.match(line)]
        head = [line for line in head if not line.startswith("#")] or head
        self.tabs = any("\t" in line for line in head)
        if layout.tabs and len(layout.columns or ()) == 1:
            self.tabs |= 2 * sum(" " in line for line in head) < len(head)
        # In a tagger's output, one tab may join the prediction to columns that spaces divide.
        if layout.is_output and all(line.count("\t") <= 1 for line in head):
            self.tabs = False
        self.first = head[0] if head else ""
        self.width = len(self.split(self.first))
        self.parse = lru_cache(_REMEMBERED_LINES)(self._parse)

    def split(self, line: str) -> list[str]:
        if self.tabs:
            return [field.strip(" ") for field in line.split("\t") if field.strip(" ")]
        fields = line.split(" ")
        if "" in fields or "\t" in line:
            return [field for field in line.replace("\t", " ").split(" ") if field]
        return fields

    def ends_sentence(self, line: str) -> bool:
        # Alone in a one-column file, a no-break space is a token.
        blank = is_blank(line) and (self.width > 1 or not line.strip(" \t\f\v\ufeff"))
        return blank or _MARKER.match(line) is not None

    def _parse(self, line: str) -> list[str] | int:
        fields = self.split(line)
        if len(fields) == self.width and line[:1].isalnum():
            return fields
        if self.ends_sentence(line):
            return _SEPARATOR
        if _METADATA.match(line) and "\t" not in line and len(line.split()) > 3:
            return _COMMENT
        if line.startswith("# ") and len(fields) != self.width and "\t" not in line:
            return _COMMENT if self.tabs or len(fields) > self.width else fields
        if self.tabs and len(fields) == self.width - 1 and line.startswith(" \t"):
            return [" ", *fields]
        return fields


def _answer(openings: list[str], ids: Array, rows: Array, labels: list[str], _: int | None) -> str:
    """``openings`` has each distinct line, and then the separator if it takes a label."""
    pieces = np.empty((len(ids), 3), object)
    pieces[:, 0], pieces[:, 1:] = np.array(openings, object)[ids], ("", "\n")
    pieces[rows, 1] = np.fromiter(labels, object, len(rows))
    return "".join(pieces.ravel().tolist())


def _table(source: Source, parser: _Parser, lines: list[str], done: int, first_line: int) -> Table:
    distinct, ids = intern(lines)
    parsed = list(map(parser.parse, distinct))
    tokens = [fields for fields in parsed if not isinstance(fields, int)]
    if set(map(len, tokens)) - {parser.width}:
        fields = next(fields for fields in tokens if len(fields) != parser.width)
        hint = "If tokens contain spaces, separate columns with tabs."
        if parser.tabs or len(fields) < parser.width:
            hint = f"Each token needs every column, split by {'tabs' if parser.tabs else 'spaces'}."
        raise source.error(
            done + lines.index(distinct[parsed.index(fields)]) + 1,
            f"expected {parser.width} columns as on line {first_line}, found {len(fields)}. {hint}",
        )
    numbers = count()
    kinds = np.array([k if isinstance(k, int) else next(numbers) for k in parsed], np.int64)
    kind = kinds[ids]
    rows = np.flatnonzero(kind >= 0)
    sentence = np.cumsum(kind == _SEPARATOR)[rows]
    offsets = np.append(np.flatnonzero(np.diff(sentence, prepend=-1)), len(rows))
    columns = [Column.of(map(itemgetter(i), tokens)) for i in range(parser.width)]
    columns = [c if "".join(c.values).isascii() else c.map(composed) for c in columns]
    joint = "\t" if parser.tabs or parser.width == 1 else " "
    openings = [
        line if isinstance(fields, int) else line.rstrip(" \t") + joint
        for line, fields in zip(distinct, parsed, strict=True)
    ]
    return Table(
        [Column(values, of_line[kind[rows]]) for values, of_line in columns],
        offsets,
        done + rows + 1,
        partial(_answer, openings, ids, rows),
        tabs=parser.tabs,
    )


def read(source: Source, layout: Layout) -> Iterator[Table]:
    parser = _Parser(source, layout)
    pending: list[str] = []
    done = first_line = 0
    for batch in source.batches:
        if not first_line:
            found = (i for i, line in enumerate(batch, 1) if line.strip(" \t") == parser.first)
            first_line = next(found, 1)
        cut = len(batch)
        while cut and not parser.ends_sentence(batch[cut - 1]):
            cut -= 1
        if cut:
            yield _table(source, parser, pending + batch[:cut], done, first_line)
            done, pending = done + len(pending) + cut, []
        pending += batch[cut:]
        if len(pending) > MAX_SEQUENCE_LENGTH:
            raise refuse_long(source, done + 1)
    if pending:
        yield _table(source, parser, pending, done, first_line)
