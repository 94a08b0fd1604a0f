"""An update's pieces in shares, each of which has a copy of the model and a thread of its own.

A small network's operations are too short for torch to divide well. The number of shares never
depends on the machine's load, so neither does the result.
"""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from torch_ldcrf.native.threads import side_by_side
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.objective import Objective

Backward = Callable[[Objective, Array, int], Tensor]  # takes pieces and a share's number


class Shares:
    def __init__(self, objective: Objective, count: int) -> None:
        self._main = objective
        self._copies = [
            Objective(copy.deepcopy(objective.model), objective.data, objective.settings)
            for _ in range(count - 1)
        ]

    def backward(self, task: Backward, pieces: Array) -> Tensor:
        """The summed loss. The summed gradient is left in the main objective's."""
        main = self._main
        copies = self._copies[: len(pieces) - 1]
        if not copies:
            return task(main, pieces, 0)
        for own in copies:
            own.model.weights.copy_(main.model.weights)
            own.gradient.zero_()
        shares = zip([main, *copies], np.array_split(pieces, len(copies) + 1), strict=True)
        loss, *others = side_by_side([partial(task, *pair, i) for i, pair in enumerate(shares)])
        for own, other in zip(copies, others, strict=True):
            main.gradient.add_(own.gradient)
            loss = loss + other
        return loss
