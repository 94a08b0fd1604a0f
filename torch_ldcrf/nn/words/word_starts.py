"""Finds each word's first piece from the ids alone, as a pipeline passes nothing else.

The vocabulary gives a first guess. Training data shows where its own words begin, and two
perceptrons over hashed contexts learn where that differs from the guess.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_ldcrf.nn.words.piece_kinds import (
    BREAK,
    CLOSES,
    CONTINUES,
    GOES_ON,
    LETTER,
    MARK,
    OPENS,
    SPACE,
    SPECIAL,
    STARTS,
    UNSEEN,
    UNSPACED,
    kinds_of,
)
from torch_ldcrf.storage.files import Arrays
from torch_ldcrf.storage.migrations.huggingface import add_cuts

# Saved models depend on both numbers of the hash.
_SLOTS = 65521
_MULTIPLIER = 40503


class _Pieces:
    """A batch of pieces, whose neighbours are the same with and without padding."""

    def __init__(self, ids: Tensor, attended: Tensor, kind_by_id: Tensor) -> None:
        self.ids = ids.long().clamp(max=len(kind_by_id) - 1).masked_fill(~attended, 0)
        kinds = kind_by_id[self.ids].long().masked_fill(~attended, SPECIAL)
        self.is_text = kinds != SPECIAL
        continues = self.is_text & (_neighbours(kinds, -1, SPECIAL) == GOES_ON)
        self.kinds = kinds.masked_fill(kinds == GOES_ON, STARTS).masked_fill(continues, CONTINUES)
        self.follows_text = self.kind_at(-1) != SPECIAL

    def id_at(self, offset: int) -> Tensor:
        return _neighbours(self.ids, offset, 0)

    def kind_at(self, offset: int) -> Tensor:
        return _neighbours(self.kinds, offset, SPECIAL)


def _neighbours(values: Tensor, offset: int, beyond: int) -> Tensor:
    """For each position, the value ``offset`` positions on, or ``beyond`` outside the row."""
    reach = abs(offset)
    padded = nn.functional.pad(values, (reach, reach), value=beyond)
    return padded.narrow(1, reach + offset, values.shape[1])


def _is_one_of(kinds: Tensor, *wanted: int) -> Tensor:
    return torch.stack([kinds == kind for kind in wanted]).any(0)


def _hashed(contexts: list[tuple[Tensor, ...]]) -> Tensor:
    """``[contexts, batch, pieces]`` slots in a perceptron's table."""
    slots = []
    for number, context in enumerate(contexts):
        slot = torch.full_like(context[0], number)
        for part in context:
            slot = (slot * _MULTIPLIER + part) % _SLOTS
        slots.append(slot)
    return torch.stack(slots)


def _is_gap(pieces: _Pieces) -> Tensor:
    """White space that is no word's first piece."""
    leads_a_word = _is_one_of(pieces.kind_at(1), CONTINUES, CLOSES, UNSPACED)
    return (pieces.kinds == BREAK) | ((pieces.kinds == SPACE) & ~leads_a_word)


def _guessed_starts(pieces: _Pieces) -> Tensor:
    """By the vocabulary alone."""
    kinds = pieces.kinds
    before = pieces.kind_at(-1)
    starts = ~_is_one_of(kinds, CONTINUES, CLOSES)
    # A closing mark is a word of its own if the word ends there, as in "Oslo," but not "1,000".
    starts |= (kinds == CLOSES) & (pieces.kind_at(1) != CONTINUES)
    starts |= _is_one_of(before, OPENS, BREAK) | ~pieces.follows_text
    follows_own_space = (before == SPACE) & _is_one_of(kinds, CONTINUES, CLOSES, UNSPACED)
    return starts & ~follows_own_space & ~_is_gap(pieces)


def _is_at_mark(pieces: _Pieces) -> Tensor:
    """The pieces that ``joins`` decides: a mark, and the word after one."""
    is_near = (pieces.kinds == MARK) | (pieces.kind_at(-1) == MARK)
    return is_near & (pieces.kinds != CONTINUES) & pieces.is_text & pieces.follows_text


def _is_unmarked(pieces: _Pieces) -> Tensor:
    """The pieces that ``cuts`` decides: the others of which no space says that they begin."""
    is_open = _is_one_of(pieces.kinds, CONTINUES, CLOSES, UNSPACED, BREAK)
    return (is_open & pieces.follows_text & ~_is_at_mark(pieces)) | (pieces.kinds == UNSEEN)


