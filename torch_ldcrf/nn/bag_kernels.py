"""The CPU kernels of an embedding bag. Run over the transposed index, they give its gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import (
    LANES,
    at,
    fma,
    load_few,
    load_first,
    prefetch,
    put,
    splat,
    store_few,
    store_first,
)
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

_AHEAD = 16
_SMALL = 10_000
IN_ORDER = np.zeros(0, np.int32)


@inline
def _value(bags: Bags, k: int) -> Any:
    return at(bags.values, k) if len(bags.values) else np.float32(1)


@kernel
def _add_rows(bags: Bags, table: Array, targets: Array, out: Array, first: int, last: int) -> None:
    """``out[targets[r]] += Σ value · table[id]``. Ids past the table's end mean its last row."""
    width, top, final = table.shape[1], len(table) - 1, len(bags.ids) - 1
    for row in range(first, last):
        target = np.int64(at(targets, row) if len(targets) else row) * width
        begin, end = at(bags.starts, row), at(bags.starts, row + 1)
        if width <= 4:
            low = splat(0.0)
            for k in range(begin, end):
                low = fma(
                    splat(_value(bags, k)),
                    load_few(table, min(at(bags.ids, k), top) * width, width),
                    low,
                )
            low = low + load_few(out, target, width)
            store_few(out, target, width, low)
        elif width <= LANES:
            low = splat(0.0)
            for k in range(begin, end):
                prefetch(table, at(bags.ids, min(k + _AHEAD, final)) * width)
                low = fma(
                    splat(_value(bags, k)),
                    load_first(table, min(at(bags.ids, k), top) * width, width),
                    low,
                )
            store_first(out, target, width, low + load_first(out, target, width))
        for column in range(0, width if width > LANES else 0, 2 * LANES):
            low, high, left = splat(0.0), splat(0.0), width - column
            for k in range(begin, end):
                ahead = at(bags.ids, min(k + _AHEAD, final)) * width + column
                prefetch(table, ahead)
                prefetch(table, ahead + LANES)
                value, place = splat(_value(bags, k)), min(at(bags.ids, k), top) * width + column
                low = fma(value, load_first(table, place, left), low)
                high = fma(value, load_first(table, place + LANES, left - LANES), high)
            place = target + column
            low, high = (
                low + load_first(out, place, left),
                high + load_first(out, place + LANES, left - LANES),
            )
            store_first(out, place, left, low)
            store_first(out, place + LANES, left - LANES, high)


@kernel
def _add_entries(
    bags: Bags, support: Bags, skipped: int, out: Array, first: int, last: int
) -> None:
    """The same sum for a table that stores only some cells of each row, from row ``skipped`` on."""
    for token in range(first, last):
        for k in range(at(bags.starts, token), at(bags.starts, token + 1)):
            row, value = at(bags.ids, k), _value(bags, k)
            if row >= skipped:
                for entry in range(at(support.starts, row), at(support.starts, row + 1)):
                    cell = token * out.shape[1] + at(support.ids, entry)
                    put(out, cell, at(out, cell) + value * at(support.values, entry))


@kernel
def _collect_entries(
    tokens: Bags, rows: Array, support: Bags, upstream: Array, first: int, last: int
) -> None:
    """Add the gradient of ``_add_entries`` to ``support.values``."""
    for i in range(first, last):
        for entry in range(at(support.starts, at(rows, i)), at(support.starts, at(rows, i) + 1)):
            total, column = np.float32(0), at(support.ids, entry)
            for k in range(at(tokens.starts, i), at(tokens.starts, i + 1)):
                total += _value(tokens, k) * at(
                    upstream, at(tokens.ids, k) * upstream.shape[1] + column
                )
            put(support.values, entry, at(support.values, entry) + total)


def _in_parallel(
    run: Callable[..., None], bags: Bags, first: int, last: int, *arguments: object
) -> None:
    """Call a kernel on ranges of rows that take about equally long."""
    if len(bags.ids) < _SMALL or (parts := count_parts(4 * len(bags.ids))) == 1:
        return run(bags, *arguments, first, last)
    cost = bags.starts[first : last + 1] + 4 * np.arange(last + 1 - first)
    cuts = (first + np.searchsorted(cost, np.linspace(cost[0], cost[-1], 2 * parts + 1))).tolist()
    run_parts(lambda part: run(bags, *arguments, cuts[part], cuts[part + 1]), 2 * parts)


def add_rows(
    bags: Bags, table: Array, out: Array, targets: Array = IN_ORDER, count: int | None = None
) -> None:
    _in_parallel(_add_rows, bags, 0, bags.rows if count is None else count, table, targets, out)


def add_entries(bags: Bags, support: Bags, skipped: int, out: Array) -> None:
    _in_parallel(_add_entries, bags, 0, bags.rows, support, skipped, out)


def collect_entries(tokens: Bags, rows: Array, first: int, support: Bags, upstream: Array) -> None:
    _in_parallel(_collect_entries, tokens, first, tokens.rows, rows, support, upstream)
