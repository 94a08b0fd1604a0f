"""Cuts a few long sequences into many short pieces, which then fill the vector lanes.

Given the forward mass that arrives at a piece's first token and the backward mass at its last, the
piece is a chain of its own with the same marginals. So one sweep in each direction, which keeps
only the rows at the cuts, turns the rest of the work into an ordinary batch. This is exact.
"""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host import state_lanes
from torch_ldcrf.lattice.host.arrays import GoldArrays, ScoreArrays, Sweep
from torch_ldcrf.native.threads import count_parts, run_parts, share
from torch_ldcrf.ragged import Array, even_pieces

PIECE = 128  # tokens. The workspace of 16 such pieces stays in a core's cache.
_LONG = 4 * PIECE  # Shorter sequences take less time than setting this up.
_FEW = 6  # sequences. More fill enough of the 16 lanes to beat two further sweeps.
_VERY_LONG = 32 * PIECE  # The workspace of whole sequences would be far out of the cache.
_BATCH_PIECES = 256  # are copied at once. A copy of all would need fresh memory, which is slow.
_SMALLEST_SUM = 1e-250  # of the edges across a cut. A smaller one may have lost terms.


def pays(graph: StateGraph, x: ScoreArrays) -> bool:
    """Whether the batch is one of few, long sequences, and can be cut."""
    if len(x.emissions) < _LONG:
        return False
    longest = int((x.offsets[1:] - x.offsets[:-1]).max())
    is_few = longest >= _LONG and len(x.emissions) < _FEW * longest
    return (is_few or longest >= _VERY_LONG) and state_lanes.serves(graph, x)


class Swept(NamedTuple):
    """One pass's sweeps. Rows are those of the pieces' first tokens, and then of their last."""

    log_z: Array  # [sequences]
    forward: Array  # [2, pieces, states]: the log mass that arrives, without the emission
    backward: Array


class Cuts:
    """Where a batch is cut."""

    def __init__(self, graph: StateGraph, x: ScoreArrays) -> None:
        self._graph = graph
        self._x = x
        self.offsets = even_pieces(x.offsets, PIECE)
        firsts = self.offsets[:-1]
        self.owner = x.offsets.searchsorted(firsts, "right") - 1  # each piece's sequence
        self._ends = np.array([firsts, self.offsets[1:] - 1])
        self._inner = np.flatnonzero(firsts > x.offsets[self.owner])  # those that follow a cut
        self._row_of = np.full(len(x.emissions), -1, np.int32)
        self._row_of[self._ends.ravel()] = np.arange(self._ends.size)

    def swept(self, passes: list[GoldArrays], both_ways: bool) -> list[Swept] | None:
        """The sweeps of each pass, side by side. None if one of them was unsound."""
        x = self._x
        kinds = [Sweep.FORWARD, Sweep.BACKWARD] if both_ways else [Sweep.FORWARD]
        sweeps = [state_lanes.StateLanes(self._graph, x, kind) for kind in kinds]
        rows = np.zeros((len(passes), 2, self._ends.size, self._graph.num_states))
        totals = np.zeros((len(passes), 2, len(x.offsets) - 1))
        jobs = [
            (number, way, sequence)
            for number in range(len(passes))
            for sequence in np.unique(self.owner).tolist()
            for way in range(len(kinds))
        ]
        parts = min(count_parts(len(x.emissions) * self._graph.num_edges), len(jobs))

        def task(part: int) -> None:
            for number, way, sequence in jobs[part::parts]:
                own = passes[number], self._row_of, rows[number, way]
                (totals[number, way, sequence],) = sweeps[way].run(np.array([sequence]), *own)

        run_parts(task, parts)
        if not np.isfinite(totals).all():
            return None
        at_ends = rows[:, :, self._row_of[self._ends]]
        return [Swept(total[0], *both) for total, both in zip(totals, at_ends, strict=True)]

    def batches(self, threads: int) -> list[slice]:
        """Ranges of pieces, equally many for each thread."""
        pieces = len(self.owner)
        count = min(threads * -(-pieces // (threads * _BATCH_PIECES)), pieces)
        return [slice(*share(pieces, batch, count)) for batch in range(count)]

    def tokens_of(self, pieces: slice) -> slice:
        return slice(self.offsets[pieces.start], self.offsets[pieces.stop])

    def as_chains(self, pieces: slice, swept: Swept) -> ScoreArrays:
        """A copy of some pieces, with the mass from outside added to their ends' emissions."""
        tokens = self.tokens_of(pieces)
        emissions = self._x.emissions[tokens].copy()
        firsts, lasts = self._ends[:, pieces] - tokens.start
        emissions[firsts] += _less_largest(swept.forward[0, pieces])
        emissions[lasts] += _less_largest(swept.backward[1, pieces])
        no_score = np.zeros_like(self._x.start)
        offsets = np.append(firsts, len(emissions))
        return self._x._replace(emissions=emissions, offsets=offsets, start=no_score, end=no_score)

    def edge_counts(self, swept: Swept, weights: Array) -> Array | None:
        """The expected counts of the edges across the cuts, or None if they underflow."""
        after = self._inner
        before = after - 1
        firsts, lasts = self._ends
        emissions = self._x.emissions
        left = np.exp(_less_largest(swept.forward[1, before] + emissions[lasts[before]]))
        right = np.exp(_less_largest(swept.backward[0, after] + emissions[firsts[after]]))
        psi, _ = state_lanes.transition_factors(self._graph, self._x)
        sums = (np.einsum("cr,rs->cs", left, psi) * right).sum(1)
        if not (sums > _SMALLEST_SUM).all():
            return None
        shares = left * (weights[self.owner[after]] / sums)[:, None]
        # Unlike a matrix product, einsum wakes no threads of BLAS beside torch's.
        counts = psi * np.einsum("cr,cs->rs", shares, right)
        return counts[self._graph.source, self._graph.target]


def _less_largest(rows: Array) -> Array:
    return rows - rows.max(1, keepdims=True)
