"""Recognises columns that are no inputs: a model would learn the file from them, not the task."""

import re
from collections.abc import Sequence

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Excerpt
from torch_ldcrf.data.labels.tag_sets import scoring_scheme, type_of
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import Array

SECOND_LABEL = "a second gold label"
_SAMPLE = 2000  # tokens
_NUMBER = re.compile(r"[-+]?\d{1,20}(\.\d*)?([eE][-+]?\d{1,2})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d|(\d\d?[./]\d\d?[./]\d{4} )?\d\d?:\d\d:\d\d")
_CLOCK = re.compile(
    r"(.*[ _.-])?(time(stamp)?|date(time)?|clock|epoch|elapsed|t|ts|ms|millis|sec(ond)?s?|frame)"
    r"([ _.([-].*)?",
    re.I,
)
_PLACE = re.compile(r"(.*[ _.:-])?(id|idx|index|no|nr|number|start|end|begin|offset|#|0)", re.I)
_NOTE = re.compile(r"notes?|comments?|remarks?", re.I)
_LABEL_NUMBER = re.compile(r"(label|tag|ner|class)\w*", re.I)


def _numbers(strings: list[str]) -> Array | None:
    return np.array(strings, float) if all(map(_NUMBER.fullmatch, strings)) else None


def _place_kind(strings: list[str], inner: Array, name: str | None, has_words: bool) -> str | None:
    """``inner`` flags the steps from one token to the next of its sentence."""
    if all(map(_DATE.match, strings)):
        return "a clock"
    if inner.sum() < 2 or (numbers := _numbers(strings)) is None:
        return None
    steps = np.diff(numbers)[inner]
    is_whole = bool((numbers % 1 == 0).all())
    rises = (steps >= 0).mean() > 0.98 and (steps > 0).any()
    if (
        is_whole
        and (steps == 1).mean() > 0.95
        and (has_words or name is None or _PLACE.fullmatch(name))
    ):
        return "an index"
    if rises and (numbers.min() > 1e9 or _CLOCK.fullmatch(name or "")):
        return "a clock"
    if is_whole and (steps > 0).mean() > 0.98 and (has_words or _PLACE.fullmatch(name or "")):
        return "offsets"
    is_steady = steps.min() > 0 and np.ptp(steps) < 0.01 * steps.min() and len(steps) > 20
    return "a clock" if name is None and is_steady else None


def _inside(column: Column) -> Array | None:
    """Which tokens are in chunks, if the column could be of chunk labels."""
    if len(column.values) > 1000 or "O" not in column.values:
        return None
    is_chunks = column.values == ["O"] or scoring_scheme(column.values) is not None
    return column.ids != column.values.index("O") if is_chunks else None


def is_nested(outer: Column, inner: Column, may_be_empty: bool) -> bool:
    """Whether a column has only the few entities that lie inside those of another."""
    around = _inside(outer)
    within = _inside(inner)
    if around is None or within is None or not around.any():
        return False
    if not within.any():
        return may_be_empty
    shares_types = {*map(type_of, inner.values)} & {*map(type_of, outer.values)} != {"O"}
    is_within = around[within].mean() > 0.95 and within.sum() < 0.4 * around.sum()
    return shares_types and bool(is_within)


def _is_second_label(column: Column, labels: Column, name: str | None, follows: bool) -> bool:
    if _LABEL_NUMBER.fullmatch(name or "") and len(column.values) == len(labels.values) > 1:
        return len(np.unique(column.ids * np.int64(len(labels.values)) + labels.ids)) == len(
            labels.values
        )
    ours = _inside(labels)
    theirs = _inside(column)
    if ours is None or theirs is None or not ours.any():
        return False
    is_same = (ours & theirs).sum() >= 0.98 * (ours | theirs).sum()
    return bool(is_same) or (follows and is_nested(labels, column, may_be_empty=True))


def idle_columns(excerpt: Excerpt, inputs: Sequence[int], label: int | None) -> dict[int, str]:
    """Some of the inputs, but never all, each with what it seems to be."""
    if len(inputs) < 2:
        return {}
    count = min(_SAMPLE, len(excerpt.lines))
    inner = ~np.isin(np.arange(1, count), excerpt.offsets)
    samples = {i: Column(excerpt.fields[i].values, excerpt.fields[i].ids[:count]) for i in inputs}
    strings = {i: column.strings() for i, column in samples.items()}
    varies = {i: bool(np.diff(column.ids)[inner].any()) for i, column in samples.items()}
    words = [
        i
        for i in inputs
        if varies[i] and 2 * sum(s[:1].isalpha() or not s.isascii() for s in strings[i]) > count
    ]
    found = {}
    for i in inputs:
        column = excerpt.fields[i]
        name = excerpt.names and excerpt.names[i]
        kind = _place_kind(strings[i], inner, name or None, bool(words))
        # Before the words, an id would be taken for the word. After them it may be meant.
        is_id = (_PLACE.fullmatch(name) is not None) if name else i < min(words, default=0)
        if kind is None and is_id and not varies[i] and inner.sum() > 1:
            kind = "an id"
        if name and _NOTE.fullmatch(name) and 2 * strings[i].count("") > count:
            kind = "notes"
        if label is not None and i != min(words, default=inputs[0]):
            is_label = _is_second_label(column, excerpt.fields[label], name or None, i > label)
            kind = SECOND_LABEL if is_label else kind
        if kind is not None:
            found[i] = kind
    return found if len(found) < len(inputs) else {}
