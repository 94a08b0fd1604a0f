"""Strings as 64-bit keys, and a hash map that numbers keys.

The hash is a polynomial, so that of a joined string follows from those of its pieces, and features
are looked up without being spelled. Among 10^7 features, two share a key with a chance near 10^-5.
"""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import at, prefetch, put
from torch_ldcrf.ragged import Array

_BASE = np.uint64(0x9E3779B97F4A7C15)  # of the polynomial
_MIX = np.uint64(0xD6E8FEB86659FD93)  # spreads keys over the slots
KEY_BITS = 64
_ALL_BITS = np.uint64((1 << KEY_BITS) - 1)
_AHEAD = 12  # A slot is fetched this many keys early, which hides the wait for memory.


class Strings(NamedTuple):
    text: Array  # UTF-8 bytes, with a NUL after each string
    starts: Array  # [strings + 1]
    keys: Array  # [strings] uint64
    powers: Array  # [strings]: the base to the power of the length


def joined(strings: list[str]) -> Array:
    """The bytes of ``Strings.text``. A NUL inside a string becomes U+FFFD."""
    text = "\0".join([*strings, ""])
    if text.count("\0") != len(strings):
        text = "".join(string.replace("\0", "\ufffd") + "\0" for string in strings)
    return np.frombuffer(bytearray(text.encode(errors="replace")), np.uint8)


def separated(text: Array) -> list[str]:
    return text.tobytes().decode().split("\0")[:-1]


def starts_in(text: Array) -> Array:
    """Where each string of a joined text starts, and where the text ends."""
    return np.concatenate([[0], np.flatnonzero(text == 0) + 1])


@kernel
def _copy_strings(text: Array, starts: Array, wanted: Array, out: Array) -> None:
    size = 0
    for i in range(len(wanted)):
        for byte in range(at(starts, at(wanted, i)), at(starts, at(wanted, i) + 1)):
            put(out, size, at(text, byte))
            size += 1


def some_of(text: Array, starts: Array, wanted: Array) -> Array:
    """A joined text of the strings with these indices. NumPy would need an index for each byte."""
    wanted = np.ascontiguousarray(wanted, np.int64)
    out = np.empty((starts[wanted + 1] - starts[wanted]).sum(), np.uint8)
    _copy_strings(text, starts, wanted, out)
    return out


@kernel
def hash_strings(text: Array, starts: Array, keys: Array, powers: Array) -> None:
    """Fill the other fields of ``Strings``: key(s + byte) = key(s) · base + byte, modulo 2⁶⁴."""
    key, power, done = np.uint64(0), np.uint64(1), 0
    put(starts, 0, 0)
    for i in range(len(text)):
        if at(text, i):
            key, power = key * _BASE + np.uint64(at(text, i)), power * _BASE
        else:
            put(keys, done, key)
            put(powers, done, power)
            put(starts, done + 1, i + 1)
            key, power, done = np.uint64(0), np.uint64(1), done + 1


def hashed(text: Array) -> Strings:
    count = len(text) - np.count_nonzero(text)
    strings = Strings(
        text, np.empty(count + 1, np.int64), np.empty(count, np.uint64), np.empty(count, np.uint64)
    )
    hash_strings(*strings)
    return strings


@kernel
def number_keys(
    keys: Array,
    begin: int,
    slots: Array,
    shift: int,
    unused_bits: int,
    size: int,
    capacity: int,
    ids: Array,
) -> tuple[int, int]:
    """Look keys up, adding new ones while ``size < capacity``; a negative capacity adds none.

    A slot is a key and its id plus one. Returns how far it got, and the new size.
    """
    mask = len(slots) - 1
    used_bits = _ALL_BITS >> np.uint64(unused_bits)
    for i in range(begin, len(keys)):
        ahead = at(keys, min(i + _AHEAD, len(keys) - 1)) & used_bits
        prefetch(slots, 2 * np.int64((ahead * _MIX) >> np.uint64(shift)))
        key = at(keys, i) & used_bits
        slot = np.int64((key * _MIX) >> np.uint64(shift))
        while at(slots, 2 * slot + 1) and at(slots, 2 * slot) != key:
            slot = (slot + 1) & mask
        if capacity >= 0 and not at(slots, 2 * slot + 1):
            if size == capacity:
                return i, size
            size += 1
            put(slots, 2 * slot, key)
            put(slots, 2 * slot + 1, size)
        put(ids, i, np.int64(at(slots, 2 * slot + 1)) - 1)
    return len(keys), size


class KeyNumbers:
    """Numbers distinct keys from 0, in order of first use. Only their low ``key_bits`` count."""

    def __init__(self, expected: int = 1 << 14, key_bits: int = KEY_BITS) -> None:
        self.key_bits = key_bits
        self._bits = (2 * expected + 2).bit_length()
        self.size = 0
        self._slots = np.zeros((1 << self._bits, 2), np.uint64)

    def arrays(self) -> tuple[Array, int, int]:
        """The slots, shift and unused bits that ``number_keys`` takes."""
        return self._slots, KEY_BITS - self._bits, KEY_BITS - self.key_bits

    def find(self, keys: Array) -> Array:
        """The number of each key, or -1."""
        ids = np.empty(len(keys), np.int32)
        number_keys(keys, 0, *self.arrays(), self.size, -1, ids)
        return ids

    def add(self, keys: Array) -> Array:
        ids = np.empty(len(keys), np.int32)
        done = 0
        while True:
            capacity = len(self._slots) // 2
            done, self.size = number_keys(keys, done, *self.arrays(), self.size, capacity, ids)
            if done == len(keys):
                return ids
            larger = KeyNumbers(len(self._slots) // 2)
            larger.add(self.keys())
            self._bits = larger._bits
            self._slots = larger._slots

    def keys(self) -> Array:
        used = np.flatnonzero(self._slots[:, 1])
        keys = np.empty(self.size, np.uint64)
        keys[self._slots[used, 1].astype(np.int64) - 1] = self._slots[used, 0]
        return keys
