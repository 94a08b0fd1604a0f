"""Labelled texts in the forms that labelling tools import."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.cli.streams import write_results
from torch_ldcrf.data.files.formats import doccano
from torch_ldcrf.data.files.formats.records import json_lines
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.offsets import in_utf_16
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.raw.provenance import DOCCANO, LABEL_STUDIO, MARK, Control
from torch_ldcrf.data.raw.spans import Entity
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.model_files import model_path

Row = dict[str, Any]
Bounds = list[tuple[int, int]]  # of a text's tokens

_VERSION_DIGITS = 8  # of a model's digest


class Task(NamedTuple):
    text: str
    entities: Sequence[Entity]
    fields: Mapping[str, Any]  # the user's own, and our notes
    score: float | None = None
    bounds: Bounds | None = None
    further: Mapping[str, Sequence[Entity]] = {}  # in those of the fields that are labelled too


def version_of(model: str) -> str:
    """Label Studio keeps the predictions of each version apart."""
    with model_path(Path(model)).open("rb") as file:
        return f"torch-ldcrf {hashlib.file_digest(file, 'sha256').hexdigest()[:_VERSION_DIGITS]}"


def controls_for(arguments: Namespace, known: Sequence[Control]) -> list[Control]:
    """Those that the flag names, those of the project that gave the labels, or the usual one."""
    if arguments.project_names is None:
        return list(known) or [Control()]
    if arguments.format != LABEL_STUDIO:
        raise LDCRFError(f"--project-names is for --format {LABEL_STUDIO}")
    return [Control(*arguments.project_names)]


def _without_names(fields: Mapping[str, Any], taken: Sequence[str]) -> Row:
    return {f"own_{key}" if key in taken else key: value for key, value in fields.items()}


class Tool(NamedTuple):
    name: str
    controls: Sequence[Control]  # The first is of the main text.
    version: str

    def lines(self, tasks: Sequence[Task]) -> str:
        """One of JSON for each task."""
        if self.name == DOCCANO:
            # In ASCII, as it guesses a file's encoding, and often wrongly.
            return "".join(json.dumps(row, default=str) + "\n" for row in _for_doccano(tasks))
        write = self._for_label_studio if self.name == LABEL_STUDIO else _for_prodigy
        return json_lines(list(map(write, tasks)))

    def _region(self, number: int, field: str, entity: Entity) -> Row:
        controls = [control for control in self.controls if control.field == field]
        control = next((own for own in controls if entity.type in own.types), controls[0])
        value = {"start": entity.start, "end": entity.end, "text": entity.text}
        return {
            "id": f"entity{number}",
            "from_name": control.name,
            "to_name": control.target,
            "type": "labels",
            "value": value | {"labels": [entity.type]},
            "score": entity.confidence,
        }

    def _for_label_studio(self, task: Task) -> Row:
        main = self.controls[0].field
        by_field = {main: task.entities, **task.further}
        entities = ((field, entity) for field, own in by_field.items() for entity in own)
        result = [self._region(number, *pair) for number, pair in enumerate(entities)]
        score = {} if task.score is None else {"score": task.score}
        # It refuses a task that lacks a text which the project shows.
        data = {control.field: "" for control in self.controls} | _without_names(
            task.fields, [main]
        )
        return {
            "data": data | {main: task.text},
            "predictions": [{"model_version": self.version, **score, "result": result}],
        }


def _for_doccano(tasks: Sequence[Task]) -> list[Row]:
    """It counts as JavaScript does, and fails on a field that is null or that only some have."""
    own = [_without_names(task.fields, doccano.RESERVED) for task in tasks]
    keys = dict.fromkeys(key for fields in own for key in fields)
    rows = []
    for task, fields in zip(tasks, own, strict=True):
        spans = [in_utf_16(task.text, Span(*entity[:3])) for entity in task.entities]
        filled = {key: "" if fields.get(key) is None else fields[key] for key in keys}
        rows.append(filled | {"text": task.text, "label": spans, MARK: doccano.checksum(spans)})
    return rows


def _for_prodigy(task: Task) -> Row:
    """With our tokens, as it refuses a span that does not fit its own."""
    text, fields = task.text, dict(task.fields)
    tokens = [
        {"text": text[a:b], "start": a, "end": b, "id": index, "ws": text[b : b + 1].isspace()}
        for index, (a, b) in enumerate(task.bounds or ())
    ]
    first, last = ({token[edge]: token["id"] for token in tokens} for edge in ("start", "end"))
    spans = [
        {"start": a, "end": b, "label": kind, "token_start": first[a], "token_end": last[b]}
        for a, b, kind, *_ in task.entities
    ]
    meta = fields.pop("meta") if isinstance(fields.get("meta"), dict) else {}
    return {"text": text, "tokens": tokens, "spans": spans, "meta": fields | meta | {MARK: "task"}}


def bounds_by_text(tokens: Tokens) -> list[Bounds]:
    """Of the texts that have tokens, which are those that get a task."""
    is_word = np.ones(len(tokens.start), bool)
    if tokens.is_line_break is not None:
        is_word = ~tokens.is_line_break
    owners = tokens.owners()[is_word]
    bases = tokens.bases[owners]
    starts, ends = ((edges[is_word] - bases).tolist() for edges in (tokens.start, tokens.end))
    firsts = [*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), len(owners)]
    return [list(zip(starts[a:b], ends[a:b], strict=True)) for a, b in pairwise(firsts)]


@contextmanager
def writing(format: str | None) -> Iterator[Callable[[str], None]]:
    """Yields what writes results. For Label Studio, it makes one array of all the JSON lines."""
    if format != LABEL_STUDIO:
        yield write_results
        return
    before = "[\n"

    def write(lines: str) -> None:
        nonlocal before
        if lines:
            write_results(before + lines.rstrip("\n").replace("\n", ",\n"))
            before = ",\n"

    yield write
    write_results("[]\n" if before.startswith("[") else "\n]\n")
