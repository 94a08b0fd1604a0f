"""The output of ``decode --format segments``, as the frames that it stands for."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from torch_ldcrf.data.files.formats import cells
from torch_ldcrf.data.files.formats.excerpt import MAX_SEQUENCE_LENGTH, PREDICTED, Excerpt
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.label_files.tables import SECONDS_COLUMNS, SEGMENT_COLUMNS, Row, rows_of
from torch_ldcrf.data.layout import Role
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.tables.clocks import parse_time


def recognises(source: Source) -> bool:
    names = cells.split(source.head[0], ",") if source.head else []
    return names in (SEGMENT_COLUMNS, SEGMENT_COLUMNS + SECONDS_COLUMNS)


def _bounds(source: Source, rows: list[Row], width: int) -> list[int]:
    bounds = [0]
    for line, row in rows:
        end = int(row[2]) if len(row) == width and row[2].isdecimal() and len(row[2]) < 20 else -1
        if not bounds[-1] < end <= MAX_SEQUENCE_LENGTH or row[1] != str(bounds[-1]):
            raise source.error(line, f"expected a segment that starts at frame {bounds[-1]}")
        bounds.append(end)
    return bounds


def read(source: Source) -> Iterator[Excerpt]:
    """An excerpt for each recording."""
    header, *below = (row for row in rows_of(source) if any(row.cells))
    for name, own in groupby(below, lambda row: row.cells[0]):
        bounds = _bounds(source, rows := list(own), len(header.cells))
        runs = np.repeat(np.arange(len(rows), dtype=np.int32), np.diff(bounds))
        fields = {
            "recording": Column([name], np.zeros_like(runs)),
            PREDICTED: Column([row.cells[3] for row in rows], runs).map(str),
        }
        if SECONDS_COLUMNS[0] in header.cells:
            times = [*(row.cells[-2] for row in rows), rows[-1].cells[-1]]
            seconds = np.interp(np.arange(len(runs)), bounds, list(map(parse_time, times)))
            fields["seconds"] = Column.of_numbers(seconds)
        lines = np.array([row.line for row in rows])[runs]
        yield Excerpt(
            list(fields.values()),
            np.array([0, len(runs)]),
            lines,
            lambda *_: "",
            list(fields),
            label=None,
            roles={"recording": Role.DIVIDER},
            are_frames=True,
        )
