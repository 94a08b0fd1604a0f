"""Finds each recording's track among the label files, and gives its frames their labels."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from operator import eq
from pathlib import Path

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Excerpt
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.label_files import studio
from torch_ldcrf.data.label_files.frames import labels_of
from torch_ldcrf.data.label_files.names import is_nameless, loose_stem, names_in, stem_of
from torch_ldcrf.data.label_files.tables import OBSERVATION, tracks_in_table
from torch_ldcrf.data.label_files.tracks import Track
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Column, joined_columns
from torch_ldcrf.data.tables.clocks import Clock
from torch_ldcrf.data.tables.frame_labels import plain_label
from torch_ldcrf.errors import LDCRFError

_TrackKey = tuple[str, tuple[str, ...]]  # its file, and its names there
log = logging.getLogger(__name__)


def _tracks_in(source: Source, layout: Layout) -> list[Track]:
    if source.opening.startswith("<"):
        raise source.error(1, "this is XML. From ELAN, export tab-delimited text.")
    return (
        studio.tracks_in_export(source)
        if studio.recognises(source)
        else tracks_in_table(source, layout)
    )


def _key(names: Iterable[str]) -> str:
    """A spreadsheet saves 01 as 1, and pandas 1 as 1.0."""
    plain = map(plain_label, names)
    return "_".join(name.lstrip("0") or "0" if name.isdecimal() else name for name in plain)


def _by_columns(names: Mapping[str, str]) -> tuple[str, str]:
    """Two files may have subject and trial in either order."""
    return "columns", _key(names[column] for column in sorted(names, key=str.casefold))


def _keys_of(track: Track) -> Iterator[tuple[str, str]]:
    path, names = track.source.path, track.names
    if len(names) > 1 and OBSERVATION not in map(str.lower, names):
        yield from (_by_columns(names), ("joined", "_".join(names.values())))
    else:
        for name in names.values():
            yield from (("name", _key([name])), ("loose name", loose_stem(name)))
    if track.is_alone:
        yield from (("stem", _key([stem_of(path)])), ("loose stem", loose_stem(path)))
    if track.is_alone and is_nameless(path):
        yield "folder", os.path.dirname(os.path.abspath(path))


def _nearness(first: str, second: str) -> tuple[bool, int]:
    """Of two files: whether they share a folder, and else how many of its last names they do."""
    ours, theirs = (Path(os.path.abspath(path)).parent.parts for path in (first, second))
    return ours == theirs, sum(takewhile(bool, map(eq, ours[::-1], theirs[::-1])))


def _track_key(track: Track) -> _TrackKey:
    return track.source.path, tuple(track.names.values())


def _called(track: Track) -> str:
    name = "_".join(track.names.values())
    return f"{name!r} in {track.source.name}" if name else track.source.name


def _pair(partners: dict[_TrackKey, str], track: _TrackKey, signals: str) -> None:
    """Files of one name in two folders are two recordings."""
    first = partners.setdefault(track, signals)
    if os.path.realpath(first) != os.path.realpath(signals):
        raise LDCRFError(
            f"{track[0]}: the same labels would serve both {first} and {signals}. "
            "Give each its own label file, or names that differ."
        )


def _with_labels(excerpt: Excerpt, labels: Column, layout: Layout) -> Excerpt:
    """They take the place of any that the table has."""
    fields, names = list(excerpt.fields), excerpt.names
    if names is None:  # A tagger's labels stay last.
        fields.insert(len(fields) - layout.is_output, labels)
        return replace(excerpt, fields=fields, are_frames=True)
    if excerpt.label is not None:
        fields[excerpt.label] = labels
        return replace(excerpt, fields=fields)
    name = layout.label_column if isinstance(layout.label_column, str) else "label"
    return replace(excerpt, fields=[*fields, labels], names=[*names, name], label=len(fields))


class LabelFiles:
    """Those of ``layout.labels``, which are read once."""

    def __init__(self, layout: Layout) -> None:
        self.paths = list(dict.fromkeys(layout.labels or ()))
        self.tracks: list[Track] = []
        self.partners: dict[_TrackKey, str] = {}  # the signal file that each has labelled
        for path in self.paths:
            source = Source(path, layout.encoding, max_unpacked_mb=layout.max_unpacked_mb)
            self.tracks += _tracks_in(source, layout)
        self._by_key = defaultdict[tuple[str, str], list[Track]](list)
        for track in self.tracks:
            for key in {*_keys_of(track)}:
                self._by_key[key].append(track)

    def _find(self, source: Source, keys: list[tuple[str, str]]) -> Track | None:
        """By the first key that any track has."""
        tracks = next(filter(None, map(self._by_key.get, keys)), [])

        def rank(track: Track) -> tuple[bool, bool, int]:
            other = track.source.path
            return loose_stem(other) == loose_stem(source.path), *_nearness(other, source.path)

        best = sorted(tracks, key=rank, reverse=True)[:2]
        if len(best) > 1 and rank(best[0]) == rank(best[1]):
            raise LDCRFError(
                f"{source.name}: both {_called(best[0])} and {_called(best[1])} have labels "
                "for one of its recordings. Pass one of them."
            )
        return next(iter(best), None)

    def _of_recording(self, source: Source, names: dict[str, str]) -> Track | None:
        if not names:
            return None
        name, spelled = _key(names.values()), "_".join(names.values())
        keys = [_by_columns(names), ("name", f"{stem_of(source.path)}/{spelled}")]
        keys += [("name", spelled), ("name", name), ("stem", spelled), ("stem", name)]
        loose = loose_stem(spelled)
        return self._find(source, [*keys, ("loose name", loose), ("loose stem", loose)])

    def _of_file(self, source: Source, layout: Layout) -> Track | None:
        stem, loose = stem_of(source.path), loose_stem(source.path)
        keys = [("name", _key([stem])), ("joined", stem), ("stem", _key([stem]))]
        keys += [("loose name", loose), ("loose stem", loose)]
        keys.append(("folder", os.path.dirname(os.path.abspath(source.path))))
        found = self._find(source, keys)
        # A tagger's output has lost the name of its input.
        return found or (self.tracks[0] if layout.is_output and len(self.tracks) == 1 else None)

    def labelled(
        self, source: Source, excerpts: Iterable[Excerpt], layout: Layout
    ) -> Iterator[Excerpt]:
        """A table with a column of labels needs no partner."""
        parts = [excerpt for excerpt in excerpts if len(excerpt.lines)]
        if not parts:
            return
        if parts[0].locate is not None or (parts[0].names is not None and not parts[0].are_frames):
            raise LDCRFError(f"{source.name}: label files are for recordings, and this is text")
        whole = self._of_file(source, layout)
        count = sum(len(part.offsets) - 1 for part in parts)
        if whole is not None and whole.by_frame is not None:
            frames = np.cumsum([len(part.lines) for part in parts])
            labels = self._by_frame(whole, int(frames[-1]), source)
            columns = [labels.take(rows) for rows in np.split(np.arange(frames[-1]), frames[:-1])]
        else:
            tracks = [[self._of_recording(source, names) for names in names_in(p)] for p in parts]
            if count == 1 and whole is not None and (not whole.names or tracks == [[None]]):
                tracks = [[whole]]
            has_own = parts[0].names is not None and parts[0].label is not None
            if has_own and whole is None and not any(map(any, tracks)):
                yield from parts
                return
            clocks = (Clock(source, part, layout) for part in parts)
            columns = [self._of_part(*pair, count) for pair in zip(clocks, tracks, strict=True)]
        for part, column in zip(parts, columns, strict=True):
            yield _with_labels(part, column.map(lambda y: y or layout.background or ""), layout)

    def _by_frame(self, track: Track, frames: int, signals: Source) -> Column:
        assert track.by_frame is not None
        _pair(self.partners, _track_key(track), signals.path)
        count = len(track.by_frame.ids)
        while count > frames and not track.by_frame.values[track.by_frame.ids[count - 1]]:
            count -= 1  # Empty lines at the end are frames only as far as there are frames.
        is_new = np.count_nonzero(track.by_frame.ids == 0) == 1
        skipped = int(track.may_have_header and is_new and count == frames + 1)
        if count - skipped != frames:
            cause = f"it has {count:,} labels, but there are {frames:,} frames in {signals.name}"
            raise track.source.error(min(count, frames + 1) or 1, cause)
        return track.by_frame.take(np.arange(skipped, count))

    def _of_part(self, clock: Clock, tracks: list[Track | None], in_file: int) -> Column:
        source, excerpt = clock.source, clock.excerpt
        columns = []
        for recording, (track, names) in enumerate(zip(tracks, names_in(excerpt), strict=True)):
            first, end = excerpt.offsets[recording : recording + 2].tolist()
            if track is None:
                raise source.error(excerpt.lines[first], _no_partner(source, names, in_file))
            _pair(self.partners, _track_key(track), source.path)
            if track.by_frame is None:
                columns.append(labels_of(track, clock, recording))
            else:
                columns.append(self._by_frame(track, end - first, source))
        joined = joined_columns(columns)
        return Column.of_runs(np.array(joined.values, object)[joined.ids])


def _no_partner(source: Source, names: dict[str, str], in_file: int) -> str:
    if in_file > 1 and not names:
        return (
            f"it has {in_file:,} recordings with no names, so no label file can be matched to "
            "them. Add a column 'recording' or, for ldcrf decode, pass --format segments."
        )
    name = "_".join(names.values()) if in_file > 1 else stem_of(source.path)
    return f"no label file has the stem {name!r}, or labels for a recording of that name"


def refuse_unused(every: Iterable[LabelFiles | None]) -> None:
    """Each label file must have a partner in one of the splits."""
    files = list(filter(None, every))
    partners: dict[_TrackKey, str] = {}
    for pair in (pair for own in files for pair in own.partners.items()):
        _pair(partners, *pair)
    used = {path for path, _ in partners}
    for own in files[:1]:
        for path in (path for path in own.paths if path not in used):
            raise LDCRFError(
                f"{path}:1: no recording has this label file's stem, or is named in it"
            )
        if idle := [track for track in own.tracks if _track_key(track) not in partners]:
            log.warning(
                f"left out the labels of {len(idle):,} recordings that are not among the signals, "
                f"such as {_called(idle[0])}"
            )
