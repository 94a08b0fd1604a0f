"""Label files that are tables: of intervals, with or without a header, or with a row per frame."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.files.formats import cells
from torch_ldcrf.data.files.formats.excerpt import LABEL_NAMES, find_name, is_blank
from torch_ldcrf.data.files.text import Source, composed
from torch_ldcrf.data.label_files.tracks import Interval, Track, Unit
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.tables import clocks
from torch_ldcrf.data.tables.frame_labels import plain_label
from torch_ldcrf.data.tables.idle_columns import CLOCK_NAME, ID_NAME

SEGMENT_COLUMNS = ["recording", "start", "end", "label", "confidence"]  # as ``decode`` writes them
SECONDS_COLUMNS = ["start_seconds", "end_seconds"]

OBSERVATION = "observation id"  # BORIS's second name for a recording

_STARTS = {"start", "begin", "onset", "from", "tmin", "xmin"}
_ENDS = {"end", "stop", "offset", "to", "finish", "tmax", "xmax"}
_LABELS = (
    *LABEL_NAMES,
    *("behavior", "behaviour", "annotation", "activity", "class", "trial_type", "stage", "state"),
    *("species", "event", "description", "type", "name", "text", "value"),
)
# BORIS has the first two, and Raven the next two.
_FILES = (
    "media file name",
    "media file",
    "begin file",
    "begin path",
    "file path",
)
_RAVENS_OFFSET = "file offset (s)"  # Its other times go on from one file to the next.
_PATH_NAME = re.compile(r"file|path", re.I)
_HOURS_OR_MINUTES = re.compile(r"\d\d?:\d\d")
_HEADER_LINES = 40  # BORIS describes an observation above its table.


class Row(NamedTuple):
    line: int
    cells: list[str]


class _Columns(NamedTuple):
    start: int
    end: int
    label: int
    unit: float | None = 1.0  # in seconds. None counts frames.
    end_unit: float | None = 1.0
    has_durations: bool = False
    naming: Mapping[str, int] = {}
    file_offset: int | None = None


def _has_cells(line: str) -> bool:
    return re.search(r"[\t;,]", line) is not None


def _delimiter(lines: list[str]) -> str:
    """A comma may be a decimal one, so it comes last."""
    for delimiter in "\t;":
        if 2 * sum(delimiter in line for line in lines) > sum(map(_has_cells, lines)):
            return delimiter
    starts_with_times = all(re.match(r"\s*[\d.:]+ +[\d.:]+( |$)", line) for line in lines)
    return " " if starts_with_times else ","


def rows_of(source: Source) -> list[Row]:
    delimiter = _delimiter(source.head)
    lines = (line for _, line in source.lines())
    if delimiter == " ":  # A label may have spaces of its own.
        return [Row(n, composed(line).split(None, 2)) for n, line in enumerate(lines, 1)]
    if delimiter == "\t":
        rows = [(n, cells.split(line, "\t")) for n, line in enumerate(lines, 1)]
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise source.error(reader.line_num, f"this is no table ({error})") from None
    return [Row(n, [composed(cells.without_guard(c.strip())) for c in row]) for n, row in rows]


def _timed(names: list[str], words: set[str]) -> list[int]:
    """The columns that are named by one of the words and at most a unit, seconds first."""
    found = [
        index
        for index, name in enumerate(names)
        if len(rest := {*clocks.words_in(name)} - clocks.TIME_WORDS) == 1 and rest <= words
    ]
    return sorted(found, key=lambda index: clocks.unit_of(names[index]) is None)


def _is_time(cell: str) -> bool:
    return math.isfinite(clocks.parse_time(cell))


def _label_column(
    source: Source, header: Row, rows: list[Row], taken: list[int], layout: Layout
) -> int:
    names = header.cells
    if isinstance(wanted := layout.label_column, int) and -len(names) <= wanted < len(names):
        return wanted % len(names)
    if (named := find_name(names, [str(wanted).lower(), *_LABELS])) is not None:
        return named
    free = [i for i, name in enumerate(names) if name and i not in taken]
    free = [i for i in free if not _PATH_NAME.search(names[i])]
    free = [i for i in free if not _timed([names[i]], {*_STARTS, *_ENDS, "duration"})]
    spelled = [i for i in free if any(c and not _is_time(c) for r in rows for c in r.cells[i:][:1])]
    if len(free := spelled or free) != 1:
        raise source.error(header.line, "found no column of labels. Name it with --label-column.")
    return free[0]


def _unit(name: str, usual: float | None) -> float | None:
    return None if clocks.counts_frames(name) else clocks.unit_of(name) or usual


def _named_columns(source: Source, header: Row, rows: list[Row], layout: Layout) -> _Columns:
    names = header.cells
    for line, row in (row for row in rows if any(row.cells[len(names) :])):
        raise source.error(line, f"expected {len(names)} cells as in the header, found {len(row)}")
    if names[: len(SEGMENT_COLUMNS)] == SEGMENT_COLUMNS:
        return _Columns(1, 2, 3, None, None, naming={names[0]: 0})
    start = _timed(names, _STARTS)[0]
    ends = _timed(names, _ENDS)
    alike = [i for i in ends if clocks.unit_of(names[i]) == clocks.unit_of(names[start])]
    end = (alike or ends or _timed(names, {"duration"}))[0]
    lowered = [name.lower() for name in names]
    naming = [lowered.index(name) for name in _FILES if name in lowered][:1]
    naming += [i for i, name in enumerate(lowered) if name == OBSERVATION]
    naming = naming or [i for i, name in enumerate(names) if cells.RECORDING.fullmatch(name)]
    label = _label_column(source, header, rows, naming, layout)
    unit = _unit(names[start], 1.0)
    if ((end_unit := _unit(names[end], unit)) is None) != (unit is None):
        cause = f"one of {names[start]!r} and {names[end]!r} counts frames, and the other time"
        raise source.error(header.line, cause)
    by_name = {names[index]: index for index in naming}
    offset = find_name(names, [_RAVENS_OFFSET])
    return _Columns(start, end, label, unit, end_unit, not ends, by_name, offset)


def _spelling(cell: str) -> tuple[int, bool]:
    return cell.count(":"), "." in cell


def _unnamed_columns(first: Row) -> _Columns | None:
    """Audacity has a start, an end and a label. ELAN has a tier before, and times in many ways."""
    row = first.cells
    times = [index for index, cell in enumerate(row) if _is_time(cell)]
    if times[:2] == [0, 1] and (len(row) <= 3 or 2 not in times):
        return _Columns(0, 1, 2)
    if len(times) < 2 or times[0] == 0 or times[1] == len(row) - 1:
        return None
    start, *later = times
    end = next((i for i in later if _spelling(row[i]) == _spelling(row[start])), later[0])
    counts_milliseconds = row[start].isdecimal() and (start > 1 or len(times) > 2)
    label = min(times[-1] + 1, len(row) - 1)
    unit = 1e-3 if counts_milliseconds else 1.0
    return _Columns(start, end, label, unit, unit)


def _after_a_slip(rows: list[Row]) -> _Columns | None:
    """The second row shows what the first should be, so that the error names that one."""
    has_a_time = len(rows) > 1 and any(map(_is_time, rows[0].cells[:2]))
    return _unnamed_columns(rows[1]) if has_a_time else None


def _interval(source: Source, row: Row, columns: _Columns) -> Interval:
    def cell(index: int) -> str:
        return row.cells[index] if index < len(row.cells) else ""

    def time(index: int, unit: float | None = columns.unit) -> float:
        if not _is_time(text := cell(index)):
            raise source.error(row.line, f"expected a time, found {text!r}")
        found = clocks.parse_time(text)
        if unit is None or ":" in text:
            return found
        return found * (clocks.unix_unit(found) or unit)

    start, end = time(columns.start), time(columns.end, columns.end_unit)
    end += start * columns.has_durations
    if columns.file_offset is not None:
        start, end = time(columns.file_offset), time(columns.file_offset) + end - start
    if not cell(columns.label):
        raise source.error(row.line, "this interval has no label")
    return Interval(start, end, plain_label(cell(columns.label)), row.line)


def _with_ends_excluded(intervals: list[Interval]) -> list[Interval]:
    """Frames that follow each other as 0 to 9 and 10 to 19 show that ends are included."""
    starts, ends = {one.start for one in intervals}, {one.end for one in intervals}
    adjoining = starts & {one.end for one in intervals if one.start < one.end}
    if adjoining or starts.isdisjoint(end + 1 for end in ends):
        return intervals
    return [one._replace(end=one.end + 1) for one in intervals]


def _of_intervals(source: Source, rows: list[Row], columns: _Columns) -> list[Track]:
    by_name = defaultdict[tuple[str, ...], list[Interval]](list)
    names = ("",) * len(columns.naming)
    for row in rows:  # A name may stand only on its first row, as merged cells leave it.
        own = ("".join(row.cells[i : i + 1]) for i in columns.naming.values())
        names = tuple(name or above for name, above in zip(own, names, strict=True))
        by_name[names].append(_interval(source, row, columns))
    times = ("".join(row.cells[i : i + 1]) for row in rows for i in columns[:2])
    usual = Track(source, is_alone=len(by_name) <= 1)
    usual = usual._replace(may_be_hours=all(map(_HOURS_OR_MINUTES.fullmatch, times)))
    if columns.unit is None:
        usual = usual._replace(unit=Unit.FRAMES)
        by_name.update({name: _with_ends_excluded(own) for name, own in by_name.items()})
    return [
        usual._replace(intervals=own, names=dict(zip(columns.naming, values, strict=True)))
        for values, own in by_name.items()
    ] or [usual]


def _of_flags(source: Source, names: list[str], rows: list[Row], columns: list[int]) -> Column:
    known = {"0": False, "1": True, "False": False, "True": True, "": False}
    labels = []
    for line, row in rows:
        flags = [known.get(plain_label(row[i])) for i in columns]
        if None in flags:
            raise source.error(
                line,
                "expected a start, an end and a label, a column 'label', or 0 and 1 in a column "
                f"for each behaviour, but found {row[columns[flags.index(None)]]!r}",
            )
        chosen = [names[i] for i, flag in zip(columns, flags, strict=True) if flag]
        if len(chosen) > 1:
            cause = f"both {chosen[0]!r} and {chosen[1]!r} are set, but a frame has one label"
            raise source.error(line, cause)
        labels.append("".join(chosen))
    return Column.of(labels)


def _refuse_disorder(source: Source, rows: list[Row], counters: list[int]) -> None:
    for index in counters:
        falls = np.diff([clocks.parse_time(row.cells[index]) for row in rows]) < 0
        if falls.any():
            cause = "the rows are not in the order of their frames. Sort them."
            raise source.error(rows[falls.argmax() + 1].line, cause)


def _by_frame(source: Source, rows: list[Row], layout: Layout) -> Track:
    header, *below = rows
    names = header.cells
    if max(len(row.cells) for row in rows) == 1:
        labels = Column.of("".join(row.cells) for row in rows).map(plain_label)
        is_flag = {*labels.values[1:]} == {"0", "1"} and np.count_nonzero(labels.ids == 0) == 1
        if not (is_flag and layout.background and find_name(names, _LABELS) is None):
            return Track(source, by_frame=labels, may_have_header=True)
    for line, row in below:
        if len(row) != len(names):
            raise source.error(line, f"expected {len(names)} cells, found {len(row)}")
    if find_name(names, ["status"]) is not None and find_name(names, ["time"]) is not None:
        raise source.error(
            header.line, "these are BORIS's single events. Export aggregated events."
        )
    is_counter = [not n or CLOCK_NAME.fullmatch(n) or ID_NAME.fullmatch(n) for n in names]
    if not any(map(cells.RECORDING.fullmatch, names)):
        _refuse_disorder(source, below, [i for i, own in enumerate(is_counter) if own][:1])
    if (label := find_name(names, [str(layout.label_column).lower(), *_LABELS])) is not None:
        return Track(source, by_frame=Column.of(row.cells[label] for row in below).map(plain_label))
    flags = [index for index, is_idle in enumerate(is_counter) if not is_idle]
    return Track(source, by_frame=_of_flags(source, names, below, flags))


def tracks_in_table(source: Source, layout: Layout) -> list[Track]:
    every = rows_of(source)
    # Audacity writes the frequencies of a label on a line of their own, after a backslash.
    rows = [row for row in every if not is_blank("".join(row.cells)) and row.cells[0] != "\\"]
    if not rows:
        return [Track(source)]
    for index, row in enumerate(rows[:_HEADER_LINES]):
        if _timed(row.cells, _STARTS) and _timed(row.cells, {*_ENDS, "duration"}):
            below = [other for other in rows[index + 1 :] if other.cells != row.cells]
            return _of_intervals(source, below, _named_columns(source, row, below, layout))
    data = [row for row in rows if not row.cells[0].startswith(("#", "file:"))] or rows
    if (columns := _unnamed_columns(data[0]) or _after_a_slip(data)) is not None:
        for row in (row for row in data if columns.start and row.cells[0] != data[0].cells[0]):
            cause = f"it has the tiers {data[0].cells[0]!r} and {row.cells[0]!r}. Export one tier."
            raise source.error(row.line, cause)
        return _of_intervals(source, data, columns)
    if max(len(row.cells) for row in rows) == 1:  # An empty line is a frame with no label.
        rows = every
    return [_by_frame(source, rows, layout)]
