"""What the trainers that follow the gradient of all the data share."""

import torch
from torch import Tensor

from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.objective import Objective, inner


class GradientMethod(Optimiser):
    """Holds a point x, with the objective and its gradient there."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.x = objective.scaling.start(objective.model.weights)
        self.gradient = torch.empty_like(self.x)
        self.value = objective.evaluate(self.x, self.gradient)

    def accept(self, x: Tensor, value: float, gradient: Tensor) -> None:
        self.x = x
        self.value = value
        self.gradient = gradient
        self.gradient_norm = inner(gradient, gradient) ** 0.5

    def publish(self) -> None:
        self.objective.scaling.write_weights(self.x, self.objective.model.weights)
