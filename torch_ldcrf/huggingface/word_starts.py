"""Finds each word's first piece from the ids alone, as a pipeline passes nothing else."""

from typing import Any

import torch
from torch import Tensor, nn

# A MARK is punctuation in a vocabulary that does not show whether a space came before it.
# The last two are punctuation in one that does.
STARTS, SPECIAL, CONTINUES, MARK, OPENS, CLOSES = range(6)
_SPACES, _OPENERS, _CLOSERS = "Ġ▁", '([{"“‘«', ',.;:!?)]}"”’»。、，'


def _kind(piece: str, text: str, prefix: str | None) -> int:
    if prefix is not None:
        if piece.startswith(prefix) and piece != prefix:
            return CONTINUES
        return MARK if len(piece) == 1 and not piece.isalnum() else STARTS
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
    """Training counts which marks stand inside words, such as the hyphen in some corpora."""

    kinds: Tensor
    joins: Tensor  # by mark, on its left and on its right: the times joined less the times apart

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("kinds", torch.zeros(size + 1, dtype=torch.int8))
        self.register_buffer("joins", torch.zeros(2, size + 1, dtype=torch.int64))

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
        starts &= (self.joins[0, ids] <= 0) & (self.joins[1, ids.roll(1, 1)] <= 0)
        follows = is_text.roll(1, 1)
        follows[:, :1] = False
        return is_text & (starts | ~follows)

    def observe(self, ids: Tensor, attended: Tensor, starts: Tensor) -> None:
        ids, is_text = self._known(ids), self.is_text(ids, attended)
        votes = (1 - 2 * starts[:, 1:].long()) * (is_text[:, 1:] & is_text[:, :-1])
        for joins, marks in zip(self.joins, (ids[:, 1:], ids[:, :-1]), strict=True):
            joins.index_add_(0, marks.flatten(), (votes * (self.kinds[marks] == MARK)).flatten())

    def _known(self, ids: Tensor) -> Tensor:
        return ids.clamp(max=len(self.kinds) - 1)
