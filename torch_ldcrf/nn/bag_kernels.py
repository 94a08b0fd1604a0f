"""The CPU kernels of an embedding bag. Run over the transposed index, they give its gradient."""

from collections.abc import Callable

import numpy as np

from torch_ldcrf.data.sentences import Array
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import LANES, at, fma, load_first, prefetch, put, splat, store_first
from torch_ldcrf.native.threads import count_parts, run_parts

_AHEAD = 16
IN_ORDER = np.zeros(0, np.int32)


@kernel
def _add_rows(bags: Bags, table: Array, targets: Array, out: Array, first: int, last: int) -> None:
    """``out[targets[r]] += Σ value · table[id]``. Ids past the end of the table add nothing."""
    width, limit, final = table.shape[1], len(table), len(bags.ids) - 1
    for row in range(first, last):
        target = np.int64(at(targets, row) if len(targets) else row) * width
        begin, end = at(bags.starts, row), at(bags.starts, row + 1)
        if width <= LANES:
            low = splat(0.0)
            for k in range(begin, end):
                prefetch(table, at(bags.ids, min(k + _AHEAD, final)) * width)
                source, value = np.int64(at(bags.ids, k)), at(bags.values, k) if len(bags.values) else np.float32(1)
                low = fma(splat(value), load_first(table, min(source, limit - 1) * width, width * (source < limit)), low)
            store_first(out, target, width, low + load_first(out, target, width))
            continue
        for column in range(0, width, 2 * LANES):
            low, high, left = splat(0.0), splat(0.0), width - column
            for k in range(begin, end):
                ahead = at(bags.ids, min(k + _AHEAD, final)) * width + column
                prefetch(table, ahead)
                prefetch(table, ahead + LANES)
                source, value = np.int64(at(bags.ids, k)), at(bags.values, k) if len(bags.values) else np.float32(1)
                count, place = left * (source < limit), min(source, limit - 1) * width + column
                low = fma(splat(value), load_first(table, place, count), low)
                high = fma(splat(value), load_first(table, place + LANES, count - LANES), high)
            place = target + column
            low, high = low + load_first(out, place, left), high + load_first(out, place + LANES, left - LANES)
            store_first(out, place, left, low)
            store_first(out, place + LANES, left - LANES, high)


@kernel
def _add_entries(bags: Bags, support: Bags, skipped: int, out: Array, first: int, last: int) -> None:
    """The same sum for a table that stores only some cells of each row, from row ``skipped`` on."""
    for token in range(first, last):
        for k in range(at(bags.starts, token), at(bags.starts, token + 1)):
            row, value = at(bags.ids, k), at(bags.values, k) if len(bags.values) else np.float32(1)
            if row >= skipped:
                for entry in range(at(support.starts, row), at(support.starts, row + 1)):
                    cell = token * out.shape[1] + at(support.ids, entry)
                    put(out, cell, at(out, cell) + value * at(support.values, entry))


@kernel
def _collect_entries(tokens: Bags, rows: Array, support: Bags, upstream: Array, first: int, last: int) -> None:
    """Add the gradient of ``_add_entries`` to ``support.values``."""
    for i in range(first, last):
        for entry in range(at(support.starts, at(rows, i)), at(support.starts, at(rows, i) + 1)):
            total, column = np.float32(0), at(support.ids, entry)
            for k in range(at(tokens.starts, i), at(tokens.starts, i + 1)):
                value = at(tokens.values, k) if len(tokens.values) else np.float32(1)
                total += value * at(upstream, at(tokens.ids, k) * upstream.shape[1] + column)
            put(support.values, entry, at(support.values, entry) + total)


def _in_parallel(run: Callable[..., None], bags: Bags, first: int, last: int, *arguments: object) -> None:
    """Call a kernel on ranges of rows that take about equally long."""
    parts = count_parts(4 * len(bags.ids))
    if parts == 1:
        return run(bags, *arguments, first, last)
    cost = bags.starts[first : last + 1] + 4 * np.arange(last + 1 - first)
    cuts = (first + np.searchsorted(cost, np.linspace(cost[0], cost[-1], 2 * parts + 1))).tolist()
    run_parts(lambda part: run(bags, *arguments, cuts[part], cuts[part + 1]), 2 * parts)


def add_rows(bags: Bags, table: Array, out: Array, targets: Array = IN_ORDER, count: int | None = None) -> None:
    _in_parallel(_add_rows, bags, 0, bags.rows if count is None else count, table, targets, out)


def add_entries(bags: Bags, support: Bags, skipped: int, out: Array) -> None:
    _in_parallel(_add_entries, bags, 0, bags.rows, support, skipped, out)


def collect_entries(tokens: Bags, rows: Array, first: int, support: Bags, upstream: Array) -> None:
    _in_parallel(_collect_entries, tokens, first, tokens.rows, rows, support, upstream)
