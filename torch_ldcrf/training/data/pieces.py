"""Pieces of long sequences, so that the memory of training does not follow their length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.encoders.piece_inputs import NO_PIECE
from torch_ldcrf.ragged import Array, even_pieces, runs, starts_of
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.parts import Part

if TYPE_CHECKING:
    from torch_ldcrf.nn.model.batch import Batch
    from torch_ldcrf.nn.model.model import LDCRF

_PART, _BEGIN, _LENGTH, _SEQUENCE = range(4)  # the columns of a draw
DEFAULT_PIECE = 512  # tokens
_POOL = 50  # draws whose pieces are sorted by length together. More would repeat the same draws.


@dataclass(frozen=True)
class Cut:
    """The blocks, with each sequence that is too long cut into even pieces."""

    blocks: Iterable[Sentences]
    longest: int

    def __iter__(self) -> Iterator[Sentences]:
        return (block.cut(even_pieces(block.offsets, self.longest)) for block in self.blocks)


class Pieces:
    """Draws random pieces of one length, or whole sequences that are shorter."""

    def __init__(self, data: Dataset, model: LDCRF, length: int) -> None:
        self._parts = data.parts
        self._model = model
        self._first_sequences = starts_of([part.size for part in data.parts])
        self._starts = np.concatenate([part.offsets[:-1] for part in data.parts])
        self._lengths = np.concatenate([np.diff(part.offsets) for part in data.parts])
        self._piece_lengths = np.minimum(self._lengths, length)
        self._chances = np.cumsum(self._lengths / np.maximum(self._piece_lengths, 1))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """``[count, 4]``: each piece's part, first token there, length and sequence there."""
        sequences = self._chances.searchsorted(random.random(count) * self._chances[-1], "right")
        lengths = self._piece_lengths[sequences]
        last = self._lengths[sequences] - lengths
        # A piece that would hang over an end is moved inside, so that the ends are seen enough.
        begins = random.integers(-(lengths // 2), last + lengths // 2 + 1).clip(0, last)
        parts = self._first_sequences.searchsorted(sequences, "right") - 1
        own = sequences - self._first_sequences[parts]
        return np.column_stack([parts, self._starts[sequences] + begins, lengths, own])

    def shuffled(self, count: int, random: np.random.Generator) -> Iterator[Array]:
        """Every token once, in draws of about ``count`` pieces that are of like length."""
        pieces, sizes = self._all
        order = random.permutation(len(pieces))
        pools = np.arange(len(order)) // (_POOL * count)
        order = order[np.lexsort((sizes[order], pools))]
        draws = [order[first : first + count] for first in range(0, len(order), count)]
        return (pieces[draws[number]] for number in random.permutation(len(draws)).tolist())

    def by_length(self, tokens: int, random: np.random.Generator) -> Iterator[Array]:
        """Every token once, in draws of about so many whose pieces are nearly of one length."""
        pieces, _ = self._all
        order = random.permutation(len(pieces))
        order = order[pieces[order, _LENGTH].argsort(kind="stable")]
        draws = runs(order, pieces[order, _LENGTH], tokens)
        return (pieces[draws[number]] for number in random.permutation(len(draws)).tolist())

    @cached_property
    def _all(self) -> tuple[Array, Array]:
        """The data in even pieces, and how many of the encoder's inputs each has."""
        pieces = []
        sizes = []
        for number, part in enumerate(self._parts):
            assert part.inputs is not None
            cuts = even_pieces(part.offsets, int(self._piece_lengths.max()))
            sequences = part.offsets.searchsorted(cuts[:-1], "right") - 1
            parts = np.full(len(sequences), number)
            pieces.append(np.column_stack([parts, cuts[:-1], np.diff(cuts), sequences]))
            sizes.append(np.diff(starts_of((part.inputs != NO_PIECE).sum(1))[cuts]))
        return np.concatenate(pieces), np.concatenate(sizes)

    def tokens_in(self, drawn: Array) -> int:
        return int(drawn[:, _LENGTH].sum())

    def batch(self, drawn: Array, **dropout: Any) -> Batch:
        chosen = [
            self._stretches(self._parts[number], drawn[drawn[:, _PART] == number])
            for number in np.unique(drawn[:, _PART]).tolist()
        ]
        whole = Part.merged(chosen, self._model.graph.num_labels)
        return whole.batch(self._model, np.arange(whole.size), **dropout)

    def _stretches(self, part: Part, drawn: Array) -> Part:
        _, begins, lengths, sequences = drawn.T
        offsets = starts_of(lengths)
        tokens = np.repeat(begins - offsets[:-1], lengths) + np.arange(offsets[-1])
        pieces = part.of_tokens(tokens, offsets, part.weights[sequences])
        if self._model.graph.has_closed_ends:  # A piece may begin or end inside a chunk.
            firsts = offsets[:-1][begins > part.offsets[sequences]]
            lasts = offsets[1:][begins + lengths < part.offsets[sequences + 1]] - 1
            for ends in (firsts, lasts):
                pieces.labels[ends] = -1
                if pieces.sets is not None:
                    pieces.sets[ends] = True
        return pieces
