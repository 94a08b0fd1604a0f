"""From a padded batch to the kernels' arrays, and from their counts back.

``lattice.padding`` does the same with tensors, for any device and any type.
"""

from math import exp, inf, nan
from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host.arrays import LARGEST_SCORE, Counts, ScoreArrays
from torch_ldcrf.native.jit import kernel, pinned
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.ragged import Array

IGNORE = -100  # as a label, it drops its position


class Padded(NamedTuple):
    """Contiguous float32 scores, or their gradients."""

    emissions: Array  # [batch, time, states]
    transitions: Array  # [from, to]
    start: Array
    end: Array


class Packed(NamedTuple):
    scores: ScoreArrays
    labels: Array  # [tokens]
    positions: Array  # [tokens]: where each stands in the flat batch


@pinned
@kernel
def _pack_tokens(emissions: Array, labels: Array, mask: Array, num_labels: int, out: Packed) -> int:
    """Returns how many tokens there are, or -1 if a label is out of range."""
    rows, width, states = emissions.shape
    size = 0
    for row in range(rows):
        put(out.scores.offsets, row, size)
        for position in range(row * width, (row + 1) * width):
            label = at(labels, position)
            if label == IGNORE or (len(mask) and not at(mask, position)):
                continue
            if not -1 <= label < num_labels:
                return -1
            for s in range(states):
                put(out.scores.emissions, size * states + s, at(emissions, position * states + s))
            put(out.labels, size, label)
            put(out.positions, size, position)
            size += 1
    put(out.scores.offsets, rows, size)
    return size


@pinned
@kernel
def _pack_shared(given: Padded, cells: Array, opens: Array, closes: Array, x: ScoreArrays) -> None:
    for edge in range(len(cells)):
        score = np.float64(at(given.transitions, at(cells, edge)))
        put(x.transitions, edge, score)
        put(x.factors, edge, nan if score > LARGEST_SCORE else exp(score))
    for s in range(len(opens)):
        put(x.start, s, at(given.start, s) if opens[s] else -inf)
        put(x.end, s, at(given.end, s) if closes[s] else -inf)


def packed(graph: StateGraph, given: Padded, labels: Array, mask: Array) -> Packed | None:
    """``labels`` is int64, and ``mask`` is uint8 or empty. None if a label is out of range."""
    rows, width, states = given.emissions.shape
    most, edges = rows * width, graph.num_edges
    emissions, local = np.empty((most, states), np.float32), np.empty((most, 0), np.float32)
    shared = np.empty(edges), np.empty(edges), np.empty(states), np.empty(states)
    rest = graph.edge_numbers, *shared, np.empty(rows + 1, np.int64)
    out = Packed(
        ScoreArrays(emissions, local, *rest), np.empty(most, np.int32), np.empty(most, np.int64)
    )
    size = _pack_tokens(given.emissions, labels, mask, graph.num_labels, out)
    if size < 0:
        return None
    _pack_shared(given, graph.matrix_index, graph.can_start, graph.can_end, out.scores)
    scores = ScoreArrays(emissions[:size], local[:size], *rest)
    return Packed(scores, out.labels[:size], out.positions)


@pinned
@kernel
def _unpack(counts: Counts, positions: Array, cells: Array, out: Padded) -> None:
    tokens, states = counts.emissions.shape
    for token in range(tokens):
        for s in range(states):
            count = at(counts.emissions, token * states + s)
            put(out.emissions, at(positions, token) * states + s, count)
    for edge in range(len(cells)):
        put(out.transitions, at(cells, edge), at(counts.transitions, edge))


def unpacked(graph: StateGraph, counts: Counts, positions: Array, like: Padded) -> Padded:
    by_token, matrix = np.zeros(like[0].shape, np.float32), np.zeros(like[1].shape, np.float32)
    out = Padded(by_token, matrix, counts.start.copy(), counts.end.copy())
    _unpack(counts, positions, graph.matrix_index, out)
    return out
