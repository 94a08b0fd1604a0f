"""BIOES inside a model of BIO or IOB1 data, so that it can learn where chunks begin and end.

Each inner label stands for one of the user's, whatever its neighbours are. IOB1 writes B only
where a chunk adjoins another of its type, so there such a first token has a label of its own.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_ldcrf.data.labels.tag_sets import split_label, with_prefix
from torch_ldcrf.data.schemes import BEGIN, END, SINGLE, Chunks, TagScheme
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import Array

_ADJOINING = "+"  # the second character of a marked label
_USER_PREFIX = {
    "BIO": {"B": "B", "I": "I", "E": "I", "S": "B"},
    "IOB1": {"B": "I", "I": "I", "E": "I", "S": "I", "B+": "B", "S+": "B"},
}
RECODABLE = tuple(_USER_PREFIX)


def user_label(inner: str, scheme: str) -> str:
    """The label of the user's scheme that an inner label stands for."""
    label = _unmarked(inner)
    inner_prefix = split_label(label)[0]
    if label != inner:
        inner_prefix += _ADJOINING
    prefix = _USER_PREFIX[scheme].get(inner_prefix)
    return inner if prefix is None else with_prefix(label, prefix)


def inner_labels(seen: set[str], scheme: str) -> set[str]:
    """The inner labels that are needed for the well-formed labels that the data has."""
    outside = {label for label in seen if split_label(label)[0] == "O"}
    kinds = {with_prefix(label, "I") for label in seen - outside}
    if scheme == "BIO":  # A type that never continues needs only S.
        return outside | {with_prefix(k, p) for k in kinds for p in ("BIES" if k in seen else "S")}
    plain = [with_prefix(kind, prefix) for kind in kinds for prefix in "BIES"]
    marked = [_marked(with_prefix(kind, prefix)) for kind in kinds for prefix in "BS"]
    return outside | {y for y in plain + marked if user_label(y, scheme) in seen}


def _adjoining(chunks: Chunks, offsets: Array) -> Array:
    """The first tokens of the chunks that directly follow one of their type."""
    follows = (chunks.start[1:] == chunks.end[:-1]) & (chunks.type[1:] == chunks.type[:-1])
    return np.setdiff1d(chunks.start[1:][follows], offsets)


def _marked(label: str) -> str:
    return label[0] + _ADJOINING + label[1:]


def _unmarked(label: str) -> str:
    plain = label[0] + label[2:] if label[1:2] == _ADJOINING else label
    return label if split_label(plain)[0] == "O" else plain


def with_adjoining_marked(bioes: Column, offsets: Array) -> Column:
    firsts = _adjoining(TagScheme(bioes.values, "BIOES").chunks(bioes.ids, offsets), offsets)
    ids = bioes.ids.copy()
    ids[firsts] += len(bioes.values)
    return Column([*bioes.values, *map(_marked, bioes.values)], ids).take(np.arange(len(ids)))


class AdjoiningScheme(TagScheme):
    """BIOES in which a chunk is marked if, and only if, it adjoins one of its type."""

    def __init__(self, inner: Sequence[str]) -> None:
        self._is_marked = np.array([_unmarked(label) != label for label in inner])
        super().__init__(list(map(_unmarked, inner)), "BIOES")
        self.labels = list(inner)

    def rules(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
        pairs, first, last = super().rules()
        adjoins = np.outer(np.isin(self.role, (END, SINGLE)), np.isin(self.role, (BEGIN, SINGLE)))
        adjoins &= self.label_type[:, None] == self.label_type
        return pairs & (adjoins == self._is_marked), first & ~self._is_marked, last

    def encode(self, chunks: Chunks, offsets: Array) -> Array:
        ids = super().encode(chunks, offsets)
        firsts = _adjoining(chunks, offsets)
        number = {label: index for index, label in enumerate(self.labels)}
        marked = np.array([number.get(_marked(y), -1) for y in self.labels] + [-1])
        ids[firsts] = marked[ids[firsts]]
        return ids
