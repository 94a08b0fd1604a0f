"""What a sparse model is made of, and how its weights reach the states and edges of its graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.wiring import SCOPES, Wiring

ENCODER = "encoder."  # in a fine-tuned network, it begins the names of the encoder's parameters
_BATCH_SCORES = 1 << 21  # 8 MB, which a processor's cache can hold
_MOST_SCORES = 8 * _BATCH_SCORES  # A wide model may go so far, to get enough tokens.
_EFFICIENT_TOKENS = 2048  # With fewer, Python's share of the time shows.
_FEWEST_TOKENS = 64
_MEMM_COPIES = 4  # of the edges' scores, while it normalises each step


class Shape(NamedTuple):
    """The cells of a table."""

    features: Array  # [rows] int32: each row's feature, most frequent first
    width: int
    support: Bags | None = None  # each row's columns, in order; None is all of them

    @property
    def size(self) -> int:
        return len(self.features) * self.width if self.support is None else len(self.support.ids)

    def row_of(self, num_features: int) -> Array:
        """Each feature's row, or -1."""
        rows = np.full(max(num_features, 1), -1, np.int32)
        rows[self.features] = np.arange(len(self.features))
        return rows

    def row_starts(self) -> Array:
        dense = self.support is None
        return np.arange(len(self.features) + 1) * self.width if dense else self.support.starts  # type: ignore[union-attr]

    def cells(self) -> Array:
        """``row * width + column`` of each weight, in rising order."""
        if self.support is None:
            return np.arange(self.size)
        return self.support.owners() * self.width + self.support.ids


class Design(NamedTuple):
    """All of a model but its weights. Tables and transitions are keyed by their scope."""

    graph: StateGraph
    num_features: int
    tables: Mapping[str, Shape]
    transitions: Mapping[str, Array]  # the columns that have a weight
    residual: frozenset[str]  # the scopes that leave one-state labels to their label table
    kind: str = "crf"  # or memm, which normalises each step

    def table_wiring(self, scope: str) -> Wiring:
        return Wiring.of(self.graph, scope, scope in self.residual)

    def transition_wiring(self, scope: str) -> Wiring:
        return transition_wiring(self.graph, scope)

    def sizes(self) -> dict[str, int]:
        """The segments of the flat weight vector, in order."""
        tables = {f"tables.{s}": self.tables[s].size for s in SCOPES if s in self.tables}
        return tables | {
            f"transitions.{s}": len(self.transitions[s]) for s in SCOPES if s in self.transitions
        }

    def check_emissions(self, shape: Sequence[int], tokens: int) -> None:
        if list(shape) != [tokens, self.graph.num_hidden]:
            raise LDCRFError(
                f"expected emissions of shape {[tokens, self.graph.num_hidden]}, a row for each "
                f"token and a column for each of model.num_states, got {list(shape)}"
            )

    def batch_tokens(self) -> int:
        """How many tokens to score at once, so that their scores stay small."""
        width = self.graph.num_states + sum(shape.width for shape in self.tables.values())
        if self.kind == "memm":
            width += _MEMM_COPIES * self.graph.num_edges
        efficient = min(_EFFICIENT_TOKENS, _MOST_SCORES // width)
        return max(_BATCH_SCORES // width, efficient, _FEWEST_TOKENS)


def transition_wiring(graph: StateGraph, scope: str) -> Wiring:
    return Wiring.of(graph, scope, scope.startswith("state"), on_edges=True)


class NetworkWeights(NamedTuple):
    """A model's network as arrays."""

    name: str  # in ``choices.NETWORKS``
    sizes: dict[str, Any]  # the keywords that build it
    arrays: dict[str, Array]  # its parameters, in float32

    @property
    def size(self) -> int:
        return sum(array.size for array in self.arrays.values())

    def copied(self) -> NetworkWeights:
        return self._replace(arrays={name: array.copy() for name, array in self.arrays.items()})


class Weights(NamedTuple):
    """A whole model as arrays."""

    design: Design
    segments: Mapping[str, Array]  # flat float32, named and ordered as by ``Design.sizes``
    network: NetworkWeights | None = None

    @classmethod
    def of(cls, design: Design, flat: Array) -> Weights:
        sizes = design.sizes()
        parts = np.split(flat, list(accumulate(sizes.values())))
        return cls(design, dict(zip(sizes, parts, strict=False)))

    @classmethod
    def zeros(cls, design: Design) -> Weights:
        return cls.of(design, np.zeros(sum(design.sizes().values()), np.float32))

    def transitions(self) -> list[Array]:
        return [part for name, part in self.segments.items() if name.startswith("transitions")]

    @property
    def size(self) -> int:
        """How many weights there are, with the network's."""
        sparse = sum(self.design.sizes().values())
        return sparse if self.network is None else sparse + self.network.size

    def copied(self) -> Weights:
        """With arrays of its own, as these may be views of a trainer's."""
        segments = {name: segment.copy() for name, segment in self.segments.items()}
        return Weights(self.design, segments, self.network and self.network.copied())

    def flat(self) -> Array:
        return np.concatenate([np.zeros(0, np.float32), *self.segments.values()])


class Route(NamedTuple):
    """Where the columns of one table go."""

    scope: str
    on_edges: bool  # to groups of edges, not to states
    column: Array  # [states or groups]: the column that scores each, or -1
    is_identity: bool


class Routes(NamedTuple):
    tables: list[Route]  # those that need no spreading first
    edge_group: Array | None  # [edges], if any table scores edges
    edge_weight: Array  # [scopes, edges]: indices among the transition weights, or one past them

    @classmethod
    def of(cls, design: Design) -> Routes:
        wirings = {scope: design.table_wiring(scope) for scope in SCOPES if scope in design.tables}
        by_edge = [wiring.column for wiring in wirings.values() if wiring.on_edges]
        edge_group = None
        one_of_group = np.zeros(0, np.intp)
        if by_edge:
            # The finest table goes first, so that the groups come out in its own order.
            _, one_of_group, groups = np.unique(
                np.column_stack(by_edge[::-1]), axis=0, return_index=True, return_inverse=True
            )
            edge_group = groups.reshape(-1).astype(np.int32)
        tables = []
        for scope, wiring in wirings.items():
            column = wiring.column[one_of_group] if wiring.on_edges else wiring.column
            is_identity = np.array_equal(column, np.arange(design.tables[scope].width))
            tables.append(Route(scope, wiring.on_edges, column, is_identity))
        tables.sort(key=lambda route: not route.is_identity)
        indices = []
        done = 0
        for scope in filter(design.transitions.__contains__, SCOPES):
            wiring = design.transition_wiring(scope)
            columns = design.transitions[scope]
            index = np.full(len(wiring.tuples) + 1, -1)
            index[columns] = done + np.arange(len(columns))
            indices.append(index[wiring.column])
            done += len(columns)
        edge_weight = np.array(indices, np.int64).reshape(-1, design.graph.num_edges) % (done + 1)
        return cls(tables, edge_group, edge_weight)

    def edge_scores(self, transitions: list[Array]) -> Array:
        return np.concatenate([*transitions, np.zeros(1, np.float32)])[self.edge_weight].sum(0)
