"""From the sentences that an audit doubts to the whole texts that a labelling tool shows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.labels.tag_sets import BARE
from torch_ldcrf.data.raw.documents import with_spaces_between
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.raw.provenance import Provenance, identity_of
from torch_ldcrf.data.raw.spans import labelled_tokens, spans_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.ragged import Array, starts_of


class Doubted(NamedTuple):
    text: str
    given: Sequence[Span]
    suggested: Sequence[Span]  # They differ only in the sentences that are doubted.
    provenance: Provenance
    is_suspect: bool


def provenances(block: Sentences) -> list[Provenance]:
    """Of each sentence."""
    if block.passages is None or block.passages.provenances is None:
        return [Provenance()] * len(block)
    return [block.passages.provenances[owner] for owner in block.passages.owners.tolist()]


def are_disputed(block: Sentences) -> Array:
    """Flags the sentences on which the people who labelled them disagree."""
    if (passages := block.passages) is None:
        return np.zeros(len(block), bool)
    rows = zip(provenances(block), passages.starts, passages.ends, strict=True)
    return np.array(
        [any(a < end and start < b for a, b, _ in own.disputed) for own, start, end in rows]
    )


def _of_tokens(one: Sentences, suggested: list[str], scheme: str | None) -> Doubted:
    assert one.labels is not None
    tokens = with_spaces_between(one.words, one.offsets)
    sides = (one.labels, Column.of(suggested))
    given, found = (spans_in(tokens, one.offsets, side, scheme or BARE)[0] for side in sides)
    return Doubted(tokens.text, given, found, Provenance(), True)


def _of_spans(
    block: Sentences, first: int, suggestions: Mapping[int, list[str]], scheme: str | None
) -> Doubted:
    """``block`` is one text, and ``first`` the number of its first sentence."""
    assert block.passages is not None
    assert block.labels is not None
    [text], [[given]], _, [provenance] = block.passages.joined()
    rows = enumerate(block.split(block.labels.strings()), first)
    labels = Column.of(label for number, own in rows for label in suggestions.get(number, own))
    is_suspect = any(first + index in suggestions for index in range(len(block)))
    suggested = list(given)
    for splitter in (Splitter(), Splitter().reading_whole_lines()):  # as the readers cut
        found = labelled_tokens([text], [[given]], splitter)
        if found.tokens.words.strings() == block.words.strings():
            before, after = (
                spans_in(found.tokens, block.offsets, side, scheme or BARE)[0]
                for side in (block.labels, labels)
            )
            suggested = sorted({*given} - {*before} | {*after})  # Inner spans stay.
            break
    return Doubted(text, given, suggested, provenance, is_suspect)


def _records(block: Sentences) -> Iterator[list[Array]]:
    """The sentences of each text of each record."""
    assert block.passages is not None
    bounds = np.append(np.flatnonzero(block.passages.opens_a_text()), len(block))
    known = provenances(block)
    by_record = defaultdict[object, list[Array]](list)
    for first, end in pairwise(bounds.tolist()):
        own = known[first]
        by_record[own.id if own.field and own.id else first].append(np.arange(first, end))
    return iter(by_record.values())


def doubted_records(
    blocks: Sequence[Sentences], suggestions: Mapping[int, list[str]], scheme: str | None
) -> list[list[Doubted]]:
    """The texts of each record that has a suspect, in the order of those, and no text twice.

    Args:
        suggestions: The labels of each suspect, by its number among all the sentences.
    """
    rank = {number: place for place, number in enumerate(suggestions)}
    found = []
    for block, first in zip(blocks, starts_of(list(map(len, blocks))).tolist(), strict=False):
        if block.passages is None:
            for number in (n for n in suggestions if first <= n < first + len(block)):
                one = block.select(np.array([number - first]))
                found.append((rank[number], [_of_tokens(one, suggestions[number], scheme)]))
            continue
        for texts in _records(block):
            if ranks := [rank[n] for n in (first + np.concatenate(texts)).tolist() if n in rank]:
                own = [_of_spans(block.select(t), first + t[0], suggestions, scheme) for t in texts]
                found.append((min(ranks), own))
    distinct: dict[int, list[Doubted]] = {}
    for _, record in sorted(found, key=lambda pair: pair[0]):
        distinct.setdefault(identity_of(record[0].text), record)
    return list(distinct.values())
