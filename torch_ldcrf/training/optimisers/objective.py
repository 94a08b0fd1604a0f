"""The summed loss plus the prior, and its gradient through autograd."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.bags import ONES
from torch_ldcrf.nn.model.batch import Batch
from torch_ldcrf.nn.model.model import LDCRF
from torch_ldcrf.ragged import Array, runs
from torch_ldcrf.sparse.wiring import is_hidden
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.optimisers.scaling import Scaling

DIVERGED = "the loss was not finite"
_CURVATURE = 0.0005  # assumed for each use of a feature, until it is measured
_LEAST_CURVATURE = 0.01  # keeps steps bounded when there is no prior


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


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """A dot product whose rounding error does not grow with the length."""
    parts = zip(a.split(1 << 20), b.split(1 << 20), strict=True)
    return torch.stack([torch.dot(u, v) for u, v in parts]).double().sum()


def squared_norm(vector: Tensor) -> Tensor:
    return _inner(vector, vector)


def inner(a: Tensor, b: Tensor) -> float:
    return _inner(a, b).item()


class Objective:
    """What the optimisers minimise: a model, its data in batches, and the prior."""

    def __init__(self, model: LDCRF, data: Dataset, settings: TrainConfig) -> None:
        self.model = model
        self.data = data
        self.settings = settings
        self.workers = data.workers
        self.sentence_keys: list[Array] = []  # by batch: numbers that tell sentences apart
        state_l2 = settings.l2 if settings.state_l2 is None else settings.state_l2
        self.l2 = {
            name: state_l2 if is_hidden(name.split(".")[1]) else settings.l2
            for name in model.design.sizes()
        }
        state_rate = settings.state_rate if model.graph.is_latent else 1.0
        self.rates = {
            name: state_rate if is_hidden(name.split(".")[1]) else 1.0 for name in self.l2
        }

    @cached_property
    def gradient(self) -> Tensor:
        """From its first use on, every backward pass adds into this."""
        return self.model.share_gradient()

    @cached_property
    def costs(self) -> Array:
        """``[labels, states]``: added to a token's scores, by its gold label; or empty."""
        graph = self.model.graph
        settings = self.settings
        wrong = np.arange(graph.num_labels)[:, None] != graph.state_label
        is_outside = graph.state_label == self.data.outside
        cost_of_state = settings.margin + np.where(is_outside, settings.miss_cost, 0)
        costs = np.where(wrong, cost_of_state, 0).astype(np.float32)
        return costs if costs.any() else costs[:0]

    def loss(self, batch: Batch) -> Tensor:
        if not len(self.costs):
            return self.model.loss(batch)
        assert batch.gold is not None
        return self.model.loss(batch, self._hidden_costs[batch.gold.labels])

    @cached_property
    def _hidden_costs(self) -> Tensor:
        """By hidden state, and with a last row of zeros for the labels that are not known."""
        costs = np.zeros((len(self.costs) + 1, self.model.num_states), np.float32)
        costs[:-1, self.model.graph.last_hidden] = self.costs
        return torch.from_numpy(costs).to(self.model.device)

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

    @cached_property
    def batches(self) -> list[Batch]:
        """This worker's share. Dropout is drawn once per copy, so the objective stays fixed."""
        copies = count_copies(self.settings)
        store = self.data.store
        batches = []
        for number, part in enumerate(self.data.parts):
            if not part.size:
                continue
            lengths = np.diff(part.offsets)
            mine = np.argsort(-lengths, kind="stable")
            for run in runs(mine, lengths[mine], self.model.design.batch_tokens()):
                sentences = np.sort(run)
                numbers = self.data.numbers[number][sentences] - self.data.firsts[number]
                for copy in range(copies):
                    seed = self.dropout_seed(number, copy)
                    batch = part.batch(self.model, sentences, dropout=self.dropout, seed=seed)
                    for index in batch.indexes.values():
                        index.by_token, index.by_row = store.keep((index.by_token, index.by_row))
                    assert batch.weights is not None
                    self.sentence_keys.append(numbers * copies + copy + 977 * number)
                    batches.append(replace(batch, weights=batch.weights / copies))
        return batches

    def own_shares(self) -> Tensor:
        """For each weight, this worker's share of its uses."""
        data = self.data
        design = self.model.design
        parts = []
        for name, size in design.sizes().items():
            family, scope = name.split(".")
            if family == "tables":
                shape = design.tables[scope]
                shares = data.own_counts[shape.features] / data.counts[shape.features]
                parts.append(np.repeat(shares.astype(np.float32), np.diff(shape.row_starts())))
            else:
                parts.append(np.full(size, data.own_tokens / data.tokens, np.float32))
        return torch.from_numpy(np.concatenate(parts)).to(self.model.device)

    def prior_curvature(self, share: float, per_use: bool = False) -> Tensor:
        """For each weight, 2·l2 plus a share of its feature's squared values: their sum or mean."""
        curvature = torch.empty_like(self.model.weights)
        data = self.data
        for name, segment in self.model.segments(curvature).items():
            family, scope = name.split(".")
            squares, uses, sizes = np.array([[data.tokens], [data.tokens], [len(segment)]])
            if family == "tables":
                shape = self.model.design.tables[scope]
                squares = data.squares[shape.features]
                uses = data.counts[shape.features]
                sizes = np.diff(shape.row_starts())
            by_row = max(2 * self.l2[name], _LEAST_CURVATURE) + share * squares / (
                uses if per_use else 1
            )
            segment.copy_(torch.from_numpy(np.repeat(by_row.astype(np.float32), sizes)))
        return curvature

    @cached_property
    def scaling(self) -> Scaling:
        scale = torch.ones_like(self.model.weights)
        if self.settings.precondition:
            scale = self.prior_curvature(_CURVATURE).rsqrt_()
        for name, segment in self.model.segments(scale).items():
            segment *= self.rates[name] ** 0.5  # A step of the weights grows with its square.
        return Scaling.diagonal(scale)

    def penalty(self) -> Tensor:
        segments = self.model.segments(self.model.weights)
        terms = (self.l2[name] * _inner(segment, segment) for name, segment in segments.items())
        return sum(terms, self.model.weights.new_zeros((), dtype=torch.float64))

    def loss_and_gradient(self) -> Tensor:
        """At the model's weights. The gradient is left in ``gradient``."""
        segments = self.model.segments(self.model.weights)
        is_first = self.workers.rank == 0  # The prior counts once in the workers' sum.
        for name, segment in self.model.segments(self.gradient).items():
            torch.mul(segments[name], 2 * self.l2[name] if is_first else 0.0, out=segment)
        total = self.gradient.new_zeros((), dtype=torch.float64)
        with torch.enable_grad():
            for batch in self.batches:
                loss = self.loss(batch)
                if loss.requires_grad:
                    loss.backward()
                total += loss.detach()
        self.workers.add_up(self.gradient)
        return self.workers.add_up(total) + self.penalty()

    def evaluate(self, x: Tensor, gradient: Tensor) -> float:
        """The objective at x, without the L1 term. Fills in its gradient with respect to x."""
        self.scaling.write_weights(x, self.model.weights)
        value = self.loss_and_gradient()
        self.scaling.write_gradient(self.gradient, gradient)
        # A gradient that is not finite spoils the value too, so the host waits only once.
        if not math.isfinite(checked := (value + 0 * gradient.sum()).item()):
            raise Stalled(DIVERGED)
        return checked
