"""The role of each input, decided once on the training data, and the form that it then takes."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torch_ldcrf.data.layout import Layout, Role
from torch_ldcrf.data.readings import plain_number
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.tables.behaviour import distinct_numbers, is_measurement, run_starts
from torch_ldcrf.data.tables.frame_labels import mark_of_unlabelled, with_unlabelled
from torch_ldcrf.ragged import Array

_MOST_IDS = 50  # Strings that change often and have more distinct values are words.
_FEWEST_PER_ID = 5  # frames on average. In a short text, few words are distinct too.
_FEW_SYMBOLS = 10  # More strings that change on most rows are words, however small their number.
_SMOOTH = 0.5  # of a column's spread. Neighbouring codes differ by about all of it.
_NO_READING = (-999, -999.25, -999.9, -999.99, -9999, -99999, 9999, 99999)  # as loggers write it
_SMALLEST_CODE = min(map(abs, _NO_READING))  # Most columns never reach it, and need no search.
_NAMES_SHOWN = 8  # for each role
log = logging.getLogger(__name__)


def are_words(column: Column) -> bool:
    """Whether strings are words, which come and go, and not ids, which are few or stay long."""
    rows, distinct, runs = len(column.ids), len(column.values), len(run_starts(column))
    if rows >= _FEWEST_PER_ID * max(runs, 1) and distinct > 1:
        return False
    is_busy = distinct > _FEW_SYMBOLS and 2 * runs > rows
    return is_busy or distinct > min(_MOST_IDS, rows / _FEWEST_PER_ID)


def _is_smooth(column: Column) -> bool:
    """Whether whole numbers change as a signal does, and not as the ids of words do."""
    numbers = column.parsed()[column.ids]
    numbers = numbers[np.isfinite(numbers)]
    return len(numbers) > 1 and np.abs(np.diff(numbers)).mean() < _SMOOTH * numbers.std()


def _are_recordings(columns: Sequence[Column], numbers: Sequence[Array | None]) -> bool:
    """Half of the columns are numbers, and none words."""
    others = [column for column, own in zip(columns, numbers, strict=True) if own is None]
    channels = [
        (column, own)
        for column, own in zip(columns, numbers, strict=True)
        if own is not None and len(own)
    ]
    if len(channels) < max(len(others), 1) or any(map(are_words, others)):
        return False
    (only, values), *more = channels
    return bool(more) or is_measurement(values) or _is_smooth(only)


def _input_roles(block: Sentences, is_text: bool) -> list[Role]:
    numbers = list(map(distinct_numbers, block.columns))
    measures = [own is not None and is_measurement(own) for own in numbers]
    if is_text or block.passages is not None or not _are_recordings(block.columns, numbers):
        strings = [index for index, own in enumerate(numbers) if own is None]
        word = next(iter(strings or [i for i, own in enumerate(measures) if not own]), None)
        tags = (Role.WORD if index == word else Role.TAG for index in range(len(measures)))
        return [Role.CHANNEL if own else tag for own, tag in zip(measures, tags, strict=True)]

    def role_of(own: Array | None, is_measured: bool) -> Role:
        if own is None:
            return Role.ID
        if not len(own):  # An array's column cannot be left out.
            return Role.EMPTY
        return Role.LEVEL if 2 < len(own) <= _MOST_IDS and not is_measured else Role.CHANNEL

    return list(map(role_of, numbers, measures))


def with_roles(
    layout: Layout, block: Sentences, others: Mapping[str, Role], has_word_column: bool = False
) -> Layout:
    """Decide the roles of the inputs on the first block of training data.

    Args:
        others: The roles of the columns that are no inputs, by name.
        has_word_column: A header names the first input as the word.
    """
    if layout.keeps_spelling:
        roles = [Role.WORD, *[Role.TAG] * len(block.columns)]
    else:
        is_text = has_word_column and distinct_numbers(block.columns[0]) is None
        roles = _input_roles(block, is_text)
    layout = replace(
        layout, roles={**others, **dict(zip(layout.columns or (), roles, strict=False))}
    )
    if layout.is_of_recordings and block.labels is not None:
        return replace(layout, unknown_label=mark_of_unlabelled(block, layout.unknown_label))
    return layout


def describe_roles(layout: Layout) -> str:
    """One line, such as ``channel: x, y; divider: recording``."""
    parts = []
    for role in Role:
        names = [name for name, own in (layout.roles or {}).items() if own == role]
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        parts += [f"{role}: {', '.join(names[:_NAMES_SHOWN])}{more}"] if names else []
    return "; ".join(parts)


def _as_channel(column: Column) -> Column:
    """A column with a slip stays as it is. Whatever reads its numbers then names the line."""
    if column.numbers is not None:
        is_float = column.numbers.dtype.kind == "f"
        return column if is_float else Column.of_numbers(column.numbers.astype(float))
    numbers = column.parsed()
    if (np.isnan(numbers) & ~column.are_missing()).any():
        return column
    return Column.of_numbers(numbers[column.ids])


def _as_codes(column: Column) -> Column:
    """The same code is the same string, whether it came as 3, as 3.0 or as a number."""
    column = column.spelled(plain_number)
    numbers = column.parsed()
    if (np.isnan(numbers) & ~column.are_missing()).any():
        return column
    return Column(list(map(plain_number, numbers)), column.ids).map(str)


def _in_form(column: Column, role: Role | None, are_frames: bool) -> Column:
    if role == Role.CHANNEL and (are_frames or column.numbers is not None):
        return _as_channel(column)
    if role == Role.LEVEL:
        return _as_codes(column)
    return column.spelled(str if role is None else plain_number)


def in_roles(block: Sentences, layout: Layout) -> Sentences:
    """Every door ends here: channels become numbers without gaps, and the rest strings."""
    are_frames = layout.is_of_recordings
    if not are_frames and all(column.numbers is None for column in block.columns):
        return block
    pairs = zip(block.columns, layout.input_roles, strict=False)
    block = replace(block, columns=[_in_form(*pair, are_frames) for pair in pairs])
    if not are_frames:
        return block
    if block.labels is not None:
        block = replace(block, labels=with_unlabelled(block.labels, layout.unknown_label))
    return _without_gaps(block, layout)


def _without_codes(column: Column, firsts: Array) -> Column:
    """A usual code for "no reading" is a gap, if no other reading of its recording is near it."""
    numbers = column.numbers
    if numbers is None or not len(numbers) or not (np.abs(numbers) >= _SMALLEST_CODE).any():
        return column
    numbers = numbers[column.ids]
    lengths = np.diff(firsts, append=len(numbers))
    for code in _NO_READING:
        if (is_code := numbers == code).any():
            is_near = ~is_code & (np.abs(numbers - code) < abs(code) / 2)
            is_meant = np.repeat(np.logical_or.reduceat(is_near, firsts), lengths)
            numbers = np.where(is_code & ~is_meant, np.nan, numbers)
    return Column.of_numbers(numbers)


def _without_gaps(block: Sentences, layout: Layout) -> Sentences:
    """Missing readings are filled in. A recording with none of a channel is refused."""
    columns = list(block.columns)
    firsts = block.offsets[:-1][np.diff(block.offsets) > 0]
    count = 0
    first = ""
    for index in layout.channels:
        columns[index] = _without_codes(columns[index], firsts)
        if not (gaps := columns[index].gaps()).any():
            continue
        name = repr(layout.channel_names[index])
        is_lacking = np.logical_and.reduceat(gaps, firsts)
        if is_lacking.any():
            raise block.error(
                int(firsts[is_lacking.argmax()]),
                f"this recording has no reading at all of the channel {name}. Leave the recording "
                "out, or train without that channel by naming the others in data.columns.",
            )
        first = first or str(block.error(int(gaps.argmax()), f"column {name} has no reading here"))
        count += int(gaps.sum())
        fill = block.without_gaps if columns[index].numbers is None else block.interpolated
        columns[index] = fill(columns[index])
    if count:
        log.warning(
            f"{first}. In all, {count:,} are missing, and are filled in from their neighbours."
        )
    return replace(block, columns=columns)
