"""What a label file says of one recording."""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.sentences import Column


class Unit(Enum):
    SECONDS = "seconds"
    FRAMES = "frames"  # with the end excluded
    CLOCK = "clock"  # whatever the recording's column of times holds, with the end included


class Interval(NamedTuple):
    start: float
    end: float
    label: str
    line: int


class Track(NamedTuple):
    source: Source
    intervals: Sequence[Interval] = ()
    unit: Unit = Unit.SECONDS
    names: Mapping[str, str] = {}  # that the file gives the recording, by column
    by_frame: Column | None = None  # in place of intervals. An empty label covers nothing.
    may_have_header: bool = False  # The first of ``by_frame`` may be one.
    may_be_hours: bool = False  # Its times are like 06:30, and were read as minutes and seconds.
    is_alone: bool = True  # Its file speaks of no other recording.
