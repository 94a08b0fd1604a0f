"""Expected counts of states and edges, from a bundle's alpha and beta."""

from typing import Any

from torch_ldcrf.lattice.graph import Topology
from torch_ldcrf.lattice.host.arrays import Counts, ScoreArrays
from torch_ldcrf.lattice.host.lane_workspace import Workspace, add_from_lanes
from torch_ldcrf.lattice.host.tiles import Tiles
from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import LANES, add_to, at, fma, if_greater, load, splat, store, total

_RUN = 32  # positions whose edge counts are summed in registers


@inline
def count_states(g: Topology, length: int, w: Workspace, counts: Counts) -> None:
    """Add alpha · beta. Afterwards beta holds what an edge into each state is multiplied by."""
    states, lengths, weight = len(g.state_label), load(w.lanes, 0), load(w.lanes, LANES)
    for s in range(states if length else 0):
        ending = splat(0.0)
        for t in range(length):
            i = (t * states + s) * LANES
            count = load(w.alpha, i) * load(w.beta, i) * weight
            store(w.beta, i, load(w.factor, i) * weight)
            store(w.factor, i, count)
            ending = if_greater(lengths, splat(t), count, ending)
        add_to(counts.start, s, total(load(w.factor, s * LANES)))
        add_to(counts.end, s, total(ending))
    add_from_lanes(w.factor, length, counts.emissions, w)


@inline
def _add_count(w: Workspace, edge: int, count: Any) -> None:
    store(w.edge_counts, edge * LANES, load(w.edge_counts, edge * LANES) + count)


@inline
def count_shared_edges(tiles: Tiles, states: int, length: int, w: Workspace) -> None:
    """Add Σ over t of alpha[t-1, r] · beta[t, s] to each edge r→s. Its ψ is applied later."""
    step = states * LANES
    for first in range(1, length, _RUN):
        for tile in range(len(tiles.states) // 2):
            p, q = at(tiles.states, 4 * tile) * LANES, at(tiles.states, 4 * tile + 1) * LANES
            r, s = at(tiles.states, 4 * tile + 2) * LANES, at(tiles.states, 4 * tile + 3) * LANES
            for k in range(at(tiles.starts, tile), at(tiles.starts, tile + 1)):
                source = at(tiles.neighbour, k) * LANES - step
                a = b = c = d = splat(0.0)
                for t in range(first, min(first + _RUN, length)):
                    earlier = load(w.alpha, t * step + source)
                    a = fma(earlier, load(w.beta, t * step + p), a)
                    b = fma(earlier, load(w.beta, t * step + q), b)
                    c = fma(earlier, load(w.beta, t * step + r), c)
                    d = fma(earlier, load(w.beta, t * step + s), d)
                _add_count(w, at(tiles.edges, 4 * k), a)
                _add_count(w, at(tiles.edges, 4 * k + 1), b)
                _add_count(w, at(tiles.edges, 4 * k + 2), c)
                _add_count(w, at(tiles.edges, 4 * k + 3), d)


@inline
def count_local_edges(
    g: Topology, x: ScoreArrays, length: int, w: Workspace, counts: Counts
) -> None:
    """The same where edges have scores of their own at each token, which get counts too."""
    states, groups = len(g.state_label), x.local.shape[1]
    for t in range(1, length):
        for k in range(groups):
            store(w.row, k * LANES, splat(0.0))
        for s in range(states):
            later = load(w.beta, (t * states + s) * LANES)
            live = at(w.live, t * states + s)
            for edge in range(at(g.in_start, s), at(g.in_start, s + 1) if live else 0):
                k = at(x.group, edge)
                count = later * load(w.alpha, ((t - 1) * states + at(g.source, edge)) * LANES)
                count = count * load(w.local, (t * groups + k) * LANES)
                store(w.edge_counts, edge * LANES, load(w.edge_counts, edge * LANES) + count)
                store(w.row, k * LANES, fma(count, splat(at(w.psi, edge)), load(w.row, k * LANES)))
        for k in range(groups):
            store(w.local, (t * groups + k) * LANES, load(w.row, k * LANES))
    for k in range(groups):
        store(w.local, k * LANES, splat(0.0))
    add_from_lanes(w.local, length, counts.local, w)
