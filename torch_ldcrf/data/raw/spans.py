"""The one route from character spans to labelled tokens, and back."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.passages import UNLABELLED, Passages, Span
from torch_ldcrf.data.raw.sentence_ends import split_texts
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.schemes import Chunks, TagScheme
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.ragged import Array, starts_of

Layer = Sequence[Sequence[Span]]  # the spans of each text


class Entity(NamedTuple):
    """An entity in raw text.

    Attributes:
        start: Its first character, counted in the code points of the caller's own string.
        end: One past its last character.
        type: Its label without the prefix, such as ``PER``.
        text: Those characters.
        confidence: The probability that exactly these tokens are an entity of this type.
    """

    start: int
    end: int
    type: str
    text: str
    confidence: float


class Labelled(NamedTuple):
    tokens: Tokens
    offsets: Array
    layers: list[Column]  # BIO labels
    passages: Passages
    overlaps: int  # the spans that have no labels, as a longer one has their tokens
    blanks: int  # the spans that hold no token


def flat(spans: Sequence[Span], first: Collection[Span] = ()) -> list[Span]:
    """Those that get labels. Of two that overlap, one of ``first`` wins, and then the longer."""
    spans = [span for span in spans if span.type != UNLABELLED]
    if len(spans) < 2:
        return spans
    taken = bytearray(max(span.end for span in spans))
    kept = []
    for span in sorted(spans, key=lambda s: (s not in first, s.start - s.end, s.start)):
        if taken.find(1, span.start, span.end) < 0:
            taken[span.start : span.end] = b"\1" * (span.end - span.start)
            kept.append(span)
    return kept


def joined_positions(texts: Sequence[str], layer: Layer) -> Array:
    """``[spans, 2]``: where the spans stand in the texts, as ``Tokens`` joins them."""
    bases = starts_of([len(text) + 1 for text in texts]).tolist()
    positions = [
        (base + a, base + b) for base, own in zip(bases, layer, strict=False) for a, b, _ in own
    ]
    return np.array(positions, np.int64).reshape(-1, 2)


def _labels(tokens: Tokens, layer: Layer, ranges: Array, unknown: Array) -> Column:
    """``ranges`` are the tokens of the layer's spans, and ``unknown`` are positions in the text."""
    labels = ["O"] * len(tokens.start)
    firsts = tokens.end.searchsorted(unknown[:, 0], "right")
    for first, last in zip(firsts, tokens.start.searchsorted(unknown[:, 1]), strict=True):
        labels[first:last] = [UNLABELLED] * max(last - first, 0)
    types = (span.type for own in layer for span in own)
    for kind, (first, last) in zip(types, ranges.tolist(), strict=True):
        if last > first:
            labels[first:last] = [f"B-{kind}", *[f"I-{kind}"] * (last - first - 1)]
    return Column.of(labels).map(composed)


def labelled_tokens(texts: Sequence[str], layers: Sequence[Layer], splitter: Splitter) -> Labelled:
    """Tokens and sentences that fit the spans of every layer, and each layer's labels."""
    distinct = [[list(dict.fromkeys(own)) for own in layer] for layer in layers]
    kept = [list(map(flat, layer)) for layer in distinct]
    positions = [joined_positions(texts, layer) for layer in kept]
    every_span = np.concatenate([joined_positions([], []), *positions])
    tokens, offsets, ranges = split_texts(texts, splitter, every_span)
    by_layer = np.split(ranges, starts_of(list(map(len, positions)))[1:-1])
    unknown = [
        joined_positions(texts, [[s for s in own if s.type == UNLABELLED] for own in layer])
        for layer in distinct
    ]
    labels = [_labels(tokens, *own) for own in zip(kept, by_layer, unknown, strict=False)]
    count = sum(len(own) for layer in distinct for own in layer) - sum(map(len, unknown))

    owners = tokens.owners()[offsets[:-1]]
    starts = tokens.start[offsets[:-1]] - tokens.bases[owners]
    return Labelled(
        tokens,
        offsets,
        labels,
        Passages.of(list(texts), distinct, owners, starts),
        overlaps=count - len(ranges),
        blanks=int((ranges[:, 1] <= ranges[:, 0]).sum()),
    )


def cut_anew(block: Sentences, splitter: Splitter) -> Sentences:
    """With the splitter's tokens and sentences, cut further only where a span needs it."""
    if block.passages is None or block.lines is None or not len(block):
        return block
    texts = block.passages.joined()
    found = labelled_tokens(texts.strings, texts.layers[:1], splitter)
    firsts = texts.first_sentences[found.tokens.owners()]
    return Sentences(
        [found.tokens.words],
        found.offsets,
        found.layers[0],
        source=block.source,
        lines=block.lines[block.offsets[firsts]],
        passages=replace(found.passages, provenances=texts.provenances),
        groups=block.groups and block.groups.take(firsts[found.offsets[:-1]]),
    ).padded(len(block.columns))


def entities_in(
    tokens: Tokens, chunks: Chunks, types: Sequence[str], confidences: Array
) -> list[list[Entity]]:
    """Chunks of tokens as the entities of each text."""
    first, last = tokens.trimmed(chunks.start, chunks.end)
    kept = first < last
    owner = tokens.owners()[first[kept]]
    start = tokens.start[first[kept]]
    end = tokens.end[last[kept] - 1]
    base = tokens.bases[owner]
    words = [tokens.text[a:b] for a, b in zip(start.tolist(), end.tolist(), strict=True)]
    kinds = map(types.__getitem__, chunks.type[kept].tolist())
    chances = confidences[kept].clip(0, 1).tolist()
    found = list(map(Entity, (start - base).tolist(), (end - base).tolist(), kinds, words, chances))
    bounds = np.searchsorted(owner, np.arange(len(tokens.bases))).tolist()
    return [found[a:b] for a, b in pairwise(bounds)]


def spans_in(tokens: Tokens, offsets: Array, labels: Column, scheme: str) -> list[list[Span]]:
    """The spans of each text that a tagger's labels spell."""
    reader = TagScheme(labels.values, scheme)
    chunks = reader.chunks(labels.ids, offsets)
    entities = entities_in(tokens, chunks, reader.types, np.ones(len(chunks.type)))
    return [[Span(*entity[:3]) for entity in own] for own in entities]
