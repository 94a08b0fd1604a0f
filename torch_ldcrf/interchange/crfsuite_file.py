"""The bytes of a CRFsuite model.

A header gives the offsets of five chunks: the weights, the labels, the attributes, and for each
label and each attribute a list of its weights. All numbers are little-endian.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.keys import KeyNumbers, hashed, joined
from torch_ldcrf.interchange import cqdb
from torch_ldcrf.interchange.foreign import Cells, ForeignFile
from torch_ldcrf.ragged import Array, starts_of

MAGIC = b"lCRF"
_HEADER = struct.Struct("<4sI4s9I")
_CHUNK = struct.Struct("<4sII")
_WEIGHT = np.dtype(
    [("is_transition", "<u4"), ("source", "<u4"), ("label", "<u4"), ("value", "<f8")]
)


class Header(NamedTuple):
    """With the names that CRFsuite prints."""

    magic: bytes
    size: int
    type: bytes
    version: int
    num_features: int  # CRFsuite leaves this at 0
    num_labels: int
    num_attrs: int
    off_features: int
    off_labels: int
    off_attrs: int
    off_labelrefs: int
    off_attrrefs: int

    @classmethod
    def of(cls, file: ForeignFile) -> Header:
        if not file.data.startswith(MAGIC):
            raise file.error("not a CRFsuite model")
        if len(file.data) < _HEADER.size:
            raise file.damaged("it ends within its header")
        header = cls(*_HEADER.unpack_from(file.data))
        size = len(file.data)
        last_chunk = max(header[7:])  # of the five offsets
        if header.type != b"FOMC" or last_chunk + _CHUNK.size > header.size:
            raise file.damaged("its header is inconsistent")
        if header.size > size:
            raise file.damaged(f"its header promises {header.size:,} bytes, and it has {size:,}")
        return header


class CRFsuiteModel(NamedTuple):
    labels: list[str]
    attributes: Array  # as ``keys.joined`` packs them
    states: Cells  # by attribute and label
    transitions: Cells  # by the previous label and the label

    @classmethod
    def unpack(cls, file: ForeignFile) -> CRFsuiteModel:
        header = Header.of(file)
        data = memoryview(file.data)
        try:
            labels = cqdb.unpack(data[header.off_labels :], header.num_labels)
            attributes = cqdb.unpack(data[header.off_attrs :], header.num_attrs)
        except ValueError:
            raise file.damaged("its lists of labels and attributes are inconsistent") from None
        names = file.text(labels.tobytes()).split("\0")[:-1]
        file.check_labels(names)
        (numbers := KeyNumbers(header.num_attrs)).add(hashed(attributes).keys)
        if numbers.size < header.num_attrs:
            raise file.damaged("an attribute is listed twice")
        magic, size, count = _CHUNK.unpack_from(data, header.off_features)
        fits = size == _CHUNK.size + count * _WEIGHT.itemsize <= len(data) - header.off_features
        if magic != b"FEAT" or not fits:
            raise file.damaged("its list of weights is inconsistent")
        weights = np.frombuffer(data, _WEIGHT, count, header.off_features + _CHUNK.size)
        kinds, sources, targets = (weights[key].astype(np.int64) for key in _WEIGHT.names[:3])  # type: ignore[index]
        limits = np.select([kinds == 0, kinds == 1], [header.num_attrs, header.num_labels], 0)
        if (sources >= limits).any() or (targets >= header.num_labels).any():
            raise file.damaged("a weight belongs to no label or attribute")
        file.check_weights(weights["value"])
        cells = Cells(sources, targets, weights["value"].astype(np.float64))
        return cls(names, attributes, cells.where(kinds == 0), cells.where(kinds == 1))

    def matrix(self) -> Array:
        """``[previous, label]``."""
        matrix = np.zeros((len(self.labels),) * 2)
        matrix[self.transitions.features, self.transitions.columns] = self.transitions.weights
        return matrix

    def pack(self) -> bytes:
        tables = [t.where(np.lexsort((t.columns, t.features))) for t in self[2:]]
        weights = np.concatenate(
            [
                np.rec.fromarrays([np.full(len(table.weights), kind), *table], _WEIGHT)
                for kind, table in enumerate(tables)
            ]
        )
        chunks = [
            _CHUNK.pack(b"FEAT", _CHUNK.size + weights.nbytes, len(weights)) + weights.tobytes(),
            cqdb.pack(joined(self.labels)),
            cqdb.pack(self.attributes),
        ]
        chunks[-1] += bytes(-sum(map(len, chunks)) % 4)
        counts = len(self.labels), int(np.count_nonzero(self.attributes == 0))
        # The labels' chunk has two slots more, for a start and an end that were never used.
        for magic, table, first, count, spare in [
            (b"LFRF", tables[1], len(tables[0].weights), counts[0], 2),
            (b"AFRF", tables[0], 0, counts[1], 0),
        ]:
            offset = sum(map(len, chunks))
            sizes = np.bincount(table.features, minlength=count)
            chunks.append(_lists(magic, _HEADER.size + offset, sizes, first, spare))
        *offsets, size = (_HEADER.size + starts_of(list(map(len, chunks)))).tolist()
        return _HEADER.pack(MAGIC, size, b"FOMC", 100, 0, *counts, *offsets) + b"".join(chunks)


def _lists(magic: bytes, offset: int, sizes: Array, first: int, spare: int) -> bytes:
    """Each list's offset in the file, and then the lists: a size and the weights' numbers."""
    starts = starts_of(sizes)
    slots = len(sizes) + spare
    offsets = offset + _CHUNK.size + 4 * (slots + starts[:-1] + np.arange(len(sizes)))
    lists = np.insert(first + np.arange(starts[-1]), starts[:-1], sizes)
    body = np.concatenate([offsets, np.zeros(spare, np.int64), lists]).astype("<u4").tobytes()
    return _CHUNK.pack(magic, _CHUNK.size + len(body), slots) + body
