"""Moves the rows that a batch used. A row's one owner sums its tokens in a fixed order."""

import math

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
from torch_ldcrf.training.fused.buffers import Own, Rule, Shared
from torch_ldcrf.training.fused.rows import PLACES, RARITY, Rows

SGD, ADAGRAD, ADAM = range(3)  # each is also its number of moments
ADAGRAD_FLOOR, ADAM_FLOOR, ADAM_SQUARES, ADAM_SLOPES = 0.1, 1e-4, 0.001, 0.1
_AHEAD = 6


@inline
def _move(
    r: Rows, rule: Rule, place: int, vectors: int, prior: float, uses: int, own: Own
) -> float:
    """Step against the gradient in ``own.sums`` and the prior's. Returns its square."""
    squares, begin, gap = splat_short(0.0), place * SHORT * r.slots, vectors * SHORT
    for i in range(begin, begin + gap, SHORT):
        weight = load_short(r.store, i)
        slope = fma(splat_short(prior), weight, load_short(own.sums, i - begin))
        squares = fma(slope, slope, squares)
        if rule.kind == ADAGRAD:
            size = fma(slope, slope, load_short(r.store, i + gap))
            store(r.store, i + gap, size)
            size = sqrt(size + splat_short(ADAGRAD_FLOOR))
        elif rule.kind == SGD:  # A row that a batch uses often takes a shorter step.
            size = splat_short(math.sqrt(uses) + rule.rate * prior)
        else:
            size, mean = load_short(r.store, i + gap), load_short(r.store, i + 2 * gap)
            size = fma(splat_short(ADAM_SQUARES), slope * slope - size, size)
            slope = fma(splat_short(ADAM_SLOPES), slope - mean, mean)
            store(r.store, i + gap, size)
            store(r.store, i + 2 * gap, slope)
            size = sqrt(size + splat_short(ADAM_FLOOR))
        store(r.store, i, weight - splat_short(rule.rate) * slope / size)
    return total(squares)


@inline
def _list_features(b: Shared, entries: int, part: int, parts: int, own: Own) -> int:
    """Chain the entries of each feature that this part owns. Returns how many there are."""
    mine = 0
    for k in range(entries):  # This filter has no branch to mispredict.
        feature = np.int64(at(b.features, k))
        put(own.earlier, entries + mine, k)
        mine += (feature >= 0) & ((feature * 40503 & 0xFFFF) * parts >> 16 == part)
    count, mask = 0, len(own.known) - 1
    for i in range(mine):
        k = at(own.earlier, entries + i)
        feature = at(b.features, k)
        slot = (np.int64(feature) * 2654435761 >> 13) & mask
        while at(own.known, slot) and at(own.distinct, 4 * at(own.known, slot) - 4) != feature:
            slot = (slot + 1) & mask
        if at(own.known, slot) == 0:
            put(own.distinct, 4 * count, feature)
            put(own.distinct, 4 * count + 1, -1)
            put(own.distinct, 4 * count + 2, 0)
            put(own.distinct, 4 * count + 3, slot)
            count += 1
            put(own.known, slot, count)
        item = 4 * at(own.known, slot) - 4
        put(own.earlier, k, at(own.distinct, item + 1))
        put(own.distinct, item + 1, k)
        put(own.distinct, item + 2, at(own.distinct, item + 2) + 1)
    return count


@inline
def prefetch_rows(r: Rows, feature: int, slots: int) -> None:
    for table in range(len(r.is_supported)):
        place = np.int64(at(r.records, feature * r.records.shape[1] + PLACES + table))
        width = at(r.first_column, table + 1) - at(r.first_column, table)
        size = SHORT if at(r.is_supported, table) else width
        for i in range(0, size * slots if place >= 0 else 0, 16):
            prefetch(r.store, place * SHORT * r.slots + i)


@inline
def _sum_gradient(r: Rows, b: Shared, table: int, place: int, last: int, own: Own) -> int:
    """Of one row, into ``own.sums``. Returns the row's number of vectors."""
    first, stride, k = at(r.first_column, table), b.gradient.shape[1], last
    size = (
        at(r.sizes, place) if at(r.is_supported, table) else at(r.first_column, table + 1) - first
    )
    for i in range(0, size, SHORT):
        store(own.sums, i, splat_short(0.0))
    while k >= 0:
        row, value = at(b.tokens, k) * stride, at(b.values, k) if len(b.values) else np.float32(1)
        if at(r.is_supported, table):
            for i in range(size):
                add_to(own.sums, i, value * at(b.gradient, row + at(r.columns, place * SHORT + i)))
        else:
            for i in range(0, size, SHORT):
                slope = load_short(b.gradient, row + first + i)
                store(own.sums, i, fma(splat_short(value), slope, load_short(own.sums, i)))
        k = at(own.earlier, k)
    return (size + SHORT - 1) // SHORT


@inline
def update_features(r: Rows, rule: Rule, b: Shared, entries: int, part: int, own: Own) -> None:
    count, squares = _list_features(b, entries, part, rule.slices, own), 0.0
    for i in range(count):
        prefetch(
            r.records, at(own.distinct, 4 * min(i + 2 * _AHEAD, count - 1)) * r.records.shape[1]
        )
        prefetch_rows(r, at(own.distinct, 4 * min(i + _AHEAD, count - 1)), r.slots)
        record, uses = at(own.distinct, 4 * i) * r.records.shape[1], at(own.distinct, 4 * i + 2)
        for table in range(len(r.is_supported)):
            place = np.int64(at(r.records, record + PLACES + table))
            if place >= 0:
                vectors = _sum_gradient(r, b, table, place, at(own.distinct, 4 * i + 1), own)
                prior = at(r.priors, table) * at(r.numbers, record + RARITY) * np.float32(uses)
                squares += _move(r, rule, place, vectors, prior, uses, own)
        put(own.known, at(own.distinct, 4 * i + 3), 0)
    add_to(b.squares, part, squares)


@inline
def score_edges(r: Rows, b: Shared) -> None:
    edges = len(b.scores.transitions)
    for edge in range(edges):
        score = np.float32(0)
        for scope in range(len(r.edge_cells)):
            cell = at(r.edge_cells, scope * edges + edge)
            if cell >= 0:
                score += at(r.store, at(r.transition_places, scope) * SHORT * r.slots + cell)
        put(b.scores.transitions, edge, score)
        put(b.scores.factors, edge, math.nan if score > LARGEST_SCORE else math.exp(score))


@inline
def update_transitions(r: Rows, rule: Rule, b: Shared, tokens: int, own: Own) -> None:
    edges, counts = len(b.scores.transitions), b.counts.transitions
    for scope in range(len(r.edge_cells)):
        place = at(r.transition_places, scope)
        vectors = at(r.transition_places, scope + 1) - place
        for i in range(vectors):
            store(own.sums, i * SHORT, splat_short(0.0))
        for bundle in range(rule.bundles):
            for edge in range(edges):
                if at(r.edge_cells, scope * edges + edge) >= 0:
                    count = at(counts, bundle * edges + edge)
                    add_to(own.sums, at(r.edge_cells, scope * edges + edge), count)
        prior = np.float32(at(r.priors, len(r.is_supported) + scope) * tokens / rule.tokens)
        add_to(b.squares, rule.slices, _move(r, rule, place, vectors, prior, tokens, own))
    score_edges(r, b)
