"""The state space of a chain: its states, their labels and the edges that may join them."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of

if TYPE_CHECKING:
    import torch
    from torch import Tensor

MAX_STATES = 8192  # This and the next keep a mistaken setting from filling the memory.
MAX_EDGES = 20_000_000


class Constraints(NamedTuple):
    """Which labels may follow each other ``[from, to]``, open a sequence and close it."""

    pairs: NDArray[np.bool_]
    first: NDArray[np.bool_]
    last: NDArray[np.bool_]

    @classmethod
    def none(cls, num_labels: int) -> Constraints:
        anything = np.ones(num_labels, bool)
        return cls(np.ones((num_labels, num_labels), bool), anything, anything)


class Topology(NamedTuple):
    """The graph as the kernels read it. Edges are sorted by target, then by source."""

    state_label: Array  # [states]
    label_start: Array  # [labels + 1]: a label's states are contiguous
    source: Array  # [edges]
    in_start: Array  # [states + 1]: the edges into a state
    out_edge: Array  # [edges]: edge numbers sorted by source, then by target
    out_target: Array  # [edges]: their targets
    out_start: Array  # [states * labels + 1]: where in those a state's edges to a label begin


class StateGraph:
    """States, label-major, and the edges that the constraints leave.

    In first order a state is a hidden state. In second order it is a pair of them (previous,
    current) and an edge is a triple, so a token costs H³. Every algorithm sees only states and
    edges, and so serves both orders.
    """

    def __init__(self, key: str) -> None:
        self.key = key
        counts, self.order, bits = json.loads(key)
        self.states_per_label: tuple[int, ...] = tuple(counts)
        self.num_labels = labels = len(counts)
        self.num_hidden: int = sum(counts)
        flags = np.unpackbits(np.frombuffer(bytes.fromhex(bits), np.uint8)).astype(bool)
        rows = flags[: (labels + 2) * labels].reshape(-1, labels)
        self.constraints = Constraints(rows[:-2], rows[-2], rows[-1])
        _check_size(self.num_hidden, 0)
        self.hidden_label = np.repeat(np.arange(labels), counts)

        follows = self.constraints.pairs[np.ix_(self.hidden_label, self.hidden_label)]
        opens = self.constraints.first[self.hidden_label]
        if self.order == 1:
            self.state_hidden = np.arange(self.num_hidden)[:, None]
            self.can_start = opens
            _check_size(self.num_hidden, int(follows.sum()))
            self.target, self.source = np.nonzero(follows.T)
        else:
            current, previous = np.nonzero(np.column_stack([opens, follows.T]))
            previous -= 1  # -1 stands before the first token
            self.state_hidden = np.column_stack([previous, current])
            self.can_start = previous < 0
            into = np.bincount(current, minlength=self.num_hidden)
            _check_size(len(current), int(into[previous[previous >= 0]].sum()))
            self.target, self.source = np.nonzero(previous[:, None] == current[None, :])
        self.last_hidden = self.state_hidden[:, -1]
        self.state_label = self.hidden_label[self.last_hidden]
        self.can_end = self.constraints.last[self.state_label]
        self.num_states = len(self.state_label)
        self.num_edges = len(self.source)
        self.has_closed_ends = not (self.can_start.all() and self.can_end.all())
        self.is_latent = self.num_hidden > labels
        self._tensors: dict[tuple[str, torch.device], Tensor] = {}

    @staticmethod
    def build(
        states_per_label: Sequence[int], constraints: Constraints | None = None, order: int = 1
    ) -> StateGraph:
        rules = constraints or Constraints.none(len(states_per_label))
        bits = np.packbits(np.vstack(rules)).tobytes().hex()
        return graph_of(json.dumps([[int(count) for count in states_per_label], order, bits]))

    def __reduce__(self) -> tuple[Any, ...]:
        return graph_of, (self.key,)

    @cached_property
    def edge_hidden(self) -> Array:
        """``[edges, order + 1]``: the hidden states along each edge, oldest first."""
        return np.column_stack([self.state_hidden[self.source], self.state_hidden[self.target, -1]])

    @cached_property
    def matrix_index(self) -> Array:
        """Where each edge stands in a flattened ``[from, to]`` matrix."""
        return self.source * self.num_states + self.target

    @cached_property
    def edge_numbers(self) -> Array:
        """As groups, they give each edge its own."""
        return np.arange(self.num_edges, dtype=np.int32)

    def boundary_scores(self) -> tuple[Array, Array]:
        """Of starting and of ending in each state, where there are no weights for it."""
        return np.where(self.can_start, 0, -np.inf), np.where(self.can_end, 0, -np.inf)

    @cached_property
    def widest_label(self) -> int:
        return int(np.bincount(self.state_label).max())

    @cached_property
    def topology(self) -> Topology:
        out_edge = np.lexsort((self.target, self.source))
        slots = self.source * self.num_labels + self.state_label[self.target]
        arrays = (
            self.state_label,
            _starts(self.state_label, self.num_labels),
            self.source,
            _starts(self.target, self.num_states),
            out_edge,
            self.target[out_edge],
            _starts(slots, self.num_states * self.num_labels),
        )
        return Topology(*(np.ascontiguousarray(array, np.int32) for array in arrays))

    @cached_property
    def edges_in(self) -> Array:
        """``[states, widest]``: the edges into each state, padded with -1."""
        return _padded(np.arange(self.num_edges), self.topology.in_start)

    @cached_property
    def edges_out(self) -> Array:
        """``[states, widest]``: the edges out of each state, padded with -1."""
        return _padded(self.topology.out_edge, self.topology.out_start[:: self.num_labels])

    @cached_property
    def edges_out_by_label(self) -> Array:
        """``[states, labels, widest]``: the edges from each state to each label, padded with -1."""
        rows = _padded(self.topology.out_edge, self.topology.out_start)
        return rows.reshape(self.num_states, self.num_labels, -1)

    def tensor(self, name: str, device: torch.device) -> Tensor:
        """The array attribute ``name`` on a device, copied there once."""
        if (name, device) not in self._tensors:
            from torch_ldcrf.lattice.tracing import constant

            self._tensors[name, device] = constant(
                np.ascontiguousarray(getattr(self, name)), device
            )
        return self._tensors[name, device]


@lru_cache(maxsize=64)
def graph_of(key: str) -> StateGraph:
    """The graph that a key describes. Keys let a graph pass through a registered operator."""
    return StateGraph(key)


def _check_size(states: int, edges: int) -> None:
    if states > MAX_STATES or edges > MAX_EDGES:
        raise LDCRFError(
            f"the model needs {states:,} states or more, and the limits are {MAX_STATES:,} states "
            f"and {MAX_EDGES:,} transitions. Use fewer states per label, fewer labels or order 1."
        )


def padded_groups(groups: Array, count: int) -> Array:
    """``[count, widest]``: the members of each group, padded with -1."""
    return _padded(np.argsort(groups, kind="stable"), _starts(groups, count))


def _starts(groups: Array, count: int) -> Array:
    return starts_of(np.bincount(groups, minlength=count))


def _padded(items: Array, starts: Array) -> Array:
    sizes = np.diff(starts)
    rows = np.full((len(sizes), max(1, sizes.max(initial=0))), -1)
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = items
    return rows
