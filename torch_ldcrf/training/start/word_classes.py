"""Vectors and classes of words, learned from the company that they keep in text without labels.

A word's neighbours within two places give it a row of positive pointwise mutual information (Levy
and Goldberg 2014). The leading singular vectors of those rows are then clustered by k-means.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.sentences import Column, Sentences, intern, joined_columns
from torch_ldcrf.features.word_inputs import WORD_WIDTH, folded
from torch_ldcrf.native.threads import on_free_cores
from torch_ldcrf.ragged import Array, starts_of

_CLASS_COUNTS = (24, 96, 384)  # from coarse to fine
_MOST_TOKENS = 3_000_000  # More would change the vectors of the frequent words little.
_MOST_WORDS = 50_000
_FEWEST_USES = 2  # A word's one use would only repeat what the tagger sees there.
_NEIGHBOURS = 2000  # The most frequent words count as neighbours. The others count as one.
_SHIFTS = (-2, -1, 1, 2)
_SMOOTHING = 0.75  # of the neighbours' counts, as rare ones would get too much weight
_ROUNDS = 15  # of k-means


def _information(words: Array, offsets: Array, size: int) -> tuple[Array, Array]:
    """The cells of ``[words, neighbours]``, and their values. ``words`` has ranks, or ``size``."""
    sentence = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    kinds = _NEIGHBOURS + 2  # with the other words, and the edge of a sentence
    pairs = []
    for place, shift in enumerate(_SHIFTS):
        neighbour = np.roll(np.minimum(words, _NEIGHBOURS), -shift)
        neighbour[np.roll(sentence, -shift) != sentence] = kinds - 1
        codes = (words.astype(np.int64) * len(_SHIFTS) + place) * kinds + neighbour
        pairs.append(np.unique(codes[words < size], return_counts=True))
    codes, counts = map(np.concatenate, zip(*pairs, strict=True))
    rows, columns = np.divmod(codes, len(_SHIFTS) * kinds)
    usual = np.bincount(columns, counts) ** _SMOOTHING
    values = np.log(counts / np.bincount(rows, counts)[rows] / (usual / usual.sum())[columns])
    values = np.maximum(values, 0)
    values /= np.sqrt(np.bincount(rows, values**2))[rows] + 1e-9
    return np.stack([rows, columns]), values.astype(np.float32)


def _leading_vectors(cells: Array, values: Array, size: int, seed: int) -> Array:
    import torch

    from torch_ldcrf.nn.seeding import seeded

    shape = size, len(_SHIFTS) * (_NEIGHBOURS + 2)
    # On one thread, the rounding does not follow the machine's load.
    with seeded(seed, cpu := torch.device("cpu")), cpu, on_free_cores(1):
        parts = torch.from_numpy(cells), torch.from_numpy(values)
        matrix = torch.sparse_coo_tensor(*parts, shape, check_invariants=False).coalesce()
        left, strengths, _ = torch.svd_lowrank(matrix, min(WORD_WIDTH - 1, size), niter=3)
    return _unit((left * strengths.sqrt()).numpy())


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-9)


def _clusters(vectors: Array, weights: Array, count: int, random: np.random.Generator) -> Array:
    """Spherical k-means."""
    starts = random.choice(len(vectors), min(count, len(vectors)), False, weights / weights.sum())
    centres = vectors[starts]
    for _ in range(_ROUNDS):
        nearest = (vectors @ centres.T).argmax(1)
        sums = [np.bincount(nearest, weights * part, len(centres)) for part in vectors.T]
        centres = _unit(np.column_stack(sums).astype(np.float32))
    return nearest


def _words_of(blocks: Iterable[Sentences], column: int) -> tuple[Column, Array]:
    columns, lengths = [], []
    for block in blocks:
        columns.append(block.columns[column])
        lengths.append(np.diff(block.offsets))
        if sum(len(own.ids) for own in columns) >= _MOST_TOKENS:
            break
    return joined_columns(columns), starts_of(np.concatenate(lengths))


class WordVectors(NamedTuple):
    ranks: dict[str, int]  # of the folded words, the most frequent first
    counts: Array
    vectors: Array  # [words, WORD_WIDTH], of length 1

    @classmethod
    def learned(cls, blocks: Iterable[Sentences], column: int, seed: int) -> WordVectors:
        """The last component tells how often a word has a capital."""
        words, offsets = _words_of(blocks, column)
        values, ids = intern(folded(list(words.values)))
        counts = np.bincount(ids[words.ids], minlength=len(values))
        size = min(max(int((counts >= _FEWEST_USES).sum()), 1), _MOST_WORDS)
        order = np.argsort(-counts, kind="stable")[:size]
        rank = np.full(len(values), size)
        rank[order] = np.arange(size)
        tokens = rank[ids[words.ids]]
        leading = _leading_vectors(*_information(tokens, offsets, size), size, seed)
        has_capital = np.array([word != word.lower() for word in words.values])[words.ids]
        vectors = np.zeros((size, WORD_WIDTH), np.float32)
        vectors[:, : leading.shape[1]] = leading
        vectors[:, -1] = np.bincount(tokens, has_capital)[:size] / counts[order] / 2
        ranks = {values[index]: place for place, index in enumerate(order.tolist())}
        return cls(ranks, counts[order], _unit(vectors))


class WordClasses(NamedTuple):
    ranks: dict[str, int]  # as in ``WordVectors``
    classes: list[Array]  # from coarse to fine, the class of each word

    @classmethod
    def of(cls, words: WordVectors, seed: int) -> WordClasses:
        random = np.random.default_rng(seed)
        weights = np.log1p(words.counts)
        classes = [_clusters(words.vectors, weights, count, random) for count in _CLASS_COUNTS]
        return cls(words.ranks, classes)

    def columns(self, words: Column) -> list[Column]:
        """Each token's classes, as further columns of its sentence. Rare words share one."""
        ranks = [self.ranks.get(word, -1) for word in folded(list(words.values))]
        found = []
        for classes in self.classes:
            distinct, ids = np.unique(np.append(classes, -1)[ranks], return_inverse=True)
            found.append(Column(list(map(str, distinct.tolist())), ids.astype(np.int32)[words.ids]))
        return found
