"""CSV with a sentence to a row: its cells hold lists, spans, words and labels between spaces,
or a text to tag.
"""

import ast
import csv
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from torch_ldcrf.data.files.formats import cells, label_studio
from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    Record,
    find_name,
)
from torch_ldcrf.data.files.formats.records import read_records
from torch_ldcrf.data.files.nesting import TOO_DEEP
from torch_ldcrf.data.files.text import MAX_LINE_LENGTH, Source
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.majority import most, share_true
from torch_ldcrf.data.tables.table import distinct_names
from torch_ldcrf.data.tables.texts import holds_texts, named_text, text_column

SUFFIXES = (".csv",)
_STRING = r"""(?<!\\)(?:'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+")"""
_ITEM = re.compile(rf"{_STRING}|-?\d+\.?\d*")
_SPANS = re.compile(r"""\[(\{["']+start|[\[(]\d+, ?\d+, ?["'])""")
_BATCH_ROWS = 2000  # sentences; about one block of tokens
_SAMPLE_ROWS = 20
_TOKEN_NAMES = ("word", "token", "form")  # Such a cell is one token, also with spaces in it.
_MOST_WORDS_IN_A_NAME = 3
_SOME_ROWS = 0.25  # Rows with empty lists do not show that they hold lists.


def _dialect(source: Source) -> tuple[str, str]:
    """The delimiter and the header: commas in the lists would outvote the true one."""
    splits = ((d, line) for line in source.head[:5] for d in "\t;," if d in line)
    named = (pair for pair in splits if _is_header(cells.split(*pair[::-1])))
    return next(named, (",", source.head[0]))


def _word(names: list[str]) -> int | None:
    return find_name(names, (*WORD_NAMES, "sentence"))


def _is_header(names: list[str]) -> bool:
    return _word(names) is not None or label_studio.is_flat_export(names)


def _parsed(cell: str) -> Any:
    """A list as JSON, Python or NumPy writes it, or else the cell itself."""
    text = cell.strip()
    if not (text.startswith("[") and text.endswith("]")):
        return cell
    with suppress(ValueError):
        return json.loads(text)
    if not _ITEM.sub("", text[1:-1]).strip():  # NumPy has no commas, and Python would join strings.
        text = f"[{','.join(_ITEM.findall(text))}]"
    with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        with warnings.catch_warnings(action="ignore"):
            items = ast.literal_eval(text)
        if isinstance(items, list):
            return [list(item) if isinstance(item, tuple) else item for item in items]
    return cell


def _are_spaced(row: list[str], names: list[str]) -> bool:
    word = _word(names)
    label = find_name(names, LABEL_NAMES)
    if word is None or label is None or len(row) != len(names):
        return False
    return len(row[word].split()) == len(row[label].split()) > 2


def _form(source: Source) -> str | None:
    delimiter, header = _dialect(source)
    names = cells.split(header, delimiter)
    below = source.head[source.head.index(header) + 1 :][:_SAMPLE_ROWS]
    if label_studio.is_flat_export(names):
        return "lists"
    if _word(names) is None:
        return None
    opens_list = rf"""(^|{delimiter})"?\[\s*(['"][^\t]|[\[({{])"""
    has_spans = any(_SPANS.search(line) for line in source.head)  # Most texts may have none.
    if has_spans or share_true(re.search(opens_list, line) for line in below) > _SOME_ROWS:
        return "lists"
    is_spaced = most(_are_spaced(cells.split(line, delimiter), names) for line in below)
    return "spaced" if is_spaced else None


def _first_rows(source: Source) -> tuple[str, str, list[list[str]]]:
    """The delimiter, the header and some rows, whatever the columns are called."""
    delimiter, header = _dialect(source)
    if _word(cells.split(header, delimiter)) is None:
        delimiter = max("\t;,", key=header.count) if re.search("[\t;,]", header) else ","
    lines = (line + "\n" for line in source.head[source.head.index(header) :])
    with suppress(csv.Error):
        return (
            delimiter,
            header,
            list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True)),
        )
    return delimiter, header, [[]]


