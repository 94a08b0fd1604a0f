"""The labels of frames, as tables spell them, and the frames that nobody labelled."""

import re
from collections.abc import Sequence

from torch_ldcrf.data.raw.passages import UNLABELLED
from torch_ldcrf.data.readings import parse_numbers, plain_number
from torch_ldcrf.data.sentences import Column, Sentences

_NO_LABEL = frozenset(["", "nan", "na", "n/a", "#n/a", "<na>"])  # "none" is often a class.
_MINUS_ONE = "-1"
_WHOLE = re.compile(r"(-?\d+)\.0+")
_SCIENTIFIC = re.compile(r"-?\d\.\d+e[-+]\d\d")  # as NumPy saves a class
_NUMBER = re.compile(r"-?\d+")


def plain_label(label: str) -> str:
    """A data frame does not know whether its file said 1 or 1.0, and True or TRUE."""
    if whole := _WHOLE.fullmatch(label):
        return whole[1]
    if _SCIENTIFIC.fullmatch(label):
        return plain_number(float(label))
    return label.title() if label.lower() in ("true", "false") else label


def plain_labels(labels: Column) -> Column:
    return labels.spelled(plain_number).map(plain_label)


def spelled_like(labels: Column, known: Sequence[str]) -> Column:
    """A label that is not known takes the name of the one with its value, as 1.0 and True have."""
    if not (strangers := sorted({*labels.values} - {*known})):
        return labels
    by_value = dict(zip(parse_numbers(known).tolist(), known, strict=True))
    values = dict(zip(strangers, parse_numbers(strangers).tolist(), strict=True))
    return labels.map(lambda label: by_value.get(values.get(label), label))


def is_minus_one_a_class(labels: list[str]) -> bool | None:
    """It is where the labels are signs or a scale around zero. None if it may be either."""
    known = {label for label in labels if label.lower() not in _NO_LABEL} - {_MINUS_ONE}
    if known == {"1"} or any(_NUMBER.fullmatch(y) and y.startswith("-") for y in known):
        return True
    return None if known == {"0", "1"} and _MINUS_ONE in labels else False


def mark_of_unlabelled(block: Sentences, given: str | None) -> str | None:
    """What marks unlabelled frames in this training data, beside an empty cell."""
    assert block.labels is not None
    if given is not None:
        return given
    labels = plain_labels(block.labels)
    is_class = is_minus_one_a_class(labels.values)
    if is_class is None:
        raise block.error(
            labels.first(labels.values.index(_MINUS_ONE)),
            "beside 0 and 1, the label -1 may be a class or mark frames that nobody labelled. "
            "Set data.unknown_label to -1 if it marks them, and to ? if it is a class.",
        )
    return None if is_class else _MINUS_ONE


def with_unlabelled(labels: Column, mark: str | None) -> Column:
    def named(label: str) -> str:
        return UNLABELLED if label == mark or label.lower() in _NO_LABEL else label

    return plain_labels(labels).map(named)
