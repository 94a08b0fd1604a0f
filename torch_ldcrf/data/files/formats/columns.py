"""One token to a line, in columns split by spaces or tabs, as CoNLL and CRF++ have it.

Most lines of such a file are repeats, so only the distinct ones are parsed.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import compress, count, islice
from operator import itemgetter
from typing import Any

import numpy as np

from torch_ldcrf.data.files.formats import cells, delimited
from torch_ldcrf.data.files.formats.excerpt import (
    MAX_SEQUENCE_LENGTH,
    Excerpt,
    is_blank,
    names_by_number,
    refuse_long,
)
from torch_ldcrf.data.files.text import Source, composed
from torch_ldcrf.data.groups import Documents
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.majority import most
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import Array

SUFFIXES = ()
_EMPTY_CELLS = r'""([ \t]+"")+\s*$'
_MARKER = re.compile(
    rf'\ufeff?\s*("?-DOCSTART-|###MEDLINE|# ?(begin|end) document\b|{_EMPTY_CELLS})'
)
_DOCUMENT = re.compile(
    r'\ufeff?\s*("?-DOCSTART-|###MEDLINE|# ?(begin document|newdoc|doc[_ ]id)\b)'
)
_METADATA = re.compile(r"# ?[\w.]+( id)? = ")
_HEADING = re.compile(r"# (id|(sent|sentence|doc)[_ ]id|newdoc|text)[ :=]+\S|#\thttps?://.*\t\[")
_TYPED_TAG = re.compile(r"[BIESLUM]-\S")
_TOKEN, _SEPARATOR, _COMMENT, _MISFIT = range(4)
_REMEMBERED_LINES = 50_000  # bounds the memory of the cache
_KEPT_PER_LINE = 10  # remembered lines, for each line of a block
_METADATA_FIELDS = 4  # as in "# key = value". With fewer, it may be the token "#" in columns.


def _is_tag(field: str) -> bool:
    return field == "O" or _TYPED_TAG.match(field) is not None


def _with_whole_labels(fields: list[str]) -> list[str]:
    """Label Studio writes a label such as ``B-Crew member`` between spaces, with its own space."""
    joined = fields[:1]
    for field in fields[1:]:
        if len(joined) > 1 and _TYPED_TAG.match(joined[-1]) and not _is_tag(field):
            joined[-1] += f" {field}"
        else:
            joined.append(field)
    return joined


class _Parser:
    def __init__(self, source: Source, layout: Layout) -> None:
        head = [line.strip(" \t") for line in source.head if not _MARKER.match(line)]
        head = [line for line in head if not line.startswith("#")] or head
        self.tabs = any("\t" in line for line in head)
        if layout.tabs and len(layout.columns or ()) == 1:
            self.tabs |= most(" " not in line for line in head)
        # In a tagger's output, one tab may join the prediction to columns that spaces divide.
        if layout.is_output and all(line.count("\t") <= 1 for line in head):
            self.tabs = False
        self.is_spreadsheet = self.tabs and source.suffix in (".tsv", ".csv")
        self.first = head[0] if head else ""
        self.unquote = cells.unquoting(head, "\t" if self.tabs else " ")
        # Where every token has its number first, no token's line starts with #.
        self.is_numbered = len(head) > 1 and all(re.match(r"\d+[ \t]", line) for line in head)
        self.is_numbered &= len(self.split(self.first)) > 2
        self.width = self._width(head)
        self.label_names = names_by_number(layout.label_names)

    def _width(self, head: list[str]) -> int:
        """The first line shows it, unless that line's label has a space in it."""
        fields = self.split(self.first)
        shorter = len(_with_whole_labels(fields))
        if self.tabs or shorter == len(fields):
            return len(fields)
        others = map(self.split, head)
        is_usual = any(len(other) == shorter and _is_tag(other[-1]) for other in others)
        return shorter if is_usual else len(fields)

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

    def parse(self, line: str) -> list[str] | int:
        fields = self.split(line)
        if len(fields) == self.width and line[:1].isalnum():
            return fields
        if self.ends_sentence(line):
            return _SEPARATOR
        if _HEADING.match(line) or (self.is_numbered and line.startswith("#")):
            return _COMMENT
        if _METADATA.match(line) and "\t" not in line and len(line.split()) >= _METADATA_FIELDS:
            return _COMMENT
        if line.startswith("# ") and len(fields) != self.width and "\t" not in line:
            return _COMMENT if self.tabs or len(fields) > self.width else fields
        if self.tabs and len(fields) == self.width - 1 and line.lstrip(" ").startswith("\t"):
            return [" ", *fields]  # a blank token
        is_too_long = not self.tabs and len(fields) > self.width
        return _with_whole_labels(fields) if is_too_long else fields


class _Numbering(defaultdict[str, int]):
    """Numbers strings in order of first use."""

    def __init__(self) -> None:
        super().__init__(count().__next__)

    def number(self, strings: Iterable[str]) -> Array:
        return np.fromiter(map(self.__getitem__, strings), np.int32)


