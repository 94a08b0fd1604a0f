"""Chooses the backend for a lattice."""

import os

from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.lattice.backends import Backend
from torch_ldcrf.lattice.backends.self_check import kernels_work
from torch_ldcrf.lattice.scores import Lattice


def backend_for(lattice: Lattice) -> Backend:
    """The fastest backend that works on the lattice's device, unless LDCRF_BACKEND names one."""
    if name := os.environ.get("LDCRF_BACKEND"):
        return BACKENDS[name]
    if lattice.scores.emissions.is_cpu:
        return BACKENDS["cpu"]
    on_gpu = lattice.device.type == "cuda" and kernels_work(lattice.device)
    return BACKENDS["cuda" if on_gpu else "reference"]