def _text_key(source: Source, layout: Layout) -> str | None:
    """The name of the column of whole texts, if the table has one and no sentences of tokens."""
    if layout.splitter is not None and layout.splitter.tokens_have_spaces:
        return None
    _, _, (names, *rows) = _first_rows(source)
    is_a_table = source.suffix in (".csv", ".tsv")
    if not (is_a_table or (len(names) > 1 and named_text(names, layout.text_key))):
        return None
    rows = [row for row in rows if len(row) == len(names)]
    columns = {name: [row[i] for row in rows] for i, name in enumerate(names) if name}
    if not rows or any(
        cells.SENTENCE.fullmatch(n) and not holds_texts(columns[n]) for n in columns
    ):
        return None
    if layout.splitter is None:
        key = named_text(names, None)
    else:
        key = text_column(columns, layout.text_key, source)
    return key if key and key.lower() not in _TOKEN_NAMES and holds_texts(columns[key]) else None


def recognises(source: Source, layout: Layout) -> bool:
    return _form(source) is not None or _text_key(source, layout) is not None


def _checked_text_key(source: Source, layout: Layout) -> str | None:
    key = None if _form(source) else _text_key(source, layout)
    if key is not None and layout.is_labelled and not layout.is_output:
        raise source.error(
            1,
            f"each row has a whole text under {key!r}, but no spans or list of labels beside it. "
            "If each of those is one token of a sequence, pass --input-format csv.",
        )
    if key is not None and len(key.split()) > _MOST_WORDS_IN_A_NAME:
        raise source.error(1, "the header is missing. Add one, and name the texts' column 'text'.")
    return key


def _records(
    source: Source, delimiter: str, header: str, parse: Callable[[str, str], Any]
) -> Iterator[Record]:
    """``parse`` takes a column's name and a cell."""
    given = cells.split(header, delimiter)
    names = [own or name for own, name in zip(distinct_names(given), given, strict=True)]
    lines = source.lines()
    skipped = next(number for number, line in lines if line == header)
    reader = csv.reader(
        (line + "\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True
    )
    number = skipped + 1
    try:
        for row in reader:
            if any(map(str.strip, row)) and row != given:
                if len(row) < len(names) or any(row[len(names) :]):
                    cause = f"expected {len(names)} cells as in the header, found {len(row)}"
                    raise source.error(number, cause)
                pairs = zip(names, map(cells.without_guard, row), strict=False)
                yield Record(number, {name: parse(name, cell) for name, cell in pairs})
            number = skipped + reader.line_num + 1
    except RecursionError:
        raise source.error(number, TOO_DEEP) from None
    except csv.Error as error:
        raise source.error(number, f"not CSV: {error}") from None


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    if not source.head:
        return iter(())
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    delimiter, header = _dialect(source)
    is_spaced = _form(source) == "spaced"
    if text_key := _checked_text_key(source, layout):
        delimiter, header, _ = _first_rows(source)
        layout = replace(layout, text_key=text_key)
    names = cells.split(header, delimiter)
    places = _word(names), find_name(names, LABEL_NAMES), find_name(names, [PREDICTED])
    spaced = {names[index] for index in places if index is not None and is_spaced}
    is_from_studio = label_studio.is_flat_export(names)
    has_header = False

    def parse(name: str, cell: str) -> Any:
        if text_key:  # The user's other cells go back as they came.
            return cell
        if is_from_studio and name != PREDICTED and not cell.startswith("[{"):  # as a text may be
            return cell
        return cell.split() if name in spaced else _parsed(cell)

    def cell_of(value: Any) -> str:
        if isinstance(value, str):
            return value
        is_flat = is_spaced and isinstance(value, list)
        return (
            " ".join(map(str, value))
            if is_flat
            else json.dumps(value, ensure_ascii=False, default=str)
        )

    def write(rows: list[dict[str, Any]]) -> str:
        nonlocal has_header
        table = [list(map(cell_of, row.values())) for row in rows]
        table = table if has_header or not rows else [list(rows[0]), *table]
        has_header = True
        cells.note_formulas(source, [cell for row in table for cell in row])
        return "".join(cells.written(row, delimiter) + "\n" for row in table)

    records = _records(source, delimiter, header, parse)
    return read_records(source, iter(lambda: list(islice(records, _BATCH_ROWS)), []), layout, write)
