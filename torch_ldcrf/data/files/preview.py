"""Shows what was read from training files, and refuses a reading that is plainly senseless."""

import logging
from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Layout
from torch_ldcrf.data.labels.tag_sets import guess_scheme, split_label
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.data.tokens import tokens_of

_TOKENS = 4
_VALUES = 5
_CHARACTERS = 24
log = logging.getLogger(__name__)


def _short(values: Iterable[object]) -> str:
    texts = [
        text if len(text) <= _CHARACTERS else text[:_CHARACTERS] + "…" for text in map(str, values)
    ]
    return "  ".join(texts[:_VALUES]) + f"  and {len(texts) - _VALUES} more" * (
        len(texts) > _VALUES
    )


def show_first_tokens(blocks: Iterable[Sentences], layout: Layout) -> None:
    if not log.isEnabledFor(logging.INFO) or (block := next(iter(blocks))).lines is None:
        return
    block = block.select(np.zeros(1, np.int64))
    assert block.labels is not None
    inputs = _short(layout.inputs or ["features"])
    log.info(f"read {block.source} as {layout.format}: {inputs}  ->  label")
    for token, label in zip(tokens_of(block), block.labels.strings()[:_TOKENS], strict=False):
        log.info(
            f"    {_short([token] if isinstance(token, str) else token)}  ->  {_short([label])}"
        )


def refuse_senseless(blocks: Iterable[Sentences], layout: Layout, may_lack_labels: bool) -> None:
    first = next(iter(blocks))
    rest = iter(blocks)
    assert first.labels is not None
    labels = first.labels.counts()
    hint = "Name the column of labels with --label-column"
    if first.lines is None:
        return
    if layout.inputs == []:
        raise first.error(0, f"read as {layout.format}, it has no input beside the label. {hint}.")
    if first.tokens == 1 and sum(block.tokens for block in blocks) == 1:
        cause = f"read as {layout.format}, the file has one token"
        raise first.error(0, f"{cause}. For another format, pass --input-format.")
    if (
        len(labels) == 1
        and not may_lack_labels
        and all(b.labels and b.labels.values == [*labels] for b in rest)
    ):
        cause = f"read as {layout.format}, every token has the label {next(iter(labels))!r}"
        raise first.error(0, f"{cause}. {hint}, or the format with --input-format.")
    if layout.format != "columns" or layout.label_column is not None or guess_scheme(labels):
        return
    sample = ", ".join(map(repr, list(labels)[:4]))
    for place, column in zip(
        layout.places or range(len(first.columns)), first.columns, strict=True
    ):
        is_chunks = guess_scheme(column.counts()) and any(split_label(v)[1] for v in column.values)
        is_narrow = all(len(other.values) < len(labels) for other in first.columns)
        rare = sum(count == 1 for count in labels.values())
        are_words = 2 * rare > len(labels) > max(15, 2 * len(column.values))
        if is_narrow and (is_chunks or are_words):
            raise first.error(
                0, f"the labels look like words ({sample}, ...). Try --label-column {place}."
            )
    if len(labels) > max(30, 0.7 * first.tokens):
        cause = f"the labels look like words ({sample}, ...)"
        raise first.error(0, f"{cause}. {hint}, or the format with --input-format.")
