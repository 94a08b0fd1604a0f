"""Sentences given in Python: as rows of values, or as python-crfsuite's feature dicts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np

from torch_ldcrf.data.sentences import Attributes, Column, Sentences, intern
from torch_ldcrf.data.text import composed
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of

Token = str | Sequence[str | float] | Mapping[str, Any]


def sentences_from(
    sentences: Iterable[Sequence[Token]], columns: Sequence[str] | None
) -> Sentences:
    """Without ``columns``, each token is a dict or list of features."""
    sentences = list(sentences)
    if any(isinstance(sentence, str) for sentence in sentences):
        raise LDCRFError(
            "expected a list of sentences, each a list of tokens, but a sentence is a string"
        )
    tokens: list[Any] = list(chain.from_iterable(sentences))
    offsets = np.array([0, *accumulate(map(len, sentences))], np.int64)
    if columns is None:
        return Sentences([], offsets, attributes=_attributes(tokens))
    fields = _fields(tokens, columns, offsets)
    return Sentences([Column.of(field).map(composed) for field in fields], offsets)


def _fields(tokens: list[Any], columns: Sequence[str], offsets: Array) -> list[Iterable[str]]:
    kinds = set(map(type, tokens))
    if kinds <= {str} and len(columns) == 1:
        return [tokens]
    if not (kinds <= {tuple, list} and set(map(len, tokens)) <= {len(columns)}):
        tokens = [(token,) if isinstance(token, str) else token for token in tokens]
        for index, row in enumerate(tokens):
            if isinstance(row, dict) or not hasattr(row, "__len__") or len(row) != len(columns):
                cause = f"expected {len(columns)} values ({', '.join(columns)}), got {row!r}"
                raise Sentences([], offsets).error(index, cause)
    return [map(str, field) for field in zip(*tokens, strict=True)] or [[] for _ in columns]


def _text(name: Any) -> str:
    if not isinstance(name, str | bytes):
        raise LDCRFError(f"a feature name must be a string, got {name!r}")
    return name.decode() if isinstance(name, bytes) else name


def _features(key: Any, value: Any) -> Iterator[tuple[str, float]]:
    name = _text(key)
    if isinstance(value, str | bytes):
        yield f"{name}:{_text(value)}", 1.0
    elif isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
        yield from (
            (f"{name}:{index}", number) for index, number in enumerate(value.ravel().tolist())
        )
    elif isinstance(value, Mapping | list | tuple | set | frozenset):
        yield from ((f"{name}:{inner}", number) for inner, number in _flattened(value))
    else:
        try:
            yield name, float(value)
        except (TypeError, ValueError):
            raise LDCRFError(
                f"feature {name!r}: cannot use a value of type {type(value).__name__}"
            ) from None


def _flattened(token: Any) -> list[tuple[str, float]]:
    if isinstance(token, Mapping):
        return [feature for item in token.items() for feature in _features(*item)]
    if isinstance(token, str):
        raise LDCRFError(f"expected a dict or list of features for each token, got {token!r}")
    return [
        (_text(name), 1.0)
        for name in (sorted(token) if isinstance(token, set | frozenset) else token)
    ]


def _attributes(tokens: list[Any]) -> Attributes:
    try:  # Flat dicts are the usual case, and most of their items are repeats.
        items, ids = intern(chain.from_iterable(map(dict.items, tokens)))
        if any(type(value) in (tuple, frozenset) for _, value in items):
            raise TypeError
        features = [
            (f"{key}:{value}", 1.0)
            if type(value) is type(key) is str
            else next(_features(key, value))
            for key, value in items
        ]
    except TypeError:
        tokens = list(map(_flattened, tokens))
        features, ids = intern(chain.from_iterable(tokens))
    values = np.array([value for _, value in features], np.float64)
    if not (np.abs(values) < 1e30).all():
        name, value = features[int(np.argmin(np.abs(values) < 1e30))]
        raise LDCRFError(f"feature {name!r}: expected a finite number, got {value}")
    names = Column([name for name, _ in features], ids)
    return Attributes(names, values.astype(np.float32)[ids], starts_of(list(map(len, tokens))))
