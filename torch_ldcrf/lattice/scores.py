"""Scores over a state graph for a batch of sequences, packed end to end with no padding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import Array

UNKNOWN = -1


class Scores(NamedTuple):
    """The differentiable part of a lattice. Gradients have the same form."""

    emissions: Tensor  # [tokens, states]
    transitions: Tensor  # [edges], shared by all positions
    start: Tensor  # [states]
    end: Tensor  # [states]
    local: Tensor | None = None  # [tokens, groups], added to the edges that lead into the token


class Gold(NamedTuple):
    """What is known of the labels."""

    labels: Tensor  # [tokens] int32; UNKNOWN allows any label in that row of ``sets``
    sets: Tensor | None = None  # [tokens, labels] bool; None allows every label

    def allowed(self, num_labels: int) -> Tensor:
        """``[tokens, labels]``: which labels each token may have."""
        labels = self.labels[:, None]
        unknown = labels < 0 if self.sets is None else (labels < 0) & self.sets
        return unknown | (labels == torch.arange(num_labels, device=labels.device))


@dataclass(frozen=True)
class Lattice:
    """Sequence ``b`` owns the tokens ``offsets[b]:offsets[b + 1]``, and may be empty.

    Edges share per-position scores in groups, so that features of label pairs cost one number per
    pair however many hidden states there are.
    """

    graph: StateGraph
    scores: Scores
    offsets: Array  # [sequences + 1] int64, on the host
    edge_group: Array | None = None  # [edges] int32; None gives each edge its own group

    @cached_property
    def lengths(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def device(self) -> torch.device:
        return self.scores.emissions.device

    @property
    def groups(self) -> Array:
        return self.graph.edge_numbers if self.edge_group is None else self.edge_group

    def with_scores(self, **changes: Tensor | None) -> Lattice:
        return replace(self, scores=self.scores._replace(**changes))  # type: ignore[arg-type]

    def restrict(self, allowed: Tensor) -> Lattice:
        """Leave only the paths whose labels are allowed by ``[tokens, labels]``."""
        open_states = allowed[:, self.graph.tensor("state_label", self.device)]
        return self.with_scores(emissions=self.scores.emissions.where(open_states, -torch.inf))
