"""The head's loss, as an operator and with its gradient.

For a reduced loss the forward pass also returns the gradient; for a loss per row, backward runs the
operator again. A second derivative comes from the plain recurrence of ``PaddedChain``.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.backends.choice import backend_for
from torch_ldcrf.lattice.graph import StateGraph, graph_of
from torch_ldcrf.lattice.padded_chain import PaddedChain
from torch_ldcrf.lattice.padding import Padding, kept_positions, working_dtype
from torch_ldcrf.lattice.scores import Gold, Scores
from torch_ldcrf.lattice.tracing import is_transformed
from torch_ldcrf.nn.head import late_errors
from torch_ldcrf.nn.head.checks import check_operands, with_bad_masks
from torch_ldcrf.nn.head.on_device import (
    BOTH_PASSES,
    chain_on_chip,
    loss_gradients,
    loss_of,
    try_loss,
)
from torch_ldcrf.nn.head.on_host import loss_on_host
from torch_ldcrf.nn.head.operators import LIBRARY, SCORES, detached, needs_operator, register
from torch_ldcrf.nn.head.reduction import REDUCTIONS, divisor, reduced
from torch_ldcrf.ragged import Array

if TYPE_CHECKING:
    from torch_ldcrf.lattice.backends.cuda.on_chip import Chain


def _refuse_forbidden(graph: StateGraph, gold: Gold, padding: Padding, rows: Array) -> None:
    """Name the first position in these rows at which a gold labelling leaves the constraints."""
    rules = graph.constraints
    allowed = gold.allowed(graph.num_labels).cpu().numpy()
    for row in rows:
        reachable = rules.first
        begin, end = padding.offsets[row : row + 2]
        for token in range(begin, end):
            here = reachable & allowed[token]
            if not here.any():
                cause = (
                    "cannot start a sequence" if token == begin else "cannot follow the one before"
                )
            elif token == end - 1 and not (here & rules.last).any():
                cause = "cannot end a sequence"
            else:
                reachable = rules.pairs[here].any(0)
                continue
            labels = np.flatnonzero(allowed[token]).tolist()
            what = f"label {labels[0]}" if len(labels) == 1 else f"the label set {labels}"
            raise LDCRFError(
                f"row {row}, position {padding.locate(token)[1]}: {what} {cause} under the "
                "constraints. Repair the labels, or build the head without constraints."
            )


def _packed_loss(
    scores: Scores,
    labels: Tensor,
    mask: Tensor | None,
    row_weights: Tensor | None,
    graph_key: str,
    reduction: str,
    gradients: bool,
) -> list[Tensor]:
    """The loss and, with ``gradients``, those of the scores that there are."""
    graph = graph_of(graph_key)
    if row_weights is None and (
        found := loss_on_host(graph, scores, labels, mask, reduction, gradients)
    ):
        return found
    rows = len(scores.emissions)
    padding = Padding(scores.emissions.shape[:2], kept_positions(labels, mask))
    lattice = padding.lattice(graph, scores)
    gold = padding.gold(labels, graph.num_labels)

    def count_tokens() -> int:
        return int(padding.offsets[-1])

    if gradients and row_weights is None:
        weight = 1 / int(divisor(reduction, rows, count_tokens))
        row_weights = lattice.scores.emissions.new_full((rows,), weight)
    losses, counts = backend_for(lattice).log_mass(lattice, True, gold, row_weights)
    loss = reduced(losses, reduction, count_tokens)
    if not math.isfinite((loss.sum() if loss.dim() else loss).item()):
        bad_rows = np.flatnonzero(~np.isfinite(losses.numpy(force=True)))
        _refuse_forbidden(graph, gold, padding, bad_rows)
    loss = loss.to(lattice.scores.emissions.dtype)
    if counts is None:
        return [loss]
    edges = graph.tensor("matrix_index", loss.device)
    states = graph.num_states
    shared = loss.new_zeros(states * states).index_copy_(0, edges, counts.transitions)
    by_token = padding.unpack(counts.emissions, 0)
    found = [loss, by_token, shared.view(states, states), counts.start.clone(), counts.end.clone()]
    if counts.local is not None:
        by_position = loss.new_zeros(len(counts.local), states * states)
        by_position = padding.unpack(by_position.index_copy_(1, edges, counts.local), 0)
        found.append(by_position.unflatten(2, (states, states)))
    return found


def _refuse_labels(graph: StateGraph, labels: Tensor, mask: Tensor | None, rows: Array) -> None:
    padding = Padding(labels.shape[:2], kept_positions(labels, mask))
    _refuse_forbidden(graph, padding.gold(labels, graph.num_labels), padding, rows)


def _forward_on_chip(chain: "Chain") -> tuple[Tensor, Tensor]:
    """A bad label leaves the gold pass no path, like a forbidden one."""
    totals, alphas = chain.forward(BOTH_PASSES)
    flags = with_bad_masks(totals[1], chain.mask)
    late_errors.watch(flags, partial(_refuse_labels, chain.graph, *chain.copy_labels()))
    return totals, alphas


def _loss_on_any_device(*arguments: Any) -> list[Tensor]:
    scores = Scores(*arguments[:5])
    labels, mask, row_weights, graph_key, reduction, gradients = arguments[5:]
    check_operands(graph_of(graph_key), scores, labels, mask)
    late_errors.raise_pending()
    chain = chain_on_chip(graph_of(graph_key), scores, labels, mask, try_loss)
    if chain is None:
        return _packed_loss(scores, *arguments[5:])
    totals, alphas = _forward_on_chip(chain)
    loss = loss_of(totals, reduction)
    if not gradients:
        return [loss]
    upstream = loss.new_ones(()) if row_weights is None else row_weights
    by_token, *shared, _ = loss_gradients(chain, totals, alphas, upstream, reduction)
    return [loss, by_token, *(part.clone(memory_format=torch.contiguous_format) for part in shared)]


def _loss(*arguments: Any) -> tuple[Tensor, ...]:
    """An operator has a fixed number of outputs, so empty ones stand for missing gradients."""
    loss, *gradients = _loss_on_any_device(*arguments)
    return loss, *gradients, *(loss.new_empty(0) for _ in range(5 - len(gradients)))


def _shapes(*arguments: Any) -> tuple[Tensor, ...]:
    emissions = arguments[0]
    reduction = arguments[-2]
    gradients = arguments[-1]
    dtype = working_dtype(emissions)
    shapes = [part.shape if gradients and part is not None else (0,) for part in arguments[:5]]
    shapes.insert(0, emissions.shape[:1] if reduction == "none" else ())
    return tuple(emissions.new_empty(shape, dtype=dtype) for shape in shapes)


register(
    f"loss({SCORES}, Tensor labels, Tensor? mask, Tensor? row_weights, str graph, str reduction, "
    "bool gradients) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _loss,
    _shapes,
)


def _save(ctx: Any, inputs: Sequence[Any], gradients: Sequence[Tensor], twice: bool) -> None:
    """Gradients come first among the saved tensors, and the inputs last."""
    ctx.graph, ctx.reduction, ctx.has_gradients = inputs[8:11]
    ctx.has_local = inputs[4] is not None
    ctx.twice = twice
    gradients = gradients if ctx.has_gradients else ()
    ctx.save_for_backward(*gradients, *(inputs[:7] if twice or not gradients else ()))
    ctx.set_materialize_grads(False)


def _save_of_operator(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _save(ctx, inputs, output[1:], twice=False)
    ctx.mark_non_differentiable(*output[1:])


def _recorded_gradients(ctx: Any, upstream: Tensor) -> list[Tensor | None]:
    """Those of the five scores, for a backward pass that is itself being differentiated."""
    if not ctx.twice:
        raise LDCRFError("loss has no second derivative; use -head(emissions).log_prob(labels)")
    *given, labels, mask = ctx.saved_tensors[-7:]
    # Views, or a score that was computed from another would count twice.
    scores: list[Any] = [part if part is None else part.view_as(part) for part in given]
    loss = _plain_loss(Scores(*scores), labels, mask, ctx.graph, ctx.reduction)
    are_needed = [part is not None and part.requires_grad for part in scores]
    needed = list(compress(scores, are_needed))
    found = iter(torch.autograd.grad(loss, needed, upstream, create_graph=True, allow_unused=True))
    return [next(found) if is_needed else None for is_needed in are_needed]


def _backward(ctx: Any, upstream: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    if upstream is None:
        return (None,) * 11
    if torch.is_grad_enabled():
        return *_recorded_gradients(ctx, upstream), *(None,) * 6
    count = 5 if ctx.has_local else 4  # emissions, transitions, start, end and perhaps local
    if ctx.has_gradients:
        gradients = [part * upstream for part in ctx.saved_tensors[:count]]
    else:
        per_row = ctx.reduction == "none"
        arguments = (
            *ctx.saved_tensors,
            upstream if per_row else None,
            ctx.graph,
            ctx.reduction,
            True,
        )
        gradients = torch.ops.ldcrf.loss(*arguments)[1 : 1 + count]
        gradients = gradients if per_row else [part * upstream for part in gradients]
    return *gradients, *(None,) * (11 - len(gradients))


torch.library.register_autograd(
    "ldcrf::loss", _backward, setup_context=_save_of_operator, lib=LIBRARY
)


class _EagerLoss(torch.autograd.Function):
    """The same operator without the dispatcher."""

    @staticmethod
    def forward(ctx: Any, others: tuple[Any, ...], twice: bool, *scores: Any) -> Tensor:
        """``others`` are the operator's other arguments. As one, autograd need not look at each."""
        loss, *gradients = _packed_loss(Scores(*scores), *others)
        _save(ctx, scores + others, gradients, twice)
        return loss

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None) -> Any:
        return None, None, *_backward(ctx, upstream)[:5]


