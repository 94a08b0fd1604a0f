"""The CPU kernels of an embedding bag. Run over the transposed index, they give its gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.registers import add_registers, plus_scaled, zeros
from torch_ldcrf.native.simd import add_to, at, prefetch
from torch_ldcrf.native.threads import count_parts, run_parts
from torch_ldcrf.ragged import Array

_AHEAD = 16  # A row is fetched this many entries early, which hides the wait for memory.
_ROWS_AT_ONCE = 16  # so that a wide table's rows are still in cache for their next columns
_SMALL = 10_000  # entries; fewer take less time than waking a thread
IN_ORDER = np.zeros(0, np.int32)


@inline
def _value(bags: Bags, k: int) -> Any:
    return at(bags.values, k) if len(bags.values) else np.float32(1)


@inline
def _add_columns(zero: Any, column: int, size: int, job: Any) -> None:
    bags, table, targets, out, first, last = job
    width, top, final = table.shape[1], len(table) - 1, len(bags.ids) - 1
    for row in range(first, last):
        sums = zero
        for k in range(at(bags.starts, row), at(bags.starts, row + 1)):
            if size > 4:  # Narrower tables mostly stay in the cache.
                ahead = min(at(bags.ids, min(k + _AHEAD, final)), top) * width + column
                prefetch(table, ahead)
                prefetch(table, ahead + size - 1)
            index = min(at(bags.ids, k), top) * width + column
            sums = plus_scaled(sums, _value(bags, k), table, index, size)
        target = np.int64(at(targets, row) if len(targets) else row)
        add_registers(sums, out, target * width + column, size)


@kernel
def _add_rows(bags: Bags, table: Array, targets: Array, out: Array, first: int, last: int) -> None:
    """``out[targets[r]] += Σ value · table[id]``. Ids past the table's end mean its last row."""
    for begin in range(first, last, _ROWS_AT_ONCE):
        job = bags, table, targets, out, begin, min(begin + _ROWS_AT_ONCE, last)
        for column in range(0, table.shape[1], 32):
            size = min(table.shape[1] - column, 32)
            # Use the fewest and narrowest registers that hold so many columns.
            if size == 1:
                _add_columns(zeros(1, 1), column, size, job)
            elif size <= 4:
                _add_columns(zeros(2, 2), column, size, job)
            elif size <= 8:
                _add_columns(zeros(2, 4), column, size, job)
            elif size <= 16:
                _add_columns(zeros(2, 8), column, size, job)
            elif size <= 24:
                _add_columns(zeros(3, 8), column, size, job)
            else:
                _add_columns(zeros(4, 8), column, size, job)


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
                    add_to(out, cell, value * at(support.values, entry))


@kernel
def _collect_entries(
    tokens: Bags, rows: Array, support: Bags, upstream: Array, first: int, last: int
) -> None:
    """Add the gradient of ``_add_entries`` to ``support.values``."""
    for i in range(first, last):
        for entry in range(at(support.starts, at(rows, i)), at(support.starts, at(rows, i) + 1)):
            total, column = np.float32(0), at(support.ids, entry)
            for k in range(at(tokens.starts, i), at(tokens.starts, i + 1)):
                cell = at(tokens.ids, k) * upstream.shape[1] + column
                total += _value(tokens, k) * at(upstream, cell)
            add_to(support.values, entry, total)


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
