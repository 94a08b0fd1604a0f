"""Moves the rows that a batch used. A row's one owner sums its tokens in a fixed order."""

import math
from typing import Any

import numpy as np

from torch_ldcrf.lattice.host.arrays import LARGEST_SCORE
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import (
    LINE,
    SHORT,
    add_to,
    at,
    fma,
    load_short,
    prefetch,
    prefetch_to_write,
    put,
    splat_short,
    sqrt,
    store,
    total,
)
from torch_ldcrf.training.optimisers.fused.buffers import Own, Rule, Shared
from torch_ldcrf.training.optimisers.fused.rows import FIRST_TABLE, RARITY, Rows
from torch_ldcrf.training.optimisers.fused.stripes import (
    STRIPE,
    plus_row,
    store_sums,
    stripe_at,
    zero_sums,
)

SGD, ADAGRAD, ADAM = range(3)  # each is also its number of moments
ADAGRAD_FLOOR = 0.1  # added to the summed squares, so that a first step is not huge
ADAM_FLOOR = 1e-4
ADAM_SQUARES = 0.001  # 1 - β₂, at Adam's usual value
ADAM_SLOPES = 0.1  # 1 - β₁
HASHES = 1 << 16  # of features, which the slices divide among them
_AHEAD = 8  # A row is fetched this many features early.


@inline
def _move(
    r: Rows, kind: int, rate: float, index: int, vectors: int, prior: float, uses: int, own: Own
) -> Any:
    """Step against the gradient in ``own.sums`` and the prior's. Returns its squares."""
    squares, begin, gap = splat_short(0.0), index * SHORT * r.slots, vectors * SHORT
    for i in range(begin, begin + gap, SHORT):
        weight = load_short(r.store, i)
        slope = fma(splat_short(prior), weight, load_short(own.sums, i - begin))
        squares = fma(slope, slope, squares)
        if kind == ADAGRAD:
            size = fma(slope, slope, load_short(r.store, i + gap))
            store(r.store, i + gap, size)
            size = sqrt(size + splat_short(ADAGRAD_FLOOR))
        elif kind == SGD:  # A row that a batch uses often takes a shorter step.
            size = splat_short(math.sqrt(uses) + rate * prior)
        else:
            size, mean = load_short(r.store, i + gap), load_short(r.store, i + 2 * gap)
            size = fma(splat_short(ADAM_SQUARES), slope * slope - size, size)
            slope = fma(splat_short(ADAM_SLOPES), slope - mean, mean)
            store(r.store, i + gap, size)
            store(r.store, i + 2 * gap, slope)
            size = sqrt(size + splat_short(ADAM_FLOOR))
        store(r.store, i, weight - splat_short(rate) * slope / size)
    return squares


@inline
def list_features(rule: Rule, b: Shared, entries: int, part: int, own: Own) -> int:
    """Chain the entries of each feature that this part owns. Returns how many there are."""
    mine, low, high = 0, at(rule.owners, part), at(rule.owners, part + 1)
    for k in range(entries):  # This filter has no branch to mispredict.
        feature = np.int64(at(b.features, k))
        put(own.earlier, entries + mine, k)
        mixed = feature * 40503 & HASHES - 1
        mine += (feature >= 0) & (low <= mixed) & (mixed < high)
    count = 0
    for i in range(entries, entries + mine):
        prefetch(own.latest, at(b.features, at(own.earlier, min(i + 16, entries + mine - 1))))
        k = at(own.earlier, i)
        feature = at(b.features, k)
        put(own.earlier, k, at(own.latest, feature))
        put(own.distinct, count, feature)
        count += at(own.latest, feature) < 0
        put(own.latest, feature, k)
    return count


@inline
def _sum_columns(b: Shared, last_entry: int, first: int, width: int, own: Own) -> int:
    """The gradient of a whole row, into ``own.sums``. Returns how many entries use it."""
    uses = 0
    for column in range(0, width, STRIPE):
        stripe, sums, k, uses = stripe_at(column, width), zero_sums(), last_entry, 0
        while k >= 0:
            value = at(b.values, k) if len(b.values) else np.float32(1)
            row = at(b.tokens, k) * b.columns.shape[1] + first
            sums = plus_row(sums, value, b.columns, row, stripe)
            k, uses = at(own.earlier, k), uses + 1
        store_sums(sums, own.sums, 0, stripe)
    return uses


