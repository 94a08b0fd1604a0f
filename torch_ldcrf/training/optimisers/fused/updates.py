"""Moves the rows that a batch used. A row's one owner sums its tokens in a fixed order."""

import math
from typing import Any

import numpy as np

from torch_ldcrf.lattice.host.arrays import LARGEST_SCORE
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import (
    SHORT,
    add_to,
    at,
    fma,
    load_short,
    prefetch,
    put,
    splat_short,
    sqrt,
    store,
    total,
)
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.fused.buffers import Own, Rule, Shared
from torch_ldcrf.training.optimisers.fused.rows import FIRST_TABLE, RARITY, Rows

SGD, ADAGRAD, ADAM = range(3)  # each is also its number of moments
ADAGRAD_FLOOR = 0.1  # added to the summed squares, so that a first step is not huge
ADAM_FLOOR = 1e-4
ADAM_SQUARES = 0.001  # 1 - β₂, at Adam's usual value
ADAM_SLOPES = 0.1  # 1 - β₁
_AHEAD = 6  # A row is fetched this many features early.


@inline
def _move(
    r: Rows, rule: Rule, segment: int, index: int, vectors: int, prior: float, uses: int, own: Own
) -> Any:
    """Step against the gradient in ``own.sums`` and the prior's. Returns its squares."""
    squares, begin, gap = splat_short(0.0), index * SHORT * r.slots, vectors * SHORT
    rate = rule.rate * at(r.rates, segment)
    for i in range(begin, begin + gap, SHORT):
        weight = load_short(r.store, i)
        slope = fma(splat_short(prior), weight, load_short(own.sums, i - begin))
        squares = fma(slope, slope, squares)
        if rule.kind == ADAGRAD:
            size = fma(slope, slope, load_short(r.store, i + gap))
            store(r.store, i + gap, size)
            size = sqrt(size + splat_short(ADAGRAD_FLOOR))
        elif rule.kind == SGD:  # A row that a batch uses often takes a shorter step.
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
def list_features(b: Shared, entries: int, part: int, parts: int, own: Own) -> int:
    """Chain the entries of each feature that this part owns. Returns how many there are."""
    mine = 0
    for k in range(entries):  # This filter has no branch to mispredict.
        feature = np.int64(at(b.features, k))
        put(own.earlier, entries + mine, k)
        mine += (feature >= 0) & ((feature * 40503 & 0xFFFF) * parts >> 16 == part)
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
def sum_rows(
    source: Array, begin: int, stride: int, width: int, count: int, own: Own, first: int
) -> None:
    """``own.sums[first:]`` = Σ ``own.values[i]`` · row ``own.indices[i]`` of ``source[begin:]``."""
    for low in range(0, width, 2 * SHORT):
        high, lower, upper = min(low + SHORT, width - SHORT), splat_short(0.0), splat_short(0.0)
        for i in range(count):
            value, row = splat_short(at(own.values, i)), begin + at(own.indices, i) * stride
            lower = fma(value, load_short(source, row + low), lower)
            upper = fma(value, load_short(source, row + high), upper)
        store(own.sums, first + low, lower)
        store(own.sums, first + high, upper)


@inline
def prefetch_rows(r: Rows, feature: int, slots: int) -> None:
    for table in range(len(r.is_supported)):
        index = np.int64(at(r.records, feature * r.records.shape[1] + FIRST_TABLE + table))
        width = at(r.first_column, table + 1) - at(r.first_column, table)
        size = SHORT if at(r.is_supported, table) else width
        for i in range(0, size * slots if index >= 0 else 0, 16):
            prefetch(r.store, index * SHORT * r.slots + i)


@inline
def _list_tokens(b: Shared, feature: int, own: Own) -> int:
    """Undo a feature's chain, into ``own.indices`` and ``own.values``."""
    k, uses = at(own.latest, feature), 0
    put(own.latest, feature, -1)
    while k >= 0:
        put(own.indices, uses, at(b.tokens, k))
        put(own.values, uses, at(b.values, k) if len(b.values) else np.float32(1))
        k, uses = at(own.earlier, k), uses + 1
    return uses


@inline
def _sum_gradient(r: Rows, b: Shared, table: int, index: int, uses: int, own: Own) -> int:
    """Of one row, into ``own.sums``. Returns the row's number of vectors."""
    first, stride = at(r.first_column, table), b.gradient.shape[1]
    size = at(r.first_column, table + 1) - first
    if not at(r.is_supported, table):
        sum_rows(b.gradient, first, stride, size, uses, own, 0)
        return size // SHORT
    size = at(r.sizes, index)
    store(own.sums, (size - 1) // SHORT * SHORT, splat_short(0.0))
    for cell in range(size):
        column, slope = at(r.columns, index * SHORT + cell), np.float32(0)
        for i in range(uses):
            slope += at(own.values, i) * at(b.gradient, at(own.indices, i) * stride + column)
        put(own.sums, cell, slope)
    return (size + SHORT - 1) // SHORT


@inline
def update_features(r: Rows, rule: Rule, b: Shared, count: int, part: int, own: Own) -> None:
    """The ``count`` features that ``list_features`` has put into ``own``."""
    squares, fields = splat_short(0.0), r.records.shape[1]
    for i in range(count):
        prefetch(r.records, at(own.distinct, min(i + 2 * _AHEAD, count - 1)) * fields)
        prefetch_rows(r, at(own.distinct, min(i + _AHEAD, count - 1)), r.slots)
        record, uses = at(own.distinct, i) * fields, _list_tokens(b, at(own.distinct, i), own)
        for table in range(len(r.is_supported)):
            index = np.int64(at(r.records, record + FIRST_TABLE + table))
            if index >= 0:
                vectors = _sum_gradient(r, b, table, index, uses, own)
                prior = at(r.priors, table) * at(r.numbers, record + RARITY) * np.float32(uses)
                squares = squares + _move(r, rule, table, index, vectors, prior, uses, own)
    add_to(b.squares, part, total(squares))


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
        add_to(
            b.squares,
            rule.slices,
            total(_move(r, rule, segment, index, vectors, prior, tokens, own)),
        )
    score_edges(r, b)
