"""The head's loss and best path by the on-chip kernels, from padded tensors as they are."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.backends import Sweep, relay
from torch_ldcrf.lattice.backends.choice import uses_triton
from torch_ldcrf.lattice.backends.placement import fits_on_chip, goes_to_cpu
from torch_ldcrf.lattice.backends.self_check import agrees, drawn_like, tiny_lengths
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.padding import Padding
from torch_ldcrf.lattice.scores import UNKNOWN, Gold, Lattice, Scores
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.head.reduction import divisor, reduced

if TYPE_CHECKING:  # Triton may be missing.
    from torch_ldcrf.lattice.backends.cuda.on_chip import Chain

BOTH_PASSES = range(2)


def chain_on_chip(
    graph: StateGraph,
    scores: Scores,
    labels: Tensor | None,
    mask: Tensor | None,
    trial: Callable[[Chain], Any],
) -> Chain | None:
    """None leaves the call to the packed lattice. ``trial`` tries the kernels that it needs."""
    device = scores.emissions.device
    if not (uses_triton(device) and scores.emissions.numel()):
        return None
    if not fits_on_chip(graph, scores):
        return None
    is_forced = bool(os.environ.get("LDCRF_BACKEND"))
    rows, length, _ = scores.emissions.shape
    if not is_forced and goes_to_cpu(graph, scores, rows * length, length):
        return None
    from torch_ldcrf.lattice.backends.cuda.on_chip import Chain

    if labels is not None and labels.dtype == torch.uint8:
        labels = labels.short()
    chain = Chain.padded(graph, scores, labels, mask)
    kind = trial, graph.key, *(part is not None and part.dtype for part in (*scores, *chain[2:]))
    return chain if is_forced or agrees(device, kind, lambda: trial(_tiny(chain))) else None


def loss_of(totals: Tensor, reduction: str) -> Tensor:
    """``totals`` is ``[3, rows]``: log Z, log Z restricted to the gold labels, and the tokens."""
    return reduced(totals[0] - totals[1], reduction, totals[2].sum).float()


def loss_gradients(
    chain: Chain, totals: Tensor, alphas: Tensor, upstream: Tensor, reduction: str
) -> Scores:
    count = divisor(reduction, chain.rows, totals[2].sum)
    if isinstance(count, Tensor):  # Reading it would make the host wait for the device.
        return chain.gradients(BOTH_PASSES, alphas, (upstream / count).float(), 1.0)
    return chain.gradients(BOTH_PASSES, alphas, upstream, 1 / count)


def best_labels(chain: Chain) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
    """What ``decode`` gives for the best hidden path, and flags for the rows that have no path."""
    labels, found = chain.best_path()
    totals, _ = chain._replace(mask=None, ids=labels, sets=None).forward(BOTH_PASSES)
    log_prob = (totals[1] - totals[0] + found).clamp(max=0).where(totals[0].isfinite(), math.nan)
    least = -math.inf
    if chain.graph.is_latent:  # as in ``Problem.has_majority``
        least = math.log(0.5) + 1e-4 + 1e-6 * (totals[2] + totals[0].abs())  # type: ignore[assignment]
    return (labels, log_prob.float(), log_prob > least), found


def label_marginals(chain: Chain) -> Tensor:
    """``[rows, time, labels]``, with no gradient."""
    states = chain.state_marginals()
    if not chain.graph.is_latent:
        return states
    return torch.stack([part.sum(2) for part in states.split(chain.graph.states_per_label, 2)], 2)


def _tiny(chain: Chain) -> Chain:
    """Three rows with the caller's types, in which any label may stand anywhere."""
    emissions, *shared, _ = chain.scores
    lengths = tiny_lengths(chain.graph)
    shape = len(lengths), max(lengths)
    scores = Scores(
        drawn_like(emissions, *shape, chain.graph.num_states),
        *(drawn_like(part, *part.shape) for part in shared),
    )
    mask = chain.mask
    ids = chain.ids
    sets = chain.sets
    if mask is not None:
        is_real = np.arange(max(lengths)) < np.array(lengths)[:, None]
        mask = upload(np.roll(is_real, -1, axis=1), mask.device, mask.dtype)  # with holes
    if ids is not None:
        ids = ids.new_full(shape, UNKNOWN)
    if sets is not None:
        sets = sets.new_ones(*shape, sets.shape[2])
    return chain._replace(scores=scores, mask=mask, ids=ids, sets=sets)


def _packed(chain: Chain) -> tuple[Padding, Lattice]:
    padding = Padding(chain.scores.emissions.shape[:2], chain.mask)
    return padding, padding.lattice(chain.graph, chain.scores)


def try_loss(chain: Chain) -> tuple[Any, Any]:
    """The free pass, with the gradient of its scores, beside the CPU kernels'."""
    padding, lattice = _packed(chain)
    totals, alphas = chain.forward(BOTH_PASSES)
    weights = alphas.new_ones(chain.rows)
    found = chain.gradients(range(1), alphas[:1], weights)
    log_z, counts = relay.log_mass(lattice, True, None, weights)
    assert counts is not None
    edges = found.transitions.flatten()[chain.graph.tensor("matrix_index", weights.device)]
    return (totals[0], padding.pack(found.emissions), edges), (log_z, *counts[:2])


def try_decoding(chain: Chain) -> tuple[Any, Any]:
    """Half precision has ties, so this compares the best path's score, and not its labels."""
    padding, lattice = _packed(chain)
    labels = chain.best_path()[0]
    totals, _ = chain._replace(mask=None, ids=labels, sets=None).forward(BOTH_PASSES)
    chosen = lattice.restrict(Gold(padding.pack(labels)).allowed(chain.graph.num_labels))
    log_z = relay.log_mass(lattice, True, None, None)[0]
    return (totals[0], _best_scores(chosen)), (log_z, _best_scores(lattice))


def try_both(chain: Chain) -> tuple[Any, Any]:
    """For a call that needs marginals and the best path."""
    found, expected = zip(try_loss(chain), try_decoding(chain), strict=True)
    return found, expected


def _best_scores(lattice: Lattice) -> Tensor:
    onward = relay.sweep(lattice, Sweep.BEST_PATH) + lattice.scores.emissions
    return (onward[lattice.offsets[:-1][lattice.lengths > 0].tolist()] + lattice.scores.start).amax(
        1
    )
