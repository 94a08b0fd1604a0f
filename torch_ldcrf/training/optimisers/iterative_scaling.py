"""Generalised iterative scaling with a Gaussian prior.

Each weight moves by the δ that solves  observed - 2·l2·(w + δ) = expected · exp(C·δ),  where C is
the largest sum of feature values in any sentence. C is large, so steps are tiny: this trainer is
here for comparison.
"""

import numpy as np
import torch

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.ops import total_log_mass
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.task import DIVERGED, Stalled


class IterativeScaling(Optimiser):
    serves_latent = False
    saved = ("weights", "gradient")

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 18

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        model = objective.model
        parts = objective.data.parts
        unfit = any(p.sets is not None or (p.bags.values < 0).any() for p in parts)
        if model.design.kind == "memm" or objective.workers.total(unfit):
            raise LDCRFError(
                "gis needs a CRF, full labels and no negative feature values; use lbfgs"
            )
        uses = np.zeros(model.design.num_features)
        for shape in model.design.tables.values():
            uses[shape.features] += 1
        self._bound = 1.0
        for bags, offsets, *_ in parts:
            by_token = np.bincount(
                bags.owners(), bags.filled_values() * uses[bags.ids], bags.rows
            ) + len(model.transitions)
            totals = (
                by_token
                if model.design.kind == "maxent"
                else np.add.reduceat(by_token, offsets[:-1])
            )
            self._bound = max(self._bound, float(totals.max(initial=0)))
        self._bound = max(objective.workers.gather(self._bound))
        objective.gradient.zero_()
        for batch in objective.batches:
            assert batch.weights is not None
            total_log_mass(model.lattice(batch), False, batch.gold, batch.weights).backward()
        self._observed = -objective.workers.add_up(objective.gradient).double()
        self.value = objective.loss_and_gradient().item()
        self.weights = model.weights.clone()
        self.gradient = objective.gradient.clone()

    def step(self) -> None:
        prior = 2 * self.settings.l2
        model = self.objective.model
        rest = self._observed - prior * self.weights
        expected = (self.gradient + rest).clamp(min=1e-12)
        delta = torch.zeros_like(rest)
        for _ in range(8):  # Newton's method, damped so that exp cannot overflow
            grown = expected * (self._bound * delta).exp()
            delta += ((rest - prior * delta - grown) / (self._bound * grown + prior)).clamp(
                max=1 / self._bound
            )
        model.weights.copy_(self.weights + delta)
        value = self.objective.loss_and_gradient().item()
        if not value < self.value:
            raise Stalled("the step found no lower loss" if np.isfinite(value) else DIVERGED)
        self.value = value
        self.weights = model.weights.clone()
        self.gradient = self.objective.gradient.clone()
        self.gradient_norm = self.gradient.norm().item()

    def publish(self) -> None:
        self.objective.model.weights.copy_(self.weights)
