"""Our L-BFGS and SGD under CRFsuite's parameters."""

from collections.abc import Callable

import numpy as np

from torch_ldcrf.compat.pycrfsuite._parameters import Parameters
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.holdout import spread_runs
from torch_ldcrf.training.optimisers.lean_lbfgs import LeanLBFGS, pseudo_gradient
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.stochastic_gradient import SGD
from torch_ldcrf.training.optimisers.task import Stalled


class BoundedLBFGS(LeanLBFGS):
    """Also stops once the gradient's norm is at most epsilon times that of the weights."""

    def __init__(self, objective: Objective, parameters: Parameters) -> None:
        super().__init__(objective)
        self.max_trials = parameters["max_linesearch"]
        self._epsilon = parameters["epsilon"]
        self.error_norm = 0.0
        self._is_flat = False

    def step(self) -> None:
        super().step()
        # The last evaluation was at the new point, and these are in the model's own scale.
        weights = self.objective.model.weights
        l1 = weights.new_tensor(self.settings.l1) if self.settings.l1 else None
        self.error_norm = pseudo_gradient(weights, self.objective.gradient, l1).norm().item()
        self._is_flat = self.error_norm <= self._epsilon * max(1.0, weights.norm().item())

    def has_converged(self) -> bool:
        return self._is_flat


def calibrated_sgd(objective: Objective, parameters: Parameters) -> SGD:
    """At the learning rate that does best in one epoch on a sample."""
    data = objective.data
    model = objective.model
    start = objective.model.weights.clone()
    sentences = sum(part.size for part in data.parts)
    chosen = spread_runs(sentences, min(max(1, int(parameters["calibration.samples"])), sentences))
    part = data.gathered(chosen, model.graph.num_labels)
    sample = Dataset.of(part, len(data.counts), data.outside)
    share = len(part.labels) / data.tokens

    def loss_at(rate: float) -> float:
        settings = objective.settings.but(learning_rate=rate, l2=objective.settings.l2 * share)
        try:
            (trial := SGD(Objective(model, sample, settings))).step()
        except Stalled:
            return np.inf
        finally:
            model.weights.copy_(start)
        return trial.value

    rate = _best_rate(loss_at, parameters)
    return SGD(Objective(model, data, objective.settings.but(learning_rate=rate)))


def _best_rate(loss_at: Callable[[float], float], parameters: Parameters) -> float:
    """Goes up from the first rate while the loss falls, and else down."""
    best = parameters["calibration.eta"]
    trials = parameters["calibration.max_trials"] - 1
    lowest = loss_at(best)
    for factor in (parameters["calibration.rate"], 1 / parameters["calibration.rate"]):
        for _ in range(min(trials, parameters["calibration.candidates"])):
            trials -= 1
            if (loss := loss_at(best * factor)) >= lowest and (factor > 1 or lowest < np.inf):
                break
            best = best * factor
            lowest = loss
        if best != parameters["calibration.eta"]:
            break
    return float(best)
