"""BRAT's standoff files: ``NAME.ann`` beside ``NAME.txt``, or a folder of such pairs."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from torch_ldcrf.data.formats.excerpt import Excerpt, Layout, Record
from torch_ldcrf.data.formats.records import json_lines
from torch_ldcrf.data.formats.span_records import Reader
from torch_ldcrf.data.raw.spans import Span, located
from torch_ldcrf.data.text import Source
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array

SUFFIXES = ()
_ENTITY = re.compile(r"T\S*\s+(\S+) (\d{1,18} \d{1,18}(?:;\d{1,18} \d{1,18})*)(?:\s(.*))?")
_BATCH_CHARACTERS = 500_000


def annotations_of(path: str) -> list[Path]:
    """The ``.ann`` files that a path stands for."""
    own = Path(path)
    if own.is_dir():
        return sorted(own.rglob("*.ann"))
    is_pair = own.suffix == ".txt" and own.with_suffix(".ann").is_file()
    return [own.with_suffix(".ann")] if is_pair else [own] * (own.suffix.lower() == ".ann")


def recognises(source: Source, layout: Layout) -> bool:
    is_text = source.suffix == ".txt" and not layout.is_labelled
    return not is_text and bool(annotations_of(source.path))


def _spans(notes: Source, text: str, reader: Reader) -> Iterator[Span]:
    """Relations, events, attributes and notes are passed over."""
    for number, line in notes.lines():
        if not line.startswith("T"):
            continue
        if (found := _ENTITY.fullmatch(line.rstrip())) is None:
            raise notes.error(number, "expected an entity, such as T1 TAB Person 0 4 TAB Mira")
        kind, places, quoted = found.groups()
        pieces = [Span(*map(int, piece.split()), kind) for piece in places.split(";")]  # type: ignore[call-arg,arg-type]
        if not any(text[a.end : b.start].strip() for a, b in pairwise(pieces)):
            pieces = [
                Span(pieces[0].start, pieces[-1].end, kind)
            ]  # BRAT breaks spans at line ends.
        else:
            reader.count_broken()
        try:
            yield from [
                located(text, piece, quoted if len(pieces) == 1 else None) for piece in pieces
            ]
        except LDCRFError as error:
            raise notes.error(number, str(error)) from None


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    paths, reader = annotations_of(source.path), Reader(source, layout, json_lines)
    if not paths:
        raise LDCRFError(f"{source.name}: expected NAME.ann beside NAME.txt, or a folder of them")
    records, texts, spans, size = [], [], [], 0
    for path in paths:
        notes = source.beside(path)
        if path.is_file() and not path.with_suffix(".txt").is_file():
            raise LDCRFError(f"{path}: its text, {path.with_suffix('.txt').name}, is not beside it")
        texts.append(
            text := source.beside(path.with_suffix(".txt") if path.is_file() else path).text()
        )
        spans.append(list(_spans(notes, text, reader)))
        records.append(Record(1, {"id": path.stem, "text": text, "label": spans[-1]}))
        if (size := size + len(text)) > _BATCH_CHARACTERS or path == paths[-1]:
            excerpt = reader.of_texts(records, texts, [spans] * layout.is_labelled)
            yield replace(excerpt, lines=_lines(excerpt))
            records, texts, spans, size = [], [], [], 0
    reader.report()


def _lines(excerpt: Excerpt) -> Array:
    """Of each token in its own text."""
    assert excerpt.locate is not None
    tokens = excerpt.locate()
    breaks = [match.start() for match in re.finditer("\n", tokens.text)]
    above = np.searchsorted(breaks, tokens.bases)[tokens.owners()]
    return np.searchsorted(breaks, tokens.start) - above + 1
