"""Which states and edges each column of weights scores.

A weight belongs to a tuple of one, two or three labels, or of hidden states. Where there are both,
the state weights are residuals beside the label weights, so a tuple of one-state labels needs none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import Array

SCOPES = ("label", "state", "label_pair", "state_pair", "label_triple", "state_triple")


def arity(scope: str) -> int:
    return SCOPES.index(scope) // 2 + 1


def is_hidden(scope: str) -> bool:
    return scope.startswith("state")


class Wiring(NamedTuple):
    tuples: Array  # [columns, arity]: labels or hidden states, oldest first
    labels: Array  # [columns, arity]: the same as labels
    on_edges: bool  # the slots are edges, not states
    column: Array  # [slots]: the column that scores each, or -1

    @classmethod
    def of(cls, graph: StateGraph, scope: str, residual: bool, on_edges: bool = False) -> Wiring:
        size = arity(scope)
        on_edges = on_edges or size > graph.order
        hidden = (graph.edge_hidden if on_edges else graph.state_hidden)[:, -size:]
        labels = graph.hidden_label[hidden]
        scored = (hidden >= 0).all(1)
        if residual:
            scored &= (np.array(graph.states_per_label)[labels] > 1).any(1)
        tuples = hidden if is_hidden(scope) else labels
        codes = tuple_codes(tuples[scored], graph.num_hidden)
        _, first, index = np.unique(codes, return_index=True, return_inverse=True)
        column = np.full(len(hidden), -1)
        column[scored] = index
        return cls(tuples[scored][first], labels[scored][first], on_edges, column)


def tuple_codes(tuples: Array, base: int) -> Array:
    return tuples.astype(np.int64) @ base ** np.arange(tuples.shape[1])[::-1]


def indices_in(known: Array, codes: Array) -> Array:
    """The index of each code among sorted ``known`` codes, or -1."""
    if len(known) == 0:
        return np.full(codes.shape, -1)
    indices = np.minimum(np.searchsorted(known, codes), len(known) - 1)
    return np.where(known[indices] == codes, indices, -1)
