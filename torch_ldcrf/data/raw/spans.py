"""The one route from character spans to labelled tokens, and back."""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.raw.documents import Tokens, cut_at, sentence_offsets, tokens_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.schemes import Chunks
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.text import composed
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array


class Span(NamedTuple):
    start: int
    end: int
    type: str


class Entity(NamedTuple):
    """``start`` and ``end`` count the code points of the caller's own string."""

    start: int
    end: int
    type: str
    text: str
    confidence: float  # the probability that exactly these tokens are an entity of this type


class Labelled(NamedTuple):
    tokens: Tokens
    offsets: Array
    layers: list[Column]  # BIO labels
    overlaps: int  # the spans that were dropped for a longer one


def located(text: str, span: Span, quoted: str | None = None) -> Span:
    """A span in code points. Its own copy of the words shows if a tool counted in another way."""
    start, end, _ = span
    fits = 0 <= start <= end <= len(text)
    if fits and (quoted is None or _same_words(text[start:end], quoted)):
        return span
    if quoted is not None:
        codes = np.fromiter(map(ord, text), np.int64, len(text))
        wide, unseen = codes > 0xFFFF, codes == ord("\r")  # JavaScript counts an emoji twice.
        accents = np.array([unicodedata.combining(c) > 0 for c in text], bool)
        for widths in (1 + wide, 1 - unseen, 1 + wide - unseen, 1 - accents, 1 + wide - accents):
            first, last = np.searchsorted(
                np.append(0, widths.cumsum()), np.array([start, end], float)
            )
            while last < len(text) and accents[last]:
                last += 1
            if last <= len(text) and _same_words(text[first:last], quoted):
                return span._replace(start=int(first), end=int(last))
    if fits:
        raise LDCRFError(f"the span {start}-{end} is {text[start:end]!r}, not {quoted!r}")
    raise LDCRFError(f"the span {start}-{end} is not within its text of {len(text):,} characters")


def _same_words(found: str, quoted: str) -> bool:
    return found.split() in (quoted.split(), quoted.replace("\\n", " ").split())


def _longest(spans: Sequence[Span], length: int) -> list[Span]:
    taken, kept = bytearray(length), []
    for span in sorted(spans, key=lambda span: (span.start - span.end, span.start)):
        if taken.find(1, span.start, span.end) < 0:
            taken[span.start : span.end] = b"\1" * (span.end - span.start)
            kept.append(span)
    return kept


def _labels(tokens: Tokens, spans: list[Span]) -> Column:
    labels = ["O"] * len(tokens.start)
    firsts = np.searchsorted(tokens.start, [span.start for span in spans]).tolist()
    lasts = np.searchsorted(tokens.start, [span.end for span in spans]).tolist()
    for span, first, last in zip(spans, firsts, lasts, strict=True):
        if last > first:
            labels[first:last] = [f"B-{span.type}", *[f"I-{span.type}"] * (last - first - 1)]
    return Column.of(labels).map(composed)


def labelled_tokens(
    texts: Sequence[str], layers: Sequence[Sequence[Sequence[Span]]], splitter: Splitter
) -> Labelled:
    """Each layer has the spans of each text. A span that ends inside a token splits it."""
    tokens, kept, overlaps = tokens_in(texts, splitter), [], 0
    for layer in layers:
        spans = [
            Span(base + span.start, base + span.end, span.type)
            for base, own in zip(tokens.bases.tolist(), layer, strict=False)
            for span in dict.fromkeys(own)
        ]
        kept.append(_longest(spans, len(tokens.text)))
        overlaps += len(spans) - len(kept[-1])
    bounds = [place for spans in kept for span in spans for place in span[:2]]
    tokens = cut_at(tokens, np.array(bounds, np.int64), splitter)
    labels, inside = [_labels(tokens, spans) for spans in kept], np.zeros(len(tokens.start), bool)
    for values, ids in labels:
        inside |= np.array([label.startswith("I-") for label in values], bool)[ids]
    return Labelled(tokens, sentence_offsets(tokens, splitter, inside), labels, overlaps)


def entities_in(
    tokens: Tokens, chunks: Chunks, types: Sequence[str], confidences: Array
) -> list[list[Entity]]:
    """Chunks of tokens as the entities of each text."""
    owner = tokens.owners()[chunks.start]
    start, end, base = tokens.start[chunks.start], tokens.end[chunks.end - 1], tokens.bases[owner]
    words = [tokens.text[a:b] for a, b in zip(start.tolist(), end.tolist(), strict=True)]
    kinds, chances = map(types.__getitem__, chunks.type.tolist()), confidences.clip(0, 1).tolist()
    found = list(map(Entity, (start - base).tolist(), (end - base).tolist(), kinds, words, chances))
    bounds = np.searchsorted(owner, np.arange(len(tokens.bases))).tolist()
    return [found[first:last] for first, last in pairwise(bounds)]
