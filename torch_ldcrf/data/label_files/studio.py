"""Label Studio's exports of time series, as JSON, JSON-MIN or CSV."""

import json
import math
import re
from collections import Counter
from typing import Any
from urllib.parse import unquote

from torch_ldcrf.data.files.formats import label_studio
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.label_files.tables import rows_of
from torch_ldcrf.data.label_files.tracks import Interval, Track, Unit
from torch_ldcrf.data.raw.provenance import Provenance, State
from torch_ldcrf.data.tables.clocks import parse_time

_KEY = "timeserieslabels"
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")  # which the tool adds to a file's name
_SIGNALS = re.compile(r"([^/\\=]+\.(csv|tsv|txt|json))(\.gz)?([?&#].*)?$", re.I)


def recognises(source: Source) -> bool:
    return source.opening.startswith(("[", "{")) or _KEY.encode() in source.start


def _parsed(source: Source, text: str, line: int) -> Any:
    """Its regions then look like those of a text."""

    def renamed(value: dict[str, Any]) -> dict[str, Any]:
        return value | {"labels": value[_KEY]} if _KEY in value else value

    try:
        return json.loads(text, object_hook=renamed)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        raise source.error(line, f"not valid JSON: {getattr(error, 'msg', error)}") from None


def _tasks(source: Source) -> list[tuple[int, Any]]:
    """Each with its line."""
    if source.opening.startswith(("[", "{")):
        tasks = _parsed(source, "".join(source.pieces()), 1)
        return [(1, task) for task in (tasks if isinstance(tasks, list) else [tasks])]
    header, *rows = (row for row in rows_of(source) if row.cells)
    return [
        (
            line,
            {
                k: _parsed(source, c, line) if _KEY in c else c
                for k, c in zip(header.cells, row, strict=False)
            },
        )
        for line, row in rows
    ]


def _interval(source: Source, line: int, name: str, value: dict[str, Any]) -> Interval:
    start, end = (parse_time(str(value.get(key))) for key in ("start", "end"))
    labels = value.get(_KEY)
    if not (math.isfinite(start + end) and isinstance(labels, list) and len(labels) == 1):
        raise source.error(
            line,
            f"a region of {name} needs one label, and times that are numbers or dates in ISO's "
            f"order, but has {labels!r} from {value.get('start')!r} to {value.get('end')!r}",
        )
    return Interval(start, end, str(labels[0]), line)


def tracks_in_export(source: Source) -> list[Track]:
    """Of several answers for one file, a reviewed one wins, and then the newest."""
    answers: dict[str, list[tuple[Provenance, list[Interval]]]] = {}
    for line, task in _tasks(source):
        fields = label_studio.data_of(task).values() if isinstance(task, dict) else ()
        files = (_SIGNALS.search(unquote(value)) for value in fields if isinstance(value, str))
        if (file := next(filter(None, files), None)) is None:
            cause = "expected Label Studio's tasks of time series, each of which names its file"
            raise source.error(line, cause)
        name = _UPLOAD_PREFIX.sub("", file[1])
        for provenance, regions in label_studio.annotations_of(task, None, Counter()):
            if provenance.state == State.WHOLE:
                intervals = [_interval(source, line, name, region.value) for region in regions]
                answers.setdefault(name, []).append((provenance, intervals))

    def rank(answer: tuple[Provenance, list[Interval]]) -> tuple[bool, float, int]:
        return answer[0].is_reviewed, answer[0].when or 0, answer[0].serial

    return [
        Track(source, max(own, key=rank)[1], Unit.CLOCK, {"file": name}, is_alone=len(answers) == 1)
        for name, own in answers.items()
    ]
