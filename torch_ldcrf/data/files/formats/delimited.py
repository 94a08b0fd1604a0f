"""CSV and TSV, a token to a row. Without blank lines or a dividing column, it is one sequence."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
    is_blank,
    names_by_number,
)
from torch_ldcrf.data.files.formats.long_sequences import PackedRows, packed_blocks
from torch_ldcrf.data.files.formats.number_tables import number_table, with_plain_minus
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
    dividers: list[int]  # the columns that say which sentence or recording a row belongs to
    label_names: dict[str, str]
    numeric: Sequence[int] = ()  # In a table of recordings, the columns of numbers.
    has_units: bool = False  # in the row below the header

    def rows(self) -> Iterator[Row]:
        delimiter = self.delimiter
        dividers = self.dividers
        lines = self.source.lines()
        yield from self._heading(lines)
        current = [""] * len(dividers)
        first_empty = 0
        ahead: list[tuple[int, str]] = []
        while (item := ahead.pop(0) if ahead else next(lines, None)) is not None:
            number, line = item
            is_empty = is_blank(line.replace(delimiter, "").replace('""', "")) and '"""' not in line
            if is_empty or line.lstrip("\ufeff") == self.header:
                first_empty = first_empty or (number if is_empty else 0)
                yield Row(number, line, opens=not (dividers and is_empty))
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
            if self.numeric and "" in row and self._names_only_its_recording(row):
                first_empty = first_empty or number
                yield Row(number, line)
                continue
            opens = False
            for slot, index in enumerate(dividers):
                if row[index] != current[slot] and _key(row[index]) not in ("", current[slot]):
                    opens = True
                    current[slot] = _key(row[index])
            if first_empty > 0 and self.numeric:
                first_empty = 0 if opens else self._say_empty_row(first_empty)
            yield Row(number, line, row, opens)

    def _heading(self, lines: Iterator[tuple[int, str]]) -> Iterator[Row]:
        """The lines down to the header, and any row of units."""
        for number, line in lines if self.header is not None else ():
            if line == self.header:
                names = cells.split(line, self.delimiter)
                yield Row(
                    number, self._safe(line.rstrip(" \t"), names) + self.delimiter + PREDICTED
                )
                break
            yield Row(number, line)
        for number, line in lines if self.has_units else ():
            if any(units := cells.split(line, self.delimiter)):
                self.source.say("read as a row of units, and left out", logging.INFO, number)
                yield Row(number, self._safe(line, units) + self.delimiter)
                break
            yield Row(number, line)

    def _names_only_its_recording(self, row: list[str]) -> bool:
        return not any(cell for index, cell in enumerate(row) if index not in self.dividers)

    def _say_empty_row(self, line: int) -> int:
        """Returns -1, so that only the first is named."""
        meaning = (
            "is left out, and the recording goes on after it"
            if self.dividers
            else "ends a recording. If it should not, delete it or add a column 'recording'"
        )
        self.source.say(f"an empty row, like this one, {meaning}.", line=line)
        return -1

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

    def fields(self, rows: PackedRows, word: int | None) -> list[Column]:
        fields = [column.map(cells.without_guard) for column in rows.columns()]
        for i in self.numeric:
            fields[i] = fields[i].map(with_plain_minus)
        for i, column in enumerate(fields if self.delimiter != "," else ()):
            if i != word and all(_NUMBER.fullmatch(v) or is_missing(v) for v in column.values):
                fields[i] = column.map(lambda value: value.replace(",", "."))
        return fields

    def answer(self, rows: PackedRows, labels: list[str], gold: int | None) -> str:
        if gold is not None and self.header is None:
            gold += len(self.dividers)  # The sentence column is no field there.
        return rows.rewrite(labels, partial(self._answered, gold=gold))

    def _answered(self, rows: Rows, labels: list[str], gold: int | None) -> str:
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
    if len(names) < 2 or find_name(names, LABEL_NAMES) is None:
        return False
    below = _rows_below(source, header, delimiter)[:2]  # The first may hold units.
    inputs = [i for i, name in enumerate(names[:-1]) if not cells.RECORDING.fullmatch(name)]
    return any(all(cells.is_number(row[i]) for i in inputs if i < len(row)) for row in below)


def _rows_below(source: Source, header: str, delimiter: str) -> list[list[str]]:
    return [cells.split(line, delimiter) for line in source.head[source.head.index(header) + 1 :]]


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
    dividers = [0] if has_words and width > needed and _numbers_sentences(rows) else []
    table = _Table(source, delimiter, None, width, dividers, names_by_number(layout.label_names))
    filled = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=width)
    for block in packed_blocks(source, table.rows(), width):
        fields = table.fields(block, None)[len(dividers) : filled]
        yield Excerpt(fields, block.offsets, block.lines, partial(table.answer, block))


def _sentence_column(source: Source, layout: Layout, names: list[str]) -> list[int]:
    """The one that the user names, or else the first with a usual name; or none."""
    wanted = layout.sentence_column
    if wanted is None:
        return [i for i, name in enumerate(names) if cells.SENTENCE.fullmatch(name)][:1]
    if wanted not in names:
        raise source.error(1, f"no column {wanted!r}. {suggest(wanted, names)}")
    return [names.index(wanted)]


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    if not source.head:
        return
    delimiter, header, names = cells.header(source.head)
    below = _rows_below(source, header, delimiter)
    if cells.is_data(names, below):
        raise source.error(1, "the header is missing. Add one, or pass --input-format columns.")
    dividers = _sentence_column(source, layout, names)
    numbers = number_table(source, layout, names, below)
    if numbers is not None and numbers.dividers:
        dividers += numbers.dividers
        listed = " and ".join(repr(names[index]) for index in dividers)
        source.say(f"a new recording begins where {listed} changes", logging.INFO)
    usable = [i for i, name in enumerate(names) if name and i not in dividers]
    word = find_name(names, WORD_NAMES)
    label = find_name(names, LABEL_NAMES)
    if label is None:
        label = next((i for i in reversed(usable) if names[i] != PREDICTED and i != word), None)
    inputs = sorted(usable, key=lambda i: i != word)
    by_number = names_by_number(layout.label_names)
    table = _Table(source, delimiter, header, len(names), dividers, by_number)
    if numbers is not None:
        table = replace(table, numeric=numbers.numeric, has_units=numbers.has_units)
    for rows in packed_blocks(source, table.rows(), len(names)):
        fields = table.fields(rows, word)
        answer = partial(table.answer, rows)
        yield Excerpt(fields, rows.offsets, rows.lines, answer, names, inputs, label)
