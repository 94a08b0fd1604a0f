"""What the training loop needs from an optimiser."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, cast

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.sparse.design import Design
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.optimisers.task import Task

if TYPE_CHECKING:
    from torch_ldcrf.training.optimisers.objective import Objective

State = dict[str, Any]  # arrays or tensors, and values that JSON can hold


class Optimiser(ABC):
    default_iterations: ClassVar[int] = 1000
    is_online: ClassVar[bool] = False
    stays_on_cpu: ClassVar[bool] = False  # whatever device the run has
    draws_pieces: ClassVar[bool] = False  # at random; the others take the data as it is cut
    prefers_later: ClassVar[bool] = False  # of two iterations with the same dev score
    serves_latent: ClassVar[bool] = True
    saved: ClassVar[tuple[str, ...]]  # the attributes that a checkpoint must hold

    value = float("inf")  # the objective after the last step
    gradient_norm = 0.0

    def __init__(self, task: Task) -> None:
        self.task = task
        self.settings = task.settings

    @classmethod
    def needs_autograd(cls, design: Design, data: Dataset) -> bool:
        """Whether its task has to be an ``Objective``."""
        return True

    @property
    def objective(self) -> Objective:
        return cast("Objective", self.task)

    @classmethod
    @abstractmethod
    def vectors(cls, settings: TrainConfig) -> int:
        """How many vectors the size of the weights training holds."""

    def prepare(self, done: int) -> None:  # noqa: B027
        """Called before each step, with the number of steps so far."""

    @abstractmethod
    def step(self) -> None:
        """One iteration or epoch. If it raises ``Stalled``, ``publish`` gives the last good one."""

    def paused_step(self) -> Iterator[float]:
        """``step``, with pauses where a checkpoint can be made. Each gives the share done."""
        self.step()
        yield from ()

    def has_converged(self) -> bool:
        """By a rule of its own, beside those of the training loop."""
        return False

    @abstractmethod
    def publish(self) -> None:
        """Put the current answer into the model."""

    def state(self) -> State:
        return {name: getattr(self, name) for name in ("value", "gradient_norm", *self.saved)}

    def restore(self, state: State) -> None:
        for name in ("value", "gradient_norm", *self.saved):
            setattr(self, name, state[name])
