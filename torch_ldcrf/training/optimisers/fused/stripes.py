"""Sums of rows, four short vectors at a time, which stay in registers.

A row of up to 32 columns is one stripe. Where fewer are left, the last vector is repeated, so the
loop over the rows has no branch.
"""

from typing import Any

from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import SHORT, fma, load_short, splat_short, store
from torch_ldcrf.ragged import Array

STRIPE = 4 * SHORT


@inline
def stripe_at(first: int, width: int) -> tuple[int, int, int, int]:
    """Where the vectors of the stripe from column ``first`` on begin."""
    last = width - SHORT
    return (
        first,
        min(first + SHORT, last),
        min(first + 2 * SHORT, last),
        min(first + 3 * SHORT, last),
    )


@inline
def zero_sums() -> Any:
    zero = splat_short(0.0)
    return zero, zero, zero, zero


@inline
def plus_row(sums: Any, value: float, rows: Array, row: int, stripe: Any) -> Any:
    """With ``value`` times the row that begins at ``rows[row]``."""
    factor = splat_short(value)
    return (
        fma(factor, load_short(rows, row + stripe[0]), sums[0]),
        fma(factor, load_short(rows, row + stripe[1]), sums[1]),
        fma(factor, load_short(rows, row + stripe[2]), sums[2]),
        fma(factor, load_short(rows, row + stripe[3]), sums[3]),
    )


@inline
def store_sums(sums: Any, rows: Array, row: int, stripe: Any) -> None:
    store(rows, row + stripe[0], sums[0])
    store(rows, row + stripe[1], sums[1])
    store(rows, row + stripe[2], sums[2])
    store(rows, row + stripe[3], sums[3])
