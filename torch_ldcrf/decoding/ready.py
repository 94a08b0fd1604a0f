"""The most probable labels of one short sentence, on arrays that are kept ready between calls."""

from math import inf

import numpy as np

from torch_ldcrf.decoding.exact import Ranked, search, workspace
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host.arrays import ScoreArrays
from torch_ldcrf.lattice.host.logspace import backward_sweep
from torch_ldcrf.native.jit import pinned

_STEPS = 2000  # A sentence that needs more goes to the general search.
_EACH_LABEL_APART = 1  # the stride with which ``backward_sweep`` gives the search's bound
_ONLY_SEQUENCE = np.zeros(1, np.int64)
_STEP_LIMIT = np.full(1, _STEPS)
_backward_sweep = pinned(backward_sweep)
_search = pinned(search)


class ReadySearch:
    """It keeps a workspace, so it serves one thread."""

    def __init__(self, graph: StateGraph, longest: int) -> None:
        self._topology = graph.topology
        self._bound = np.empty((longest, graph.num_states))
        self._out = Ranked(np.empty((1, longest), np.int32), np.empty((1, 1)), np.empty(1, bool))
        self._search = workspace(graph, _STEPS, longest)

    def labels(self, x: ScoreArrays, length: int) -> list[int] | None:
        """None if the search ends without a proof."""
        g = self._topology
        out = self._out
        _backward_sweep(g, x, _EACH_LABEL_APART, _ONLY_SEQUENCE, self._bound, self._search.work)
        _search(g, x, self._bound, _ONLY_SEQUENCE, _STEP_LIMIT, out, self._search)
        solved = out.proven[0] and out.log_mass[0, 0] > -inf
        return out.labels[0, :length].tolist() if solved else None
