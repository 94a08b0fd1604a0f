"""Puts gold and predicted spans on shared tokens, and counts those that tokens cannot hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.raw.passages import UNLABELLED, Span
from torch_ldcrf.data.raw.spans import flat, joined_positions, labelled_tokens
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Overlap
from torch_ldcrf.ragged import Array


class Spans(NamedTuple):
    """Those of each text."""

    texts: list[str]
    gold: list[list[Span]]
    found: list[list[Span]]

    def only(self, types: Sequence[str] | None) -> "Spans":
        if types is None:
            return self
        wanted = {*types, UNLABELLED}
        gold, found = (
            [[span for span in own if composed(span.type) in wanted] for own in side]
            for side in (self.gold, self.found)
        )
        return Spans(self.texts, gold, found)


class Sides(NamedTuple):
    gold: Column
    found: Column
    overlaps: list[Overlap]


class Shared(NamedTuple):
    """Only the tokens whose gold label is known."""

    words: Column
    offsets: Array
    owners: Array  # [tokens]: the text of each
    sides: list[Sides]  # for each tagger


def _trimmed(text: str, spans: Sequence[Span]) -> list[Span]:
    """Distinct, and without white space at their ends."""
    pairs = ((span, text[span.start : span.end]) for span in spans)
    trimmed = (
        Span(end - len(words.lstrip()), start + len(words.rstrip()), composed(kind))
        for (start, end, kind), words in pairs
    )
    return [span for span in dict.fromkeys(trimmed) if span.start < span.end]


def _judged(text: str, found: list[Span], gold: list[Span]) -> list[Span]:
    """Without the predictions of which the gold says nothing."""
    if all(span.type != UNLABELLED for span in gold):
        return found
    marks = bytearray(len(text))
    for start, end, kind in sorted(gold, key=lambda span: span.type != UNLABELLED):
        marks[start:end] = (b"?" if kind == UNLABELLED else b"g") * (end - start)
    return [
        s for s in found if b"g" in marks[s.start : s.end] or b"?" not in marks[s.start : s.end]
    ]


def _layers(spans: Spans) -> tuple[list[list[Span]], list[list[Span]], list[dict[Span, Array]]]:
    """For each text: the gold and found spans that fit on tokens, and the counts of the rest."""
    layers: tuple[list[list[Span]], list[list[Span]], list[dict[Span, Array]]] = [], [], []
    for text, given, predicted in zip(*spans, strict=True):
        given = _trimmed(text, given)
        unknown = [span for span in given if span.type == UNLABELLED]
        found = _judged(text, _trimmed(text, predicted), given)
        gold = [span for span in given if span.type != UNLABELLED]
        right = {*gold} & {*found}
        kept_gold, kept_found = (flat(side, first=right) for side in (gold, found))
        left = {*gold} - {*kept_gold}, {*found} - {*kept_found}, right - {*kept_gold}
        layers[0].append(kept_gold + unknown)
        layers[1].append(kept_found)
        layers[2].append(
            {s: np.array([s in side for side in left], int) for s in left[0] | left[1]}
        )
    return layers


def on_tokens(taggers: Sequence[Spans]) -> Shared:
    """Of one or more taggers, on the same texts.

    Tokens that are cut at every side's spans have the same chunk only if the characters agree.
    """
    texts = taggers[0].texts
    layers = list(map(_layers, taggers))
    both = labelled_tokens(texts, [layer for own in layers for layer in own[:2]], Splitter())
    gold = both.layers[0]
    known = np.flatnonzero(np.array([label != UNLABELLED for label in gold.values], bool)[gold.ids])
    offsets = np.unique(known.searchsorted(both.offsets))
    sentence_starts = both.tokens.start[known[offsets[1:-1]]]
    labels = [layer.take(known) for layer in both.layers]
    sides = []
    for index, (_, _, left) in enumerate(layers):
        starts = joined_positions(texts, [list(own) for own in left])[:, 0]
        sentences = sentence_starts.searchsorted(starts, "right").tolist()
        counted = (pair for own in left for pair in own.items())
        overlaps = [
            Overlap(s, span.type, n) for s, (span, n) in zip(sentences, counted, strict=True)
        ]
        sides.append(Sides(labels[2 * index], labels[2 * index + 1], overlaps))
    return Shared(both.tokens.words.take(known), offsets, both.tokens.owners()[known], sides)
