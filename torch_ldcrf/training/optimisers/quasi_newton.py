"""What both forms of L-BFGS share: now and then they measure the curvature, and rescale."""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torch_ldcrf.storage.migrations.checkpoints import with_scaling
from torch_ldcrf.training.optimisers.base import State
from torch_ldcrf.training.optimisers.curvature import measured_scaling
from torch_ldcrf.training.optimisers.gradient_method import GradientMethod
from torch_ldcrf.training.optimisers.scaling import Scaling

_MEASURE_AFTER = (6, 16, 40, 100, 250)


class QuasiNewton(GradientMethod):
    @abstractmethod
    def memory(self) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """The steps that it remembers, and the gradients or their changes."""

    def rescaled(self) -> None:
        """Called once x, the gradient and the memory have changed to a new scaling."""

    def prepare(self, done: int) -> None:
        objective = self.objective
        model = self.objective.model
        settings = self.settings
        # The measure is that of a convex chain, and L1 must see each weight on its own.
        measurable = model.design.kind == "crf" and not (model.graph.is_latent or settings.l1)
        if not (done in _MEASURE_AFTER and settings.precondition and measurable):
            return
        self.publish()
        old = objective.scaling
        new = measured_scaling(objective, done)
        steps, gradients = self.memory()
        for step in steps:
            new.adopt_step(step, old)
        for gradient in (*gradients, self.gradient):
            new.adopt_gradient(gradient, old)
        objective.scaling = new
        self.x = new.start(model.weights)
        self.rescaled()

    def state(self) -> State:
        return super().state() | {"scaling": list(self.objective.scaling)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.objective.scaling = Scaling(*with_scaling(state, self.objective.scaling)["scaling"])
