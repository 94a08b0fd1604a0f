"""What a tokenizer's vocabulary shows of each piece's position in a word."""

from typing import Any

import torch
from torch import Tensor

from torch_ldcrf.data.raw.atoms import is_unspaced

# Saved models hold these numbers, so new kinds go at the end.
STARTS = 0  # begins a word
SPECIAL = 1  # is no part of the text, such as [CLS]
CONTINUES = 2  # has no space before it
MARK = 3  # punctuation, in a vocabulary that does not show whether a space came before it
OPENS = 4  # an opening bracket or quote, after a space
CLOSES = 5  # closing punctuation, with no space before it
NUMBER = 6  # begins a word, and is all digits
LETTER = 7  # begins a word, and is one letter
UNSPACED = 8  # is in a script that puts no spaces between words
SPACE = 9  # is one space, which belongs to the word after it
BREAK = 10  # is any other white space, such as a line break
GOES_ON = 11  # is not the last of its word, in a vocabulary that shows where words end
UNSEEN = 12  # could be anything, as there was no tokenizer to ask

_SPACE_SIGNS = "Ġ▁"  # how byte-level and SentencePiece vocabularies write a space
_MANY_PIECES = 0.1  # of a vocabulary. So many do not end alike by chance.
_OPENERS = '([{"“‘«'
_CLOSERS = ',.;:!?)]}"”’»。、，'


def _kind_by_prefix(piece: str, prefix: str) -> int:
    """In a vocabulary that marks the later pieces of a word, as WordPiece does with ``##``."""
    if piece.startswith(prefix) and piece != prefix:
        return CONTINUES
    if piece.isdecimal():
        return NUMBER
    if len(piece) > 1:
        return STARTS
    if not piece.isalnum():
        return MARK
    return UNSPACED if is_unspaced(piece) else LETTER


def _kind_by_space(piece: str, text: str) -> int:
    """In a vocabulary that marks the spaces. ``text`` is the piece as it is typed."""
    text = text.strip()
    if not text:
        return SPACE if piece in _SPACE_SIGNS else BREAK
    if piece[0] in _SPACE_SIGNS:
        return STARTS if text.strip(_OPENERS) else OPENS
    if text in ("'s", "’s") or not text.strip(_CLOSERS):
        return CLOSES
    return UNSPACED if is_unspaced(text[0]) else CONTINUES


def _unfinished_pieces(vocabulary: dict[str, int]) -> set[str] | None:
    """Those that another piece must follow, if the vocabulary marks its pieces at their ends."""
    going_on = {piece for piece in vocabulary if piece.endswith("@@")}  # as in BERTweet
    if len(going_on) > _MANY_PIECES * len(vocabulary):
        return going_on
    last = {piece for piece in vocabulary if piece.endswith("</w>")}  # as in FlauBERT
    return vocabulary.keys() - last if len(last) > _MANY_PIECES * len(vocabulary) else None


def _continuing_prefix(tokenizer: Any, vocabulary: dict[str, int]) -> str | None:
    model = getattr(getattr(tokenizer, "backend_tokenizer", None), "model", None)
    if prefix := getattr(model, "continuing_subword_prefix", None):
        return str(prefix)
    marks_spaces = "Ġ" in vocabulary or any(
        len(piece) > 1 and piece[0] in _SPACE_SIGNS for piece in vocabulary
    )
    return None if marks_spaces else "##"


def kinds_of(tokenizer: Any, size: int) -> Tensor:
    """The kinds of ``size`` ids, and one more for any ids that are added later."""
    vocabulary = tokenizer.get_vocab()
    prefix = _continuing_prefix(tokenizer, vocabulary)
    unfinished = _unfinished_pieces(vocabulary)
    whole_words = {*tokenizer.get_added_vocab().values(), tokenizer.unk_token_id}
    kinds = [STARTS] * (size + 1)
    for piece, number in vocabulary.items():
        if not piece or number >= size or number in whole_words:
            continue
        if unfinished is not None:
            kinds[number] = GOES_ON if piece in unfinished else STARTS
        elif prefix is None:
            kinds[number] = _kind_by_space(piece, tokenizer.convert_tokens_to_string([piece]))
        else:
            kinds[number] = _kind_by_prefix(piece, prefix)
    for number in {*tokenizer.all_special_ids} - {tokenizer.unk_token_id, tokenizer.mask_token_id}:
        if number < size:
            kinds[number] = SPECIAL
    return torch.tensor(kinds, dtype=torch.int8)
