"""The weights that a module's next call would use, if they are pruned or parametrized."""

import re
from operator import attrgetter

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torch_ldcrf.errors import LDCRFError

# How ``torch.nn.utils`` names the parameters that it computes a weight from.
_SOURCE = re.compile(r"parametrizations\.(\w+)\..+")
_HOOKED_SOURCE = re.compile(r"_(orig|g|v)$")


@torch.no_grad()
def weights_in_use(root: nn.Module) -> dict[str, Tensor]:
    """By the names that the plain module's parameters have."""
    for module in root.modules():
        for hook in module._forward_pre_hooks.values():
            if isinstance(hook, BasePruningMethod | SpectralNorm | WeightNorm):
                hook(module, ())  # Its weight is from before the optimiser's last step.
    found = {}
    for name, parameter in root.named_parameters():
        if parameter.is_meta:
            raise LDCRFError(f"the parameter {name} is offloaded, or has no values yet")
        plain = _SOURCE.sub(r"\1", name)
        owner, _, stem = _HOOKED_SOURCE.sub("", plain).rpartition(".")
        if isinstance(vars(root.get_submodule(owner)).get(stem), Tensor):
            plain = _HOOKED_SOURCE.sub("", plain)
        found[plain] = attrgetter(plain)(root).detach()
    return found
