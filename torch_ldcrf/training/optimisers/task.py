"""What a trainer is given: a model's weights, its data, and the prior. This needs no torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.bags import ONES
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Design, Weights
from torch_ldcrf.sparse.wiring import is_hidden
from torch_ldcrf.training.data.dataset import Dataset

DIVERGED = "the loss was not finite"


class Stalled(Exception):
    """Training cannot go on from here. The message is the stop reason."""


@contextmanager
def refusing_a_bad_start() -> Iterator[None]:
    try:
        yield
    except Stalled:
        raise LDCRFError(
            "the loss is not finite at the start. Check for huge feature values, "
            "and for partial labels that the scheme forbids."
        ) from None


def count_copies(settings: TrainConfig) -> int:
    return settings.copies if settings.dropout or settings.rare_dropout else 1


class Task:
    """The weights are one array here. In an ``Objective`` they are a tensor, on any device."""

    def __init__(
        self, design: Design, data: Dataset, settings: TrainConfig, vector: Array = ONES
    ) -> None:
        self.design = design
        self._vector = vector
        self.data = data
        self.settings = settings
        self.workers = data.workers
        state_l2 = settings.l2 if settings.state_l2 is None else settings.state_l2
        self.l2 = {
            name: state_l2 if is_hidden(name.split(".")[1]) else settings.l2
            for name in design.sizes()
        }
        state_rate = settings.state_rate if design.graph.is_latent else 1.0
        self.rates = {
            name: state_rate if is_hidden(name.split(".")[1]) else 1.0 for name in self.l2
        }

    @property
    def weights(self) -> Any:
        """All of them. Writing into this changes the model."""
        return self._vector

    @property
    def vector(self) -> Array:
        """The same as an array, for which they must be on the CPU."""
        return self._vector

    def arrays(self) -> Weights:
        return Weights.of(self.design, self._vector)

    def copied_weights(self) -> Any:
        return self._vector.copy()

    def placed(self, array: Array) -> Any:
        """An array in the form of ``weights``."""
        return array

    def scale(self, factor: float) -> None:
        """Multiply every score."""
        self._vector *= np.float32(factor)

    @cached_property
    def costs(self) -> Array:
        """``[labels, states]``: added to a token's scores, by its gold label; or empty."""
        graph = self.design.graph
        settings = self.settings
        wrong = np.arange(graph.num_labels)[:, None] != graph.state_label
        is_outside = graph.state_label == self.data.outside
        cost_of_state = settings.margin + np.where(is_outside, settings.miss_cost, 0)
        costs = np.where(wrong, cost_of_state, 0).astype(np.float32)
        return costs if costs.any() else costs[:0]

    @cached_property
    def uses(self) -> Array:
        """How often an epoch is expected to use each feature."""
        return self.data.counts * (1 - self.dropout if len(self.dropout) else 1)

    @cached_property
    def dropout(self) -> Array:
        """Each feature's chance to be left out of one occurrence: higher for rare ones."""
        least = self.settings.dropout
        rare = self.settings.rare_dropout
        if not (least or rare):
            return ONES
        return np.maximum(least, rare / (rare + np.maximum(self.data.counts, 1))).astype(np.float32)

    def dropout_seed(self, *index: int) -> int:
        return int(np.random.default_rng([self.settings.seed, *index]).integers(1 << 62))

    def own_shares(self) -> Array:
        """For each weight, this worker's share of its uses."""
        data = self.data
        design = self.design
        parts = []
        for name, size in design.sizes().items():
            family, scope = name.split(".")
            if family == "tables":
                shape = design.tables[scope]
                shares = data.own_counts[shape.features] / data.counts[shape.features]
                parts.append(np.repeat(shares.astype(np.float32), np.diff(shape.row_starts())))
            else:
                parts.append(np.full(size, data.own_tokens / data.tokens, np.float32))
        return np.concatenate(parts)
