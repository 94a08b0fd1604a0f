"""Shows what was read from training files, and refuses a reading that is plainly senseless."""

import logging
from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.in_memory.tokens import tokens_of
from torch_ldcrf.data.labels.labels import UNLABELLED
from torch_ldcrf.data.labels.tag_sets import guess_scheme, split_label
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.majority import most
from torch_ldcrf.data.raw.provenance import State
from torch_ldcrf.data.sentences import Sentences

_TOKENS = 4  # This and the next two are how much a preview shows.
_VALUES = 5
_CHARACTERS = 24
_FEWEST_WORDS = 15  # A small tag set can have mostly rare tags too.
_MANY_LABELS = 30
_DISTINCT_LIKE_WORDS = 0.7  # of the tokens. No tag set has so few repeats.
log = logging.getLogger(__name__)


def _short(values: Iterable[object]) -> str:
    texts = [t if len(t) <= _CHARACTERS else t[:_CHARACTERS] + "…" for t in map(str, values)]
    more = f"  and {len(texts) - _VALUES} more" if len(texts) > _VALUES else ""
    return "  ".join(texts[:_VALUES]) + more


def show_first_tokens(blocks: Iterable[Sentences], layout: Layout) -> None:
    if not log.isEnabledFor(logging.INFO) or (block := next(iter(blocks))).lines is None:
        return
    cuts = np.union1d(block.offsets, min(_TOKENS, block.tokens))
    block = block.cut(cuts).select(np.zeros(1, np.int64))
    assert block.labels is not None
    inputs = _short(layout.inputs or ["features"])
    log.info(f"read {block.source} as {layout.format}: {inputs}  ->  label")
    for token, label in zip(tokens_of(block), block.labels.strings()[:_TOKENS], strict=False):
        log.info(
            f"    {_short([token] if isinstance(token, str) else token)}  ->  {_short([label])}"
        )


def _has_only_yes_or_no(block: Sentences) -> bool:
    known = block.passages and block.passages.joined().provenances
    return all(own.state == State.PARTIAL for own in known) if known else False


def refuse_senseless(blocks: Iterable[Sentences], layout: Layout, may_lack_labels: bool) -> None:
    """Refuse a file with no input, one token, one label, or words for labels."""
    first = next(iter(blocks))
    rest = iter(blocks)
    assert first.labels is not None
    labels = first.labels.counts()
    labels.pop(UNLABELLED, None)
    hint = "Name the column of labels with --label-column"
    if first.lines is None:
        return
    if all(map(_has_only_yes_or_no, blocks)):
        raise first.error(
            0,
            "these answers say what is an entity, but never what is none, so a model would find "
            "one everywhere. Add some texts that are labelled in full.",
        )
    if layout.inputs == []:
        raise first.error(0, f"read as {layout.format}, it has no input beside the label. {hint}.")
    if first.tokens == 1 and sum(block.tokens for block in blocks) == 1:
        cause = f"read as {layout.format}, the file has one token"
        raise first.error(0, f"{cause}. For another format, pass --input-format.")
    if (
        len(labels) == 1
        and not may_lack_labels
        and all(b.labels and {*b.labels.values} <= {*labels, UNLABELLED} for b in rest)
    ):
        cause = f"read as {layout.format}, every token has the label {next(iter(labels))!r}"
        raise first.error(0, f"{cause}. {hint}, or the format with --input-format.")
    is_guessed = layout.format == "columns" and layout.label_column is None
    if not is_guessed or layout.is_of_recordings or guess_scheme(labels):
        return
    sample = ", ".join(map(repr, list(labels)[:4]))
    for position, column in zip(
        layout.places or range(len(first.columns)), first.columns, strict=True
    ):
        is_chunks = guess_scheme(column.counts()) and any(split_label(v)[1] for v in column.values)
        is_narrow = all(len(other.values) < len(labels) for other in first.columns)
        is_wide = len(labels) > max(_FEWEST_WORDS, 2 * len(column.values))
        are_words = is_wide and most(count == 1 for count in labels.values())
        if is_narrow and (is_chunks or are_words):
            raise first.error(
                0, f"the labels look like words ({sample}, ...). Try --label-column {position}."
            )
    if len(labels) > max(_MANY_LABELS, _DISTINCT_LIKE_WORDS * first.tokens):
        cause = f"the labels look like words ({sample}, ...)"
        raise first.error(0, f"{cause}. {hint}, or the format with --input-format.")
