"""CSV and TSV, a token to a row. Without a sentence column or blank lines, it is one sequence."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise

from torch_ldcrf.data.files.formats import cells
from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    Layout,
    Row,
    Rows,
    find_name,
    in_blocks,
    is_blank,
    names_by_number,
)
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.sentences import Column, is_missing
from torch_ldcrf.errors import suggest

SUFFIXES = (".csv",)
_CELL_LINES = 200  # A quote that is not closed within these is a token, not the start of a cell.
_LONGEST_NUMBER = 29  # digits; a longer sentence number is compared as text
# A column that changes on nearly every row numbers the rows, not the sentences.
_MOST_SENTENCES_PER_ROW = 0.7
_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True)
class _Table:
    source: Source
    delimiter: str
    header: str | None  # the line
    width: int
    group: int | None  # the column that numbers the sentences
    label_names: dict[str, str]

    def rows(self) -> Iterator[Row]:
        delimiter = self.delimiter
        group = self.group
        lines = self.source.lines()
        current = ""
        for number, line in lines if self.header is not None else ():
            if line == self.header:
                names = cells.split(line, delimiter)
                line = self._safe(line.rstrip(" \t"), names) + delimiter + PREDICTED
                yield Row(number, line)
                break
            yield Row(number, line)
        ahead: list[tuple[int, str]] = []
        while (item := ahead.pop(0) if ahead else next(lines, None)) is not None:
            number, line = item
            is_empty = is_blank(line.replace(delimiter, "").replace('""', ""))
            if (is_empty and '"""' not in line) or line.lstrip("\ufeff") == self.header:
                yield Row(number, line, opens=group is None or not is_empty)
                continue
            if line.startswith(("-DOCSTART-", '"-DOCSTART-')):
                yield Row(number, line, opens=True)
                continue
            row = cells.split(line, delimiter, self.width)
            if line.count('"') % 2:
                ahead += islice(lines, max(_CELL_LINES - len(ahead), 0))
                line, row, taken = self._continued(line, row, [text for _, text in ahead])
                del ahead[:taken]
            if len(row) < self.width or any(row[self.width :]):
                model = "header" if self.header else "first row"
                raise self.source.error(
                    number,
                    f"expected {self.width} cells as in the {model}, "
                    f"found {len(row)}. Put a cell that contains {delimiter!r} in double quotes.",
                )
            opens = group is not None and _key(row[group]) not in ("", current)
            current = _key(row[group]) if opens and group is not None else current
            yield Row(number, line, row, opens)

    def _continued(self, line: str, row: list[str], ahead: list[str]) -> tuple[str, list[str], int]:
        """A quoted cell may go on over more lines. Also returns how many."""
        is_last = row[-1].startswith('"') and len(row[-1]) > 1
        if len(row) == self.width and not is_last:
            next_row = cells.split(ahead[0], self.delimiter) if ahead else row
            if len(next_row) == self.width or not ahead[0].strip():
                return line, row, 0
        taken = next((i for i, text in enumerate(ahead, 1) if text.count('"') % 2), 0)
        whole = "\n".join([line, *ahead[:taken]])
        parsed = cells.strictly_split(whole, self.delimiter) if taken else None
        if parsed is None or len(parsed) != self.width:
            return line, row, 0
        return whole, [cell.strip(" \t") for cell in parsed], taken

    def fields(self, rows: Rows, word: int | None) -> list[Column]:
        fields = [column.map(cells.without_guard) for column in rows.columns(self.width)]
        for i, column in enumerate(fields if self.delimiter != "," else ()):
            if i != word and all(_NUMBER.fullmatch(v) or is_missing(v) for v in column.values):
                fields[i] = column.map(lambda value: value.replace(",", "."))
        return fields

    def answer(self, rows: Rows, labels: list[str], gold: int | None) -> str:
        if gold is not None and self.header is None and self.group is not None:
            gold += 1  # The sentence column is no field there.
        last = {label: cells.written([label], self.delimiter) for label in set(labels)}
        distinct = {*chain.from_iterable(row.fields for row in rows.tokens), *last}
        has_formulas = cells.note_formulas(self.source, list(distinct))

        def write(row: Row, label: str) -> str:
            text = row.text.rstrip(" ")
            own = row.fields
            if gold is not None and own[gold] in self.label_names:
                own = [*own[:gold], self.label_names[own[gold]], *own[gold + 1 :]]
                text = cells.written(own, self.delimiter)
            return (self._safe(text, own) if has_formulas else text) + self.delimiter + last[label]

        return rows.rewrite(labels, write)

    def _safe(self, line: str, row: list[str]) -> str:
        return cells.written(row, self.delimiter) if cells.note_formulas(self.source, row) else line


