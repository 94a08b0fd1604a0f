"""Text without labels, read as ``decode`` reads it, and no further than a cap."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from torch_ldcrf.config import DataConfig
from torch_ldcrf.data.files.reading import read_blocks
from torch_ldcrf.data.files.text_or_tokens import may_be_text
from torch_ldcrf.data.grouping import fingerprints
from torch_ldcrf.data.in_memory.given import texts_of, unlabelled_block
from torch_ldcrf.data.in_memory.pairs import is_table
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.sentence_ends import split_texts
from torch_ldcrf.data.sentences import Column, Sentences, concatenated
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, even_pieces

MOST_TOKENS = 2_000_000  # that are read. This bounds the time and the memory, for any file.
_LONGEST = 1000  # tokens. A longer sequence is cut, as it is more likely a file with no breaks.
_BATCH = 1000  # texts or sentences of a caller
log = logging.getLogger(__name__)


def _of_words(block: Sentences, layout: Layout) -> Array:
    return fingerprints(Sentences([block.columns[layout.word_column or 0]], block.offsets))


def _of_items(items: list[Any], model: Layout) -> Sentences:
    """From raw texts, or from sentences of tokens."""
    if not any(isinstance(item, str) for item in items):
        return unlabelled_block(items, model)
    if not all(isinstance(item, str) for item in items):
        raise LDCRFError("expected texts or lists of tokens, got some of each")
    if model.splitter is None:
        raise LDCRFError(f"raw text lacks the columns {', '.join(model.columns or ())}")
    tokens, offsets, _ = split_texts(items, model.splitter)
    return Sentences([tokens.words], offsets).padded(len(model.columns or ()))


def _in_memory(given: Any, model: Layout) -> Iterator[Sentences]:
    try:
        if is_table(given):
            given = texts_of(given, model)
        elif not isinstance(given, Iterable):
            raise LDCRFError(f"expected files, texts or sentences, got {type(given).__name__}")
        items = iter(getattr(given, "sentences", given))  # A corpus's labels are not read.
        while batch := list(islice(items, _BATCH)):
            yield _of_items(batch, model)
    except LDCRFError as error:
        raise LDCRFError(f"unlabelled: {error}") from None


def _of_file(
    path: str, keys: DataConfig, model: Layout, labels: Iterable[str]
) -> Iterator[Sentences]:
    given = Layout(keys.unlabelled_format, keys.encoding, max_unpacked_mb=keys.max_unpacked_mb)
    blocks = read_blocks(path, replace(given, is_answered=False), labelled=False, model=model)
    is_open = given.format is None
    for block in blocks:
        if is_open and may_be_text(block, model.splitter, labels):
            raise LDCRFError(
                f"{path}: each line may be a text, or a token with its columns. "
                "Set data.unlabelled_format to text or to columns."
            )
        is_open &= not len(block.sentences)
        yield block.sentences


@dataclass(frozen=True)
class Unlabelled:
    keys: DataConfig
    in_memory: Any  # a caller's texts or sentences, in place of the config's files
    labelled: list[Iterable[Sentences]]  # of every split

    def read(self, model: Layout, labels: Iterable[str]) -> Sentences:
        """Its distinct sentences that are not among the labelled ones, with blanks for labels.

        A model that had learned the test sentences would score better than on new ones. Several
        files take turns, so that the cap leaves none out.
        """
        sources = [_of_file(path, self.keys, model, labels) for path in self.keys.unlabelled or ()]
        sources += [] if self.in_memory is None else [_in_memory(self.in_memory, model)]
        blocks = []
        room = MOST_TOKENS
        for block in filter(None, chain.from_iterable(zip_longest(*sources))):
            block = block.cut(even_pieces(block.offsets, _LONGEST))
            fitting = np.flatnonzero(block.offsets[1:] <= room)
            own = block.select(fitting)
            blocks.append(Sentences(own.columns, own.offsets, Column.blank(own.tokens)))
            if (room := room - block.tokens) < 0:
                log.info(f"the unlabelled text is read up to {MOST_TOKENS:,} tokens")
                break
        names = ", ".join(self.keys.unlabelled or ["unlabelled"])
        if not any(block.tokens for block in blocks):
            raise LDCRFError(f"{names}: there is no text")
        whole = concatenated(blocks)
        prints, firsts = np.unique(_of_words(whole, model), return_index=True)
        known = np.concatenate([_of_words(b, model) for split in self.labelled for b in split])
        new = np.sort(firsts[~np.isin(prints, known)])
        if not len(new):
            raise LDCRFError(f"{names}: every sentence is in the labelled data too")
        text = whole.select(new)
        copies = f", without {len(whole) - len(new):,} copies" if len(new) < len(whole) else ""
        log.info(f"unlabelled: {len(text):,} sentences, {text.tokens:,} tokens{copies}")
        return text
