"""Checks ``X`` and ``y``: sentences and their labels, as a caller gives them in Python."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

from torch_ldcrf.errors import LDCRFError


class WrongType(LDCRFError, TypeError):
    """It is also a ``TypeError``, which is what python-crfsuite raises."""


def is_iterable(value: Any) -> bool:
    return hasattr(value, "__iter__") or hasattr(value, "__getitem__")


def is_listing(value: Any) -> bool:
    """Whether it can stand for a list. A string or a dict in that place is a mistake."""
    return is_iterable(value) and not isinstance(value, str | bytes | Mapping)


def as_list(value: Any, where: str, content: str) -> list[Any]:
    """One sentence's tokens or labels. ``where`` and ``content`` name them in an error."""
    if not is_listing(value):
        found = "a string" if isinstance(value, str) else type(value).__name__
        raise WrongType(f"{where}: expected a list of {content}, but this is {found}")
    return list(value)


def as_rows(items: Any, row_name: str = "sentence", content: str = "tokens") -> list[Any]:
    """The tokens or labels of every sentence, as lists or tuples."""
    _check_listing(items, content)
    rows = list(items)
    if set(map(type, rows)) <= {list, tuple}:  # the usual case, checked at C's speed
        return rows
    return [as_list(row, f"{row_name} {index}", content) for index, row in enumerate(rows)]


def _check_listing(items: Any, content: str) -> None:
    if not is_listing(items):
        raise LDCRFError(f"expected a list of lists of {content}, got {type(items).__name__}")


def paired(X: Any, y: Any, name: str = "") -> Iterator[tuple[Any, Any]]:
    """Each sentence with its labels, one at a time. Without ``y``, ``X`` holds the pairs.

    ``name`` is that of the data, such as ``dev``, for errors.
    """
    _check_listing(X, "tokens")
    if y is None:
        for index, item in enumerate(X):
            pair = as_list(item, f"sentence {index}", "tokens")
            if len(pair) != 2 or isinstance(pair[1], str):
                raise LDCRFError(
                    f"sentence {index}: found no labels. Pass them as y, "
                    "or pass pairs of a sentence and its labels."
                )
            yield pair[0], pair[1]
        return
    _check_listing(y, "labels")
    missing = object()
    pairs = zip_longest(X, y, fillvalue=missing)
    for shorter, (sentence, labels) in enumerate(pairs):
        if sentence is missing or labels is missing:
            longer = shorter + 1 + sum(1 for _ in pairs)
            sizes = (shorter, longer) if sentence is missing else (longer, shorter)
            raise LDCRFError(f"{name} X has {sizes[0]} sentences, but y has {sizes[1]}".lstrip())
        yield sentence, labels


def as_lists(X: Any, y: Any, name: str = "") -> tuple[list[Any], list[Any]]:
    """All the sentences, and all their labels."""
    pairs = list(paired(X, y, name))
    sentences = as_rows([sentence for sentence, _ in pairs])
    return sentences, as_rows([labels for _, labels in pairs], "the labels of sentence", "labels")


def check_lengths(tokens: int, labels: int, where: str) -> None:
    """``where`` names the sentence."""
    if tokens != labels:
        counts = f"{tokens} tokens but {labels} labels"
        raise LDCRFError(f"{where}, token {min(tokens, labels)}: {counts}")


def bad_label(label: object) -> str:
    """What to say of a label that is no string, or an empty one."""
    return f"expected a label's name as a string, got {label!r}"
