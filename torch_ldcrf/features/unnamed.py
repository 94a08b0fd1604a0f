"""Features that a model knows by their keys alone, as their text would show a rare word."""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.keys import KEY_BITS
from torch_ldcrf.ragged import Array

_SHOWN_BITS = 40  # No key is cut shorter, so a feature is shown alike before and after shrinking.
_SPARE_BITS = 24  # An unknown feature passes for a known one less than once in 16 million times.


class Unnamed(NamedTuple):
    keys: Array = np.zeros(0, np.uint64)  # of the features whose name is empty, in their order
    key_bits: int = KEY_BITS  # how many low bits tell all the model's features apart


def shown(key: int) -> str:
    """What stands for a feature's name."""
    return f"(key {key % (1 << _SHOWN_BITS):0{_SHOWN_BITS // 4}x})"


def shortened(keys: Array, key_bits: int) -> tuple[Array, int]:
    """Keys do not compress, so this cuts them to the fewest bits that serve, and says how many."""
    for bits in range(max(len(keys).bit_length() + _SPARE_BITS, _SHOWN_BITS), key_bits):
        short = keys & np.uint64((1 << bits) - 1)
        if np.diff(np.sort(short)).all():
            return short, bits
    return keys, key_bits