class _LossOnChip(torch.autograd.Function):
    """One launch each way. The second takes the upstream gradient, so nothing is scaled after."""

    @staticmethod
    def forward(ctx: Any, chain: "Chain", reduction: str, twice: bool, *scores: Any) -> Tensor:
        totals, alphas = _forward_on_chip(chain)
        ctx.save_for_backward(totals, alphas, *scores, chain.labels, chain.mask)
        ctx.make_chain = partial(type(chain).padded, chain.graph)
        ctx.graph = chain.graph.key
        ctx.reduction = reduction
        ctx.twice = twice
        return loss_of(totals, reduction)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        if torch.is_grad_enabled():
            return None, None, None, *_recorded_gradients(ctx, upstream)
        totals, alphas, *scores, labels, mask = ctx.saved_tensors
        chain = ctx.make_chain(Scores(*scores), labels, mask)
        return None, None, None, *loss_gradients(chain, totals, alphas, upstream, ctx.reduction)


def chain_loss(
    scores: Scores, mask: Tensor | None, labels: Tensor, graph_key: str, reduction: str, twice: bool
) -> Tensor:
    """Negative log-likelihood of padded scores, as ``LDCRFHead.loss`` describes it.

    With ``twice`` it has a second derivative, for which the scores are kept until ``backward``.
    """
    if reduction not in REDUCTIONS:
        raise LDCRFError(f"expected a reduction in {REDUCTIONS}, got {reduction!r}")
    if not torch.compiler.is_compiling() and is_transformed():
        # ``torch.func`` may ask for any derivative, so the operator only checks labels and mask.
        torch.ops.ldcrf.loss(*detached(*scores), labels, mask, None, graph_key, "sum", False)
        return _plain_loss(scores, labels, mask, graph_key, reduction)
    # A trace must not depend on the mode that it was made in. Its backward runs the operator again.
    gradients = torch.is_grad_enabled() and reduction != "none" and not torch.jit.is_tracing()
    others = labels, mask, None, graph_key, reduction, gradients
    if needs_operator(scores.emissions):
        return torch.ops.ldcrf.loss(*scores, *others)[0]
    late_errors.raise_pending()
    chain = chain_on_chip(graph_of(graph_key), scores, labels, mask, try_loss)
    if chain is not None:
        return _LossOnChip.apply(chain, reduction, twice, *scores)
    return _EagerLoss.apply(others, twice, *scores)


def _plain_loss(
    scores: Scores, labels: Tensor, mask: Tensor | None, graph_key: str, reduction: str
) -> Tensor:
    losses = -PaddedChain(graph_of(graph_key), scores, mask).log_prob(labels)

    def count_tokens() -> Tensor | int:
        kept = kept_positions(labels, mask)
        return labels.shape[:2].numel() if kept is None else kept.count_nonzero()

    return reduced(losses, reduction, count_tokens)