def _key(sentence: str) -> str:
    """One number may be spelled as 1, 1.0 or in full-width digits."""
    whole = sentence.removesuffix(".0")
    if whole.isdecimal() and len(whole) <= _LONGEST_NUMBER and not sentence.isascii():
        return str(int(whole))
    return whole


def recognises(source: Source, layout: Layout) -> bool:
    delimiter, header, names = cells.header(source.head)
    if cells.usual_names_in(names) > 1:
        return True
    below = source.head[source.head.index(header) + 1 :][:1]
    has_numbers = any(
        all(map(cells.is_number, cells.split(line, delimiter)[:-1])) for line in below
    )
    return has_numbers and len(names) > 1 and find_name(names, LABEL_NAMES) is not None


def _numbers_sentences(rows: list[list[str]]) -> bool:
    """Whether the first column has runs of one number, or of one name that ends in a number."""
    firsts = [row[0] for row in rows if row[0]]
    changes = sum(a != b for a, b in pairwise(firsts))
    is_numbered = all(re.fullmatch(r"\D*\d+", first) for first in firsts)
    sentences = len(set(firsts))
    never_returns = changes + 1 == sentences
    return is_numbered and never_returns and sentences <= _MOST_SENTENCES_PER_ROW * len(rows)


def read_headless(source: Source, layout: Layout, delimiter: str) -> Iterator[Excerpt]:
    width = len(cells.header(source.head)[2])
    rows = [cells.split(line, delimiter, width) for line in source.head]
    rows = [row for row in rows if len(row) == width and any(row)]
    has_words = not all(cells.is_number(row[1]) or is_missing(row[1]) for row in rows)
    needed = 2 if layout.is_labelled else 1  # the word and its label
    group = 0 if has_words and width > needed and _numbers_sentences(rows) else None
    first_field = 0 if group is None else 1
    table = _Table(source, delimiter, None, width, group, names_by_number(layout.label_names))
    filled = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=width)
    for block in in_blocks(source, table.rows()):
        fields = table.fields(block, None)[first_field:filled]
        yield Excerpt(fields, block.offsets, block.lines, partial(table.answer, block))


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    if not source.head:
        return
    delimiter, header, names = cells.header(source.head)
    below = source.head[source.head.index(header) + 1 :]
    if cells.is_data(names, [cells.split(line, delimiter) for line in below]):
        raise source.error(1, "the header is missing. Add one, or pass --input-format columns.")
    group = next((i for i, name in enumerate(names) if cells.SENTENCE.fullmatch(name)), None)
    if layout.sentence_column is not None:
        if layout.sentence_column not in names:
            missing = (
                f"no column {layout.sentence_column!r}. {suggest(layout.sentence_column, names)}"
            )
            raise source.error(1, missing)
        group = names.index(layout.sentence_column)
    usable = [i for i, name in enumerate(names) if name and i != group]
    word = find_name(names, WORD_NAMES)
    label = find_name(names, LABEL_NAMES)
    if label is None:
        label = next((i for i in reversed(usable) if names[i] != PREDICTED and i != word), None)
    inputs = sorted(usable, key=lambda i: i != word)
    by_number = names_by_number(layout.label_names)
    table = _Table(source, delimiter, header, len(names), group, by_number)
    for rows in in_blocks(source, table.rows()):
        fields = table.fields(rows, word)
        answer = partial(table.answer, rows)
        yield Excerpt(fields, rows.offsets, rows.lines, answer, names, inputs, label)
