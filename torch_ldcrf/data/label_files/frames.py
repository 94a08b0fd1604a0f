"""From a track's intervals to a label for each frame."""

from logging import INFO

import numpy as np

from torch_ldcrf.data.label_files.tracks import Interval, Track, Unit
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.tables.clocks import Clock, values_of
from torch_ldcrf.ragged import Array

_SLIP = 0.99  # of a frame. A shorter overlap comes from placing two ends by hand.


def _nearest(edges: Array, times: Array) -> Array:
    """The index of the edge. It goes on counting beyond both ends."""
    step = np.median(np.diff(edges))
    beyond = (np.minimum(times - edges[0], 0) + np.maximum(times - edges[-1], 0)) / step
    return np.floor(np.interp(times, edges, np.arange(len(edges))) + beyond + 0.5)


def _fit(bounds: Array, frames: int) -> bool:
    """Tools differ in whether a recording ends with its last frame or after it."""
    return bool(bounds.min() >= 0 and bounds.max() <= frames + 1)


def _of_seconds(track: Track, times: Array, clock: Clock, recording: int) -> Array:
    """Times are those of the clock or, if they do not fit it, count from the first frame."""
    if (edges := clock.edges(recording)) is None:
        raise track.source.error(
            track.intervals[0].line,
            f"its times are seconds, but {clock.source.name} has no clock in a known unit. Pass "
            "--frame-rate. If they count frames, name the columns start_frame and end_frame.",
        )
    if track.may_be_hours and 60 * times.max() <= edges[-1] - edges[0] and times.max() > 0:
        cause = (
            "its times may be hours and minutes, or minutes and seconds. Write them as 06:30:00."
        )
        raise track.source.error(track.intervals[0].line, cause)
    overlaps = times[:-1, 1] - times[1:, 0]
    is_slip = (overlaps > 0) & (overlaps < _SLIP * np.median(np.diff(edges)))
    times[:-1, 1] = np.where(is_slip, times[1:, 0], times[:-1, 1])
    by_clock, from_first = (_nearest(own, times) for own in (edges, edges - edges[0]))
    frames = len(edges) - 1
    is_by_clock = _fit(by_clock, frames) or (by_clock.min() >= 0 and not _fit(from_first, frames))
    if not is_by_clock and _fit(from_first, frames):
        track.source.say(f"its times count from the first frame of {clock.source.name}", INFO)
    return by_clock if is_by_clock else from_first


def _of_clock(times: Array, clock: Clock, rows: slice) -> Array:
    """Without a column of times, Label Studio counts frames. Neighbours may share one."""
    bounds = np.round(times)
    for _, column in clock.columns:
        values = values_of(column, rows)
        known = np.flatnonzero(~np.isnan(values))
        counts_frames = (times % 1 == 0).all() and not np.isin(times, values).all()
        if len(known) > 1 and not (counts_frames and _fit(bounds, len(values))):
            places = _nearest(values[known], times)
            within = places.clip(0, len(known) - 1)
            bounds = known[within.astype(int)] + places - within
            break
    bounds[:, 1] += ~np.isin(bounds[:, 1], bounds[bounds[:, 0] < bounds[:, 1], 0])
    return bounds


def _described(interval: Interval) -> str:
    return f"{interval.label!r} from {interval.start:.12g} to {interval.end:.12g}"


def _checked(track: Track) -> list[Interval]:
    """In order. Raven lists each one again for every view of the sound."""
    intervals = sorted({one[:3]: one for one in reversed(track.intervals)}.values())
    for one in intervals:
        if one.end < one.start:
            raise track.source.error(one.line, f"{_described(one)} ends before it starts")
        if one.end == one.start and track.unit != Unit.CLOCK:
            cause = "is a point, which covers no frame. Give it a length, or take it out."
            raise track.source.error(one.line, f"{_described(one)} {cause}")
    return intervals


def labels_of(track: Track, clock: Clock, recording: int) -> Column:
    """For the frames of one recording. Those that no interval covers have an empty label."""
    rows = slice(*clock.excerpt.offsets[recording : recording + 2].tolist())
    frames = rows.stop - rows.start
    ids = np.zeros(frames, np.int32)
    if not (intervals := _checked(track)):
        return Column([""], ids)
    bounds = times = np.array([one[:2] for one in intervals])
    if track.unit == Unit.SECONDS:
        bounds = _of_seconds(track, times, clock, recording)
    elif track.unit == Unit.CLOCK:
        bounds = _of_clock(times, clock, rows)
    reach, before = 0.0, intervals[0]
    for number, (one, (start, end)) in enumerate(zip(intervals, bounds.tolist(), strict=True), 1):
        if start < 0 or end > frames + 1:
            raise track.source.error(
                one.line,
                f"{_described(one)} {'starts before' if start < 0 else 'goes past the end of'} its "
                f"recording in {clock.source.name}: it covers the frames {start:,.0f} to "
                f"{end:,.0f}, and there are {frames:,}",
            )
        if start < reach:
            cause = (
                f"overlaps {_described(before)} on line {before.line}, but a frame has one label"
            )
            raise track.source.error(one.line, f"{_described(one)} {cause}")
        ids[int(start) : int(end)] = number
        reach, before = end, one
    if lost := np.count_nonzero(bounds[:, 0] == bounds[:, 1]):
        track.source.say(f"{lost:,} of its intervals lie between two frames, and label none")
    return Column(["", *(one.label for one in intervals)], ids).map(str)
