"""Texts with character spans, as doccano, Label Studio, Prodigy and spaCy write them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_ldcrf.data.formats.excerpt import PREDICTED, Excerpt, Layout, Record
from torch_ldcrf.data.raw.spans import Labelled, Span, entities_in, labelled_tokens, located
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.tag_sets import BARE, scoring_scheme
from torch_ldcrf.data.text import Source
from torch_ldcrf.errors import LDCRFError

_TEXTS = ("text", "content", "sentence", "document", "data")
_SPANS = ("entities", "spans", "label", "labels", "annotations", "annotation", "ents", "ner")
_STARTS = ("start", "start_offset", "startOffset", "start_char", "begin")
_ENDS = ("end", "end_offset", "endOffset", "end_char")
_TYPES = ("label", "labels", "type", "entity", "entity_group", "entity_type", "tag")
_OVERLAPS = "spans overlap a longer one, and are left out"
_UNLABELLED = "texts were rejected, skipped or never labelled, and are left out"
_BROKEN = "spans are in pieces, and each piece is read as an entity"


def _first(record: dict[str, Any], keys: Iterable[str]) -> Any:
    return next((record[key] for key in keys if record.get(key) is not None), None)


def text_of(record: dict[str, Any]) -> str | None:
    """Label Studio keeps it under ``data``, by a name that the user chose."""
    if isinstance(data := record.get("data"), dict):
        strings = [value for value in data.values() if isinstance(value, str)]
        return text_of(data) or max(strings, key=len, default=None)
    return next((record[key] for key in _TEXTS if isinstance(record.get(key), str)), None)


def _listed(record: dict[str, Any], keys: Sequence[str]) -> list[Any] | None:
    """The first list that could be of spans. Lists of strings classify the whole text."""
    lists = [value for value in map(record.get, keys) if isinstance(value, list)]
    return next((v for v in lists if v and isinstance(v[0], list | dict)), [] if lists else None)


def has_spans(record: dict[str, Any]) -> bool:
    return _listed(record, _SPANS) is not None


def _entries(record: dict[str, Any], key: str | None) -> list[Any] | None:
    """A record's spans as they are written, or None if it is not to be learned from."""
    if record.get("answer", "accept") != "accept":
        return None
    if not isinstance(record.get("data"), dict):
        return _listed(record, [key] if key else _SPANS) or []
    passes = _listed(record, ("annotations", "completions")) or []
    passes = [p for p in passes if isinstance(p, dict) and not p.get("was_cancelled")]
    if not passes:
        return None
    chosen = next((p for p in passes if p.get("ground_truth")), passes[-1])
    results = (r.get("value") for r in _listed(chosen, ["result"]) or () if isinstance(r, dict))
    return [value for value in results if isinstance(value, dict) and value.get("labels")]


def _place(value: Any) -> int | None:
    if isinstance(value, str) and value.isdecimal() and len(value) < 19:
        return int(value)
    is_whole = type(value) is int or (type(value) is float and value.is_integer())
    return int(value) if is_whole and abs(value) < 2**62 else None


def _span(text: str, entry: Any) -> Span:
    parts: list[Any] = []
    if isinstance(entry, dict):
        parts = [_first(entry, keys) for keys in (_STARTS, _ENDS, _TYPES, ["text"])]
    elif isinstance(entry, list):
        parts = entry[:3]
    start, end, kind, quoted = [*parts, None, None, None, None][:4]
    start, end, kind = (
        _place(start),
        _place(end),
        kind[0] if isinstance(kind, list) and kind else kind,
    )
    if start is None or end is None or not isinstance(kind, str | int) or kind == "":
        raise LDCRFError(
            f"expected a span with a start, an end and a label, found {str(entry)[:80]}"
        )
    return located(text, Span(start, end, str(kind)), quoted if isinstance(quoted, str) else None)


class Reader:
    """Makes the excerpts of one file, and counts what it could not use."""

    def __init__(
        self, source: Source, layout: Layout, write: Callable[[list[dict[str, Any]]], str]
    ) -> None:
        self._source, self._layout, self._write = source, layout, write
        self._losses = Counter[str]()

    def count_broken(self) -> None:
        self._losses[_BROKEN] += 1

    def report(self) -> None:
        for what, count in (+self._losses).items():
            self._source.say(f"{count:,} of its {what}")

    def excerpt(self, records: list[Record]) -> Excerpt:
        layout, kept, texts = self._layout, [], []
        key = layout.label_column if isinstance(layout.label_column, str) else None
        has_guesses = layout.is_output and PREDICTED in records[0].value
        layers: list[list[list[Span]]] = [[] for _ in range(layout.is_labelled + has_guesses)]
        for record in records:
            row = record.value
            if (text := text_of(row)) is None:
                raise record.error(self._source, 'expected a string under "text"')
            gold = _entries(row, key if key in row else None) if layout.is_labelled else []
            if gold is None:
                self._losses[_UNLABELLED] += 1
                continue
            try:
                for layer, entries in zip(layers, [gold, _listed(row, [PREDICTED])], strict=False):
                    layer.append([_span(text, entry) for entry in entries or ()])
            except LDCRFError as error:
                raise record.error(self._source, str(error)) from None
            kept.append(record)
            texts.append(text)
        return self.of_texts(kept, texts, layers)

    def of_texts(
        self, records: list[Record], texts: list[str], layers: list[list[list[Span]]]
    ) -> Excerpt:
        found = labelled_tokens(texts, layers, self._layout.splitter or Splitter())
        self._losses[_OVERLAPS] += found.overlaps
        lines = np.array([record.line for record in records], np.int64)[found.tokens.owners()]
        return Excerpt(
            [found.tokens.words, *found.layers],
            found.offsets,
            lines,
            partial(self._answer, records, found),
            ["word", "label", PREDICTED][: 1 + len(layers)],
            [0],
            1 if layers else None,
            locate=lambda: found.tokens,
        )

    def _answer(self, records: list[Record], found: Labelled, labels: list[str], _: Any) -> str:
        values, ids = Column.of(labels)
        reader = TagScheme(values, scoring_scheme(values) or BARE)
        chunks = reader.chunks(ids, found.offsets)
        entities = entities_in(found.tokens, chunks, reader.types, np.ones(len(chunks.type)))
        spans = ([list(entity[:3]) for entity in own] for own in entities)
        return self._write([{**r.value, PREDICTED: s} for r, s in zip(records, spans, strict=True)])
