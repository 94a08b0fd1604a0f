"""The summed loss plus the prior, and its gradient through autograd."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.nn.model.batch import Batch
from torch_ldcrf.nn.model.model import LDCRF
from torch_ldcrf.ragged import Array, runs
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.optimisers.scaling import Scaling
from torch_ldcrf.training.optimisers.task import DIVERGED, Stalled, Task, count_copies

_CURVATURE = 0.0005  # assumed for each use of a feature, until it is measured
_LEAST_CURVATURE = 0.01  # keeps steps bounded when there is no prior


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """A dot product whose rounding error does not grow with the length."""
    parts = zip(a.split(1 << 20), b.split(1 << 20), strict=True)
    return torch.stack([torch.dot(u, v) for u, v in parts]).double().sum()


def squared_norm(vector: Tensor) -> Tensor:
    return _inner(vector, vector)


def inner(a: Tensor, b: Tensor) -> float:
    return _inner(a, b).item()


class Objective(Task):
    """A task whose weights are a module's, with its data in batches."""

    def __init__(self, model: LDCRF, data: Dataset, settings: TrainConfig) -> None:
        super().__init__(model.design, data, settings)
        self.model = model
        self.sentence_keys: list[Array] = []  # by batch: numbers that tell sentences apart

    @property
    def weights(self) -> Tensor:
        return self.model.weights

    @property
    def vector(self) -> Array:
        return self.model.weights.numpy()

    def arrays(self) -> Weights:
        return self.model.as_arrays()

    def copied_weights(self) -> Tensor:
        return self.model.weights.clone()

    def placed(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self.model.device)

    def scale(self, factor: float) -> None:
        self.model.scale_scores(factor)

    @cached_property
    def gradient(self) -> Tensor:
        """From its first use on, every backward pass adds into this."""
        return self.model.share_gradient()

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

    def penalty(self, weights: Tensor | None = None) -> Tensor:
        """By default at the model's own weights."""
        segments = self.model.segments(self.model.weights if weights is None else weights)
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
