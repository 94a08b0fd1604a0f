"""Autograd over the backends, whose forward-backward gives the gradient directly."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.backends import reference
from torch_ldcrf.lattice.backends.choice import backend_for
from torch_ldcrf.lattice.scores import Gold, Lattice
from torch_ldcrf.lattice.tracing import is_transformed


def _wants_gradient(lattice: Lattice) -> bool:
    return torch.is_grad_enabled() and any(
        s is not None and s.requires_grad for s in lattice.scores
    )


def refuse_second_derivative() -> None:
    """In a backward pass that records nothing. A penalty on its gradient would count as zero."""
    if torch.is_grad_enabled():
        raise LDCRFError(
            "LDCRF.loss cannot be differentiated with create_graph=True. "
            "For a second derivative, use torch.func.grad or torch.func.hessian."
        )


class _LogMass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, lattice: Lattice, free: bool, gold: Gold | None, *scores: Any) -> Tensor:
        ctx.arguments = lattice, free, gold
        ctx.save_for_backward(*scores)
        return backend_for(lattice).log_mass(lattice, free, gold, None)[0]

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        lattice, free, gold = ctx.arguments
        scores = ctx.saved_tensors
        if not torch.is_grad_enabled():
            gradients = backend_for(lattice).log_mass(lattice, free, gold, weights)[1]
            return None, None, None, *(gradients or ())
        # The gradient is itself being differentiated, which only the reference can record.
        lattice = replace(lattice, scores=type(lattice.scores)(*scores))
        value = reference.differentiable_log_mass(lattice, free, gold)
        needed = [s for s, need in zip(scores, ctx.needs_input_grad[3:], strict=True) if need]
        found = iter(
            torch.autograd.grad(value, needed, weights, create_graph=True, allow_unused=True)
        )
        return tuple(next(found) if need else None for need in ctx.needs_input_grad)


class _TotalLogMass(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor, *scores: Any
    ) -> Tensor:
        values, ctx.gradients = backend_for(lattice).log_mass(lattice, free, gold, weights)
        return values @ weights.to(values.dtype)

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Any:
        refuse_second_derivative()
        gradients = ctx.gradients
        if not (scale.is_cpu and scale == 1):
            gradients = [None if part is None else part * scale for part in gradients]
        return None, None, None, None, *gradients


def log_mass(lattice: Lattice, free: bool = True, gold: Gold | None = None) -> Tensor:
    """Per sequence and in float64: log Z (if ``free``) minus log Z restricted to ``gold``."""
    if not _wants_gradient(lattice):
        return backend_for(lattice).log_mass(lattice, free, gold, None)[0]
    value: Tensor = _LogMass.apply(lattice, free, gold, *lattice.scores)
    return value


def total_log_mass(lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor) -> Tensor:
    """The weighted sum of ``log_mass``. Knowing the weights, one pass gives its gradient too."""
    if is_transformed() or not _wants_gradient(lattice):
        values = (reference.differentiable_log_mass if is_transformed() else log_mass)(
            lattice, free, gold
        )
        return values @ weights.to(values.dtype)
    value: Tensor = _TotalLogMass.apply(lattice, free, gold, weights, *lattice.scores)
    return value


def state_marginals(lattice: Lattice) -> Tensor:
    """``[tokens, states]``, differentiable."""
    emissions = lattice.scores.emissions
    if _wants_gradient(lattice):
        return reference.state_marginals(lattice).to(emissions.dtype)
    counts = backend_for(lattice).log_mass(lattice, True, None, emissions.new_ones(lattice.size))[1]
    assert counts is not None
    return counts.emissions


def label_marginals(lattice: Lattice) -> Tensor:
    """``[tokens, labels]``, differentiable."""
    states = state_marginals(lattice)
    graph = lattice.graph
    if graph.num_states == graph.num_labels and graph.order == 1:
        return states
    labels = states.new_zeros(len(states), graph.num_labels)
    return labels.index_add(1, graph.tensor("state_label", lattice.device), states)
