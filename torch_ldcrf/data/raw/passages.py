"""The texts and spans that sentences were cut from, so that a model can cut them in its own way."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.raw.provenance import Provenance
from torch_ldcrf.ragged import Array

UNLABELLED = "<unlabelled>"  # the label of a token, or the type of a span, that nobody has judged


class Span(NamedTuple):
    start: int
    end: int
    type: str


class Texts(NamedTuple):
    strings: list[str]
    layers: list[list[list[Span]]]  # for gold and perhaps predicted labels, the spans of each text
    first_sentences: Array  # [texts]
    provenances: list[Provenance]


@dataclass(frozen=True)
class Passages:
    """Sentence ``s`` is ``texts[owners[s]][starts[s] : ends[s]]``, with the space after it."""

    texts: list[str]
    layers: list[list[list[Span]]]  # with the spans that overlap others
    owners: Array
    starts: Array
    ends: Array
    provenances: list[Provenance] | None = None  # of each text

    @classmethod
    def of(
        cls, texts: list[str], layers: list[list[list[Span]]], owners: Array, starts: Array
    ) -> Passages:
        """From all the sentences of the texts, and where each one's first token stands."""
        is_first = np.diff(owners, prepend=-1) != 0
        lengths = np.array(list(map(len, texts)), np.int64)
        ends = np.where(np.roll(is_first, -1), lengths[owners], np.roll(starts, -1))
        return cls(texts, layers, owners, np.where(is_first, 0, starts), ends)

    def select(self, sentences: Array) -> Passages:
        owners = self.owners
        starts = self.starts
        ends = self.ends
        return replace(
            self, owners=owners[sentences], starts=starts[sentences], ends=ends[sentences]
        )

    def opens_a_text(self) -> Array:
        """Flags the sentences that do not go on where the one before them ends."""
        opens = np.ones(len(self.owners), bool)
        opens[1:] = (self.owners[1:] != self.owners[:-1]) | (self.starts[1:] != self.ends[:-1])
        return opens

    def joined(self) -> Texts:
        """Neighbouring sentences as one text. With all its sentences, a text is as it was given."""
        firsts = np.flatnonzero(self.opens_a_text())
        lasts = np.append(firsts[1:], len(self.owners))[: len(firsts)] - 1
        cuts = np.column_stack(
            [self.owners[firsts], self.starts[firsts], self.ends[lasts]]
        ).tolist()
        strings = [self.texts[owner][start:end] for owner, start, end in cuts]
        layers = [_within(layer, self.texts, cuts) for layer in self.layers]
        known = self.provenances or [Provenance()] * len(self.texts)
        return Texts(strings, layers, firsts, [known[owner] for owner, _, _ in cuts])


def _within(layer: list[list[Span]], texts: list[str], cuts: list[list[int]]) -> list[list[Span]]:
    """For each owner, start and end, what the spans have there, counted from that start."""
    in_order = cache(lambda owner: sorted(layer[owner]))
    reach = cache(lambda owner: list(accumulate((span.end for span in in_order(owner)), max)))
    found = []
    for owner, start, end in cuts:
        text = texts[owner]
        if (start, end) == (0, len(text)):
            found.append(layer[owner])
            continue
        spans = in_order(owner)
        first = bisect_right(reach(owner), start)
        last = bisect_left(spans, end, key=attrgetter("start"))
        clipped = ((max(a, start), min(b, end), kind) for a, b, kind in spans[first:last])
        found.append([Span(a - start, b - start, y) for a, b, y in clipped if text[a:b].strip()])
    return found