@inline
def _sum_cells(r: Rows, b: Shared, last_entry: int, index: int, own: Own) -> int:
    """The same for the few cells of a supported row."""
    uses = 0
    for cell in range(at(r.sizes, index)):
        column, slope, k, uses = at(r.columns, index * SHORT + cell), np.float32(0), last_entry, 0
        while k >= 0:
            value = at(b.values, k) if len(b.values) else np.float32(1)
            slope += value * at(b.columns, at(b.tokens, k) * b.columns.shape[1] + column)
            k, uses = at(own.earlier, k), uses + 1
        put(own.sums, cell, slope)
    return uses


@inline
def _update_table(r: Rows, rule: Rule, b: Shared, table: int, count: int, own: Own) -> float:
    """Returns the sum of the gradient's squares."""
    squares, fields, field = splat_short(0.0), r.records.shape[1], FIRST_TABLE + table
    first, is_supported = at(r.first_column, table), at(r.is_supported, table)
    width = at(r.first_column, table + 1) - first
    rate, table_prior = rule.rate * at(r.rates, table), at(r.priors, table)
    fetched = r.slots * (SHORT if is_supported else width)
    for i in range(count):
        prefetch(r.records, at(own.distinct, min(i + 2 * _AHEAD, count - 1)) * fields)
        coming = max(
            at(r.records, at(own.distinct, min(i + _AHEAD, count - 1)) * fields + field), 0
        )
        for line in range(0, fetched, LINE):
            prefetch_to_write(r.store, coming * SHORT * r.slots + line)
        feature = at(own.distinct, i)
        index = np.int64(at(r.records, feature * fields + field))
        if index < 0:
            continue
        size = at(r.sizes, index) if is_supported else width
        if size * STRIPE < width:
            uses = _sum_cells(r, b, at(own.latest, feature), index, own)
        else:
            uses = _sum_columns(b, at(own.latest, feature), first, width, own)
            for cell in range(size if is_supported else 0):  # No column comes before its cell.
                put(own.sums, cell, at(own.sums, at(r.columns, index * SHORT + cell) - first))
        if is_supported:
            store(own.sums, size, splat_short(0.0))
        prior = table_prior * at(r.numbers, feature * fields + RARITY) * np.float32(uses)
        vectors = (size + SHORT - 1) // SHORT
        squares = squares + _move(r, rule.kind, rate, index, vectors, prior, uses, own)
    return total(squares)


@inline
def update_features(r: Rows, rule: Rule, b: Shared, count: int, part: int, own: Own) -> None:
    """The ``count`` features that ``list_features`` has put into ``own``."""
    for table in range(len(r.is_supported)):
        add_to(b.squares, part, _update_table(r, rule, b, table, count, own))
    for i in range(count):
        put(own.latest, at(own.distinct, i), -1)


@inline
def score_edges(r: Rows, b: Shared) -> None:
    edges = len(b.scores.transitions)
    for edge in range(edges):
        score = 0.0
        for scope in range(len(r.edge_cells)):
            cell = at(r.edge_cells, scope * edges + edge)
            if cell >= 0:
                score += at(r.store, at(r.transition_indices, scope) * SHORT * r.slots + cell)
        put(b.scores.transitions, edge, score)
        put(b.scores.factors, edge, math.nan if score > LARGEST_SCORE else math.exp(score))


@inline
def update_transitions(r: Rows, rule: Rule, b: Shared, tokens: int, own: Own) -> None:
    edges, counts = len(b.scores.transitions), b.counts.transitions
    for scope in range(len(r.edge_cells)):
        index = at(r.transition_indices, scope)
        vectors = at(r.transition_indices, scope + 1) - index
        for i in range(vectors):
            store(own.sums, i * SHORT, splat_short(0.0))
        for bundle in range(rule.bundles):
            for edge in range(edges):
                if at(r.edge_cells, scope * edges + edge) >= 0:
                    count = at(counts, bundle * edges + edge)
                    add_to(own.sums, at(r.edge_cells, scope * edges + edge), count)
        segment = len(r.is_supported) + scope
        prior = np.float32(at(r.priors, segment) * tokens / rule.tokens)
        rate = rule.rate * at(r.rates, segment)
        squares = _move(r, rule.kind, rate, index, vectors, prior, tokens, own)
        add_to(b.squares, rule.slices, total(squares))
    score_edges(r, b)
