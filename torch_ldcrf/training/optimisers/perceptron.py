"""The averaged perceptron (Collins 2002), and passive-aggressive updates (Crammer et al. 2006).

Both move the weights towards the gold labels' features and away from the best path's. The mean of
the weights after each of T updates is w - Σ (t - 1)·Δ[t] / T, so it too needs only touched rows.
The value that they report is the number of wrong tokens in the epoch.
"""

from collections.abc import Iterator

import torch

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.backends.choice import backend_for
from torch_ldcrf.lattice.ops import total_log_mass
from torch_ldcrf.lattice.scores import Gold
from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.nn.model.batch import Batch
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.online import OnlineMethod, Segments, Touched
from torch_ldcrf.training.optimisers.task import DIVERGED, Stalled

_LEAST_SQUARES = 1e-12  # Two paths can differ and still have the same features.


@kernel
def _apply(
    t: Touched, step: float, time: int, weights: Array, gradient: Array, lag: Array
) -> float:
    """Move the touched rows against their gradient, and clear that.

        weights -= step · gradient
        lag     -= time · step · gradient

    The three arrays are flat, like the model's weights. Returns the gradient's squared norm. A step
    of zero only measures it.
    """
    squares = 0.0
    for i in range(len(t.rows)):
        for k in range(at(t.starts, at(t.rows, i)), at(t.starts, at(t.rows, i) + 1)):
            squares += at(gradient, k) * at(gradient, k)
            if step:
                put(weights, k, at(weights, k) - step * at(gradient, k))
                put(lag, k, at(lag, k) - time * step * at(gradient, k))
                put(gradient, k, 0.0)
    return squares


class Perceptron(OnlineMethod):
    serves_latent = False
    saved = ("weights", "lag", "epoch", "time")

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 9

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        if objective.model.design.kind == "memm" or any(
            p.sets is not None for p in objective.data.parts
        ):
            raise LDCRFError(
                f"{self.settings.algorithm} needs a CRF and full labels; use lbfgs or adagrad"
            )
        if objective.workers.count > 1:
            raise LDCRFError(f"{self.settings.algorithm} runs in one process; use adagrad")
        self.weights = objective.model.weights.clone()
        self._segments = Segments(objective)
        self.lag = torch.zeros_like(self.weights, dtype=torch.float64)
        self.time = 0

    def step_size(self, margin: float, errors: int, squares: float) -> float:
        return 1.0

    def batches(self) -> Iterator[tuple[Batch, list[Touched]]]:
        model = self.objective.model
        dropout = self.objective.dropout
        for part, batches, seed in self.shuffled():
            for sentences in batches:
                batch = part.batch(model, sentences, dropout=dropout, seed=seed)
                yield batch, self._segments.touched(batch)

    def step(self) -> None:
        model = self.objective.model
        lag = self.lag.clone()
        time = self.time
        arrays = (
            model.weights.copy_(self.weights).numpy(),
            self.objective.gradient.zero_().numpy(),
            lag.numpy(),
        )
        total_errors = 0
        total_squares = 0.0
        for batch, touched in self.batches():
            assert batch.gold is not None
            assert batch.weights is not None
            with torch.enable_grad():
                lattice = model.lattice(batch)
                states = backend_for(lattice).viterbi(lattice).numpy()
                best = Gold(torch.from_numpy(model.graph.topology.state_label[states]))
                errors = int((best.labels != batch.gold.labels).sum())
                if errors:
                    # Each of these is minus a path's score, so this is how far the best one leads.
                    minus_gold = total_log_mass(lattice, False, batch.gold, batch.weights)
                    lead = minus_gold - total_log_mass(lattice, False, best, batch.weights)
                    lead.backward()
                    squares = sum(_apply(rows, 0.0, time, *arrays) for rows in touched)
                    step = self.step_size(lead.item(), errors, max(squares, _LEAST_SQUARES))
                    for rows in touched:
                        _apply(rows, step, time, *arrays)
                    total_errors += errors
                    total_squares += squares
            time += 1
        if not model.weights.isfinite().all():
            raise Stalled(DIVERGED)
        self.weights.copy_(model.weights)
        self.lag = lag
        self.time = time
        self.epoch = self.epoch + 1
        self.value = float(total_errors)
        self.gradient_norm = total_squares**0.5

    def publish(self) -> None:
        self.objective.model.weights.copy_(self.weights - self.lag / max(self.time, 1))


class PassiveAggressive(Perceptron):
    """PA-I: the smallest step that gives a margin of √errors, capped by the learning rate."""

    def step_size(self, margin: float, errors: int, squares: float) -> float:
        return min(self.settings.learning_rate or 1.0, (max(margin, 0.0) + errors**0.5) / squares)
