"""Takes the sums of a sparse model's tables to the states and edges of its graph, on tensors."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.backends.reference import log_sum_exp
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.lattice.tracing import constant
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.model.fan_out import FanOut
from torch_ldcrf.sparse.design import Design, Routes

_MATRIX_WIDTH = 48  # up to here, spreading columns by a matrix product beats indexing


class Spread(NamedTuple):
    """Copies ``[tokens, columns]`` scores to the slots that each column scores."""

    scope: str
    on_edges: bool
    matrix: Tensor | None
    fan: FanOut | None

    def add(self, scores: Tensor, total: Tensor | None) -> Tensor:
        if self.matrix is not None:
            return scores @ self.matrix if total is None else total.addmm(scores, self.matrix)
        scores = scores if self.fan is None else self.fan.apply(scores)
        return scores if total is None else total + scores


class Routing(NamedTuple):
    """``Routes`` on one device and in one dtype.

    These are not buffers, so no cast, loader or broadcast can leave them unlike the parameters.
    """

    spreads: list[Spread]
    fans: dict[str, FanOut]
    start: Tensor
    end: Tensor
    num_edges: int

    @classmethod
    def of(
        cls, design: Design, routes: Routes, device: torch.device, dtype: torch.dtype
    ) -> Routing:
        graph = design.graph
        spreads = []
        start, end = (constant(scores, device, dtype) for scores in graph.boundary_scores())
        fan_out = partial(FanOut.of, device=device, on_host=start.is_cpu)
        for scope, on_edges, column, is_identity in routes.tables:
            width = design.tables[scope].width
            matrix = None
            fan = None
            if not is_identity and width <= _MATRIX_WIDTH and start.is_cpu:  # A GPU might use TF32.
                matrix = constant(np.arange(width)[:, None] == column, device, dtype)
            elif not is_identity:
                fan = fan_out(column, width)
            spreads.append(Spread(scope, on_edges, matrix, fan))
        fans = {
            "edges": fan_out(routes.edge_weight, sum(map(len, design.transitions.values()))),
            "states": fan_out(graph.last_hidden, graph.num_hidden),
        }
        if design.kind == "memm":
            fans |= {
                end: fan_out(getattr(graph, end), graph.num_states) for end in ("source", "target")
            }
            fans["edges_out"] = fan_out(graph.edges_out, graph.num_edges)
            if routes.edge_group is not None:
                fans["groups"] = fan_out(routes.edge_group, int(routes.edge_group.max()) + 1)
        return cls(spreads, fans, start, end, graph.num_edges)

    def edge_scores(self, transitions: Iterable[Tensor]) -> Tensor:
        flat = torch.cat([*(part.to(self.start.dtype) for part in transitions), self.start[:0]])
        return self.fans["edges"].apply(flat).view(-1, self.num_edges).sum(0)


def normalised_by_step(lattice: Lattice, fans: dict[str, FanOut]) -> Lattice:
    """The MEMM: each state's outgoing scores become log-probabilities."""
    graph = lattice.graph
    emissions, transitions, start, end, local = lattice.scores
    edges = transitions + fans["target"].apply(emissions)
    if local is not None:
        edges = edges + fans["groups"].apply(local)
    outgoing = fans["edges_out"].apply(edges).unflatten(1, graph.edges_out.shape)
    totals = log_sum_exp(outgoing.where(graph.tensor("edges_out", lattice.device) >= 0, -torch.inf))
    edges = edges - fans["source"].apply(totals)
    opens = np.zeros(len(emissions), bool)
    opens[lattice.offsets[:-1][lattice.lengths > 0]] = True
    opening = emissions - log_sum_exp(emissions + start)[:, None]
    emissions = opening.where(upload(opens, lattice.device)[:, None], 0)
    return Lattice(
        graph, Scores(emissions, torch.zeros_like(transitions), start, end, edges), lattice.offsets
    )
