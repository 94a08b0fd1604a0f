"""The trainers. A new one is a file here, a line in ``OPTIMISERS`` and a name in the config."""

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.training.optimisers import conjugate_gradient, perceptron, stochastic_gradient
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.iterative_scaling import IterativeScaling
from torch_ldcrf.training.optimisers.lbfgs import TorchLBFGS
from torch_ldcrf.training.optimisers.lean_lbfgs import LeanLBFGS

OPTIMISERS: dict[str, type[Optimiser]] = {
    "lbfgs": TorchLBFGS,
    "lean_lbfgs": LeanLBFGS,
    "cg": conjugate_gradient.PlainCG,
    "preconditioned_cg": conjugate_gradient.PreconditionedCG,
    "mixed_cg": conjugate_gradient.MixedCG,
    "gis": IterativeScaling,
    "sgd": stochastic_gradient.SGD,
    "adagrad": stochastic_gradient.AdaGrad,
    "adam": stochastic_gradient.Adam,
    "perceptron": perceptron.Perceptron,
    "passive_aggressive": perceptron.PassiveAggressive,
}


def optimiser_for(settings: TrainConfig, latent: bool) -> type[Optimiser]:
    name = settings.algorithm
    if settings.l1 and name not in ("lbfgs", "lean_lbfgs"):
        raise LDCRFError(f"train.l1 needs the algorithm lbfgs, which then runs OWL-QN; got {name}")
    if latent and not OPTIMISERS[name].serves_latent:
        raise LDCRFError(
            f"{name} cannot train a latent model. Use --states 1, or lbfgs or adagrad."
        )
    return LeanLBFGS if settings.l1 else OPTIMISERS[name]