def _mark_contexts(pieces: _Pieces) -> Tensor:
    # Of all pieces but marks, the kind says more than the id does after few examples.
    rough = torch.where(pieces.kinds == MARK, pieces.ids + LETTER + 1, pieces.kinds)
    earlier, before, after = (_neighbours(rough, offset, SPECIAL) for offset in (-2, -1, 1))
    return _hashed(
        [
            (before, rough),
            (pieces.id_at(-1), pieces.ids),
            (earlier, before, rough),
            (before, rough, after),
            (rough, pieces.id_at(1)),
            (pieces.id_at(-2), before),
        ]
    )


def _piece_contexts(pieces: _Pieces) -> Tensor:
    """The first is the pair of pieces itself. The others carry over to pairs that are new."""
    return _hashed(
        [
            (pieces.id_at(-1), pieces.ids),
            (pieces.ids,),
            (pieces.ids, pieces.kind_at(1)),
            (pieces.ids, pieces.id_at(1)),
            (pieces.id_at(-1), pieces.kinds),
        ]
    )


class WordStarts(nn.Module):
    """Knows where the words of the training data begin.

    Attributes:
        kinds: Of each id, as in ``piece_kinds``.
        joins: By context, the vote for joining a mark to the word around it, as in "1,000".
        cuts: By context, the vote for a word that no space shows, such as a Korean particle.
    """

    kinds: Tensor
    joins: Tensor
    cuts: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("kinds", torch.zeros(size + 1, dtype=torch.int8))
        self.register_buffer("joins", torch.zeros(_SLOTS, dtype=torch.int32))
        self.register_buffer("cuts", torch.zeros(_SLOTS, dtype=torch.int32))

    @classmethod
    def of_vocabulary(cls, tokenizer: Any) -> WordStarts:
        """One that has learned nothing yet."""
        made = cls(len(tokenizer))
        made.kinds.copy_(kinds_of(tokenizer, len(tokenizer)))
        return made

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> WordStarts:
        made = cls(len(arrays["kinds"]) - 1)
        made.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        return made

    def as_arrays(self) -> Arrays:
        return {name: buffer.numpy(force=True) for name, buffer in self.named_buffers()}

    def forward(self, ids: Tensor, attended: Tensor) -> Tensor:
        """``[batch, pieces]`` booleans: the first pieces."""
        pieces = _Pieces(ids, attended, self.kinds)
        guess = _guessed_starts(pieces)
        is_joined = _is_at_mark(pieces) & (self.joins[_mark_contexts(pieces)].sum(0) > 0)
        is_cut = self._cut_scores(_piece_contexts(pieces), guess) > 0
        return pieces.is_text & torch.where(_is_unmarked(pieces), is_cut, guess & ~is_joined)

    def text_and_gaps(self, ids: Tensor, attended: Tensor) -> tuple[Tensor, Tensor]:
        """The pieces that are not special, and those of them that are white space between words."""
        pieces = _Pieces(ids, attended, self.kinds)
        return pieces.is_text, _is_gap(pieces)

    def observe(self, ids: Tensor, attended: Tensor, starts: Tensor, is_outside: Tensor) -> None:
        """Learn from the first pieces of a batch. ``is_outside`` flags words outside entities."""
        pieces = _Pieces(ids, attended, self.kinds)
        wanted = torch.where(starts, 1, -1).int()

        slots = _mark_contexts(pieces)
        is_unsure = -wanted * self.joins[slots].sum(0) <= len(slots)
        votes = (-wanted).where(is_unsure & _is_at_mark(pieces), 0)
        self.joins.index_add_(0, slots.flatten(), votes.expand_as(slots).flatten())

        slots = _piece_contexts(pieces)
        is_wrong = wanted * self._cut_scores(slots, _guessed_starts(pieces)) < 0
        votes = wanted.where(is_wrong & _is_unmarked(pieces), 0).repeat(len(slots), 1, 1)
        # A particle may be labelled apart only after names. A needless cut in another word changes
        # no entity, so it counts against that pair of pieces alone. Unseen pieces may be special.
        votes[1:] = votes[1:].masked_fill(is_outside & ~starts & (pieces.kinds != UNSEEN), 0)
        # A step of 1 for each batch, or a common piece would swing with the batch's size.
        totals = torch.zeros_like(self.cuts).index_add_(0, slots.flatten(), votes.flatten())
        self.cuts += totals.sign()

    def _cut_scores(self, slots: Tensor, guess: Tensor) -> Tensor:
        """Positive where a word begins. The guess has half a vote, which breaks ties."""
        return self.cuts[slots].sum(0) + torch.where(guess, 0.5, -0.5)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        add_cuts(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        add_cuts(state["_buffers"])
        super().__setstate__(state)
