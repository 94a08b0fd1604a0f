"""Mini-batch steps by autograd, for MEMMs and for sequences too long for the vector lanes.

This is the plain statement of what the package ``fused`` does.
"""

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.ragged import Array
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.optimisers.fused.updates import (
    ADAGRAD,
    ADAGRAD_FLOOR,
    ADAM_FLOOR,
    ADAM_SLOPES,
    ADAM_SQUARES,
    SGD,
)
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.online import Segments, Touched


class TensorSteps:
    """See ``stochastic_gradient.Steps``."""

    def __init__(self, objective: Objective, kind: int) -> None:
        self._objective = objective
        self._kind = kind
        self._segments = Segments(objective)
        self._weights = objective.model.weights
        self._gradient = objective.gradient.zero_()
        self._own = torch.zeros_like(self._weights)
        self._moments = self._weights.new_zeros(kind, len(self._weights))

    def _slot(self, slot: int) -> Array:
        return (self._moments[slot - 1] if slot else self._own).numpy()

    def write(self, slot: int, vector: Array) -> None:
        self._slot(slot)[:] = vector

    def read(self, slot: int, vector: Array) -> None:
        vector[:] = self._slot(slot)

    def penalty(self) -> float:
        return self._objective.penalty(self._own).item()

    def blend_into(self, average: Array, share: float) -> None:
        average += np.float32(share) * (self._slot(0) - average)

    def run(self, part: Part, batches: list[Array], rate: float, seed: int) -> tuple[float, float]:
        objective = self._objective
        sums = self._weights.new_zeros(2, dtype=torch.float64)
        average = self._weights.clone()
        self._weights.copy_(self._own)
        for sentences in batches:
            batch = part.batch(objective.model, sentences, dropout=objective.dropout, seed=seed)
            with torch.enable_grad():
                if (loss := objective.loss(batch)).requires_grad:
                    loss.backward()
            sums[0] += loss.detach()
            sums[1] += self._move(self._segments.touched(batch), rate)
        self._own.copy_(self._weights)
        self._weights.copy_(average)
        loss_sum, squares = sums.tolist()
        return loss_sum, squares

    def _move(self, touched: list[Touched], rate: float) -> Tensor:
        """Move the touched weights and clear their gradient. Returns its squared norm."""
        by_row = [
            (
                t.starts[t.rows],
                t.starts[t.rows + 1] - t.starts[t.rows],
                np.diff(t.uses),
                t.priors[t.rows],
                np.full(len(t.rows), rate * share, np.float32),
            )
            for t, share in zip(touched, self._objective.rates.values(), strict=True)
        ]
        starts, sizes, uses, priors, rates = map(np.concatenate, zip(*by_row, strict=True))
        arrays = starts - (sizes.cumsum() - sizes), sizes, uses.astype(np.float32), priors, rates
        shifts, lengths, row_uses, row_priors, row_rates = map(torch.from_numpy, arrays)
        row = torch.repeat_interleave(lengths)
        cells = shifts[row] + torch.arange(len(row), device=row.device)
        prior = (row_priors * row_uses)[row]
        weights = self._weights[cells]
        slope = self._gradient[cells] + prior * weights
        squares = slope.square()
        if self._kind == SGD:
            size = row_uses[row].sqrt() + row_rates[row] * prior
        elif self._kind == ADAGRAD:
            self._moments[0, cells] = size = self._moments[0, cells] + squares
            size = (size + ADAGRAD_FLOOR).sqrt()
        else:
            self._moments[0, cells] = size = self._moments[0, cells].lerp(squares, ADAM_SQUARES)
            self._moments[1, cells] = slope = self._moments[1, cells].lerp(slope, ADAM_SLOPES)
            size = (size + ADAM_FLOOR).sqrt()
        self._weights[cells] = weights - row_rates[row] * slope / size
        self._gradient.index_fill_(0, cells, 0)
        return squares.sum()
