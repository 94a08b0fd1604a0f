"""Recordings' runs of one label, as one table or as Audacity's label tracks."""

import re
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from torch_ldcrf.cli.streams import write_results
from torch_ldcrf.data.files.formats import cells
from torch_ldcrf.data.files.reading import Block
from torch_ldcrf.data.label_files.names import names_in, stem_of
from torch_ldcrf.data.label_files.tables import SECONDS_COLUMNS, SEGMENT_COLUMNS
from torch_ldcrf.decoding.segments import Segment
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage.files import write_text

_UNSAFE_IN_A_NAME = re.compile(r'[\x00-\x1f<>:"/\\|?*]|^\.')
_LATEST_START = 3600  # seconds. A clock that starts later tells the time of day, or the date.


class Recording(NamedTuple):
    name: str
    segments: list[Segment]
    edges: Array | None  # as ``Clock.edges`` gives them


def recordings_of(tagged: Iterable[tuple[Block, list[list[Segment]]]]) -> Iterator[Recording]:
    """Each is named by its columns or its file. A name that is taken gets more of both."""
    taken = set[str]()
    for block, found in tagged:
        stem = stem_of(block.clock.source.name)
        for number, (values, segments) in enumerate(
            zip(names_in(block.excerpt), found, strict=True)
        ):
            own = "_".join(values.values())
            choices = [own, f"{stem}/{own}"] if own else [stem]
            further = (f"{choices[-1]}_{n}" for n in count(2))
            name = next(n for names in (choices, further) for n in names if n not in taken)
            taken.add(name)
            yield Recording(name, segments, block.clock.edges(number))


def write_table(recordings: Iterable[Recording]) -> None:
    """It has seconds if the first recording has them."""
    has_seconds = None
    for name, segments, edges in recordings:
        rows = []
        if has_seconds is None:
            has_seconds = edges is not None
            rows.append(SEGMENT_COLUMNS + SECONDS_COLUMNS * has_seconds)
        for start, end, label, confidence in segments:
            times = ["", ""] if edges is None else [f"{edges[start]:.6f}", f"{edges[end]:.6f}"]
            rows.append(
                [name, str(start), str(end), label, f"{confidence:.4f}", *times * has_seconds]
            )
        write_results("".join(cells.written(row, ",") + "\n" for row in rows))
    if has_seconds is None:
        write_results(",".join(SEGMENT_COLUMNS) + "\n")


def _track(recording: Recording) -> str:
    """Its times are the clock's, as when it is read back. A label ends at a tab."""
    if (edges := recording.edges) is None:
        raise LDCRFError(
            f"Audacity needs seconds, and {recording.name} has no clock. Pass --frame-rate."
        )
    edges = edges if 0 <= edges[0] <= _LATEST_START else edges - edges[0]
    return "".join(
        f"{edges[start]:.6f}\t{edges[end]:.6f}\t{cells.as_text(' '.join(label.split()))}\n"
        for start, end, label, _ in recording.segments
    )


def write_tracks(recordings: Iterable[Recording], arguments: Namespace) -> None:
    """Nothing is replaced, as a track of that name may hold somebody's labels."""
    tracks = [(recording.name, _track(recording)) for recording in recordings]
    if arguments.out is None:
        if len(tracks) > 1:
            raise LDCRFError("a track is for one recording. For several, name a folder with --out.")
        return write_results("".join(text for _, text in tracks))
    folder = Path(arguments.out)
    paths = [folder / f"{_UNSAFE_IN_A_NAME.sub('_', name)}.txt" for name, _ in tracks]
    if len({str(path).casefold() for path in paths}) < len(paths):
        raise LDCRFError(f"{folder}: two recordings would have the same file. Rename one.")
    for path in (path for path in paths if path.exists() or path.is_symlink()):
        raise LDCRFError(f"{path}: this file exists, and is not replaced. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, (_, text) in zip(paths, tracks, strict=True):
        write_text(path, text)
