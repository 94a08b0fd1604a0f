"""The constant quark database, in which CRFsuite keeps its strings.

After a header come the offsets of 256 hash tables, the records (id, size, string and NUL), the
tables, and each id's record. Numbers have 32 bits, and offsets count from the header.
"""

import struct
from typing import Any

import numpy as np

from torch_ldcrf.data.keys import hashed
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.ragged import Array, members, starts_of

_HEADER = struct.Struct("<4sIIIII")  # magic, size, flags, byte order, ids, where their records are
_BYTE_ORDER = 0x62445371
_TABLES = 256
_RECORD_HEAD = 8  # bytes: the id and the size
_MASK = 0xFFFFFFFF


def _words_at(data: Array, offsets: Array) -> Array:
    """They need not be aligned."""
    return data[offsets[:, None] + np.arange(4)].view("<u4")[:, 0].astype(np.int64)


def _joined_ranges(data: Array, firsts: Array, sizes: Array) -> Array:
    bounds = np.column_stack([firsts, firsts + sizes]).ravel()
    return data[members(bounds, np.arange(0, len(bounds), 2))[0]]


def unpack(data: memoryview, count: int) -> Array:
    """The strings by id, as ``keys.joined`` packs them. Raises ``ValueError`` if it is damaged."""
    if len(data) < _HEADER.size:
        raise ValueError
    magic, size, _, order, ids, first = _HEADER.unpack_from(data)
    is_whole = first + 4 * ids <= size <= len(data)
    if (magic, order, ids) != (b"CQDB", _BYTE_ORDER, count) or not is_whole:
        raise ValueError
    whole = np.frombuffer(data, np.uint8, size)
    offsets = np.frombuffer(data, "<u4", ids, first)
    if ((offsets := offsets.astype(np.int64)) > size - _RECORD_HEAD).any():
        raise ValueError
    sizes = _words_at(whole, offsets + 4)
    if (offsets + _RECORD_HEAD + sizes > size).any() or sizes.sum() > size:
        raise ValueError
    text = _joined_ranges(whole, offsets + _RECORD_HEAD, sizes)
    are_whole = np.array_equal(np.flatnonzero(text == 0) + 1, np.cumsum(sizes))
    if not (are_whole and (_words_at(whole, offsets) == np.arange(ids)).all()):
        raise ValueError
    return text


@inline
def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> 32 - bits) & _MASK


@inline
def _plus_word(total: Any, text: Array, first: int, end: int) -> int:
    for i in range(min(4, end - first)):
        total += np.int64(at(text, first + i)) << 8 * i
    return total & _MASK


@inline
def _lookup3(text: Array, first: int, end: int) -> Any:
    """Bob Jenkins's hash of that name, little-endian and with the seed 0."""
    a = b = c = 0xDEADBEEF + end - first & _MASK
    while True:
        a, b = _plus_word(a, text, first, end), _plus_word(b, text, first + 4, end)
        c, first = _plus_word(c, text, first + 8, end), first + 12
        if first >= end:
            break
        for bits in (4, 6, 8, 16, 19, 4):  # The three words take each role in turn.
            a, b, c = b, c + b & _MASK, (a - c & _MASK) ^ _rotated(c, bits)
    for bits in (14, 11, 25, 16, 4, 14, 24):
        a, b, c = b, (c ^ b) - _rotated(b, bits) & _MASK, a
    return b


@kernel
def _hash_all(text: Array, starts: Array, out: Array) -> None:
    for i in range(len(out)):
        put(out, i, _lookup3(text, at(starts, i), at(starts, i + 1)))


@kernel
def _fill_tables(hashes: Array, offsets: Array, firsts: Array, buckets: Array) -> None:
    """Put each record's hash and offset into the first free bucket of its table."""
    for i in range(len(hashes)):
        table = at(hashes, i) % _TABLES
        first, size = at(firsts, table), at(firsts, table + 1) - at(firsts, table)
        slot = at(hashes, i) // _TABLES % size
        while at(buckets, 2 * (first + slot) + 1):
            slot = (slot + 1) % size
        put(buckets, 2 * (first + slot), at(hashes, i))
        put(buckets, 2 * (first + slot) + 1, at(offsets, i))


def pack(text: Array) -> bytes:
    """The reverse of ``unpack``."""
    starts = hashed(text).starts
    sizes = np.diff(starts)
    ids = np.arange(len(starts) - 1)
    _hash_all(text, starts, hashes := np.empty(len(ids), np.int64))
    heads = np.column_stack([ids, sizes]).astype("<u4").view(np.uint8).ravel()
    records = np.insert(text, np.repeat(starts[:-1], 8), heads)
    offsets = _HEADER.size + 8 * _TABLES + starts + 8 * np.arange(len(starts))
    counts = 2 * np.bincount(hashes % _TABLES, minlength=_TABLES)
    firsts = starts_of(counts)
    _fill_tables(hashes, offsets, firsts, buckets := np.zeros(2 * firsts[-1], np.int64))
    table_offsets = np.where(counts > 0, offsets[-1] + 8 * firsts[:-1], 0)
    tables = np.column_stack([table_offsets, counts])
    by_id = offsets[-1] + 8 * firsts[-1]
    size = by_id + 4 * len(ids)
    header = _HEADER.pack(b"CQDB", size, 0, _BYTE_ORDER, len(ids), by_id if len(ids) else 0)
    parts = tables.astype("<u4"), records, buckets.astype("<u4"), offsets[:-1].astype("<u4")
    return header + b"".join(part.tobytes() for part in parts)
