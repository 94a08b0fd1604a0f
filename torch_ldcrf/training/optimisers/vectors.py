"""Matrix-vector products that read a wide matrix once, on all threads."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import (
    LANES,
    at,
    fma,
    load,
    load_first,
    put,
    splat,
    store,
    store_first,
    total,
)
from torch_ldcrf.native.threads import count_parts, run_parts, share
from torch_ldcrf.ragged import Array

_TILE = 2048  # So much of ``a`` and ``b`` stays in the fastest cache while every row meets it.


@inline
def _some(array: Array, index: int, count: int) -> Any:
    """A mask is slow without AVX-512, so only the last vector has one."""
    return load(array, index) if count == LANES else load_first(array, index, count)


@kernel
def _inner_products(rows: Array, a: Array, b: Array, first: int, last: int, out: Array) -> None:
    """Add to ``out`` ``[2, rows]`` the products over the columns ``first:last``."""
    for tile in range(first, last, _TILE):
        for row in range(len(rows)):
            with_a = with_b = splat(0.0)
            for i in range(tile, min(tile + _TILE, last), LANES):
                count = min(last - i, LANES)
                entries = _some(rows, row * len(a) + i, count)
                with_a = fma(entries, _some(a, i, count), with_a)
                with_b = fma(entries, _some(b, i, count), with_b)
            put(out, row, at(out, row) + total(with_a))
            put(out, len(rows) + row, at(out, len(rows) + row) + total(with_b))


@kernel
def _combine(
    rows: Array, weights: Array, own: float, vector: Array, first: int, last: int, out: Array
) -> None:
    """``combine`` over the columns ``first:last``."""
    for i in range(first, last, LANES):
        count = min(last - i, LANES)
        mixed = splat(own) * _some(vector, i, count)
        for row in range(len(rows)):
            mixed = fma(splat(at(weights, row)), _some(rows, row * len(vector) + i, count), mixed)
        if count == LANES:
            store(out, i, mixed)
        else:
            store_first(out, i, count, mixed)


def inner_products(rows: Tensor, a: Tensor, b: Tensor) -> Array:
    """``[2, rows]`` in float64: each row with ``a``, and with ``b``."""
    if not rows.is_cpu:
        return (torch.stack([a, b]) @ rows.T).double().cpu().numpy()
    parts = count_parts(rows.numel() / 4)
    out = np.zeros((parts, 2, len(rows)))
    arrays = rows.numpy(), a.numpy(), b.numpy()
    run_parts(lambda part: _inner_products(*arrays, *share(len(a), part, parts), out[part]), parts)
    return out.sum(0)


def combine(rows: Tensor, weights: Array, own: float, vector: Tensor, out: Tensor) -> None:
    """``out = weights @ rows + own * vector``."""
    if not rows.is_cpu:
        torch.addmv(vector, rows.T, torch.from_numpy(weights).to(rows), beta=own, out=out)
        return
    parts = count_parts(rows.numel() / 4)
    arrays = rows.numpy(), weights.astype(np.float32), float(own), vector.numpy()
    run_parts(lambda part: _combine(*arrays, *share(len(out), part, parts), out.numpy()), parts)
