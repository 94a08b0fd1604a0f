"""Whatever a caller gives is checked here, once, and becomes sentences."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from torch_ldcrf.data.corpus import Corpus
from torch_ldcrf.data.files.formats.excerpt import names_by_number
from torch_ldcrf.data.in_memory.given import unlabelled_block
from torch_ldcrf.data.in_memory.pairs import as_rows, is_listing
from torch_ldcrf.data.in_memory.tokens import Token, label_name
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.sentence_ends import split_texts
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of

if TYPE_CHECKING:
    from torch import Tensor

Texts = Sequence[Sequence[Token]] | Sequence[ArrayLike] | ArrayLike
Allowed = Sequence[Sequence[str | Sequence[str] | None]]
Emissions: TypeAlias = "Tensor | Array | None"  # [tokens, hidden states]
_BATCH_CHARACTERS = 2_000_000  # bounds the memory of one call


def sentences_of(
    engine: Engine, given: Any, emissions: Emissions = None, allowed: Allowed | None = None
) -> Sentences:
    """``given`` is ``Texts``, or a block that has been checked already."""
    if isinstance(given, Corpus):
        raise LDCRFError("expected sentences, got a corpus. Pass its .sentences.")
    if not isinstance(given, Sentences):
        given = unlabelled_block(given, engine.layout)
        engine.check_input(given)
    if allowed is not None:
        given = replace(given, allowed=_allowed_flags(engine, given, allowed))
    return given if emissions is None else with_emissions(engine, [given], emissions)[0]


def with_emissions(engine: Engine, blocks: list[Sentences], emissions: Any) -> list[Sentences]:
    """Each block with its rows of a caller's scores."""
    if hasattr(emissions, "detach"):
        is_double = emissions.itemsize == 8
        emissions = emissions if is_double else emissions.float()  # NumPy has no bfloat16.
        emissions = emissions.numpy(force=True)
    if not (isinstance(emissions, np.ndarray) and emissions.dtype.kind == "f"):
        found = getattr(emissions, "dtype", type(emissions).__name__)
        raise LDCRFError(f"expected emissions as a tensor or array of floats, got {found}")
    starts = starts_of([block.tokens for block in blocks])
    engine.design.check_emissions(emissions.shape, int(starts[-1]))
    found = []
    for block, start in zip(blocks, starts.tolist(), strict=False):
        rows = emissions[start : start + block.tokens]
        if not (is_usable := (rows < np.inf).all(1)).all():
            raise block.error(int(is_usable.argmin()), "the emissions hold NaN or +inf")
        found.append(replace(block, emissions=rows))
    return found


def _allowed_flags(engine: Engine, block: Sentences, allowed: Allowed) -> Array:
    by_sentence = as_rows(allowed, "the labels of sentence", "labels")
    if not np.array_equal(starts_of(list(map(len, by_sentence))), block.offsets):
        raise LDCRFError("expected one label, set of labels or None for each token")
    cells = [(y,) if type(y) is str else _labels_in(engine, y) for y in chain(*by_sentence)]
    rows = {cell: engine.labels.allowed(cell) for cell in set(cells)}
    return np.array([rows[cell] for cell in cells], bool).reshape(-1, len(engine.labels.inner))


def _labels_in(engine: Engine, cell: Any) -> tuple[str, ...]:
    """The labels that None, a set of labels or a label's number stands for."""
    if cell is None or isinstance(cell, str):
        return () if cell is None else (cell,)
    names = map(label_name, cell if is_listing(cell) else [cell])
    by_number = names_by_number(engine.layout.label_names)
    return tuple(y if y in engine.labels.outer else by_number.get(y, y) for y in names)


def raw_blocks(engine: Engine, texts: Iterable[str]) -> Iterator[tuple[Sentences, Tokens]]:
    """Any number of raw texts, some at a time, as ``split_raw`` gives them."""
    splitter = splitter_of(engine)
    for batch in _in_batches(texts):
        block, tokens = split_raw(engine.layout, batch, splitter)
        engine.check_input(block)
        yield block, tokens


def split_raw(layout: Layout, texts: Sequence[str], splitter: Splitter) -> tuple[Sentences, Tokens]:
    """The sentences of some texts as the model takes them, and where their tokens stand."""
    tokens, offsets, _ = split_texts(texts, splitter)
    return Sentences([tokens.words], offsets).padded(len(layout.columns or ())), tokens


def splitter_of(engine: Engine) -> Splitter:
    columns = engine.layout.inputs
    if engine.layout.splitter is None:
        needs = f"the columns {', '.join(columns)}" if columns else "ready-made features"
        raise LDCRFError(f"this model cannot take raw text, as it needs {needs}. Use tag.")
    return engine.layout.splitter


def _in_batches(texts: Any) -> Iterator[list[str]]:
    if isinstance(texts, str | bytes | Mapping) or not isinstance(texts, Iterable):
        raise LDCRFError(f"expected a list of strings, got {type(texts).__name__}")
    batch = []
    size = 0
    for index, text in enumerate(texts):
        if not isinstance(text, str):
            raise LDCRFError(f"text {index}: expected a string, got {type(text).__name__}")
        batch.append(text)
        if (size := size + len(text)) > _BATCH_CHARACTERS:
            yield batch
            batch = []
            size = 0
    yield from [batch] if batch else ()
