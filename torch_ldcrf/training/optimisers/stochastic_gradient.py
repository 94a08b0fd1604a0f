"""Mini-batch SGD, AdaGrad and Adam with sparse updates.

A row pays its prior in instalments, one for each occurrence, so untouched rows need no work. The
answer is an average of the weights after each epoch, in which later epochs count more.
"""

import math
from typing import ClassVar

import numpy as np
import torch

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import LANES, at, fma, load_first, splat, sqrt, store_first, total
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.objective import Objective, Stalled
from torch_ldcrf.training.optimisers.online import OnlineMethod, Touched

_SGD, _ADAGRAD, _ADAM = range(3)


@kernel
def _update(
    rule: int, rate: float, t: Touched, weights: Array, gradient: Array, moments: Array
) -> float:
    """Move the touched weights and clear their gradient. Returns its squared norm."""
    squares = splat(0.0)
    for i in range(len(t.rows)):
        row, uses = at(t.rows, i), at(t.uses, i + 1) - at(t.uses, i)
        prior, end = at(t.priors, row) * uses, at(t.starts, row + 1)
        for k in range(at(t.starts, row), end, LANES):
            count = min(end - k, LANES)
            weight = load_first(weights, k, count)
            slope = fma(splat(prior), weight, load_first(gradient, k, count))
            squares = fma(slope, slope, squares)
            if rule == _SGD:  # A row that a batch uses often takes a shorter step.
                size = splat(math.sqrt(uses) + rate * prior)
            elif rule == _ADAGRAD:
                size = fma(slope, slope, load_first(moments, k, count))
                store_first(moments, k, count, size)
                size = sqrt(size + splat(0.1))
            else:
                size = fma(
                    splat(0.001) * slope, slope, splat(0.999) * load_first(moments, k, count)
                )
                slope = fma(
                    splat(0.1), slope, splat(0.9) * load_first(moments, len(weights) + k, count)
                )
                store_first(moments, k, count, size)
                store_first(moments, len(weights) + k, count, slope)
                size = sqrt(size + splat(1e-4))
            store_first(weights, k, count, weight - splat(rate) * slope / size)
            store_first(gradient, k, count, splat(0.0))
    return total(squares)


class SGD(OnlineMethod):
    saved = ("weights", "average", "moments", "epoch")
    rule: ClassVar[int] = _SGD
    default_rate: ClassVar[float] = 0.2

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 5 + cls.rule

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.average, self.moments = (
            self.weights.clone(),
            self.weights.new_zeros(self.rule, len(self.weights)),
        )

    def step(self) -> None:
        model, loss, squares = self.objective.model, 0.0, 0.0
        rate = self.settings.learning_rate or self.default_rate
        rate /= 1 if self.rule == _ADAGRAD else 1 + self.epoch / 5
        arrays = (
            model.weights.copy_(self.weights).numpy(),
            self.objective.gradient.zero_().numpy(),
            self.moments.numpy(),
        )
        for batch, touched in self.batches():
            with torch.enable_grad():
                (part := model.loss(batch)).backward()
            loss += part.item()
            squares += sum(_update(self.rule, rate, rows, *arrays) for rows in touched)
            if not np.isfinite(loss + squares):
                raise Stalled("the loss was not finite")
        if not np.isfinite(value := loss + self.objective.penalty()):
            raise Stalled("the loss was not finite")
        self.value, self.gradient_norm, self.epoch = value, squares**0.5, self.epoch + 1
        self.average.lerp_(self.weights.copy_(model.weights), 3 / (self.epoch + 2))

    def publish(self) -> None:
        self.objective.model.weights.copy_(self.average)


class AdaGrad(SGD):
    rule = _ADAGRAD
    default_rate = 0.2


class Adam(SGD):
    rule = _ADAM
    default_rate = 0.02
