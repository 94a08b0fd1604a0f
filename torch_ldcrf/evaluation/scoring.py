"""Scores a model on labelled sentences."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.labels.tag_sets import BARE
from torch_ldcrf.data.raw.passages import Texts
from torch_ldcrf.data.raw.sentence_ends import split_texts
from torch_ldcrf.data.raw.spans import labelled_tokens, spans_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.engine import Emissions, Engine
from torch_ldcrf.evaluation.metrics import Tally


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


def score(
    engine: Engine,
    blocks: Iterable[Sentences],
    rules: LabelRules,
    decoder: str | None = None,
    options: Mapping[str, Any] | None = None,
    emissions: Emissions = None,
) -> Tally:
    tally = Tally(engine.labels.scored_as)
    done = 0
    if emissions is not None:
        emissions = engine.emission_array(emissions, sum(block.tokens for block in blocks))
    for block in blocks:
        if block.passages is not None and emissions is None:
            _add_texts(tally, engine, block.passages.joined(), rules, decoder, options)
            continue
        extra = None if emissions is None else emissions[done : done + block.tokens]
        add_block(tally, block, engine.predict(block, decoder, options, extra).labels, rules)
        done += block.tokens
    return tally


def _add_texts(
    tally: Tally,
    engine: Engine,
    texts: Texts,
    rules: LabelRules,
    decoder: str | None,
    options: Mapping[str, Any] | None,
) -> None:
    """The model splits and tags the texts with no help from their spans, as ``decode`` does."""
    tokens, offsets, _ = split_texts(texts.strings, engine.layout.splitter or Splitter())
    block = Sentences([tokens.words], offsets).padded(len(engine.layout.columns or ()))
    labels = engine.predict(block, decoder, options).labels
    spans = spans_in(tokens, offsets, labels, engine.labels.scored_as or BARE)
    # Tokens that are cut at both sides' spans have the same chunk only if the characters agree.
    both = labelled_tokens(texts.strings, [texts.layers[0], spans], Splitter())
    gold, found = map(LabelRules(rules.chunk_types).filtered, both.layers)
    tally.add(gold, found, both.offsets, scheme="BIO")


def add_block(tally: Tally, block: Sentences, found: Column, rules: LabelRules) -> None:
    """Tokens whose gold label is not fully known are left out."""
    assert block.labels is not None
    gold = rules.filtered(block.labels)
    found = LabelRules(rules.chunk_types).filtered(found)
    known = np.flatnonzero(~np.array([rules.is_partial(y) for y in gold.values], bool)[gold.ids])
    offsets = np.searchsorted(known, block.offsets)
    tally.add(Column(gold.values, gold.ids[known]), Column(found.values, found.ids[known]), offsets)
