"""BRAT's standoff files: ``NAME.ann`` beside ``NAME.txt``, or a folder of such pairs."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Excerpt, Record
from torch_ldcrf.data.files.formats.records import json_lines
from torch_ldcrf.data.files.formats.span_records import Excerpts
from torch_ldcrf.data.files.text import MAX_LINE_LENGTH, TOO_LARGE, Source
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.offsets import CODE_POINTS, by_counting, by_quotation
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.raw.provenance import Provenance, State
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array

SUFFIXES = ()
_ENTITY = re.compile(r"T\S*\s+(\S+) (\d{1,18} \d{1,18}(?:;\d{1,18} \d{1,18})*)(?:\s(.*))?")
_OTHER_KINDS = tuple("REAMN*#")  # what the ids of all but entities begin with
_BATCH_CHARACTERS = 500_000  # about one block of tokens
_BROKEN = "spans are in pieces, and each piece is read as an entity"


def partner_of(path: Path, suffix: str) -> Path:
    """The file of the same name with that suffix, which may be in capitals."""
    usual, in_capitals = (path.with_suffix(one) for one in (suffix, suffix.upper()))
    return in_capitals if in_capitals.is_file() and not usual.is_file() else usual


def annotations_of(path: str) -> list[Path]:
    """The ``.ann`` files that a path stands for."""
    own = Path(path)
    if own.is_dir():
        return sorted(own.rglob("*.[aA][nN][nN]"))
    if own.suffix.lower() == ".txt" and (notes := partner_of(own, ".ann")).is_file():
        return [notes]
    return [own] if own.suffix.lower() == ".ann" else []


def recognises(source: Source, layout: Layout) -> bool:
    is_text = source.suffix == ".txt" and not layout.is_labelled
    return not is_text and bool(annotations_of(source.path))


def _located(text: str, pieces: list[Span], quoted: str | None, has_mark: bool) -> list[Span]:
    """BRAT counts a byte-order mark, unless an editor added that after the text was labelled."""
    after_mark = [Span(start - 1, end - 1, kind) for start, end, kind in pieces]
    if not quoted:
        return [by_counting(text, p, CODE_POINTS) for p in (after_mark if has_mark else pieces)]
    if not has_mark:
        return by_quotation(text, pieces, quoted)
    try:
        return by_quotation(text, after_mark, quoted)
    except LDCRFError:
        with suppress(LDCRFError):
            return by_quotation(text, pieces, quoted)
        raise


def _joined(text: str, pieces: list[Span]) -> list[Span]:
    """BRAT breaks a span at each line end."""
    first, *rest = sorted(pieces)
    spans = [first]
    for piece in rest:
        if text[spans[-1].end : piece.start].strip():
            spans.append(piece)
        else:
            spans[-1] = spans[-1]._replace(end=max(piece.end, spans[-1].end))
    return spans


def _spans(notes: Source, text: str, has_mark: bool, losses: Counter[str]) -> Iterator[Span]:
    """Relations, events, attributes and notes are passed over."""
    for number, line in notes.lines():
        line = line.lstrip("\ufeff").strip()
        if not line or line.startswith(_OTHER_KINDS):
            continue
        if (found := _ENTITY.fullmatch(line)) is None:
            raise notes.error(number, "expected an entity, such as T1 TAB Person 0 4 TAB Mira")
        kind, ranges, quoted = found.groups()
        pieces = [Span(int(a), int(b), kind) for a, b in map(str.split, ranges.split(";"))]
        try:
            spans = _joined(text, _located(text, pieces, quoted, has_mark))
        except LDCRFError as error:
            raise notes.error(number, str(error)) from None
        if len(spans) > 1:
            losses[_BROKEN] += 1
        yield from spans


def _text_of(source: Source) -> str:
    pieces = []
    size = 0
    for piece in source.pieces():
        if (size := size + len(piece)) > MAX_LINE_LENGTH:
            raise source.error(1, TOO_LARGE)
        pieces.append(piece)
    return "".join(pieces)


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    paths = annotations_of(source.path)
    excerpts = Excerpts(source, layout, json_lines)
    if not paths:
        raise LDCRFError(f"{source.name}: expected NAME.ann beside NAME.txt, or a folder of them")
    records = []
    size = 0
    for path in paths:
        notes = source.beside(path)
        text_path = partner_of(path, ".txt")
        if path.is_file() and not text_path.is_file():
            raise LDCRFError(f"{path}: its text, {text_path.name}, is not beside it")
        written = source.beside(text_path if path.is_file() else path)
        text = _text_of(written)
        spans = list(_spans(notes, text, written.has_byte_order_mark, excerpts.losses))
        records.append(Record(1, {"id": path.stem, "text": text, "label": spans}))
        if (size := size + len(text)) > _BATCH_CHARACTERS or path == paths[-1]:
            texts = [record.value["text"] for record in records]
            layer = [record.value["label"] for record in records]
            # BRAT makes an empty file for each text, before anybody has opened it.
            states = (State.WHOLE if spans else State.UNCHANGED for spans in layer)
            known = [Provenance(s, id=r.value["id"]) for s, r in zip(states, records, strict=True)]
            excerpt = excerpts.of(records, texts, [layer] if layout.is_labelled else [], known)
            yield replace(excerpt, lines=_lines(excerpt))
            records = []
            size = 0
    excerpts.report()


def _lines(excerpt: Excerpt) -> Array:
    """Of each token in its own text."""
    assert excerpt.locate is not None
    tokens = excerpt.locate()
    breaks = [match.start() for match in re.finditer("\n", tokens.text)]
    above = np.searchsorted(breaks, tokens.bases)[tokens.owners()]
    return np.searchsorted(breaks, tokens.start) - above + 1
