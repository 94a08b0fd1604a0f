"""``torch.optim.LBFGS`` with a strong Wolfe search, taken one iteration at a time."""

from typing import Any

import torch
from torch import Tensor

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.training.optimisers.base import State
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.quasi_newton import QuasiNewton
from torch_ldcrf.training.optimisers.task import Stalled


class _LBFGS(torch.optim.LBFGS):
    """Skips a wrapper that would import the compiler, which takes seconds."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        wrapped: Any = torch.optim.Optimizer.add_param_group
        getattr(wrapped, "__wrapped__", wrapped)(self, param_group)

    def _gather_flat_grad(self) -> Tensor:
        return self._params[0].grad


class TorchLBFGS(QuasiNewton):
    saved = ("x", "gradient")

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 2 * settings.history + 15

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._trial = torch.nn.Parameter(self.x.clone())
        self._optimiser = _LBFGS(
            [self._trial],
            max_iter=1,
            max_eval=20,  # or the line search would get no second try
            tolerance_grad=0,  # these two are absolute; the training loop has a relative rule
            tolerance_change=1e-12,
            history_size=self.settings.history,
            line_search_fn="strong_wolfe",
        )

    def memory(self) -> tuple[list[Tensor], list[Tensor]]:
        state = self._optimiser.state[self._trial]
        return [state["d"], *state["old_stps"]], [state["prev_flat_grad"], *state["old_dirs"]]

    def rescaled(self) -> None:
        self._trial.data.copy_(self.x)

    def step(self) -> None:
        if not self._descend():
            self._optimiser.state.clear()  # Try once more, straight down the gradient.
            if not self._descend():
                raise Stalled("the line search found no lower loss")

    def _descend(self) -> bool:
        trial = self._trial.data
        last = (self.x, self.value, self.gradient)
        stride = len(trial) // 20_000 | 1

        def closure() -> float:
            nonlocal last
            # Each step begins by asking for the last point. A sample of it is enough to tell.
            if not torch.equal(trial[::stride], last[0][::stride]):
                gradient = torch.empty_like(trial)
                last = trial.clone(), self.objective.evaluate(trial, gradient), gradient
            self._trial.grad = last[2]
            return last[1]

        self._optimiser.step(closure)
        if closure() >= self.value:
            trial.copy_(self.x)
            return False
        self.accept(*last)
        return True

    def state(self) -> State:
        return super().state() | {"torch": dict(self._optimiser.state[self._trial])}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._trial.data.copy_(self.x)
        self._optimiser.state[self._trial] = state["torch"]