class _KnownLines:
    """The distinct lines so far, each parsed once."""

    def __init__(self, parser: _Parser) -> None:
        self.parser = parser
        self.lines = _Numbering()
        self.values = [_Numbering() for _ in range(parser.width)]
        self.kinds = np.zeros(0, np.int8)
        self.opens_document = np.zeros(0, bool)
        self.fields = np.zeros((parser.width, 0), np.int32)  # numbers among the values
        self.openings = np.zeros(0, object)  # the line, and the separator if it takes a label

    def number(self, lines: list[str]) -> Array:
        ids = self.lines.number(lines)
        parser = self.parser
        new = list(islice(self.lines, len(self.kinds), None))
        parsed = list(map(parser.parse, new))
        kinds = np.array([_kind(fields, parser.width) for fields in parsed], np.int8)
        is_token = kinds == _TOKEN
        opens_document = np.zeros(len(new), bool)
        for line in np.flatnonzero(~is_token).tolist():
            opens_document[line] = _DOCUMENT.match(new[line]) is not None
        self.opens_document = np.append(self.opens_document, opens_document)
        tokens: list[Any] = list(compress(parsed, is_token.tolist()))
        fields = np.zeros((parser.width, len(new)), np.int32)
        for i, values in enumerate(self.values):
            fields[i, is_token] = values.number(map(itemgetter(i), tokens))
        joint = "\t" if parser.tabs or parser.width == 1 else " "
        if parser.is_spreadsheet:
            new = ["\t".join(map(cells.as_text, line.split("\t"))) for line in new]
        openings = np.array(new, object)
        openings[is_token] = np.array([t.rstrip(" \t") + joint for t in openings[is_token]], object)
        self.kinds = np.append(self.kinds, kinds)
        self.fields = np.hstack([self.fields, fields])
        self.openings = np.append(self.openings, openings)
        return ids

    def columns(self, tokens: Array) -> list[Column]:
        pairs = zip(self.values, self.fields, strict=True)
        columns = [Column(list(values), field).take(tokens) for values, field in pairs]
        if self.parser.is_spreadsheet:
            columns = [column.map(cells.without_guard) for column in columns]
        if unquote := self.parser.unquote:
            columns = [c.map(unquote) if '"' in "".join(c.values) else c for c in columns]
        return [c if "".join(c.values).isascii() else c.map(composed) for c in columns]


def _kind(fields: list[str] | int, width: int) -> int:
    if isinstance(fields, int):
        return fields
    return _TOKEN if len(fields) == width else _MISFIT


def _answer(
    parser: _Parser, openings: Array, ids: Array, rows: Array, labels: list[str], gold: int | None
) -> str:
    if parser.label_names and gold is not None:
        openings = openings.copy()
        for line in np.unique(ids[rows]).tolist():
            fields = parser.parse(openings[line])
            joint = openings[line][-1]
            assert isinstance(fields, list)
            fields[gold] = parser.label_names.get(fields[gold], fields[gold])
            openings[line] = joint.join([*fields, ""])
    pieces = np.empty((len(ids), 3), object)
    pieces[:, 0] = openings[ids]
    pieces[:, 1:] = ("", "\n")
    labels = list(map(cells.as_text, labels)) if parser.is_spreadsheet else labels
    pieces[rows, 1] = np.fromiter(labels, object, len(rows))
    return "".join(pieces.ravel().tolist())


def _excerpt(
    source: Source,
    known: _KnownLines,
    documents: Documents,
    lines: list[str],
    done: int,
    first: int,
) -> Excerpt:
    ids = known.number(lines)
    parser = known.parser
    kinds = known.kinds[ids]
    if _MISFIT in kinds:
        misfit = int((kinds == _MISFIT).argmax())
        found = len(parser.split(lines[misfit]))
        hint = "If tokens contain spaces, separate columns with tabs."
        if parser.tabs or found < parser.width:
            hint = f"Each token needs every column, split by {'tabs' if parser.tabs else 'spaces'}."
        raise source.error(
            done + misfit + 1,
            f"expected {parser.width} columns as on line {first}, found {found}. {hint}",
        )
    rows = np.flatnonzero(kinds == _TOKEN)
    sentence = np.cumsum(kinds == _SEPARATOR)[rows]
    offsets = np.append(np.flatnonzero(np.diff(sentence, prepend=-1)), len(rows))
    answer = partial(_answer, parser, known.openings, ids, rows)
    numbers = done + rows + 1
    openings = done + np.flatnonzero(known.opens_document[ids]) + 1
    groups = documents.of(openings, numbers[offsets[:-1]])
    fields = known.columns(ids[rows])
    return Excerpt(fields, offsets, numbers, answer, tabs=parser.tabs, groups=groups)


def recognises(source: Source, layout: Layout) -> bool:
    """Mostly, columns are what remains."""
    return cells.headless_delimiter(source) is not None


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    if delimiter := cells.headless_delimiter(source, surely=True):
        yield from delimited.read_headless(source, layout, delimiter)
        return
    parser = _Parser(source, layout)
    known = _KnownLines(parser)
    documents = Documents(source.name)
    pending: list[str] = []
    done = first_line = 0
    for batch in source.batches:
        if not first_line:
            found = (i for i, line in enumerate(batch, 1) if line.strip(" \t") == parser.first)
            first_line = next((done + i for i in found), 0)
        cut = len(batch)
        while cut and not parser.ends_sentence(batch[cut - 1]):
            cut -= 1
        if cut:
            yield _excerpt(source, known, documents, pending + batch[:cut], done, first_line)
            # Each block copies what is known, so the small blocks of a pipe must keep little.
            if len(known.lines) >= min(_REMEMBERED_LINES, _KEPT_PER_LINE * (len(pending) + cut)):
                known = _KnownLines(parser)
            done = done + len(pending) + cut
            pending = []
        pending += batch[cut:]
        if len(pending) > MAX_SEQUENCE_LENGTH:
            raise refuse_long(source, done + 1)
    if pending:
        yield _excerpt(source, known, documents, pending, done, first_line)
