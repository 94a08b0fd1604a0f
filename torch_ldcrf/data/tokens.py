"""Sentences given in Python: as rows of values, or as python-crfsuite's feature dicts."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import accumulate, chain, islice
from typing import Any

import numpy as np

from torch_ldcrf.data.feature_dicts import attributes_of, is_iterable
from torch_ldcrf.data.formats.excerpt import Layout, usual_names
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.text import composed
from torch_ldcrf.errors import LDCRFError

Token = str | Sequence[str | float] | Mapping[str, Any]


def flat_tokens(
    sentences: Iterable[Sequence[Token]], name: str = ""
) -> tuple[list[Any], Sentences]:
    """All the tokens in one list, and a block that has only their places."""
    rows = _rows(sentences, f"{name} sentence".lstrip(), "tokens")
    offsets = np.array([0, *accumulate(map(len, rows))], np.int64)
    return list(chain.from_iterable(rows)), Sentences([], offsets, source=name)


def sentences_from(
    sentences: Iterable[Sequence[Token]], columns: Sequence[str] | None, name: str = ""
) -> Sentences:
    """Without ``columns``, each token is a dict or list of features. ``name`` is for errors."""
    tokens, blank = flat_tokens(sentences, name)
    if columns is None:
        return replace(blank, attributes=attributes_of(tokens, blank))
    fields = _fields(tokens, columns, blank)
    return replace(blank, columns=[Column.of(field).map(composed) for field in fields])


def as_lists(X: Any, y: Any) -> tuple[list[Any], list[Any]]:
    """Sentences and their labels. Without ``y``, ``X`` holds pairs of the two."""
    if y is not None:
        return _rows(X, "sentence", "tokens"), _rows(y, "the labels of sentence", "labels")
    pairs = _rows(X, "sentence", "tokens")
    for index, pair in enumerate(pairs):
        if len(pair) != 2 or isinstance(pair[1], str):
            raise LDCRFError(
                f"sentence {index}: found no labels. Pass them as y, "
                "or pass pairs of a sentence and its labels."
            )
    return as_lists([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def labelled_from(X: Any, y: Any, columns: Sequence[str] | None, name: str = "") -> Sentences:
    (rows, labels), prefix = as_lists(X, y), f"{name} " * bool(name)
    if len(rows) != len(labels):
        raise LDCRFError(f"{prefix}X has {len(rows)} sentences, but y has {len(labels)}")
    for index, (row, tags) in enumerate(zip(rows, labels, strict=True)):
        if len(row) != len(tags):
            counts = f"{len(row)} tokens but {len(tags)} labels"
            raise LDCRFError(
                f"{prefix}sentence {index}, token {min(len(row), len(tags))}: {counts}"
            )
    block = sentences_from(rows, columns, name)
    if any("None" in column.values for column in block.columns):
        for index, token in enumerate(chain.from_iterable(rows)):
            if not isinstance(token, str) and any(value is None for value in token):
                raise block.error(index, f"a value is None, in {token!r}")
    flat = list(chain.from_iterable(labels))
    if set(map(type, flat)) != {str} or "" in flat:
        for index, label in enumerate(flat):
            # CRFsuite takes an empty label, but no file of columns could hold one.
            if not isinstance(label, str) or not (label or columns is None):
                raise block.error(index, f"expected a label's name as a string, got {label!r}")
    return replace(block, labels=Column.of(flat).map(str))


def layout_of(sentences: Sequence[Sequence[Any]], given: Layout) -> Layout:
    """What the first token shows of the inputs, where the caller has not said."""
    first = next(chain.from_iterable(sentences), "")
    if given.format == "crfsuite" or isinstance(first, Mapping):
        return Layout("crfsuite", columns=[], label_names=given.label_names)
    width = len(first) if isinstance(first, Sized) and not isinstance(first, str | bytes) else 1
    return Layout(
        "columns", columns=given.columns or usual_names(width), label_names=given.label_names
    )


def tokens_of(block: Sentences) -> list[Token]:
    """The reverse of ``sentences_from``, in one flat list."""
    if block.attributes is None:
        fields: list[Any] = [column.strings() for column in block.columns]
        return (
            fields[0]
            if len(fields) == 1
            else list(zip(*fields, strict=True)) or [()] * block.tokens
        )
    names, values, starts = block.attributes
    pairs, tokens = zip(names.strings(), values.tolist(), strict=True), list[Token]()
    for count in np.diff(starts).tolist():
        features: dict[str, float] = {}
        for name, value in islice(pairs, count):
            features[name] = features.get(name, 0) + value
        tokens.append(features)
    return tokens


def is_listing(value: Any) -> bool:
    """Whether it can stand for a list. A string or a dict in that place is a mistake."""
    return is_iterable(value) and not isinstance(value, str | bytes | Mapping)


def _rows(items: Any, row_name: str, content: str) -> list[Any]:
    if not is_listing(items):
        raise LDCRFError(f"expected a list of lists of {content}, got {type(items).__name__}")
    rows = list(items)
    if set(map(type, rows)) <= {list, tuple}:
        return rows
    for index, row in enumerate(rows):
        if not is_listing(row):
            found = "a string" if isinstance(row, str) else type(row).__name__
            raise LDCRFError(
                f"{row_name} {index}: expected a list of {content}, but this is {found}"
            )
    return [list(row) for row in rows]


def _fields(tokens: list[Any], columns: Sequence[str], blank: Sentences) -> list[Iterable[str]]:
    kinds = set(map(type, tokens))
    if kinds <= {str} and len(columns) == 1:
        return [tokens]
    if not (kinds <= {tuple, list} and set(map(len, tokens)) <= {len(columns)}):
        tokens = [(token,) if isinstance(token, str) else token for token in tokens]
        for index, row in enumerate(tokens):
            if isinstance(row, Mapping) or not hasattr(row, "__len__") or len(row) != len(columns):
                cause = f"expected {len(columns)} values ({', '.join(columns)}), got {row!r}"
                raise blank.error(index, cause)
    return [map(str, field) for field in zip(*tokens, strict=True)] or [[] for _ in columns]
