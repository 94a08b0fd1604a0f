"""Finds each word's first piece from the ids alone, as a pipeline passes nothing else."""

from typing import Any

import torch
from torch import Tensor, nn

# A MARK is punctuation in a vocabulary that does not show whether a space came before it.
# OPENS and CLOSES are punctuation in one that does. The last two start words, as the first does.
STARTS, SPECIAL, CONTINUES, MARK, OPENS, CLOSES, NUMBER, LETTER = range(8)
_SLOTS = 65521  # a prime, for hashing contexts
_SPACES, _OPENERS, _CLOSERS = "Ġ▁", '([{"“‘«', ',.;:!?)]}"”’»。、，'


def _kind(piece: str, text: str, prefix: str | None) -> int:
    if prefix is not None:
        if piece.startswith(prefix) and piece != prefix:
            return CONTINUES
        if len(piece) > 1 or piece.isdecimal():
            return NUMBER if piece.isdecimal() else STARTS
        return LETTER if piece.isalnum() else MARK
    if piece[0] in _SPACES:
        return OPENS if text and not text.strip(_OPENERS) else STARTS
    return CLOSES if text in ("'s", "’s") or (text and not text.strip(_CLOSERS)) else CONTINUES


def kinds_of(tokenizer: Any, size: int) -> Tensor:
    """For ``size`` ids, and one more for any that are added later."""
    vocabulary, kinds = tokenizer.get_vocab(), [STARTS] * (size + 1)
    marks_starts = any(len(piece) > 1 and piece[0] in _SPACES for piece in vocabulary)
    model = getattr(getattr(tokenizer, "backend_tokenizer", None), "model", None)
    prefix = getattr(model, "continuing_subword_prefix", None)
    prefix = prefix or (None if marks_starts or "Ġ" in vocabulary else "##")
    whole = {*tokenizer.get_added_vocab().values(), tokenizer.unk_token_id}
    for piece, number in vocabulary.items():
        if piece and number < size and number not in whole:
            text = piece if prefix else tokenizer.convert_tokens_to_string([piece]).strip()
            kinds[number] = _kind(piece, text, prefix)
    for number in {*tokenizer.all_special_ids} - {tokenizer.unk_token_id, tokenizer.mask_token_id}:
        kinds[min(number, size)] = SPECIAL if number < size else STARTS
    return torch.tensor(kinds, dtype=torch.int8)


class WordStarts(nn.Module):
    """In training, a perceptron learns where marks stand inside words, as in "Mr." or "1,000"."""

    kinds: Tensor
    joins: Tensor  # by context: its vote for joining a piece to the one before

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("kinds", torch.zeros(size + 1, dtype=torch.int8))
        self.register_buffer("joins", torch.zeros(_SLOTS, dtype=torch.int32))

    def is_text(self, ids: Tensor, attended: Tensor) -> Tensor:
        return attended & (self.kinds[self._known(ids)] != SPECIAL)

    def forward(self, ids: Tensor, attended: Tensor) -> Tensor:
        ids, is_text = self._known(ids), self.is_text(ids, attended)
        kinds = self.kinds[ids]
        before = kinds.roll(1, 1)
        starts = (kinds != CONTINUES) & (kinds != CLOSES)
        # A closing mark is a word of its own if the word ends there, as in "Oslo," but not "1,000".
        goes_on = ((kinds == CONTINUES) & is_text).roll(-1, 1)
        goes_on[:, -1:] = False
        starts |= ((kinds == CLOSES) & ~goes_on) | (before == OPENS)
        slots, is_unclear = self._contexts(ids)
        starts &= ~is_unclear | (self.joins[slots].sum(0) <= 0)
        follows = is_text.roll(1, 1)
        follows[:, :1] = False
        return is_text & (starts | ~follows)

    def observe(self, ids: Tensor, attended: Tensor, starts: Tensor) -> None:
        ids, is_text = self._known(ids), self.is_text(ids, attended)
        (slots, is_unclear), wanted = self._contexts(ids), 1 - 2 * starts.int()
        is_unsure = wanted * self.joins[slots].sum(0) <= len(slots)
        votes = wanted * (is_unsure & is_unclear & is_text & is_text.roll(1, 1))
        self.joins.index_add_(0, slots.flatten(), votes.expand_as(slots).flatten())

    def _contexts(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """``[contexts, batch, pieces]`` slots, and the pieces that are a mark or follow one."""
        kinds = self.kinds[ids].long()
        # Of all pieces but marks, the kind says more than the id does after few examples.
        rough = torch.where(kinds == MARK, ids + LETTER + 1, kinds)
        before, earlier, after = (rough.roll(shift, 1) for shift in (1, 2, -1))
        contexts = [
            (before, rough),
            (ids.roll(1, 1), ids),
            (earlier, before, rough),
            (before, rough, after),
            (rough, ids.roll(-1, 1)),
            (ids.roll(2, 1), before),
        ]
        slots = []
        for number, context in enumerate(contexts):
            slot = torch.full_like(ids, number)
            for part in context:
                slot = (slot * 40503 + part) % _SLOTS
            slots.append(slot)
        is_mark = kinds == MARK
        return torch.stack(slots), (is_mark | is_mark.roll(1, 1)) & (kinds != CONTINUES)

    def _known(self, ids: Tensor) -> Tensor:
        return ids.clamp(max=len(self.kinds) - 1)
