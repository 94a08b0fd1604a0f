"""BIOES inside a model of BIO or IOB1 data, so that it can learn where chunks begin and end.

Each inner label is spoken as one of the user's, whatever its neighbours are. IOB1 writes B only
where a chunk adjoins another of its type, so there such a first token has a label of its own.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_ldcrf.data.schemes import BEGIN, END, SINGLE, Chunks, TagScheme, split_label
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import Array

_ADJOINING = "+"  # follows the B or S
_SPOKEN = {
    "BIO": {"B": "B", "I": "I", "E": "I", "S": "B"},
    "IOB1": {"B": "I", "I": "I", "E": "I", "S": "I", "B+": "B", "S+": "B"},
}
RECODABLE = tuple(_SPOKEN)


def spoken_label(inner: str, scheme: str) -> str:
    prefix = split_label(inner)[0]
    return _SPOKEN[scheme].get(prefix, prefix) + inner[len(prefix) :]


def inner_labels(seen: set[str], scheme: str) -> set[str]:
    """For the well-formed labels that the data has."""
    kinds = {label[1:] for label in seen - {"O"}}
    if scheme == "BIO":  # A type that never continues needs only S.
        return seen & {"O"} | {p + k for k in kinds for p in ("BIES" if "I" + k in seen else "S")}
    everything = (prefix + kind for kind in kinds for prefix in _SPOKEN[scheme])
    return seen & {"O"} | {y for y in everything if spoken_label(y, scheme) in seen}


def _adjoining(chunks: Chunks, offsets: Array) -> Array:
    """The first tokens of the chunks that directly follow one of their type."""
    follows = (chunks.start[1:] == chunks.end[:-1]) & (chunks.type[1:] == chunks.type[:-1])
    return np.setdiff1d(chunks.start[1:][follows], offsets)


def _marked(label: str) -> str:
    return label[0] + _ADJOINING + label[1:]


def with_adjoining_marked(bioes: Column, offsets: Array) -> Column:
    firsts = _adjoining(TagScheme(bioes.values, "BIOES").chunks(bioes.ids, offsets), offsets)
    ids = bioes.ids.copy()
    ids[firsts] += len(bioes.values)
    return Column([*bioes.values, *map(_marked, bioes.values)], ids).take(np.arange(len(ids)))


class AdjoiningScheme(TagScheme):
    """BIOES in which a chunk is marked if, and only if, it adjoins one of its type."""

    def __init__(self, inner: Sequence[str]) -> None:
        self._is_marked = np.array([label[1:2] == _ADJOINING for label in inner])
        super().__init__(
            [y[0] + y[2:] if m else y for y, m in zip(inner, self._is_marked, strict=True)], "BIOES"
        )
        self.labels = list(inner)

    def rules(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
        pairs, first, last = super().rules()
        adjoins = np.outer(np.isin(self.role, (END, SINGLE)), np.isin(self.role, (BEGIN, SINGLE)))
        adjoins &= self.label_type[:, None] == self.label_type
        return pairs & (adjoins == self._is_marked), first & ~self._is_marked, last

    def encode(self, chunks: Chunks, offsets: Array) -> Array:
        ids, firsts = super().encode(chunks, offsets), _adjoining(chunks, offsets)
        number = {label: index for index, label in enumerate(self.labels)}
        ids[firsts] = np.array([number.get(_marked(y), -1) for y in self.labels] + [-1])[
            ids[firsts]
        ]
        return ids
