"""The time of each frame, by a table's clock or by a frame rate."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import pairwise

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Excerpt
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.tables.behaviour import NEARLY_ALL
from torch_ldcrf.data.tables.idle_columns import CLOCK_NAME, UNIX_TIME
from torch_ldcrf.ragged import Array

_WORD = re.compile(r"[A-Z]?[a-zµ]+|[A-Z]+(?![a-z])")
_SECONDS_IN = {
    **dict.fromkeys(["ss", "s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "µs", "usec", "micros", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanos", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minutes"], 60.0),
}
_COUNTERS = {"frame", "frames", "sample", "samples", "index", "idx", "row", "step"}
TIME_WORDS = {*_SECONDS_IN, *_COUNTERS, "time", "timestamp", "t", "hh", "mm"}
_SAME_RATE = 0.05  # A cheap sensor's clock is off by as much, and 25 is not 30 frames a second.
_SAMPLE = 2000  # frames of a recording, which show its rate
_FEWEST_STEPS = 5  # Over fewer, a clock's rounding could pass for another rate.
_GAP = 5  # usual steps. A longer one is a pause in the recording.
_STEADY = 0.9  # of a clock's steps are at most twice the usual one. Other clocks time events.


def words_in(name: str) -> list[str]:
    """Of a column's name, such as ``startTime_ms``."""
    return [word.lower() for word in _WORD.findall(name)]


def unit_of(name: str) -> float | None:
    """In seconds, if a column's name gives one."""
    words = words_in(name)
    return next((seconds for word, seconds in _SECONDS_IN.items() if word in words), None)


def counts_frames(name: str) -> bool:
    return not _COUNTERS.isdisjoint(words_in(name)) and unit_of(name) is None


def unix_unit(time: float) -> float | None:
    """In seconds, if the number is so large that it must count from 1970."""
    return next((u for u in (1e-9, 1e-6, 1e-3, 1.0) if time * u > UNIX_TIME / 10), None)


def parse_time(text: str) -> float:
    """Of a number, ``12:03:04.5`` or a date in ISO's order. NaN for anything else."""
    with suppress(ValueError):
        parts = text.replace(",", ".").split(":")
        if len(parts) <= 3:  # A fourth counts a video's frames, at a rate that it does not say.
            return sum(float(part) * 60**power for power, part in enumerate(reversed(parts)))
    with suppress(ValueError):
        time = datetime.fromisoformat(text)
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    return np.nan


def is_same_rate(first: float | Array, second: float) -> Array:
    return np.abs(np.log(first / np.float64(second))) <= _SAME_RATE


def values_of(column: Column, rows: slice) -> Array:
    """As numbers, in the clock's own unit."""
    if column.numbers is not None:
        return column.numbers[column.ids[rows]].astype(float)
    return np.array([parse_time(column.values[i]) for i in column.ids[rows].tolist()])


def _rate_of(times: Array) -> float:
    """NaN unless they are steady. A coarse clock gives several frames the same time."""
    times = times[~np.isnan(times)]
    ticks = np.flatnonzero(np.diff(times)) + 1
    ticks = np.append(0, ticks) if len(ticks) == len(times) - 1 else ticks
    steps, frames = np.diff(times[ticks]), np.diff(ticks)
    if len(steps) < _FEWEST_STEPS or (usual := np.median(steps)) <= 0:
        return np.nan
    if (np.abs(steps - usual) <= usual).mean() < _STEADY:
        return np.nan
    is_plain = np.abs(steps) < _GAP * usual
    return float(frames[is_plain].sum() / steps[is_plain].sum())


