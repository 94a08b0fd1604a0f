"""Recognises columns that are no inputs: a model would learn the file from them, not the task."""

import re
from collections.abc import Sequence

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import WORD_NAMES, Excerpt
from torch_ldcrf.data.files.formats.label_studio import CONLL_FILLERS
from torch_ldcrf.data.labels.tag_sets import scoring_scheme, type_of
from torch_ldcrf.data.layout import Role
from torch_ldcrf.data.majority import most
from torch_ldcrf.data.readings import plain_number
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.tables import behaviour
from torch_ldcrf.data.tables.behaviour import NEARLY_ALL, SAMPLE
from torch_ldcrf.ragged import Array

SECOND_LABEL = "a second gold label"
INDEX = "an index"
_CLOCK = "a clock"
_OFFSETS = "offsets"
_EMPTY = "empty"
_ALMOST_ALL = 0.95  # An index may skip the tokens that someone deleted.
UNIX_TIME = 1e9  # Seconds from 1970 to 2001. Measurements are seldom so large.
_STEADY_SPREAD = 0.01  # A sampling clock's steps differ only by rounding.
_FEWEST_STEADY_STEPS = 20  # A measurement can rise evenly for a few steps by chance.
_FEWEST_ROWS = 30  # In fewer, a tag may match the labels by chance.
_MOST_LABELS = 1000  # the limit of a label column
_SLIPS = 0.005  # of the rows without the commonest label. No sensor is so nearly right.
_MOST_NESTED = 0.4  # of the outer entities' tokens. More would be a layer of its own.

CLOCK_NAME = re.compile(
    r"(.*[ _.-])?(time(stamp)?|date(time)?|clock|epoch|elapsed|t|ts|ms|millis|sec(ond)?s?|frame)"
    r"([ _.([-].*)?",
    re.I,
)
_LENGTH_NAME = re.compile(
    r".*(depth|dist|height|alt|pos|odo|length|chainage|km|\bmd\b|\(m\)).*", re.I
)
ID_NAME = re.compile(r"(.*[ _.:-])?(id|idx|index|no|nr|number|start|end|begin|offset|#|0)", re.I)
_NOTE_NAME = re.compile(r"notes?|comments?|remarks?", re.I)
_LABEL_NAME = re.compile(r"(label|tag|ner|class)\w*", re.I)


def role_of(kind: str) -> Role:
    """Of a column that ``idle_columns`` has found."""
    if kind in (_CLOCK, INDEX, _OFFSETS):
        return Role.CLOCK
    return Role.EMPTY if kind == _EMPTY else Role.LEFT_OUT


def _counter_kind(sample: Column, inner: Array, name: str, has_words: bool) -> str | None:
    """What a column of numbers is if it only counts along: an index, offsets or a clock.

    Args:
        inner: Flags the steps from one token to the next of its sentence.
        name: Empty if the file has no header.
        has_words: Another column holds words. Among readings, more must speak for a counter.
    """
    numbers = sample.parsed()[sample.ids]
    if CLOCK_NAME.fullmatch(name):  # A gap in a clock does not make it a measurement.
        is_known = ~sample.gaps()
        numbers = numbers[is_known]
        inner = np.diff(np.cumsum([0, *~inner])[is_known]) == 0
    if inner.sum() < 2 or not np.isfinite(numbers).all():
        return None
    steps = np.diff(numbers)[inner]
    is_whole = bool((numbers % 1 == 0).all())
    may_count_tokens = is_whole and (has_words or ID_NAME.fullmatch(name) is not None)
    if (may_count_tokens or (is_whole and not name)) and (steps == 1).mean() > _ALMOST_ALL:
        return INDEX
    rises = (steps >= 0).mean() > NEARLY_ALL and (steps > 0).any()
    if rises and (numbers.min() > UNIX_TIME or CLOCK_NAME.fullmatch(name)):
        return _CLOCK
    if may_count_tokens and (steps > 0).mean() > NEARLY_ALL:
        return _OFFSETS
    step = np.median(steps)
    is_steady = step > 0 and (abs(steps - step) < _STEADY_SPREAD * step).mean() > NEARLY_ALL
    if not name:
        return _CLOCK if is_steady and len(steps) > _FEWEST_STEADY_STEPS else None
    # A depth may rise as steadily. But it seldom starts at zero, and its name tells.
    is_long = len(steps) > _FEWEST_STEADY_STEPS * (np.count_nonzero(~inner) + 1)
    starts_at_zero = 0 <= numbers[0] <= step * (1 + _STEADY_SPREAD)
    is_clock = is_steady and is_long and starts_at_zero and not _LENGTH_NAME.fullmatch(name)
    return _CLOCK if is_clock else None


