"""What a CSV file of recordings has that one of text lacks: a row of units, and their names."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from torch_ldcrf.data.files.formats import cells
from torch_ldcrf.data.files.formats.excerpt import LABEL_NAMES, WORD_NAMES, Layout, find_name
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.recordings import DECIMAL
from torch_ldcrf.data.sentences import is_missing
from torch_ldcrf.majority import most, share_true

_NEARLY_ALL = 0.9  # of a column's cells are numbers. The rest are units and slips.
# As typesetters, accountants and some loggers write them: −1.5, (1.5) and 1.5-.
_NEGATIVE = re.compile(r"\u2212([\d.,eE+-]+)|\(([\d.,]+)\)|([\d.,]+)-")


class NumberTable(NamedTuple):
    dividers: list[int]  # the columns that say which recording a row belongs to
    numeric: list[int]  # the columns of numbers
    has_units: bool  # in the row below the header


def with_plain_minus(cell: str) -> str:
    found = _NEGATIVE.fullmatch(cell)
    return cell if found is None else "-" + "".join(found.groups(""))


def _is_number(cell: str) -> bool:
    return DECIMAL.fullmatch(with_plain_minus(cell).replace(",", ".")) is not None


def _holds_numbers(column: Sequence[str]) -> bool:
    return share_true(_is_number(cell) for cell in column if not is_missing(cell)) > _NEARLY_ALL


def number_table(
    source: Source, layout: Layout, names: list[str], rows: list[list[str]]
) -> NumberTable | None:
    """None unless at least half of the inputs are numbers. ``rows`` are the first of the file."""
    rows = [row for row in rows if len(row) == len(names) and any(row)]
    if len(rows) < 2 or find_name(names, WORD_NAMES) is not None:
        return None
    named = [i for i, name in enumerate(names) if cells.RECORDING.fullmatch(name)]
    if find_name(names, LABEL_NAMES) is None and layout.is_labelled and layout.label_column is None:
        named = [i for i in named if i != len(names) - 1]  # That one holds the labels.
    numbering = [i for i, name in enumerate(names) if cells.SENTENCE.fullmatch(name)]
    others = [i for i, name in enumerate(names) if name and i not in named + numbering]
    numeric = [i for i in others if _holds_numbers([row[i] for row in rows[1:]])]
    words = len(others) - len(numeric) - (2 if layout.is_output else 1)  # less the labels
    if len(numeric) < max(words, 1):
        return None
    given = [rows[0][i] for i in numeric if not is_missing(rows[0][i])]
    has_units = 2 * len(given) >= len(numeric) and not any(map(_is_number, given))
    unnamed = [i for i in range(1, len(names)) if not names[i]]  # The first may be an index.
    if has_units and any(rows[0][i] for i in unnamed):
        raise source.error(1, "the header has two rows. Keep the one that names every column.")

    dividers = []
    for index in named:
        name = names[index]
        is_needed = layout.pinned is None or name in {*layout.pinned, *(layout.columns or ())}
        if is_needed or name == layout.label_column or layout.sentence_column is not None:
            continue
        if most(a[index] != b[index] for a, b in pairwise(rows[1:])):
            source.say(
                f"the column {name!r} changes on most rows, so it does not divide the file. "
                "If it names recordings, sort the rows by it."
            )
        else:
            dividers.append(index)
    return NumberTable(dividers, numeric, has_units)
