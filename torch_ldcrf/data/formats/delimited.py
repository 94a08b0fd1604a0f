"""CSV and TSV with a header. Without a sentence column or blank lines, it is one sequence."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

from torch_ldcrf.data.formats.excerpt import (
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
)
from torch_ldcrf.data.text import Source, composed
from torch_ldcrf.errors import suggest

SUFFIXES = (".csv",)
_SENTENCE = re.compile(
    r"(sent(ence)?|seq(uence)?|utterance)[ _.-]?(#|id|idx|index|no|nr|num(ber)?)?", re.I
)
_CELL_LINES = 20
_QUOTED = re.compile(r'"((?:[^"]|"")+)"')
_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


def _split(line: str, delimiter: str, width: int | None = None) -> list[str]:
    cells = line.split(delimiter)
    if '"' in line and delimiter == "\t":
        cells = [c[1:-1].replace('""', '"') if _QUOTED.fullmatch(c) else c for c in cells]
    elif '"' in line:
        try:  # A quote that does not parse as quoting is a token.
            parsed = next(
                csv.reader(
                    [line.rstrip(" \t")], delimiter=delimiter, strict=True, skipinitialspace=True
                )
            )
            cells = parsed if width != len(cells) or width == len(parsed) else cells
        except csv.Error:
            pass
    return [cell.strip(" \t") for cell in cells]


def _header(head: list[str]) -> tuple[str, str, list[str]]:
    """The delimiter that most lines agree on, and the first full row: a title is not one."""
    best, found = 0, (",", head[0], _split(head[0], ","))
    for delimiter in "\t;,":
        rows = [_split(line, delimiter) for line in head[:50]]
        width, agreeing = Counter(map(len, reversed(rows))).most_common(1)[0]
        full = (i for i, row in enumerate(rows) if len(row) == width and sum(map(bool, row)) > 1)
        candidates = list(full)[:4]
        first = next(
            (i for i in candidates if _usual_names(rows[i]) > 1), min(candidates, default=None)
        )
        if first is not None and agreeing > best:
            best, found = agreeing, (delimiter, head[first], rows[first])
    return found[0], found[1], [composed(name) for name in found[2]]


def _usual_names(names: list[str]) -> int:
    kinds = [find_name(names, WORD_NAMES), find_name(names, LABEL_NAMES)]
    return sum(kind is not None for kind in kinds) + any(map(_SENTENCE.fullmatch, names))


def recognises(head: list[str]) -> bool:
    return _usual_names(_header(head)[2]) > 1


def _rows(
    source: Source, delimiter: str, header: str, width: int, group: int | None
) -> Iterator[Row]:
    lines, current = source.lines(), ""
    for number, line in lines:
        if line == header:
            yield Row(number, line.rstrip(" \t") + delimiter + PREDICTED)
            break
        yield Row(number, line)
    for number, line in lines:
        if is_blank(line.replace(delimiter, "")) or line.lstrip("\ufeff") == header:
            yield Row(
                number, line, opens=group is None or not is_blank(line.replace(delimiter, ""))
            )
            continue
        cells = _split(line, delimiter, width)
        while len(cells) != width and line.count('"') % 2 and line.count("\n") < _CELL_LINES:
            line += "\n" + next(lines, (0, ""))[1]  # A quoted cell goes on.
            cells = _split(line, delimiter, width)
        if len(cells) < width or any(cells[width:]):
            raise source.error(
                number,
                f"expected {width} cells as in the header, found {len(cells)}. "
                f"Put a cell that contains {delimiter!r} in double quotes.",
            )
        opens = group is not None and cells[group] not in ("", current)
        current = cells[group] if opens and group is not None else current
        yield Row(number, line, cells, opens)


def _answer(rows: Rows, delimiter: str, labels: list[str], _: int | None) -> str:
    cells = {}
    for label in set(labels):
        csv.writer(cell := io.StringIO(), delimiter=delimiter).writerow([label])
        cells[label] = cell.getvalue().rstrip("\r\n")
    return rows.rewrite(labels, lambda row, label: row.text.rstrip(" ") + delimiter + cells[label])


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    if not source.head:
        return
    delimiter, header, names = _header(source.head)
    group = next((i for i, name in enumerate(names) if _SENTENCE.fullmatch(name)), None)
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
    for rows in in_blocks(source, _rows(source, delimiter, header, len(names), group)):
        fields = rows.columns(len(names))
        for i, column in enumerate(fields if delimiter != "," else ()):
            if i != word and all(map(_NUMBER.fullmatch, column.values)):
                fields[i] = column.map(lambda value: value.replace(",", "."))
        answer = partial(_answer, rows, delimiter)
        yield Excerpt(fields, rows.offsets, rows.lines, answer, names, inputs, label)
