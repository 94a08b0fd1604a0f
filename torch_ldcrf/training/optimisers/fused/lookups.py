"""Scores one sentence of a batch: draws its dropout, and sums the rows of what is left."""

import numpy as np

from torch_ldcrf.features.bags import is_kept
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import LINE, SHORT, add_to, at, prefetch, put, splat_short, store
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.fused.buffers import Own, Rule, Schedule, Shared
from torch_ldcrf.training.optimisers.fused.rows import DROPOUT, FIRST_TABLE, Rows
from torch_ldcrf.training.optimisers.fused.stripes import (
    STRIPE,
    plus_row,
    store_sums,
    stripe_at,
    zero_sums,
)

_AHEAD = 32  # A record or a row is fetched this many entries early.


@inline
def _draw(
    r: Rows, s: Schedule, b: Shared, begin: int, length: int, base: int, entry: int, own: Own
) -> None:
    """List the entries of a sentence that escape dropout, from ``entry`` on, and then -1s."""
    bags, fields = s.bags, r.records.shape[1]
    end = at(bags.starts, begin + length)
    last_entry = entry + end - at(bags.starts, begin)
    for t in range(length):
        put(own.entries, t, entry)
        for k in range(at(bags.starts, begin + t), at(bags.starts, begin + t + 1)):
            prefetch(r.records, at(bags.ids, min(k + _AHEAD, end - 1)) * fields)
            feature = at(bags.ids, k)
            put(b.features, entry, feature)
            put(b.tokens, entry, base + t)
            if len(bags.values):
                put(b.values, entry, at(bags.values, k))
            entry += is_kept(s.seed, k, at(r.numbers, feature * fields + DROPOUT))
    put(own.entries, length, entry)
    for k in range(entry, last_entry):
        put(b.features, k, -1)


@inline
def _list_rows(r: Rows, b: Shared, table: int, length: int, own: Own) -> int:
    """Those that the sentence has in one table, into ``own``. Returns how many there are."""
    fields, count = r.records.shape[1], 0
    for t in range(length):
        put(own.row_starts, t, count)
        for k in range(at(own.entries, t), at(own.entries, t + 1)):
            index = at(r.records, at(b.features, k) * fields + FIRST_TABLE + table)
            put(own.indices, count, index)
            put(own.values, count, at(b.values, k) if len(b.values) else np.float32(1))
            count += index >= 0
    put(own.row_starts, length, count)
    return count


@inline
def _sum_dense(
    r: Rows, width: int, length: int, count: int, out: Array, row: int, own: Own
) -> None:
    """Each token's rows, into its row of ``out``. The first begins at ``row``."""
    stride = SHORT * r.slots
    for first in range(0, width, STRIPE):
        stripe = stripe_at(first, width)
        for t in range(length):
            sums = zero_sums()
            for i in range(at(own.row_starts, t), at(own.row_starts, t + 1)):
                coming = at(own.indices, min(i + _AHEAD, count - 1)) * stride
                prefetch(r.store, coming + first)
                prefetch(r.store, coming + stripe[LINE // SHORT])
                sums = plus_row(
                    sums, at(own.values, i), r.store, at(own.indices, i) * stride, stripe
                )
            store_sums(sums, out, row + t * out.shape[1], stripe)


@inline
def _sum_supported(
    r: Rows, table: int, length: int, count: int, out: Array, base: int, own: Own
) -> None:
    """The same where each cell names its column."""
    stride = SHORT * r.slots
    for t in range(length):
        row = (base + t) * out.shape[1]
        for column in range(at(r.first_column, table), at(r.first_column, table + 1), SHORT):
            store(out, row + column, splat_short(0.0))
        for i in range(at(own.row_starts, t), at(own.row_starts, t + 1)):
            coming = at(own.indices, min(i + _AHEAD, count - 1))
            prefetch(r.store, coming * stride)
            prefetch(r.columns, coming * SHORT)
            prefetch(r.sizes, coming)
            index, value = at(own.indices, i), at(own.values, i)
            for cell in range(at(r.sizes, index)):
                weight = at(r.store, index * stride + cell)
                add_to(out, row + at(r.columns, index * SHORT + cell), value * weight)


@inline
def _spread(sums: Array, pairs: Array, out: Array, token: int) -> None:
    row, source = token * out.shape[1], token * sums.shape[1]
    for slot in range(row, row + out.shape[1]):
        put(out, slot, 0.0)
    for i in range(len(pairs)):
        add_to(out, row + at(pairs, 2 * i + 1), at(sums, source + at(pairs, 2 * i)))


@inline
def look_up(
    r: Rows, rule: Rule, s: Schedule, b: Shared, sentence: int, first: int, own: Own
) -> None:
    """Write one sentence's entries, labels and scores into the batch that begins with ``first``."""
    begin = at(s.first_tokens, sentence)
    length = at(s.offsets, sentence + 1) - at(s.offsets, sentence)
    base = at(s.offsets, sentence) - at(s.offsets, first)
    _draw(r, s, b, begin, length, base, at(s.entries, sentence) - at(s.entries, first), own)
    for table in range(len(r.is_supported)):
        count = _list_rows(r, b, table, length, own)
        if at(r.is_supported, table):
            _sum_supported(r, table, length, count, b.columns, base, own)
        else:
            column = at(r.first_column, table)
            width, row = at(r.first_column, table + 1) - column, base * b.columns.shape[1] + column
            _sum_dense(r, width, length, count, b.columns, row, own)
    states = b.scores.emissions.shape[1]
    for t in range(length):
        token, label = base + t, at(s.gold.labels, begin + t)
        _spread(b.columns, r.to_states, b.scores.emissions, token)
        _spread(b.columns, r.to_groups, b.scores.local, token)
        for state in range(states if len(rule.costs) and label >= 0 else 0):
            cost = at(rule.costs, label * states + state)
            add_to(b.scores.emissions, token * states + state, cost)
        put(b.gold.labels, token, label)
        for i in range(s.gold.sets.shape[1]):
            b.gold.sets[token, i] = s.gold.sets[begin + t, i]
