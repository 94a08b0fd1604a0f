"""Sentences given in Python: as rows of values, or as python-crfsuite's feature dicts."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import accumulate, chain, islice
from typing import Any

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import Layout, usual_names
from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.pairs import as_lists, as_rows, bad_label, check_lengths
from torch_ldcrf.data.sentences import Column, Sentences

Token = str | Sequence[str | float] | Mapping[str, object]


def sentences_from(
    sentences: Iterable[Sequence[Token]], columns: Sequence[str] | None, name: str = ""
) -> Sentences:
    """Without ``columns``, each token is a dict or list of features. ``name`` is for errors."""
    rows = as_rows(sentences, f"{name} sentence".lstrip())
    tokens = list(chain.from_iterable(rows))
    empty = Sentences([], np.array([0, *accumulate(map(len, rows))], np.int64), source=name)
    if columns is None:
        from torch_ldcrf.data.dict_walker import Walker  # Only this needs numba.

        return replace(empty, attributes=Walker().features_of(tokens, lambda: empty).attributes())
    fields = _fields(tokens, columns, empty)
    return replace(empty, columns=[Column.of(field).map(composed) for field in fields])


def labelled_from(X: Any, y: Any, columns: Sequence[str] | None, name: str = "") -> Sentences:
    """As ``sentences_from``, with labels. Without ``y``, ``X`` holds pairs."""
    rows, label_rows = as_lists(X, y, name)
    for index, (row, labels) in enumerate(zip(rows, label_rows, strict=True)):
        check_lengths(len(row), len(labels), f"{name} sentence {index}".lstrip())
    block = sentences_from(rows, columns, name)
    _refuse_missing_values(block, rows)
    labels = list(chain.from_iterable(label_rows))
    if set(map(type, labels)) != {str} or "" in labels:
        may_be_empty = columns is None  # CRFsuite takes that, but no file of columns could hold it.
        for index, label in enumerate(labels):
            if not isinstance(label, str) or not (label or may_be_empty):
                raise block.error(index, bad_label(label))
    return replace(block, labels=Column.of(labels).map(str))


def _refuse_missing_values(block: Sentences, rows: list[Any]) -> None:
    if any("None" in column.values for column in block.columns):
        for index, token in enumerate(chain.from_iterable(rows)):
            if not isinstance(token, str) and any(value is None for value in token):
                raise block.error(index, f"a value is None, in {token!r}")


def layout_of(sentences: Sequence[Sequence[Any]], given: Layout) -> Layout:
    """What the first token shows of the inputs, where the caller has not said."""
    first = next(chain.from_iterable(sentences), "")
    if given.format == "crfsuite" or isinstance(first, Mapping):
        return Layout("crfsuite", columns=[], label_names=given.label_names)
    width = len(first) if isinstance(first, Sized) and not isinstance(first, str | bytes) else 1
    columns = given.columns or usual_names(width)
    return Layout("columns", columns=columns, label_names=given.label_names)


def tokens_of(block: Sentences) -> list[Token]:
    """The reverse of ``sentences_from``, in one flat list."""
    if block.attributes is None:
        fields: list[Any] = [column.strings() for column in block.columns]
        if len(fields) == 1:
            return fields[0]
        return list(zip(*fields, strict=True)) or [()] * block.tokens
    names, values, starts = block.attributes
    pairs = zip(names.strings(), values.tolist(), strict=True)
    tokens: list[Token] = []
    for count in np.diff(starts).tolist():
        features: dict[str, float] = {}
        for name, value in islice(pairs, count):
            features[name] = features.get(name, 0) + value
        tokens.append(features)
    return tokens


def _fields(tokens: list[Any], columns: Sequence[str], empty: Sentences) -> list[Iterable[str]]:
    """The tokens' values, column by column. ``empty`` knows their sentences, for errors."""
    kinds = set(map(type, tokens))
    if kinds <= {str} and len(columns) == 1:
        return [tokens]
    if not (kinds <= {tuple, list} and set(map(len, tokens)) <= {len(columns)}):
        tokens = [(token,) if isinstance(token, str) else token for token in tokens]
        for index, row in enumerate(tokens):
            if isinstance(row, Mapping) or not hasattr(row, "__len__") or len(row) != len(columns):
                cause = f"expected {len(columns)} values ({', '.join(columns)}), got {row!r}"
                raise empty.error(index, cause)
    return [map(str, field) for field in zip(*tokens, strict=True)] or [[] for _ in columns]
