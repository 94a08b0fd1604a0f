"""A bundle: 16 sequences of similar length, one in each vector lane."""

import threading
from math import inf
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph, Topology
from torch_ldcrf.lattice.host.arrays import GoldArrays, ScoreArrays
from torch_ldcrf.lattice.host.tiles import Tiles, tiles_of
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import (
    LANES,
    at,
    if_greater,
    load,
    load_first,
    put,
    splat,
    store,
    store_first,
    transpose,
)
from torch_ldcrf.ragged import Array

_WORKSPACE_BYTES = 256 << 20  # for each thread
_KEPT_VECTORS = 1 << 15  # 2 MB
_kept = threading.local()


class Workspace(NamedTuple):
    """One thread's workspace. Float arrays hold a vector for each entry."""

    factor: Array  # [position, state]
    alpha: Array  # [position, state]
    beta: Array  # [position, state]
    local: Array  # [position, group]
    scale: Array  # [position]: c
    shift: Array  # [2 * position]: what was subtracted before exp, from states and from groups
    row: Array  # [1 + group]
    edge_counts: Array  # [edge + 1]
    lanes: Array  # [3]: each lane's length, weight and soundness
    psi: Array  # edges + 1 scalars: each edge's factor or score
    tile_psi: Array  # the same, laid out like ``Tiles.edges``
    tile_group: Array  # where in a position's ``local`` each of those edges has its group
    live: Array  # position * states flags: whether any lane may be in that state
    begin: Array  # each lane's first token
    log_z: Array  # each lane's, in float64


def longest_in_lanes(graph: StateGraph, groups: int) -> int:
    """The longest sequence whose workspace is of a bearable size."""
    return _WORKSPACE_BYTES // (4 * LANES * (3 * graph.num_states + groups + 3))


