"""Latent-dynamic CRFs for sequence labelling in PyTorch.

The names below and the two modules in ``compat`` are the public interface; the rest is internal.
They load on first use, so that ``ldcrf --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_ldcrf.errors import LDCRFError

if TYPE_CHECKING:
    from torch_ldcrf.lattice.chain import LatentChain
    from torch_ldcrf.nn.head import LDCRFHead
    from torch_ldcrf.nn.model import LDCRF
    from torch_ldcrf.tagger import Tagger
    from torch_ldcrf.training.inputs import read
    from torch_ldcrf.training.runs import train

__version__ = "0.1.0"
__all__ = ["LDCRF", "LDCRFError", "LDCRFHead", "LatentChain", "Tagger", "read", "train"]

_HOMES = {
    "LDCRF": "nn.model",
    "LDCRFHead": "nn.head",
    "LatentChain": "lattice.chain",
    "Tagger": "tagger",
    "read": "training.inputs",
    "train": "training.runs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
