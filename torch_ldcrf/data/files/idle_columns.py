"""Recognises columns that are no inputs: a model would learn the file from them, not the task."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Excerpt
from torch_ldcrf.data.labels.tag_sets import scoring_scheme, type_of
from torch_ldcrf.data.sentences import Column, is_missing
from torch_ldcrf.majority import most
from torch_ldcrf.ragged import Array

SECOND_LABEL = "a second gold label"
INDEX = "an index"
_SAMPLE_TOKENS = 2000  # enough to show what a column holds
_NEARLY_ALL = 0.98  # A clock may jump back where two recordings were joined, and labels have slips.
_ALMOST_ALL = 0.95  # An index may skip the tokens that someone deleted.
_UNIX_TIME = 1e9  # Seconds from 1970 to 2001. Measurements are seldom so large.
_STEADY_SPREAD = 0.01  # A sampling clock's steps differ only by rounding.
_FEWEST_STEADY_STEPS = 20  # A measurement can rise evenly for a few steps by chance.
_MOST_LABELS = 1000  # the limit of a label column
_MOST_NESTED = 0.4  # of the outer entities' tokens. More would be a layer of its own.

_NUMBER = re.compile(r"[-+]?\d{1,20}(\.\d*)?([eE][-+]?\d{1,2})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d|(\d\d?[./]\d\d?[./]\d{4} )?\d\d?:\d\d:\d\d")
_CLOCK_NAME = re.compile(
    r"(.*[ _.-])?(time(stamp)?|date(time)?|clock|epoch|elapsed|t|ts|ms|millis|sec(ond)?s?|frame)"
    r"([ _.([-].*)?",
    re.I,
)
_ID_NAME = re.compile(r"(.*[ _.:-])?(id|idx|index|no|nr|number|start|end|begin|offset|#|0)", re.I)
_NOTE_NAME = re.compile(r"notes?|comments?|remarks?", re.I)
_LABEL_NAME = re.compile(r"(label|tag|ner|class)\w*", re.I)


def _counter_kind(strings: list[str], inner: Array, name: str, has_words: bool) -> str | None:
    """What a column is if it only counts along: an index, offsets or a clock.

    Args:
        inner: Flags the steps from one token to the next of its sentence.
        name: Empty if the file has no header.
        has_words: Another column holds words. Among measurements, a name must confirm a guess.
    """
    if _CLOCK_NAME.fullmatch(name):  # A gap in a clock does not make it a measurement.
        is_known = np.array([not is_missing(value) for value in strings])
        sentence = np.cumsum([0, *~inner])[is_known]
        strings = list(compress(strings, is_known))
        inner = np.diff(sentence) == 0
    if strings and all(map(_DATE.match, strings)):
        return "a clock"
    if inner.sum() < 2 or not all(map(_NUMBER.fullmatch, strings)):
        return None
    numbers = np.array(strings, float)
    steps = np.diff(numbers)[inner]
    is_whole = bool((numbers % 1 == 0).all())
    may_count_tokens = is_whole and (has_words or _ID_NAME.fullmatch(name) is not None)
    if (may_count_tokens or (is_whole and not name)) and (steps == 1).mean() > _ALMOST_ALL:
        return INDEX
    rises = (steps >= 0).mean() > _NEARLY_ALL and (steps > 0).any()
    if rises and (numbers.min() > _UNIX_TIME or _CLOCK_NAME.fullmatch(name)):
        return "a clock"
    if may_count_tokens and (steps > 0).mean() > _NEARLY_ALL:
        return "offsets"
    is_steady = steps.min() > 0 and np.ptp(steps) < _STEADY_SPREAD * steps.min()
    return "a clock" if not name and is_steady and len(steps) > _FEWEST_STEADY_STEPS else None


def _in_chunks(column: Column) -> Array | None:
    """Which tokens are in chunks, if the column could be of chunk labels."""
    if len(column.values) > _MOST_LABELS or "O" not in column.values:
        return None
    is_chunks = column.values == ["O"] or scoring_scheme(column.values) is not None
    return column.ids != column.values.index("O") if is_chunks else None


def is_nested(outer: Column, inner: Column, may_be_empty: bool) -> bool:
    """Whether a column has only the few entities that lie inside those of another."""
    around = _in_chunks(outer)
    within = _in_chunks(inner)
    if around is None or within is None or not around.any():
        return False
    if not within.any():
        return may_be_empty
    shares_types = {*map(type_of, inner.values)} & {*map(type_of, outer.values)} != {"O"}
    is_within = around[within].mean() > _ALMOST_ALL and within.sum() < _MOST_NESTED * around.sum()
    return shares_types and bool(is_within)


def _is_second_label(column: Column, labels: Column, name: str, follows: bool) -> bool:
    """Whether it gives the labels away. ``follows`` says that it stands after them."""
    count = len(labels.values)
    if _LABEL_NAME.fullmatch(name) and len(column.values) == count > 1:
        pairs = np.unique(column.ids * np.int64(count) + labels.ids)
        return len(pairs) == count  # one value for each label, such as its number
    ours = _in_chunks(labels)
    theirs = _in_chunks(column)
    if ours is None or theirs is None or not ours.any():
        return False
    is_same = (ours & theirs).sum() >= _NEARLY_ALL * (ours | theirs).sum()
    return bool(is_same) or (follows and is_nested(labels, column, may_be_empty=True))


def _is_word(value: str) -> bool:
    return value[:1].isalpha() or not value.isascii()


def idle_columns(excerpt: Excerpt, inputs: Sequence[int], label: int | None) -> dict[int, str]:
    """Some of the inputs, but never all, each with what it seems to be."""
    if len(inputs) < 2:
        return {}
    count = min(_SAMPLE_TOKENS, len(excerpt.lines))
    inner = ~np.isin(np.arange(1, count), excerpt.offsets)
    samples = {i: Column(excerpt.fields[i].values, excerpt.fields[i].ids[:count]) for i in inputs}
    strings = {i: column.strings() for i, column in samples.items()}
    varies = {i: bool(np.diff(column.ids)[inner].any()) for i, column in samples.items()}
    word_columns = [i for i in inputs if varies[i] and most(map(_is_word, strings[i]))]
    found = {}
    for i in inputs:
        name = excerpt.names[i] if excerpt.names else ""
        kind = _counter_kind(strings[i], inner, name, has_words=bool(word_columns))
        # Before the words, an id would be taken for the word. After them it may be meant.
        may_be_id = bool(_ID_NAME.fullmatch(name)) if name else i < min(word_columns, default=0)
        if kind is None and may_be_id and not varies[i] and inner.sum() > 1:
            kind = "an id"
        if _NOTE_NAME.fullmatch(name) and most(value == "" for value in strings[i]):
            kind = "notes"
        is_main_input = i == min(word_columns, default=inputs[0])
        if label is not None and not is_main_input:
            is_label = _is_second_label(excerpt.fields[i], excerpt.fields[label], name, i > label)
            kind = SECOND_LABEL if is_label else kind
        if kind is not None:
            found[i] = kind
    return found if len(found) < len(inputs) else {}
