"""The implementations of the dynamic programmes, and the choice between them."""

import os
from functools import cache
from importlib import import_module
from typing import Protocol, cast

from torch import Tensor

from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.lattice.host.arrays import Table
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores

BACKENDS = ("reference", "cpu", "cuda")


class Backend(Protocol):
    """A module with these three functions. None of them records gradients."""

    def log_mass(
        self, lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor | None
    ) -> tuple[Tensor, Scores | None]:
        """Per sequence, log Z (if ``free``) minus log Z restricted to ``gold`` (if given).

        With ``weights`` ``[sequences]``, also the gradient of the weighted sum.
        """

    def table(self, lattice: Lattice, kind: Table) -> Tensor:
        """``[tokens, states]`` in float64."""

    def viterbi(self, lattice: Lattice) -> Tensor:
        """``[tokens]`` int32: the states of the best path of each sequence."""


@cache
def load_backend(name: str) -> Backend:
    if name not in BACKENDS:
        raise LDCRFError(f"LDCRF_BACKEND: unknown backend {name!r}. {suggest(name, BACKENDS)}")
    return cast(Backend, import_module(f"{__name__}.{name}"))


def backend_for(lattice: Lattice) -> Backend:
    """The fastest backend that works on the lattice's device, unless LDCRF_BACKEND names one."""
    name = os.environ.get("LDCRF_BACKEND")
    if name:
        return load_backend(name)
    if lattice.scores.emissions.is_cpu:
        return load_backend("cpu")
    from torch_ldcrf.lattice.backends.self_check import kernels_work

    on_gpu = lattice.device.type == "cuda" and kernels_work(lattice.device)
    return load_backend("cuda" if on_gpu else "reference")
