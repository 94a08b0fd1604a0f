"""Text without labels, read as ``decode`` reads it, and no further than a cap."""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice, pairwise, zip_longest
from typing import Any

import numpy as np

from torch_ldcrf.config import DataConfig
from torch_ldcrf.data.corpus import Corpus
from torch_ldcrf.data.excerpts import Excerpts
from torch_ldcrf.data.files.reading import Block, read_blocks
from torch_ldcrf.data.files.text_or_tokens import may_be_text
from torch_ldcrf.data.grouping import fingerprints
from torch_ldcrf.data.in_memory.given import texts_of, unlabelled_block
from torch_ldcrf.data.in_memory.pairs import is_table
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.sentence_ends import unwrapped
from torch_ldcrf.data.sentences import Column, Sentences, concatenated
from torch_ldcrf.data.tables.texts import holds_texts
from torch_ldcrf.engine.inputs import split_raw
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import even_pieces

MOST_TOKENS = 2_000_000  # that are read. This bounds the time and the memory, for any file.
_LONGEST = 1000  # tokens. A longer sequence is cut, as it is more likely a file with no breaks.
_BATCH = 1000  # texts or sentences of a caller
_PIECE_TOKENS = 100_000  # that are compared with the labelled text at once
_LONGEST_PATH = 255
_FILE_NAME = re.compile(r"\S+\.[a-z]\w{1,6}|\S*\w[/\\]\w\S*")
_OWN_KEYS = (
    " For --unlabelled, set unlabelled_format, unlabelled_encoding or unlabelled_column in place "
    "of such a flag."
)
log = logging.getLogger(__name__)


def files_or_items(given: Any) -> tuple[list[str], Iterable[Any] | None]:
    """A caller's argument as paths, or else as texts or sentences."""
    if isinstance(given, str) and (len(given) > _LONGEST_PATH or "\n" in given):
        return [], [given]
    if isinstance(given, str | os.PathLike):
        return [os.fspath(given)], None
    if is_table(given) or isinstance(given, Corpus):
        return [], given
    if isinstance(given, Mapping | bytes) or not isinstance(given, Iterable):
        found = type(given).__name__
        raise LDCRFError(f"unlabelled: expected files, texts or sentences, got {found}")
    rest = iter(given)
    head = list(islice(rest, _BATCH))
    if not (head and all(isinstance(item, str | os.PathLike) for item in head)):
        return [], chain(head, rest)
    is_path = isinstance(head[0], os.PathLike) or os.path.isfile(head[0])
    if is_path or all(_FILE_NAME.fullmatch(os.fspath(item)) for item in head):
        paths = list(map(os.fspath, chain(head, rest)))
        return sorted(paths) if isinstance(given, set | frozenset) else paths, None
    return [], chain(head, rest)


def _of_texts(texts: list[str], model: Layout) -> Sentences:
    if model.splitter is None:
        raise LDCRFError(f"raw text lacks the columns {', '.join(model.columns or ())}")
    return split_raw(model, texts, model.splitter)[0]


def _of_items(items: list[Any], model: Layout) -> Sentences:
    """From raw texts, or from sentences of tokens. A missing one is left out."""
    items = [item for item in items if not (item is None or isinstance(item, float))]
    if all(isinstance(item, str) for item in items):
        return _of_texts(items, model)
    if any(isinstance(item, str) for item in items):
        raise LDCRFError("expected texts or lists of tokens, got some of each")
    block = unlabelled_block(items, model)
    if holds_texts(block.words.values) and not (
        model.splitter and model.splitter.tokens_have_spaces
    ):
        raise LDCRFError("these rows have whole texts in place of tokens. Pass the texts alone.")
    return block


def _in_memory(given: Any, model: Layout) -> Iterator[Sentences]:
    try:
        items = iter(
            texts_of(given, model) if is_table(given) else getattr(given, "sentences", given)
        )
        while batch := list(islice(items, _BATCH)):
            yield _of_items(batch, model)
    except LDCRFError as error:
        raise LDCRFError(f"unlabelled: {error}") from None


def _sentences_in(block: Block, model: Layout) -> Sentences:
    """``decode`` answers line by line. Here a sentence may go on across an editor's line breaks."""
    tokens = block.located() if block.layout.format == "text" and model.splitter else None
    if tokens is None:
        return block.sentences
    paragraphs = unwrapped([tokens.text[a : b - 1] for a, b in pairwise(tokens.bases.tolist())])
    return block.sentences if paragraphs is None else _of_texts(paragraphs, model)


def _of_file(path: str, keys: DataConfig, model: Layout, labels: LabelSet) -> Iterator[Sentences]:
    given = Layout(
        keys.unlabelled_format,
        keys.unlabelled_encoding or keys.encoding,
        max_unpacked_mb=keys.max_unpacked_mb,
        is_answered=False,
        text_key=keys.unlabelled_column,
        model_labels=labels,
    )
    is_open = given.format is None
    try:
        for block in read_blocks(path, given, labelled=False, model=model):
            if is_open and may_be_text(block, model.splitter, labels.outer):
                raise LDCRFError(
                    f"{path}: each line may be a text, or a token with its columns. "
                    "Set data.unlabelled_format to text or to columns."
                )
            is_open &= not len(block.sentences)
            yield _sentences_in(block, model)
    except LDCRFError as error:
        raise LDCRFError(f"{error}{_OWN_KEYS if ' --' in str(error) else ''}") from None


def _up_to_the_cap(sources: list[Iterator[Sentences]]) -> Iterator[Sentences]:
    """The sources take turns, so that the cap leaves none out."""
    room = MOST_TOKENS
    for whole in filter(None, chain.from_iterable(zip_longest(*sources))):
        block = whole.cut(even_pieces(whole.offsets, _LONGEST))
        own = block.select(np.flatnonzero(block.offsets[1:] <= room))
        yield Sentences(own.columns, own.offsets, Column.blank(own.tokens))
        if (room := room - block.tokens) < 0:
            log.info(f"the unlabelled text is read up to {MOST_TOKENS:,} tokens")
            return


@dataclass(frozen=True)
class Unlabelled:
    keys: DataConfig
    in_memory: Any  # a caller's texts or sentences, in place of the config's files
    labelled: list[Iterable[Sentences]]  # of every split

    def read(self, model: Layout, labels: LabelSet) -> Sentences:
        """Its distinct sentences that are not in the labelled data, with blanks for labels.

        A model that had learned the test sentences would score better than on new ones.
        """
        sources = [_of_file(path, self.keys, model, labels) for path in self.keys.unlabelled or ()]
        sources += [] if self.in_memory is None else [_in_memory(self.in_memory, model)]
        blocks = list(_up_to_the_cap(sources))
        names = ", ".join(self.keys.unlabelled or ["unlabelled"])
        if not any(block.tokens for block in blocks):
            raise LDCRFError(f"{names}: there is no text")
        whole = concatenated(blocks)
        known = Excerpts(chain.from_iterable(self.labelled), model.word_column or 0)
        is_known = np.concatenate([known.flags(piece) for piece in whole.pieces(_PIECE_TOKENS)])
        firsts = np.sort(np.unique(fingerprints(whole), return_index=True)[1])
        text = whole.select(firsts[~is_known[firsts]])
        if not len(text):
            raise LDCRFError(f"{names}: every sentence is in the labelled data too")
        copies = f", without {len(whole) - len(text):,} copies" if len(text) < len(whole) else ""
        log.info(f"unlabelled: {len(text):,} sentences, {text.tokens:,} tokens{copies}")
        return text
