"""A binary max-heap in two arrays, for the compiled searches."""

from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.ragged import Array


@inline
def push(keys: Array, items: Array, size: int, key: float, item: int) -> int:
    """Add an item and return the new size."""
    slot = size
    while slot > 0 and at(keys, (slot - 1) >> 1) < key:
        parent = (slot - 1) >> 1
        put(keys, slot, at(keys, parent))
        put(items, slot, at(items, parent))
        slot = parent
    put(keys, slot, key)
    put(items, slot, item)
    return size + 1


@inline
def drop_top(keys: Array, items: Array, size: int) -> int:
    """Remove ``items[0]`` and return the new size."""
    size -= 1
    key, item, slot = at(keys, size), at(items, size), 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        child += child + 1 < size and at(keys, child + 1) > at(keys, child)
        if at(keys, child) <= key:
            break
        put(keys, slot, at(keys, child))
        put(items, slot, at(items, child))
        slot = child
    put(keys, slot, key)
    put(items, slot, item)
    return size
