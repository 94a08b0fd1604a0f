"""Tells recordings from text, and which of their columns are channels and which are ids."""

import logging
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.sentences import Column, Sentences, is_missing
from torch_ldcrf.majority import most

DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SAMPLE_VALUES = 2000  # distinct ones; enough to show what a column holds
_NUMERIC_SHARE = 0.9  # of a column's values. The rest are slips, which are then named.
_MOST_WHOLE_CODES = 200  # With more distinct whole numbers, a column is a reading, not a code.
_MOST_IDS = 50  # A column with more distinct strings holds words.
_FEWEST_PER_ID = 5  # frames on average. In a short text, few words are distinct too.
_SMOOTH = 0.5  # of a column's spread. Neighbouring codes differ by about all of it.
log = logging.getLogger(__name__)


class ColumnRoles(NamedTuple):
    """Indices of columns. One of a few whole numbers is in both lists, as it may be either."""

    channels: list[int]
    ids: list[int]

    def completed(self, block: Sentences) -> "ColumnRoles":
        """With the columns that were empty so far, and have values in this block."""
        others = set(range(len(block.columns))) - {*self.channels, *self.ids}
        filled = [index for index in others if _known_values(block.columns[index])]
        channels = [index for index in filled if _is_numeric(block.columns[index])]
        ids = [index for index in filled if index not in channels]
        return ColumnRoles(sorted(self.channels + channels), sorted(self.ids + ids))


def _known_values(column: Column) -> list[str]:
    return [value for value in column.values[:_SAMPLE_VALUES] if not is_missing(value)]


def is_measurement(column: Column) -> bool:
    """A few other values do not make it text: reading them as numbers then names their line."""
    values = _known_values(column)
    numbers = list(filter(DECIMAL.fullmatch, values))
    if most("." in number for number in numbers):
        return len(numbers) > _NUMERIC_SHARE * len(values)
    return len(numbers) == len(values) > _MOST_WHOLE_CODES


def _is_numeric(column: Column) -> bool:
    if column.given_numbers is not None:
        return True
    values = _known_values(column)
    return sum(DECIMAL.fullmatch(v) is not None for v in values) > _NUMERIC_SHARE * len(values)


def _is_smooth(block: Sentences, column: Column) -> bool:
    """Whether whole numbers change as a signal does, and not as the ids of words do."""
    if column.given_numbers is None and not all(map(DECIMAL.fullmatch, _known_values(column))):
        return True  # Reading it will name the slip.
    numbers = block.readings(column)
    numbers = numbers[~np.isnan(numbers)]
    return len(numbers) > 1 and np.abs(np.diff(numbers)).mean() < _SMOOTH * numbers.std()


def column_roles(block: Sentences) -> ColumnRoles | None:
    """None unless the block is of recordings: half of its columns are numbers, and none words."""
    if block.passages is not None or not block.tokens:
        return None
    channels = []
    ids = []
    for index, column in enumerate(block.columns):
        count = len(column.values)
        if _is_numeric(column):
            channels.append(index)
            if 2 < count <= _MOST_IDS and not is_measurement(column):
                ids.append(index)
        elif count > min(_MOST_IDS, block.tokens / _FEWEST_PER_ID):
            return None
        elif _known_values(column):
            ids.append(index)
    if not channels or len(channels) < len({*ids} - {*channels}):
        return None
    only = block.columns[channels[0]]
    if len(channels) == 1 and not (is_measurement(only) or _is_smooth(block, only)):
        return None
    return ColumnRoles(channels, ids)


def warn_of_gaps(
    blocks: Iterable[Sentences], channels: Sequence[int], names: Sequence[str] | None = None
) -> None:
    """Count the missing readings, and name the first."""
    count = 0
    first = ""
    for block in blocks:
        for index in channels:
            column = block.columns[index]
            gaps = column.are_missing()[column.ids]
            count += int(gaps.sum())
            if not first and gaps.any():
                name = repr(names[index]) if names else index
                first = str(block.error(int(gaps.argmax()), f"column {name} has no reading here"))
    if count:
        log.warning(f"{first}. In all, {count:,} are missing, and each repeats the one before it.")
