"""Mini-batch SGD, AdaGrad and Adam with sparse updates.

A row pays its prior in instalments, one for each occurrence, so untouched rows need no work. The
answer is an average of the weights after each epoch, in which later epochs count more.

Several workers each train on their own sentences, and after each epoch take the mean of their
weights and moments. A worker's say in a row is its share of that row's occurrences.
"""

import math
from typing import ClassVar, Protocol

import numpy as np

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Design
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.optimisers.base import State
from torch_ldcrf.training.optimisers.fused import updates
from torch_ldcrf.training.optimisers.fused.steps import FusedSteps
from torch_ldcrf.training.optimisers.online import OnlineMethod
from torch_ldcrf.training.optimisers.task import DIVERGED, Stalled, Task

_EPOCHS_TO_HALF_RATE = 5


class Steps(Protocol):
    """Keeps the moving weights in slot 0 and their moments after it, all zero at first."""

    def write(self, slot: int, vector: Array) -> None: ...

    def read(self, slot: int, vector: Array) -> None: ...

    def penalty(self) -> float:
        """The prior's term, at the moving weights."""

    def blend_into(self, average: Array, share: float) -> None:
        """Move a vector that share of the way to the moving weights."""

    def run(self, part: Part, batches: list[Array], rate: float, seed: int) -> tuple[float, float]:
        """Returns the sums of the batches' losses, and of their gradients' squares."""


class SGD(OnlineMethod):
    saved = ("epoch",)
    pool = 8
    kind: ClassVar[int] = updates.SGD
    default_rate: ClassVar[float] = 0.2

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 3 + 2 * cls.kind

    @classmethod
    def needs_autograd(cls, design: Design, data: Dataset) -> bool:
        return not FusedSteps.serves(design, data)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._shares = task.own_shares() if task.workers.count > 1 else None
        self._steps: Steps
        if self.needs_autograd(task.design, task.data):
            from torch_ldcrf.training.optimisers.tensor_steps import TensorSteps

            self._steps = TensorSteps(self.objective, self.kind)
        else:
            self._steps = FusedSteps(task, self.kind)
        if task.vector.any():
            self._steps.write(0, task.vector)

    def step(self) -> None:
        sums = np.zeros(2)
        rate = self.settings.learning_rate or self.default_rate
        if self.kind != updates.ADAGRAD:  # AdaGrad's steps shrink by themselves.
            rate /= 1 + self.epoch / _EPOCHS_TO_HALF_RATE
        for part, batches, seed in self.shuffled():
            sums += self._steps.run(part, batches, rate, seed)
        loss, squares = self.task.workers.summed(sums).tolist()
        if self._shares is not None:
            self._agree(self._shares)
        if not math.isfinite((value := loss + self._steps.penalty()) + squares):
            raise Stalled(DIVERGED)
        self.value = value
        self.gradient_norm = squares**0.5
        self.epoch = self.epoch + 1
        self._steps.blend_into(self.task.vector, 3 / (self.epoch + 2))

    def _agree(self, shares: Array) -> None:
        vector = np.empty_like(shares)
        for slot in range(1 + self.kind):
            self._steps.read(slot, vector)
            self.task.workers.add_into(np.multiply(vector, shares, out=vector))
            self._steps.write(slot, vector)

    def publish(self) -> None:
        """The model's own weights are the average."""

    def state(self) -> State:
        average = self.task.vector
        slots = np.empty((1 + self.kind, len(average)), np.float32)
        for slot, vector in enumerate(slots):
            self._steps.read(slot, vector)
        return super().state() | {"average": average, "weights": slots[0], "moments": slots[1:]}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.task.vector[:] = np.asarray(state["average"])
        for slot, vector in enumerate([state["weights"], *state["moments"]]):
            self._steps.write(slot, np.asarray(vector))


class AdaGrad(SGD):
    kind = updates.ADAGRAD
    default_rate = 0.2


class Adam(SGD):
    kind = updates.ADAM
    default_rate = 0.02