def _in_chunks(column: Column) -> Array | None:
    """Which tokens are in chunks, if the column could be of chunk labels."""
    if column.numbers is not None or len(column.values) > _MOST_LABELS or "O" not in column.values:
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


def _is_copy(column: Column, labels: Column, is_named_like_them: bool) -> bool:
    """Whether it matches the labels one to one, but for slips. With their name, it may be finer."""
    count = len(labels.values)
    if count < 2 or (len(labels.ids) < _FEWEST_ROWS and not is_named_like_them):
        return False
    most_values = min(_MOST_LABELS, len(labels.ids) // 2) if is_named_like_them else count + 1
    numbers = column.numbers
    if len(column.values if numbers is None else np.unique(numbers[:SAMPLE])) > most_values:
        return False
    is_known = ~np.isin(labels.values, ("", "nan"))[labels.ids]
    if column.gaps().mean() < 1 - NEARLY_ALL:  # More gaps may stand for one of the labels.
        is_known &= ~column.gaps()
    known = np.flatnonzero(is_known)
    column, labels = column.spelled(plain_number).take(known), labels.take(known)
    count = len(labels.values)
    if count < 2 or len(column.values) > most_values:
        return False
    pairs, uses = np.unique(column.ids * np.int64(count) + labels.ids, return_counts=True)
    commonest = np.maximum.reduceat(uses, np.flatnonzero(np.diff(pairs // count, prepend=-1)))
    slips = len(known) - commonest.sum()
    others = len(known) - np.bincount(labels.ids).max()  # the slips of a column that says nothing
    if is_named_like_them:
        return bool(slips <= (1 - NEARLY_ALL) * len(known) < others)
    is_as_fine = np.count_nonzero(commonest > _SLIPS * others) <= count <= len(column.values)
    return bool(is_as_fine and slips <= _SLIPS * others)


def _is_second_label(column: Column, labels: Column, names: tuple[str, str], follows: bool) -> bool:
    """Whether it gives the labels away. ``follows`` says that it stands after them."""
    name, of_labels = (one.lower() for one in names)
    extends_their_name = len(of_labels) > 1 and name.startswith(of_labels)
    if _is_copy(column, labels, extends_their_name or bool(_LABEL_NAME.fullmatch(name))):
        return True
    ours = _in_chunks(labels)
    theirs = _in_chunks(column)
    if ours is None or theirs is None or not ours.any():
        return False
    is_same = (ours & theirs).sum() >= NEARLY_ALL * (ours | theirs).sum()
    return bool(is_same) or (follows and is_nested(labels, column, may_be_empty=True))


def _flags_of_labels(excerpt: Excerpt, inputs: Sequence[int], labels: Column) -> list[int]:
    """The columns of 0 and 1 that each stand for a label, beside a column of names or of one more.

    One alone beside names may be a switch. The flags of behaviours are never set together.
    """
    flags = [i for i in inputs if behaviour.is_flag(excerpt.fields[i])]
    if len(labels.ids) < _FEWEST_ROWS or not flags:
        return []
    is_set = {i: excerpt.fields[i].parsed()[excerpt.fields[i].ids] == 1 for i in flags}
    if behaviour.is_flag(labels):
        ours = labels.parsed()[labels.ids] == 1
        return [i for i in flags if not (is_set[i] & ours).any()]
    exact = [
        i for i in flags if (is_set[i] == (labels.ids == labels.ids[is_set[i].argmax()])).all()
    ]
    return exact if len(exact) > 1 else []


def refuse_copy_of_label(block: Sentences) -> None:
    """For arrays and lists, whose columns cannot be left out, as they have no names."""
    assert block.labels is not None
    for index, column in enumerate(block.columns if len(block.columns) > 1 else ()):
        if _is_copy(column, block.labels, is_named_like_them=False):
            raise block.error(
                0,
                f"column {index} matches the labels one to one, so it seems to be a copy of them. "
                "Take it out or, if it is a reading, name all the columns with the key columns.",
            )


def is_from_label_studio(excerpt: Excerpt) -> bool:
    """Whether these are the columns of its export as CoNLL."""
    return [field.values for field in excerpt.fields[1:3] if field.numbers is None] == CONLL_FILLERS


def idle_columns(excerpt: Excerpt, inputs: Sequence[int], label: int | None) -> dict[int, str]:
    """Some of the inputs, but never all, each with what it seems to be."""
    if len(inputs) < 2:
        return {}
    if is_from_label_studio(excerpt):
        return {i: _EMPTY for i in inputs if i in (1, 2)}
    rows = np.arange(min(SAMPLE, len(excerpt.lines)))
    inner = ~np.isin(rows[1:], excerpt.offsets)
    names = excerpt.names or [""] * len(excerpt.fields)
    samples = {i: excerpt.fields[i].take(rows) for i in inputs}
    keys = {i: own.ids if own.numbers is None else own.numbers for i, own in samples.items()}
    varies = {i: bool((own[1:] != own[:-1])[inner].any()) for i, own in keys.items()}
    numbers = {i: behaviour.distinct_numbers(own) for i, own in samples.items()}
    spelled = [i for i in inputs if numbers[i] is None]
    has_readings = any(
        _counter_kind(samples[i], inner, names[i], bool(spelled)) is None
        for i, own in numbers.items()
        if own is not None and behaviour.is_measurement(own)
    )
    clocks = {i for i in spelled if _is_spelled_clock(excerpt, i, names[i], has_readings)}
    words = [
        i
        for i in spelled
        if varies[i] and i not in clocks and behaviour.are_mostly_letters(samples[i].strings())
    ]
    found = {}
    for i in inputs:
        name = names[i]
        kind = _CLOCK if i in clocks else None
        if numbers[i] is not None:
            kind = _counter_kind(samples[i], inner, name, has_words=bool(words))
        # Before the words, an id would be taken for the word. After them it may be meant.
        may_be_id = bool(ID_NAME.fullmatch(name)) if name else i < min(words, default=0)
        if kind is None and may_be_id and not varies[i] and inner.sum() > 1:
            kind = "an id"
        is_sparse = most(samples[i].gaps().tolist()) or len(samples[i].values) == 1
        if _NOTE_NAME.fullmatch(name) and (is_sparse or (has_readings and numbers[i] is None)):
            kind = "notes"
        elif name and name.lower() not in WORD_NAMES and excerpt.fields[i].are_missing().all():
            kind = _EMPTY
        if kind is not None:
            found[i] = kind
    if label is not None:
        found = dict.fromkeys(_second_labels(excerpt, inputs, label, words), SECOND_LABEL) | found
    return dict(sorted(found.items())) if len(found) < len(inputs) else {}


def _is_spelled_clock(excerpt: Excerpt, index: int, name: str, has_readings: bool) -> bool:
    """Names of frames count along too. Only readings beside them show that they are no words."""
    column = excerpt.fields[index]
    if name.lower() in WORD_NAMES:
        return False
    if CLOCK_NAME.fullmatch(name) and behaviour.has_digits(column):
        return True
    may_be_words = not has_readings and behaviour.are_mostly_letters(column.values[:SAMPLE])
    return not may_be_words and behaviour.counts_along(column, excerpt.offsets)


def _names_the_labels(column: Column, labels: Column) -> bool:
    has_their_names = len({*column.values} & {*labels.values} - {""}) > 1
    return has_their_names or (len(labels.ids) >= _FEWEST_ROWS and _is_copy(column, labels, True))


def _second_labels(
    excerpt: Excerpt, inputs: Sequence[int], label: int, words: Sequence[int]
) -> list[int]:
    """A few words may each have one label, so the first column of words is never one."""
    names = excerpt.names or [""] * len(excerpt.fields)
    labels = excerpt.fields[label].spelled(plain_number)
    word = next((i for i in words if names[i].lower() in WORD_NAMES), None)
    if word is None and words and behaviour.changes_on_most_rows(excerpt.fields[words[0]]):
        word = words[0]
    others = [i for i in inputs if i != word]
    copies = [
        i
        for i in others
        if _is_second_label(excerpt.fields[i], labels, (names[i], names[label]), i > label)
    ]
    if excerpt.are_frames:  # Beside readings, such names are a finer label or a second opinion.
        named = (i for i in others if behaviour.distinct_numbers(excerpt.fields[i]) is None)
        copies += [i for i in named if _names_the_labels(excerpt.fields[i], labels)]
    return copies + (_flags_of_labels(excerpt, others, labels) if excerpt.names else [])
