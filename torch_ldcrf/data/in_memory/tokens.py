"""Sentences given in Python: as rows of values, arrays, or python-crfsuite's feature dicts."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import accumulate, chain, islice
from numbers import Real
from typing import Any

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import usual_names
from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.groups import NO_GROUPS
from torch_ldcrf.data.in_memory.arrays import are_arrays, block_of_arrays
from torch_ldcrf.data.in_memory.pairs import (
    as_array,
    as_lists,
    as_rows,
    bad_label,
    check_lengths,
    is_listing,
    is_numbers,
    is_table,
)
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.errors import LDCRFError

Token = str | Sequence[str | float] | Mapping[str, object]
_PADDING = -100  # the label that PyTorch's losses skip
_IS_PADDING = f"the label {_PADDING} marks padding. Pass each sequence without it."


def sentences_from(
    sentences: Iterable[Sequence[Token]], columns: Sequence[str] | None, name: str = ""
) -> Sentences:
    """Without ``columns``, each token is a dict or list of features. ``name`` is for errors."""
    rows = as_rows(sentences, f"{name} sentence".lstrip())
    if are_arrays(rows) and columns is not None:
        return block_of_arrays(rows, len(columns), name)
    tokens = list(chain.from_iterable(rows))
    empty = Sentences([], np.array([0, *accumulate(map(len, rows))], np.int64), source=name)
    if columns is None:
        from torch_ldcrf.data.in_memory.dict_walker import Walker  # Only this needs numba.

        return replace(empty, attributes=Walker().features_of(tokens, lambda: empty).attributes())
    fields = _fields(tokens, columns, empty)
    return replace(empty, columns=[Column.of(field).map(composed) for field in fields])


def labelled_from(X: Any, y: Any, columns: Sequence[str] | None, name: str = "") -> Sentences:
    """As ``sentences_from``, with labels. Without ``y``, ``X`` holds pairs."""
    rows, label_rows = as_lists(X, y, name)
    whole, part = ("recording", "frame") if are_arrays(rows) else ("sentence", "token")
    for index, (row, labels) in enumerate(zip(rows, label_rows, strict=True)):
        check_lengths(len(row), len(labels), f"{name} {whole} {index}".lstrip(), part)
    block = sentences_from(rows, columns, name)
    if not are_arrays(rows):
        _refuse_missing_values(block, rows)
    labels = list(chain.from_iterable(map(_listed_labels, label_rows)))
    kinds = set(map(type, labels))
    if labels and not any(issubclass(kind, str) for kind in kinds):
        return replace(block, labels=_numbered_labels(labels, block))
    if kinds != {str}:
        for index, label in enumerate(labels):
            if _is_nothing(label) and columns is not None:
                labels[index] = ""
            elif not isinstance(label, str):
                raise block.error(index, bad_label(label))
    return replace(block, labels=Column.of(labels).map(str))


def _is_nothing(label: Any) -> bool:
    """Only a frame of a recording may have no label. Its name is then empty."""
    return label is None or (isinstance(label, float) and np.isnan(label))


def _numbered_labels(labels: list[Any], block: Sentences) -> Column:
    names = []
    try:
        for label in labels:
            names.append("" if _is_nothing(label) and block.columns else label_name(label))
    except LDCRFError as error:
        raise block.error(len(names), str(error)) from None
    return Column.of(names)


def refuse_padding(block: Sentences) -> None:
    """For labels that came as a column of a table."""
    labels = block.labels
    if labels is not None and str(_PADDING) in labels.values:
        raise block.error(labels.first(labels.values.index(str(_PADDING))), _IS_PADDING)


def _listed_labels(row: Any) -> Any:
    row = row.to_numpy() if is_table(row) else row
    if isinstance(row, np.ndarray):
        return (row[:, 0] if row.shape[1:] == (1,) else row).tolist()
    return row


def label_name(label: Any) -> str:
    """A whole number is named by its digits, as it would be in a file."""
    if isinstance(label, str):
        return label
    number = label.item() if getattr(label, "ndim", None) == 0 else label
    if not (isinstance(number, int) or (isinstance(number, float) and number.is_integer())):
        raise LDCRFError(f"expected a label as a string or a whole number, got {label!r}")
    if number == _PADDING:
        raise LDCRFError(_IS_PADDING)
    return str(number if isinstance(number, bool) else int(number))


def _refuse_missing_values(block: Sentences, rows: list[Any]) -> None:
    if any("None" in column.values for column in block.columns):
        for index, token in enumerate(chain.from_iterable(rows)):
            if token is None or (is_listing(token) and any(value is None for value in token)):
                raise block.error(index, f"a value is None, in {token!r}")


def layout_of(sentences: Sequence[Sequence[Any]], given: Layout) -> Layout:
    """What the first token shows of the inputs, where the caller has not said."""
    for key in ("label_column", "sentence_column", "group_column", "weight_column"):
        if (wanted := getattr(given, key)) not in (None, NO_GROUPS):
            raise LDCRFError(
                f"{key} is {wanted!r}, but only files and data frames have such columns"
            )
    first = next(chain.from_iterable(sentences), "")
    if given.format == "crfsuite" or isinstance(first, Mapping):
        return Layout("crfsuite", columns=[], label_names=given.label_names)
    width = len(first) if isinstance(first, Sized) and is_listing(first) else 1
    return replace(given, format="columns", columns=given.columns or usual_names(width))


def word_of(token: Token) -> str:
    """What to show of a token that ``tokens_of`` gave, as ``Sentences.words`` does."""
    if isinstance(token, str):
        return token
    return str(token[0]) if isinstance(token, tuple) and token else "_"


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
        tokens = [(t,) if _is_one_value(t) else t for t in map(as_array, tokens)]
        for index, row in enumerate(tokens):
            if isinstance(row, Mapping) or not hasattr(row, "__len__") or len(row) != len(columns):
                cause = f"expected {len(columns)} values ({', '.join(columns)}), got {row!r}"
                raise empty.error(index, cause)
    # ``zip`` would keep an iterator for each token, which sets off a full garbage collection.
    values = list(chain.from_iterable(tokens))
    return [_spelled(values[index :: len(columns)]) for index in range(len(columns))]


def _is_one_value(token: Any) -> bool:
    return isinstance(token, str | Real) or (is_numbers(token) and token.ndim == 0)


def _spelled(field: Sequence[Any]) -> Iterable[str]:
    has_tensors = any(hasattr(kind, "detach") for kind in set(map(type, field)))
    return map(str, map(as_array, field) if has_tensors else field)
