"""Tries the Triton kernels on a tiny lattice before trusting them with a GPU."""

import warnings
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch

from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.lattice.backends import Sweep
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores


@cache
def kernels_work(device: torch.device) -> bool:
    """Whether the kernels agree with the reference there. Warns, once, if they do not."""
    if find_spec("triton") is None:
        return False
    try:
        found, expected = _results("cuda", device), _results("reference", device)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    except Exception as error:  # Drivers and compilers fail in many ways; all mean the same here.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        message = f"the Triton kernels failed their check on {device} ({cause})"
        warnings.warn(f"{message}; using the slower reference backend", stacklevel=2)
        return False
    return True


def _results(name: str, device: torch.device) -> list[object]:
    backend, graph = BACKENDS[name], StateGraph.build([2, 1, 2])
    generator = torch.Generator().manual_seed(0)
    shapes = [(7, 5), (25,), (5,), (5,)]
    scores = Scores(*(torch.randn(shape, generator=generator).to(device) for shape in shapes))
    lattice = Lattice(graph, scores, np.array([0, 4, 5, 7]))
    gold = Gold(torch.tensor([0, 2, 1, 0, 2, 2, 0], dtype=torch.int32, device=device))
    loss = backend.log_mass(lattice, True, gold, torch.ones(3, device=device))
    return [loss, backend.viterbi(lattice), *(backend.sweep(lattice, kind) for kind in Sweep)]
