"""The training data as feature ids and label ids. Each worker holds its own share of it."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.labels.labels import LabelRules, LabelSet
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.bags import Bags, count_ids
from torch_ldcrf.features.extractor import Extractor, Vocabulary
from torch_ldcrf.lattice.graph import Constraints
from torch_ldcrf.ragged import Array, first_uses, starts_of
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.data.store import Store
from torch_ldcrf.training.data.workers import Workers

_PIECE_TOKENS = 100_000
_PART_TOKENS = 500_000
_DENSE_TOKENS = 70_000  # in a piece, and so a part: each has some hundred entries more
_COUNTED_ENTRIES = 1 << 22
log = logging.getLogger(__name__)


class LabelCoding(NamedTuple):
    """What turns a block's labels into ids."""

    labels: LabelSet
    rules: LabelRules
    constraints: Constraints

    @property
    def outside(self) -> int:
        chunked = self.labels.scheme is not None and "O" in self.labels.inner
        return self.labels.inner.index("O") if chunked else -1


@dataclass(frozen=True)
class Dataset:
    parts: list[Part]  # this worker's sentences; each worker has as many parts
    numbers: list[Array]  # by part: where those sentences stand in all the data
    firsts: list[int]  # by part: where it begins there
    tokens: int  # of all workers, like the next two
    counts: Array  # [features]: how often each occurs
    squares: Array  # [features]: the sum of its squared values
    own_counts: Array
    outside: int  # the label of tokens outside all chunks, or -1
    store: Store
    workers: Workers

    @property
    def own_tokens(self) -> int:
        return sum(len(part.labels) for part in self.parts)

    @property
    def longest(self) -> int:
        return max(int(np.diff(part.offsets).max(initial=0)) for part in self.parts)

    def valued_features(self) -> Array:
        """The ids of those that somewhere have a value other than 1."""
        own = np.concatenate([part.bags.valued_ids() for part in self.parts])
        return np.unique(self.workers.concatenated(own))

    @classmethod
    def of(cls, part: Part, features: int, outside: int) -> Dataset:
        """For one process alone."""
        return cls._counted(
            [part], [np.arange(part.size)], [0], features, outside, Store(None), Workers()
        )

    @classmethod
    def encode(
        cls,
        blocks: Iterable[Sentences],
        extractor: Extractor,
        coding: LabelCoding,
        store: Store,
        workers: Workers,
    ) -> Dataset:
        """Fills the extractor's vocabulary. It comes out the same for any number of workers."""
        parts = []
        numbers = []
        firsts = []
        first_sentences = []
        sizes = []
        for first, size, pieces in _shares(blocks, workers, extractor.dense is not None):
            small = []
            for block, own in pieces:
                known = len(extractor)
                part = Part.of(block, bags := extractor.learn(block), *coding)
                small.append(part._replace(inputs=extractor.extract_for_network(block)))
                if workers.count > 1:
                    entries = bags.starts[block.offsets]
                    first_sentences.append(
                        own[entries.searchsorted(first_uses(bags.ids, known), "right") - 1]
                    )
            parts.append(store.keep(Part.merged(small, len(coding.labels.inner))))
            numbers.append(np.concatenate([own for _, own in pieces]))
            firsts.append(first)
            sizes.append(size)
        if workers.count > 1:
            new_ids = _merge_vocabularies(extractor, np.concatenate(first_sentences), workers)
            for index, (part, own, first, size) in enumerate(
                zip(parts, numbers, firsts, sizes, strict=True)
            ):
                part.bags.ids[:] = new_ids[part.bags.ids]
                entries = part.bags.starts[part.offsets]
                everyone = np.zeros(size, np.int64)
                everyone[own - first] = np.diff(entries)
                shifts = starts_of(workers.summed(everyone))[own - first] - entries[:-1]
                parts[index] = part._replace(shifts=shifts)
            shares = workers.gather(sum(len(part.labels) for part in parts))
            log.info(f"the workers featurised {', '.join(f'{n:,}' for n in shares)} tokens")
        return cls._counted(parts, numbers, firsts, len(extractor), coding.outside, store, workers)

    @classmethod
    def _counted(
        cls,
        parts: list[Part],
        numbers: list[Array],
        firsts: list[int],
        features: int,
        outside: int,
        store: Store,
        workers: Workers,
    ) -> Dataset:
        own = np.zeros(features, np.int64)
        squares = np.zeros(features, np.float32)
        for _, ids, values in (part.bags for part in parts):
            here = count_ids(ids, features)
            own += here
            if not len(values):
                squares += here
            step = max(_COUNTED_ENTRIES, 4 * features)  # ``bincount`` makes 64-bit copies.
            for run in (slice(first, first + step) for first in range(0, len(values), step)):
                squares += np.bincount(ids[run], values[run].astype(float) ** 2, features)
        tokens = round(workers.total(sum(len(part.labels) for part in parts)))
        totals = workers.summed(own), workers.summed(squares)
        return cls(parts, numbers, firsts, tokens, *totals, own, outside, store, workers)

    def relabelled(
        self, blocks: Iterable[Sentences], coding: LabelCoding, is_dense: bool
    ) -> Dataset:
        """The same features with another set of labels."""
        parts = []
        for part, (_, _, pieces) in zip(
            self.parts, _shares(blocks, self.workers, is_dense), strict=True
        ):
            small = [Part.of(block, Bags.empty(block.tokens), *coding) for block, _ in pieces]
            whole = Part.merged(small, len(coding.labels.inner))
            labels, sets = self.store.keep((whole.labels, whole.sets))
            parts.append(part._replace(labels=labels, sets=sets))
        return replace(self, parts=parts, outside=coding.outside)

    def gathered(self, chosen: Array, num_labels: int) -> Part:
        """Some sentences of all the workers, in order. ``chosen`` has a flag for each sentence."""
        own = [
            (numbers[chosen[numbers]], part.select(np.flatnonzero(chosen[numbers])))
            for part, numbers in zip(self.parts, self.numbers, strict=True)
        ]
        numbers, parts = zip(
            *(pair for pairs in self.workers.gather(own) for pair in pairs), strict=True
        )
        whole = Part.merged(list(parts), num_labels)
        return whole if self.workers.count == 1 else whole.select(np.concatenate(numbers).argsort())


def _merge_vocabularies(extractor: Extractor, first_sentences: Array, workers: Workers) -> Array:
    """Returns the new ids of this worker's features."""
    starts = starts_of(workers.gather(len(extractor)))
    everyones = Vocabulary(*map(workers.concatenated, extractor.vocabulary(first_sentences)))
    return extractor.merge(everyones)[starts[workers.rank] : starts[workers.rank + 1]]


def _shares(
    blocks: Iterable[Sentences], workers: Workers, is_dense: bool
) -> Iterator[tuple[int, int, list[tuple[Sentences, Array]]]]:
    """For each part: its first sentence, its size, and this worker's pieces with their numbers."""
    pieces = list[tuple[Sentences, Array]]()
    first = 0
    done = 0
    tokens = 0
    per_piece, per_part = (
        (_DENSE_TOKENS, _DENSE_TOKENS // 2) if is_dense else (_PIECE_TOKENS, _PART_TOKENS)
    )
    for block in (piece for whole in blocks for piece in whole.pieces(per_piece)):
        own = np.arange((workers.rank - done) % workers.count, len(block), workers.count)
        pieces.append((block if workers.count == 1 else block.select(own), done + own))
        done = done + len(block)
        tokens = tokens + block.tokens
        if tokens >= per_part:
            yield first, done - first, pieces
            pieces = []
            first = done
            tokens = 0
    if pieces:
        yield first, done - first, pieces
