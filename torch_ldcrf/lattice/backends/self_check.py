"""Tries each Triton kernel on a tiny input before trusting it with a GPU.

The input has the caller's graph and types, so it compiles only the kernels that the caller needs.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.lattice.backends import reference
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores

_INSTEAD = "using the CPU kernels or plain PyTorch, which are slower"
_passed: set[Hashable] = set()
_failed: set[torch.device] = set()


@cache
def has_triton() -> bool:
    """Warns, once, if it is missing."""
    if find_spec("triton") is None:
        warnings.warn(f"Triton is not installed, so CUDA has no kernels; {_INSTEAD}", stacklevel=2)
    return find_spec("triton") is not None


def agrees(device: torch.device, kind: Hashable, results: Callable[[], tuple[Any, Any]]) -> bool:
    """Whether what was found and expected agree. A failure warns, and ends the device's kernels."""
    if device not in _failed and (device, kind) not in _passed:
        try:
            with torch.no_grad(), torch.autocast(device.type, enabled=False):
                found, expected = results()
            torch.testing.assert_close(
                found,
                expected,
                atol=1e-3,
                rtol=1e-3,
                check_device=False,
                check_dtype=False,
                equal_nan=True,
            )
            _passed.add((device, kind))
        except torch.OutOfMemoryError:
            raise
        except (
            Exception
        ) as error:  # Drivers and compilers fail in many ways; all mean the same here.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            message = f"the Triton kernels failed their check on {device} ({cause})"
            warnings.warn(f"{message}; {_INSTEAD}. Run ldcrf check.", stacklevel=2)
            _failed.add(device)
    return device not in _failed


def drawn_like(tensor: Tensor, *shape: int) -> Tensor:
    """The caller's random state and default device have no part in this."""
    values = np.random.default_rng(shape).standard_normal(shape, np.float32)
    return torch.from_numpy(values).to(tensor.device, tensor.dtype)


def _tiny(lattice: Lattice) -> Lattice:
    emissions, transitions, _, _, local = lattice.scores
    states = lattice.graph.num_states
    ends = drawn_like(emissions, 2, states)
    scores = Scores(
        drawn_like(emissions, 7, states),
        drawn_like(transitions, len(transitions)),
        ends[0].clone(),
        ends[1].clone(),
        None if local is None else drawn_like(local, 7, local.shape[1]),
    )
    return replace(lattice, scores=scores, offsets=np.array([0, 4, 5, 7]))


def backend_works(name: str, lattice: Lattice, *arguments: Any) -> bool:
    """For one of the backend's functions, as it is about to be called."""
    kind: tuple[Any, ...] = arguments
    if name == "log_mass":
        free, gold, weights = arguments
        kind = free, gold and gold.sets is None, weights is not None and weights.dtype

    def results() -> tuple[Any, Any]:
        tiny = _tiny(lattice)
        small = arguments
        if name == "log_mass":
            labels = tiny.graph.tensor("state_label", tiny.device)[reference.viterbi(tiny)].int()
            sets = (
                None
                if gold is None or gold.sets is None
                else gold.sets.new_ones(7, gold.sets.shape[1])
            )
            small = (
                free,
                gold and Gold(labels, sets),
                None if weights is None else drawn_like(weights, 3),
            )
        return getattr(BACKENDS["cuda"], name)(tiny, *small), getattr(BACKENDS["relay"], name)(
            tiny, *small
        )

    scores = lattice.scores
    return agrees(
        lattice.device,
        (name, lattice.graph.key, scores.emissions.dtype, scores.local is None, kind),
        results,
    )