@dataclass(frozen=True)
class Clock:
    """Of some recordings. ``layout`` has a model's keys filled in."""

    source: Source
    excerpt: Excerpt
    layout: Layout

    @cached_property
    def _given_rate(self) -> float | None:
        return None if "frame_rate" in self.layout.inherited else self.layout.frame_rate

    @cached_property
    def columns(self) -> list[tuple[str, Column]]:
        """Those that are named like a clock, and rise."""
        pairs = zip(self.excerpt.names or (), self.excerpt.fields, strict=False)
        first = self._rows(0, _SAMPLE)
        found = []
        for name, column in pairs:
            if CLOCK_NAME.fullmatch(name) or name.lower().startswith("time"):
                steps = np.diff(values_of(column, first))
                steps = steps[~np.isnan(steps)]
                if (steps > 0).any() and (steps >= 0).mean() > NEARLY_ALL:
                    found.append((name, column))
        return found

    def _rows(self, recording: int, most: int | None = None) -> slice:
        begin, end = self.excerpt.offsets[recording : recording + 2].tolist()
        return slice(begin, end if most is None else min(end, begin + most))

    @cached_property
    def _in_seconds(self) -> tuple[Column, float] | None:
        """A clock whose unit is known, and that unit. Steps of 4 may be seconds or milliseconds."""
        for name, column in self.columns:
            values = values_of(column, self._rows(0, _SAMPLE))
            is_spelled = column.numbers is None and ":" in column.values[column.ids[0]]
            unit = 1.0 if is_spelled else unit_of(name) or unix_unit(np.nanmax(values))
            if unit is not None:
                return column, unit
            rate = _rate_of(values)
            is_likely = (values % 1 > 0).any() and not (rate <= 1 or counts_frames(name))
            if is_likely and (self._given_rate is None or is_same_rate(rate, self._given_rate)):
                return column, 1.0
        return None

    @cached_property
    def rates(self) -> Array:
        """Each recording's frames per second, or NaN where neither its clock nor the user says."""
        offsets, given = self.excerpt.offsets, self._given_rate
        found = np.full(len(offsets) - 1, np.nan)
        if self._in_seconds is not None:
            column, unit = self._in_seconds
            firsts = (slice(a, min(b, a + _SAMPLE)) for a, b in pairwise(offsets.tolist()))
            found[:] = [_rate_of(values_of(column, rows)) / unit for rows in firsts]
        if given is None:
            return found
        self._refuse_other(found, given, "the frame rate is given as {}. Leave that out.")
        return np.full(len(found), given)

    def _refuse_other(self, rates: Array, wanted: float, cause: str) -> None:
        if (differs := ~np.isnan(rates) & ~is_same_rate(rates, wanted)).any():
            recording = int(differs.argmax())
            raise self.source.error(
                self.excerpt.lines[self.excerpt.offsets[recording]],
                f"this recording has {rates[recording]:.4g} frames a second, but "
                + cause.format(f"{wanted:.4g}"),
            )

    def refuse_other_rate(self, wanted: float) -> None:
        self._refuse_other(self.rates, wanted, "the model's have {}. Resample it to that rate.")

    def shared_rate(self, must_agree: bool) -> float | None:
        """That of all the recordings, if they have one."""
        known = self.rates[~np.isnan(self.rates)]
        if len(known) and must_agree:
            self.refuse_other_rate(known[0])
        if len(known) and is_same_rate(known, known[0]).all():
            return self._given_rate or float(f"{np.median(known):.5g}")
        return None

    def edges(self, recording: int) -> Array | None:
        """``[frames + 1]``: when each frame begins, and the last one ends, in seconds."""
        rows = self._rows(recording)
        frames = np.arange(rows.stop - rows.start + 1)
        own = self.rates[recording]
        rate = self.layout.frame_rate if np.isnan(own) else own
        if self._in_seconds is None:
            return frames / rate if rate else None
        column, unit = self._in_seconds
        times = values_of(column, rows) * unit
        known = np.flatnonzero(~np.isnan(times))
        if (falls := np.diff(times[known]) < 0).any():
            line = self.excerpt.lines[rows][known[falls.argmax() + 1]]
            raise self.source.error(
                line, "the clock goes back here. If a new recording begins, name it in a column."
            )
        ticks = known[np.diff(times[known], prepend=-np.inf) > 0]
        if len(ticks) < 2:
            return frames / rate if rate else None
        step = 1 / rate if rate else np.median(np.diff(times[ticks]) / np.diff(ticks))
        beyond = np.maximum(frames - ticks[-1], 0) + np.minimum(frames - ticks[0], 0)
        return np.asarray(np.interp(frames, ticks, times[ticks]) + beyond * step)
