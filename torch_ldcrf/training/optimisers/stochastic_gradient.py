"""Mini-batch SGD, AdaGrad and Adam with sparse updates.

A row pays its prior in instalments, one for each occurrence, so untouched rows need no work. The
answer is an average of the weights after each epoch, in which later epochs count more.

Several workers each train on their own sentences, and after each epoch take the mean of their
weights and moments. A worker's say in a row is its share of that row's occurrences.
"""

import math
from typing import ClassVar, Protocol

import numpy as np
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.optimisers.base import State
from torch_ldcrf.training.optimisers.fused import updates
from torch_ldcrf.training.optimisers.fused.steps import FusedSteps
from torch_ldcrf.training.optimisers.objective import DIVERGED, Objective, Stalled
from torch_ldcrf.training.optimisers.online import OnlineMethod
from torch_ldcrf.training.optimisers.tensor_steps import TensorSteps

_EPOCHS_TO_HALF_RATE = 5


class Steps(Protocol):
    """Keeps the moving weights in slot 0 and their moments after it, all zero at first."""

    def write(self, slot: int, vector: Tensor) -> None: ...

    def read(self, slot: int, vector: Tensor) -> None: ...

    def run(self, part: Part, batches: list[Array], rate: float, seed: int) -> tuple[float, float]:
        """Returns the sums of the batches' losses, and of their gradients' squares."""


class SGD(OnlineMethod):
    saved = ("average", "epoch")
    pool = 8
    kind: ClassVar[int] = updates.SGD
    default_rate: ClassVar[float] = 0.2

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 4 + 2 * cls.kind

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.average = objective.model.weights.clone()
        self._shares = objective.own_shares() if objective.workers.count > 1 else None
        steps = FusedSteps if FusedSteps.serves(objective) else TensorSteps
        self._steps: Steps = steps(objective, self.kind)
        if self.average.any():
            self._steps.write(0, self.average)

    def step(self) -> None:
        weights = self.objective.model.weights
        sums = np.zeros(2)
        rate = self.settings.learning_rate or self.default_rate
        if self.kind != updates.ADAGRAD:  # AdaGrad's steps shrink by themselves.
            rate /= 1 + self.epoch / _EPOCHS_TO_HALF_RATE
        for part, batches, seed in self.shuffled():
            sums += self._steps.run(part, batches, rate, seed)
        loss, squares = self.objective.workers.summed(sums).tolist()
        self._settle(weights)
        if not math.isfinite((value := loss + self.objective.penalty().item()) + squares):
            raise Stalled(DIVERGED)
        self.value = value
        self.gradient_norm = squares**0.5
        self.epoch = self.epoch + 1
        self.average.lerp_(weights, 3 / (self.epoch + 2))

    def _settle(self, weights: Tensor) -> None:
        """Bring the epoch's weights into the model. Several workers first agree on them."""
        if self._shares is None:
            return self._steps.read(0, weights)
        for slot in reversed(range(1 + self.kind)):  # One at a time, they need no more memory.
            self._steps.read(slot, weights)
            self.objective.workers.add_up(weights.mul_(self._shares))
            self._steps.write(slot, weights)

    def publish(self) -> None:
        self.objective.model.weights.copy_(self.average)

    def state(self) -> State:
        weights = self.average.clone()
        moments = self.average.new_zeros(self.kind, len(self.average))
        for slot, vector in enumerate([weights, *moments]):
            self._steps.read(slot, vector)
        return super().state() | {"weights": weights, "moments": moments}

    def restore(self, state: State) -> None:
        super().restore(state)
        for slot, vector in enumerate([state["weights"], *state["moments"]]):
            self._steps.write(slot, vector)


class AdaGrad(SGD):
    kind = updates.ADAGRAD
    default_rate = 0.2


class Adam(SGD):
    kind = updates.ADAM
    default_rate = 0.02
