"""L-BFGS in two passes over its history, and OWL-QN (Andrew and Gao 2007) when there is an L1 term.

The direction is a combination of the stored steps s, gradient changes y and the gradient itself.
The two-loop recursion needs only their inner products, so it runs on a small matrix, and the long
vectors are read once to update that matrix and once to form the combination.
"""

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.objective import Objective, inner
from torch_ldcrf.training.optimisers.quasi_newton import QuasiNewton
from torch_ldcrf.training.optimisers.task import Stalled
from torch_ldcrf.training.optimisers.vectors import combine, inner_products

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_LEAST_CURVATURE = 1e-10  # A pair with less would spoil the estimate, as in torch.optim.LBFGS.


def pseudo_gradient(x: Tensor, gradient: Tensor, l1: Tensor | None) -> Tensor:
    """At a zero weight, the slope in the direction that descends, or zero if neither does."""
    if l1 is None:
        return gradient
    return torch.where(x == 0, -gradient.clamp(-l1, l1), l1.copysign(x)).add_(gradient)


class LeanLBFGS(QuasiNewton):
    saved = ("x", "gradient", "history", "products", "order")
    max_trials = 12
    trials = 0  # of the last line search
    length = 0.0

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        for_scaling = 4 if settings.l1 > 0 or settings.precondition else 0
        return 2 * settings.history + 9 + for_scaling

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        rows = 2 * self.settings.history
        self.history = self.x.new_zeros(rows, len(self.x))  # s and y of each slot, in turn
        self.products = torch.zeros(rows, rows, dtype=torch.float64)  # of each row with each y
        self.order: list[int] = []  # the rows of the s in use, oldest first
        self._l1 = objective.scaling.scale * self.settings.l1 if self.settings.l1 else None
        self._spare = [torch.empty_like(self.x) for _ in range(3)]
        self.value += self._l1_term(self.x)

    def memory(self) -> tuple[list[Tensor], list[Tensor]]:
        return [self.history[s] for s in self.order], [self.history[s + 1] for s in self.order]

    def rescaled(self) -> None:
        self.products = (self.history @ self.history.T).double().cpu()

    def _l1_term(self, x: Tensor) -> float:
        return 0.0 if self._l1 is None else inner(x.abs(), self._l1)

    def _coefficients(self, gradient: Tensor) -> tuple[Array, float]:
        """The two-loop recursion: the direction is ``history.T @ c + own * gradient``."""
        c = np.zeros(len(self.history))
        own = -1.0
        if not self.order:
            return c, own / max(inner(gradient, gradient) ** 0.5, 1e-30)
        newest = self.order[-1] + 1
        with_gradient, with_newest = inner_products(self.history, gradient, self.history[newest])
        products = self.products.cpu().numpy()
        products[:, newest] = with_newest
        products[newest, 1::2] = with_newest[1::2]
        self.products = torch.from_numpy(products)
        alphas = {}
        for s in reversed(self.order):
            alphas[s] = (products[s] @ c + own * with_gradient[s]) / products[s, s + 1]
            c[s + 1] -= alphas[s]
        gamma = products[newest - 1, newest] / products[newest, newest]
        c = c * gamma
        own = own * gamma
        for s in self.order:
            beta = (products[:, s + 1] @ c + own * with_gradient[s + 1]) / products[s, s + 1]
            c[s] += alphas[s] - beta
        return c, own

    def step(self) -> None:
        while not self._descend():
            if not self.order:
                raise Stalled("the line search found no lower loss")
            self.order = []

    def _descend(self) -> bool:
        slope = pseudo_gradient(self.x, self.gradient, self._l1)
        direction, x, gradient = self._spare
        combine(self.history, *self._coefficients(slope), slope, direction)
        if self._l1 is not None:  # A weight may leave zero only downhill.
            direction.masked_fill_((self.x == 0) & (direction * slope >= 0), 0)
        descent = inner(direction, slope)
        length = 1.0
        for trial in range(self.max_trials if descent < 0 else 0):
            torch.add(self.x, direction, alpha=length, out=x)
            if self._l1 is not None:
                x.masked_fill_(x * self.x < 0, 0)
            value = self.objective.evaluate(x, gradient) + self._l1_term(x)
            if value < self.value + _SUFFICIENT_DECREASE * length * descent:
                self.trials = trial + 1
                self.length = length
                break
            # Go to the minimum of a parabola, but shrink by between a half and a tenth.
            excess = value - self.value - length * descent
            length *= min(0.5, max(0.1, -0.5 * length * descent / excess))
        else:
            return False
        full = len(self.order) == self.settings.history
        slot = (
            self.order.pop(0)
            if full
            else min(set(range(0, len(self.history), 2)) - set(self.order))
        )
        s = torch.sub(x, self.x, out=self.history[slot])
        y = torch.sub(gradient, self.gradient, out=self.history[slot + 1])
        if inner(s, y) > _LEAST_CURVATURE:
            self.order.append(slot)
        self._spare = [direction, self.x, self.gradient]
        self.accept(x, value, gradient)
        return True
