"""Scores a model on labelled sentences."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.labels.tag_sets import BARE
from torch_ldcrf.data.raw.spans import spans_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.tables.frame_labels import spelled_like
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.inputs import split_raw
from torch_ldcrf.evaluation.metrics import Overlap, Tally
from torch_ldcrf.evaluation.spans import Spans, on_tokens


class Evaluation(dict[str, Any]):
    """What ``ldcrf eval --json`` prints, by key or by attribute. ``report`` is its usual text."""

    report: str

    @classmethod
    def of(cls, tally: Tally) -> Evaluation:
        scores = cls(tally.as_json())
        scores.report = tally.report()
        return scores

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no score {name!r}")
        return self[name]

    def __str__(self) -> str:
        return self.report


class Compared(NamedTuple):
    """A model's labels beside the gold ones, in the tokens that they are scored on."""

    sentences: Sentences  # with the gold labels
    found: Column
    scheme: str | None = None  # if it is not the model's
    overlaps: Sequence[Overlap] = ()
    spans: Spans | None = None  # if the labels come from those
    text_lines: Sequence[int] = ()  # and then where each of their texts stands

    def add_to(self, tally: Tally) -> None:
        block = self.sentences
        assert block.labels is not None
        tally.add(block.labels, self.found, block.offsets, self.scheme, self.overlaps)


def score(
    engine: Engine,
    blocks: Iterable[Sentences],
    rules: LabelRules,
    decoder: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Tally:
    return tally_of(engine, compare(engine, blocks, rules, decoder, options))


def tally_of(engine: Engine, parts: Iterable[Compared]) -> Tally:
    tally = Tally(engine.labels.scored_as, are_frames=engine.layout.is_of_recordings)
    for part in parts:
        part.add_to(tally)
    return tally


def compare(
    engine: Engine,
    blocks: Iterable[Sentences],
    rules: LabelRules,
    decoder: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Iterator[Compared]:
    """Tag the blocks, one after another."""
    for block in blocks:
        if block.passages is not None and block.emissions is None:
            yield _as_raw_text(engine, block, rules, decoder, options)
        else:
            yield where_known(block, engine.predict(block, decoder, options).labels, rules)


def _as_raw_text(
    engine: Engine,
    block: Sentences,
    rules: LabelRules,
    decoder: str | None,
    options: Mapping[str, Any] | None,
) -> Compared:
    """The model splits and tags the texts with no help from their spans, as ``decode`` does."""
    assert block.passages is not None
    texts = block.passages.joined()
    own, tokens = split_raw(engine.layout, texts.strings, engine.layout.splitter or Splitter())
    labels = engine.predict(own, decoder, options).labels
    predicted = spans_in(tokens, own.offsets, labels, engine.labels.scored_as or BARE)
    spans = Spans(texts.strings, texts.layers[0], predicted).only(rules.chunk_types)
    words, offsets, _, [(gold, found, overlaps)] = on_tokens([spans])
    lines = (
        [] if block.lines is None else block.lines[block.offsets[texts.first_sentences]].tolist()
    )
    shared = Sentences([words], offsets, gold, source=block.source)
    return Compared(shared, found, "BIO", overlaps, spans, lines)


def where_known(block: Sentences, found: Column, rules: LabelRules) -> Compared:
    """Tokens whose gold label is not fully known are left out."""
    assert block.labels is not None
    gold = spelled_like(rules.filtered(block.labels), found.values)
    found = LabelRules(rules.chunk_types).filtered(found)
    known = np.flatnonzero(~np.array([rules.is_partial(y) for y in gold.values], bool)[gold.ids])
    words, gold, found = (Column(c.values, c.ids[known]) for c in (block.words, gold, found))
    offsets = np.searchsorted(known, block.offsets)
    lines = None if block.lines is None else block.lines[known]
    return Compared(Sentences([words], offsets, gold, source=block.source, lines=lines), found)
