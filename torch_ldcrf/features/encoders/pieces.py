"""Cuts words into an encoder's pieces. It needs neither torch nor transformers."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of

INSTALL = "pip install 'transformers>=5'"
MOST_PIECES = 16  # of one word: the rest of a link would only cost time
_MOST_CHARACTERS = 200  # likewise
_REMEMBERED_WORDS = 300_000  # bounds the memory of the cache


class Pieces:
    """``description`` is the JSON of a tokenizer, and ``unknown`` stands for an invisible word."""

    def __init__(self, description: str, unknown: int) -> None:
        try:
            from tokenizers import Tokenizer
        except ImportError:
            raise LDCRFError(f"a model with an encoder needs tokenizers: {INSTALL}") from None
        if not hasattr(Tokenizer, "no_padding"):  # Version 1 has another interface.
            raise LDCRFError("this version of tokenizers is too new: pip install 'tokenizers<1'")
        try:
            self._tokenizer = Tokenizer.from_str(description)
        except Exception as error:  # The library has no class of its own for this.
            raise ValueError(f"its tokenizer cannot be read: {error}") from None
        self.description = description
        self.unknown = unknown
        self._tokenizer.no_padding()
        self._tokenizer.no_truncation()
        self._tokenizer.encode_special_tokens = True  # "[SEP]" in a text is only text.
        self._known: dict[str, list[int]] = {}

    def __len__(self) -> int:
        return int(self._tokenizer.get_vocab_size())

    def as_array(self) -> Array:
        """The description, for a model's file."""
        return np.frombuffer(self.description.encode(), np.uint8)

    def special_pieces(self) -> tuple[list[int], list[int]]:
        """Those that go before and after a sequence."""
        sample = self._tokenizer.encode("a")
        own = [i for i, special in enumerate(sample.special_tokens_mask) if not special]
        return (sample.ids[: own[0]], sample.ids[own[-1] + 1 :]) if own else ([], [])

    def of(self, words: Sequence[str]) -> tuple[Array, Array]:
        """Where each word's pieces start, and their ids. Every word has at least one."""
        known = self._known = self._known if len(self._known) < _REMEMBERED_WORDS else {}
        if new := [word for word in dict.fromkeys(words) if word not in known]:
            # Byte-level vocabularies mark the start of a word by the space before it.
            texts = [" " + w[:_MOST_CHARACTERS].encode(errors="replace").decode() for w in new]
            cut = self._tokenizer.encode(texts, is_pretokenized=True, add_special_tokens=False)
            found: list[list[int]] = [[] for _ in new]
            for word, piece in zip(cut.word_ids, cut.ids, strict=True):
                found[word or 0].append(piece)
            known.update(zip(new, (p[:MOST_PIECES] or [self.unknown] for p in found), strict=True))
        rows = list(map(known.__getitem__, words))
        return starts_of(list(map(len, rows))), np.fromiter(chain.from_iterable(rows), np.int64)


def means(vectors: Array, starts: Array) -> Array:
    """Of each word's pieces, in float32."""
    sizes = np.diff(starts)
    sums = vectors[starts[:-1]].astype(np.float32)
    for step in range(1, int(sizes.max(initial=0))):  # This is faster than ``reduceat``.
        longer = np.flatnonzero(sizes > step)
        sums[longer] += vectors[starts[longer] + step]
    return sums / sizes[:, None].astype(np.float32)
