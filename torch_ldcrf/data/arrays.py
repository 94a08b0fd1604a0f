"""Recordings given in Python as NumPy arrays, tensors or data frames."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from torch_ldcrf.data.files.formats.cells import RECORDING, SENTENCE
from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    WORD_NAMES,
    Excerpt,
    Layout,
    find_name,
    usual_names,
)
from torch_ldcrf.data.files.idle_columns import idle_columns
from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.pairs import as_array, is_frame, is_numbers
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.ragged import Array, starts_of

log = logging.getLogger(__name__)


def are_arrays(rows: Sequence[Any]) -> bool:
    """Whether ``pairs.as_rows`` has left each sequence as an array or a data frame."""
    return bool(rows) and not isinstance(rows[0], list | tuple)


def _names(frame: Any) -> list[str]:
    return [composed(str(name)) for name in frame.columns]


def _cells(frame: Any, index: int) -> Array:
    return np.asarray(frame[frame.columns[index]].to_numpy())


def _dividing(names: list[str], layout: Layout) -> list[int]:
    """The columns of a data frame that say which recording a row belongs to."""
    if layout.sentence_column in names:
        return [names.index(layout.sentence_column)]
    patterns = [SENTENCE] if find_name(names, WORD_NAMES) is not None else [SENTENCE, RECORDING]
    usual = (i for i, name in enumerate(names) if any(p.fullmatch(name) for p in patterns))
    return [i for i in usual if names[i] not in (layout.columns or ())]


def _label_column(names: list[str], layout: Layout) -> int | None:
    wanted = layout.label_column
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        return wanted % len(names)
    return names.index(wanted) if wanted in names else find_name(names, LABEL_NAMES)


def _bounds(frame: Any, layout: Layout) -> list[int]:
    """Where each recording of a data frame starts, and where the last ends."""
    keys = [_cells(frame, index) for index in _dividing(_names(frame), layout)]
    index = getattr(frame, "index", None)
    keys += [index.codes[level] for level in range(getattr(index, "nlevels", 1) - 1)]  # type: ignore[union-attr]
    changes = np.zeros(max(len(frame) - 1, 0), bool)
    for key in keys:
        changes |= np.diff(_column(key).ids) != 0
    return [0, *(np.flatnonzero(changes) + 1).tolist(), len(frame)]


def _is_flat(labels: Any) -> bool:
    """Whether these are the labels of one sequence, and not a list of such."""
    first = next(iter(labels), None) if hasattr(labels, "__len__") else None
    return np.isscalar(first)


def _own_labels(frame: Any, layout: Layout) -> Array:
    index = _label_column(_names(frame), layout)
    if index is None:
        raise LDCRFError(
            "the data frame has no labels. Pass them as y, or name their column with label_column."
        )
    return _cells(frame, index)


def in_sequences(X: Any, y: Any, layout: Layout, is_labelled: bool) -> tuple[Any, Any]:
    """``X`` and ``y`` with an item for each sequence, where one array or data frame held them."""
    X = as_array(X)
    y = as_array(y)
    if is_frame(X):
        if is_labelled and y is None:
            y = _own_labels(X, layout)
        y = _cells(y, 0) if is_frame(y) and len(y.columns) == 1 else y
        ranges = [slice(*pair) for pair in pairwise(_bounds(X, layout))]
        if y is not None and _is_flat(y):
            if len(y) != len(X):
                raise LDCRFError(f"X has {len(X):,} rows, but y has {len(y):,} labels")
            y = [y[rows] for rows in ranges]
        return [getattr(X, "iloc", X)[rows] for rows in ranges], y
    if is_numbers(X):
        if X.ndim not in (1, 2, 3):
            raise LDCRFError(f"expected [recordings, frames, channels], got {list(X.shape)}")
        if y is not None:
            is_one = X.ndim < 3 and _is_flat(y)
        else:  # One channel of many recordings is [recordings, frames].
            has_channels = X.shape[-1] == 1 or len(layout.columns or ()) > 1
            is_one = X.ndim == 1 or (X.ndim == 2 and has_channels)
        return ([X], None if y is None else [y]) if is_one else (X, y)
    if is_labelled and y is None and isinstance(X, list | tuple) and X and all(map(is_frame, X)):
        return X, [_own_labels(frame, layout) for frame in X]
    return X, y


def _column(cells: Array) -> Column:
    return (
        Column.of_numbers(cells) if is_numbers(cells) else Column.of(map(str, cells)).map(composed)
    )


def input_names(rows: Sequence[Any], given: Layout) -> list[str]:
    """The columns to train on. Those of a data frame are chosen as those of a CSV file are."""
    first = rows[0]
    if given.columns:
        return list(given.columns)
    if not is_frame(first):
        return usual_names(1 if first.ndim == 1 else first.shape[1])
    names = _names(first)
    label = _label_column(names, given)
    others = {label, *_dividing(names, given)}
    inputs = [index for index in range(len(names)) if index not in others]
    fields = [_column(_cells(first, index)) for index in range(len(names))]
    excerpt = Excerpt(fields, np.array([0, len(first)]), np.arange(len(first)), str, names)  # type: ignore[arg-type]
    if idle := idle_columns(excerpt, inputs, label):
        listed = ", ".join(f"{names[index]!r} ({kind})" for index, kind in idle.items())
        log.warning(f"left out of the data frames: {listed}. The key columns picks the inputs.")
    return [names[index] for index in inputs if index not in idle]


def _fields(row: Any, wanted: Sequence[str], where: str) -> list[Array]:
    """The cells of each wanted column: by name if both sides have names, or else in order."""
    if is_frame(row):
        names = _names(row)
        missing = [name for name in wanted if name not in names]
        if not missing:
            return [_cells(row, names.index(name)) for name in wanted]
        lacks_names = list(wanted) == usual_names(len(wanted)) or all(map(str.isdecimal, names))
        if not lacks_names:
            raise LDCRFError(f"{where}: no column {missing[0]!r}. {suggest(missing[0], names)}")
        found = [_cells(row, index) for index in range(len(names))]
    elif row.ndim in (1, 2):
        found = [row] if row.ndim == 1 else list(row.T)
    else:
        raise LDCRFError(f"{where}: expected [frames, channels], got {list(row.shape)}")
    if len(found) != len(wanted) and len(row):
        raise LDCRFError(
            f"{where}: expected [frames, {len(wanted)}], with a column for each channel of the "
            f"model, got {list(row.shape)}"
        )
    return found if len(row) else [np.zeros(0, np.uint8)] * len(wanted)


def block_of_arrays(rows: Sequence[Any], columns: Sequence[str], name: str) -> Sentences:
    """``name`` is that of the data, for errors."""
    fields = [
        _fields(row, columns, f"{name} recording {index}".lstrip())
        for index, row in enumerate(rows)
    ]
    block = Sentences([], starts_of(list(map(len, rows))), source=name)
    whole = (np.concatenate(parts) for parts in zip(*fields, strict=True))
    return replace(block, columns=list(map(_column, whole)))
