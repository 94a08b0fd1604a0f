"""What the head asks of its tensors. The kernels check no bounds, so this comes before them all."""

from typing import Any

import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.padding import (
    FLOATS,
    check_label_type,
    check_mask_values,
    described,
    is_dense,
)
from torch_ldcrf.lattice.scores import Scores
from torch_ldcrf.lattice.tracing import is_exported, is_transformed, uncompiled
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.head import late_errors
from torch_ldcrf.nn.head.operators import register

# The kernels and NumPy read a mask of these types as it is.
_MASK_TYPES = (torch.bool, torch.uint8, torch.int64, torch.int32, torch.float32, torch.float64)


def check_scores(scores: Scores, states: int) -> None:
    emissions, transitions, start, end, local = scores
    shape = emissions.shape if is_dense(emissions) and emissions.dtype in FLOATS else ()
    if len(shape) != 3 or shape[2] != states:
        raise LDCRFError(
            f"expected float emissions [batch, time, {states}] (head.num_states), "
            f"got {described(emissions)}"
        )
    device = emissions.device
    _check_floats("the head's transitions", transitions, (states, states), device)
    _check_floats("the head's start_transitions", start, (states,), device)
    _check_floats("the head's end_transitions", end, (states,), device)
    if local is not None:
        _check_floats("transitions", local, (*shape, states), device)


def _check_floats(name: str, given: Any, shape: tuple[int, ...], device: torch.device) -> None:
    if not (is_dense(given) and given.dtype in FLOATS and given.shape == shape):
        raise LDCRFError(f"expected {name} as floats {list(shape)}, got {described(given)}")
    if given.device != device:
        raise LDCRFError(f"the emissions are on {device}, but {name} are on {given.device}")


def checked_mask(mask: Any, like: Tensor, name: str = "mask") -> Tensor:
    """On the device of ``like``. Its values are checked where they are read, to save a wait."""
    if not is_dense(mask) or mask.dtype.is_complex or mask.shape != like.shape[:2]:
        raise LDCRFError(
            f"expected {name} as 0 and 1 of shape {list(like.shape[:2])}, got {described(mask)}"
        )
    return _beside(mask if mask.dtype in _MASK_TYPES else mask.float(), like)


def checked_labels(labels: Any, like: Tensor, num_labels: int) -> Tensor:
    """Likewise for label ids or label sets."""
    check_label_type(labels, like.shape[:2], num_labels)
    return _beside(labels, like)


def check_operands(
    graph: StateGraph, scores: Scores, labels: Tensor | None, mask: Tensor | None
) -> None:
    """For an operator, as a traced program calls it without the head's own checks."""
    check_scores(scores, graph.num_states)
    if mask is not None:
        checked_mask(mask, scores.emissions)
    if labels is not None:
        checked_labels(labels, scores.emissions, graph.num_labels)


def _beside(given: Tensor, like: Tensor) -> Tensor:
    return given if given.device == like.device else upload(given, like.device)


def with_bad_masks(flags: Tensor, mask: Tensor | None) -> Tensor:
    """Flags for ``late_errors``, with ``-inf`` also where a row's mask is not 0 and 1."""
    if mask is None or mask.dtype == torch.bool:
        return flags
    return flags.masked_fill((mask != mask.bool()).any(1), -torch.inf)


def as_booleans(mask: Tensor, name: str = "mask") -> Tensor:
    """For a mask that no kernel reads. On a GPU, an error about its values comes late."""
    if mask.dtype == torch.bool:
        return mask
    if torch.jit.is_tracing() and torch.onnx.is_in_onnx_export():  # ONNX cannot raise an error.
        return mask == 1
    if is_exported() or is_transformed():
        return torch.ops.ldcrf.booleans(mask.detach(), name)
    return _booleans(mask.detach(), name)


@uncompiled
def _booleans(mask: Tensor, name: str) -> Tensor:
    kept = mask.clone()
    flags = with_bad_masks(mask.new_zeros(len(mask), dtype=torch.float32), mask)
    late_errors.watch(flags, lambda _: check_mask_values(kept.numpy(force=True), name))
    return mask.bool()


register(
    "booleans(Tensor mask, str name) -> Tensor",
    _booleans,
    lambda mask, _: torch.empty_like(mask, dtype=torch.bool),
)
