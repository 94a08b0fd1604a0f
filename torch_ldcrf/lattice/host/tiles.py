"""The edges of a graph, arranged so that one load of a neighbour serves four states.

A tile is four states with much the same neighbours, and each of its rows is one neighbour with its
four edges. Where a graph has no such edge, the row names one past the last.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import Array, starts_of


class Tiles(NamedTuple):
    """The first half of the tiles pool over edges into their states, the second half out."""

    states: Array  # [tiles, 4]; padding comes first, and repeats the state that follows it
    starts: Array  # [tiles + 1]: a tile's rows
    neighbour: Array  # [rows]
    edges: Array  # [rows, 4]


def _tiled(own: Array, other: Array, count: int) -> tuple[Array, ...]:
    lowest = np.full(count, count)
    np.minimum.at(lowest, own, other)
    order = np.lexsort((np.bincount(own, minlength=count), lowest))
    padding = -count % 4
    slot = np.empty(count, np.int64)
    slot[order] = np.arange(count) + padding
    rows, row = np.unique(slot[own] // 4 * count + other, return_inverse=True)
    edges = np.full((len(rows), 4), len(own))
    edges[row, slot[own] % 4] = np.arange(len(own))
    sizes = np.bincount(rows // count, minlength=(count + padding) // 4)
    return np.pad(order, (padding, 0), "edge").reshape(-1, 4), sizes, rows % count, edges


@lru_cache(maxsize=64)
def tiles_of(graph: StateGraph) -> Tiles:
    inward = _tiled(graph.target, graph.source, graph.num_states)
    outward = _tiled(graph.source, graph.target, graph.num_states)
    states, sizes, neighbour, edges = map(np.concatenate, zip(inward, outward, strict=True))
    return Tiles(*(a.astype(np.int32) for a in (states, starts_of(sizes), neighbour, edges)))
