"""Lists the keys of a double-array trie, in which CRF++ keeps its features' names.

A unit is a base and a check. The child of a unit by the byte c stands at base + c + 1, and its
check is that base. A key ends in the unit at the base itself, whose own base is -1 - value.
"""

import numpy as np

from torch_ldcrf.ragged import Array, starts_of

_LONGEST_KEY = 8192  # bytes; a damaged trie could otherwise loop for ever
_BYTES_PER_UNIT = 100  # Keys share their beginnings, but not more than this.


def keys_and_values(words: Array) -> tuple[bytes, Array]:
    """The keys, with a NUL after each. Raises ``ValueError`` if this is no such trie."""
    base, check = words.reshape(-1, 2).T.astype(np.int64)
    ends = np.flatnonzero((base < 0) & (check == np.arange(len(base))))
    inner = np.flatnonzero((base > 0) & (base < len(base)))
    with_base = np.full(len(base), -1)
    with_base[base[inner]] = inner
    # All keys climb to the root together, and so are spelled from their last bytes.
    keys = np.arange(len(ends))
    units = with_base[ends]
    total = 0
    levels: list[tuple[Array, Array]] = []
    while (climbing := units != 0).any():
        keys = keys[climbing]
        units = units[climbing]
        total = total + len(keys)
        letters = units - check[units] - 1
        is_sound = (units > 0) & (letters > 0) & (letters < 256) & (check[units] > 0)
        if not is_sound.all() or len(levels) > _LONGEST_KEY or total > _BYTES_PER_UNIT * len(base):
            raise ValueError("its index of features is inconsistent")
        levels.append((keys.astype(np.int32), letters.astype(np.uint8)))
        units = with_base[check[units]]
    sizes = np.ones(len(ends), np.int64)
    for keys, _ in levels:
        sizes[keys] += 1
    starts = starts_of(sizes)
    text = np.zeros(starts[-1], np.uint8)
    for depth, (keys, letters) in enumerate(levels):
        text[starts[keys + 1] - 2 - depth] = letters
    return text.tobytes(), -1 - base[ends]