def make_workspace(graph: StateGraph, length: int, groups: int) -> Workspace:
    states = graph.num_states
    edges = graph.num_edges + 1
    slots = tiles_of(graph).edges.size
    # The arrays that get transposed have space to finish their last square.
    # The sizes are in vectors, and in the order of the fields.
    sizes = [length * states + LANES, length * states, length * states, length * groups + LANES]
    sizes += [length, 2 * length, 1 + groups, edges, 3, edges // LANES + 1, slots // LANES + 1]
    memory = np.empty((sum(sizes) + 1) * LANES, np.float32)
    begin = -memory.__array_interface__["data"][0] // 4 % LANES  # align to cache lines
    arrays = []
    for size in sizes:
        arrays.append(memory[begin : begin + size * LANES])
        begin += size * LANES
    arrays += [np.empty(slots if groups else 0, np.int32), np.empty(length * states, np.uint8)]
    return Workspace._make([*arrays, np.empty(LANES, np.int64), np.empty(LANES)])


def kept_workspace(graph: StateGraph, length: int, groups: int) -> Workspace:
    """The same for the calling thread alone. Making one takes longer than a small batch does."""
    if length * (3 * graph.num_states + groups) + 2 * graph.num_edges > _KEPT_VECTORS:
        return make_workspace(graph, length, groups)
    kind, longest, workspace = getattr(_kept, "last", (None, 0, None))
    if workspace is None or kind != (graph, groups) or longest < length:
        workspace = make_workspace(graph, length, groups)
        _kept.last = (graph, groups), length, workspace
    return workspace


@inline
def lay_out_edges(tiles: Tiles, x: ScoreArrays, w: Workspace) -> None:
    """Fill ``tile_psi`` from ``psi``, and ``tile_group``."""
    for slot in range(4 * len(tiles.neighbour)):
        put(w.tile_psi, slot, at(w.psi, at(tiles.edges, slot)))
    for slot in range(len(w.tile_group)):
        put(w.tile_group, slot, LANES * at(x.group, min(at(tiles.edges, slot), len(x.group) - 1)))


@inline
def local_of(w: Workspace, position: int, slot: int) -> Any:
    """The entry of ``local``, counted from ``position``, of the edge in a slot of the tiles."""
    return load(w.local, position + at(w.tile_group, slot))


@inline
def open_bundle(x: ScoreArrays, order: Array, first: int, w: Workspace) -> int:
    """Put the 16 sequences from ``order[first]`` into the lanes, and return the longest length."""
    longest = 0
    for lane in range(LANES):
        begin = length = 0
        if first + lane < len(order):
            begin = at(x.offsets, at(order, first + lane))
            length = at(x.offsets, at(order, first + lane) + 1) - begin
        put(w.begin, lane, begin)
        put(w.lanes, lane, length)
        longest = max(longest, length)
    return longest


@inline
def _into_lanes(rows: Array, length: int, lanes: Array, w: Workspace) -> None:
    """Transpose each sequence's run of ``[tokens, width]`` into its lane, padded with zeros."""
    width = rows.shape[1]
    for lane in range(LANES):
        begin, size = at(w.begin, lane) * width, int(at(w.lanes, lane)) * width
        whole = size & -LANES  # Masks are slow without AVX-512, so only the rest has them.
        for i in range(0, whole, LANES):
            store(lanes, (i + lane) * LANES, load(rows, begin + i))
        for i in range(whole, length * width, LANES):
            store(lanes, (i + lane) * LANES, load_first(rows, begin + i, size - i))
    for i in range(0, length * width, LANES):
        transpose(lanes, i * LANES)


@inline
def add_from_lanes(lanes: Array, length: int, rows: Array, w: Workspace) -> None:
    """The reverse of ``_into_lanes``, added to ``rows``. It leaves ``lanes`` scrambled."""
    width = rows.shape[1]
    for i in range(0, length * width, LANES):
        transpose(lanes, i * LANES)
    for lane in range(LANES):
        begin, size = at(w.begin, lane) * width, int(at(w.lanes, lane)) * width
        whole = size & -LANES
        for i in range(0, whole, LANES):
            store(rows, begin + i, load(rows, begin + i) + load(lanes, (i + lane) * LANES))
        if whole < size:
            added = load_first(rows, begin + whole, size - whole) + load(
                lanes, (whole + lane) * LANES
            )
            store_first(rows, begin + whole, size - whole, added)


@inline
def _restrict(g: Topology, gold: GoldArrays, t: int, w: Workspace) -> None:
    """Put each lane's label into ``row``, mark the live states, and apply the sets of labels."""
    states = len(g.state_label)
    for lane in range(LANES):
        if t < at(w.lanes, lane):
            token = at(w.begin, lane) + t
            label = at(gold.labels, token)
            put(w.row, lane, label)
            first, last = 0, states
            if label >= 0:
                first, last = at(g.label_start, label), at(g.label_start, label + 1)
            by_set = label < 0 and len(gold.sets) > 0
            for s in range(first, last):
                put(w.live, t * states + s, 1)
                if by_set and not gold.sets[token, at(g.state_label, s)]:
                    put(w.factor, (t * states + s) * LANES + lane, -inf)


@inline
def gather(g: Topology, x: ScoreArrays, gold: GoldArrays, length: int, w: Workspace) -> None:
    """Bring the bundle's scores into lanes, with start and end scores folded in."""
    states, lengths, zero, closed = len(g.state_label), load(w.lanes, 0), splat(0.0), splat(-inf)
    _into_lanes(x.emissions, length, w.factor, w)
    _into_lanes(x.local, length, w.local, w)
    for k in range(x.local.shape[1]):  # No edge leads into the first token.
        store(w.local, k * LANES, zero)
    for i in range(length * states):
        put(w.live, i, len(gold.labels) == 0)
    shortest = length
    for lane in range(LANES):
        shortest = min(shortest, int(at(w.lanes, lane)))
    for t in range(length):
        if not len(gold.labels) and 0 < t < shortest - 1:
            continue  # No lane begins, ends or is closed here.
        store(w.row, 0, splat(-1.0))
        if len(gold.labels):
            _restrict(g, gold, t, w)
        labels = load(w.row, 0)
        for s in range(states):
            score = load(w.factor, (t * states + s) * LANES) + splat(0.0 if t else at(x.start, s))
            score = score + if_greater(lengths, splat(t + 1), zero, splat(at(x.end, s)))
            gap = labels - splat(at(g.state_label, s))
            score = if_greater(gap * gap * (labels + splat(1.0)), zero, closed, score)
            store(w.factor, (t * states + s) * LANES, if_greater(lengths, splat(t), score, closed))
