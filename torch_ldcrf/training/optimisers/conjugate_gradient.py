"""Polak-Ribière conjugate gradient, as Sha and Pereira compare it.

The preconditioner is a diagonal: the objective's fixed scale, or the paper's estimate of the
Hessian at each iteration. The mixed variant drops it after a while, as the paper does, since a
diagonal describes the curvature less well near the optimum.
"""

from typing import ClassVar

import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.training.optimisers.gradient_method import GradientMethod
from torch_ldcrf.training.optimisers.hessian_diagonal import hessian_diagonal
from torch_ldcrf.training.optimisers.objective import Objective, inner
from torch_ldcrf.training.optimisers.task import Stalled

_SLOPE_LEFT = 0.2  # Conjugate directions need a closer line search than L-BFGS does.
_MOST_TRIALS = 15


class PreconditionedCG(GradientMethod):
    saved = ("x", "gradient", "direction", "previous", "gain", "steps")
    plain_after: ClassVar[float] = float("inf")
    _divisor: Tensor | None = None

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 14

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.direction = torch.zeros_like(self.x)
        self.previous = self.gradient
        self.gain = 0.0  # the last step's length times its slope
        self.steps = 0

    def _steepest(self, gradient: Tensor) -> Tensor:
        return gradient if self._divisor is None else gradient / self._divisor

    def _current_divisor(self) -> Tensor | None:
        """The gradient is one with respect to x, which the objective has scaled already."""
        scale = self.objective.scaling.scale
        if self.steps >= self.plain_after:
            return scale.square()
        if self.settings.cg_diagonal == "counts":
            return None
        self.publish()
        return hessian_diagonal(self.objective).mul_(scale.square())

    def step(self) -> None:
        self._divisor = self._current_divisor()
        steepest = self._steepest(self.gradient)
        beta = 0.0
        if self.steps not in (0, self.plain_after):
            before = inner(self.previous, self._steepest(self.previous))
            beta = max(0.0, inner(steepest, self.gradient - self.previous) / before)
        if not (
            self._search(beta * self.direction - steepest) or (beta and self._search(-steepest))
        ):
            raise Stalled("the line search found no lower loss")
        self.steps += 1

    def _search(self, direction: Tensor) -> bool:
        """Secant steps on the slope, until it has shrunk to a fifth."""
        slope = inner(direction, self.gradient)
        if slope >= 0:
            return False
        length = self.gain / slope if self.gain else inner(direction, direction) ** -0.5
        low = (0.0, slope)
        high = None
        best = None
        for _ in range(_MOST_TRIALS):
            x = self.x + length * direction
            gradient = torch.empty_like(direction)
            value = self.objective.evaluate(x, gradient)
            here = inner(direction, gradient)
            if value < (best[1] if best else self.value):
                best = (x, value, gradient)
                self.gain = length * slope
                if abs(here) < _SLOPE_LEFT * -slope:
                    break
            if here > 0 or value > self.value:
                high = length, max(here, 0.0)
            else:
                low = length, here
            # Extrapolate or interpolate to a slope of zero, within safe bounds.
            if high is None:
                length *= min(5.0, max(1.5, slope / min(slope - here, -1e-30)))
            else:
                length = low[0] + (high[0] - low[0]) * min(
                    0.9, max(0.1, low[1] / min(low[1] - high[1], -1e-30))
                )
        if best is not None:
            self.direction = direction
            self.previous = self.gradient
            self.accept(*best)
        return best is not None


class PlainCG(PreconditionedCG):
    plain_after = 0


class MixedCG(PreconditionedCG):
    plain_after = 60
