"""The head's decoding, from padded scores to padded labels."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ldcrf import decoding
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.lattice.chain import LatentChain
from torch_ldcrf.lattice.device import for_decoding
from torch_ldcrf.lattice.graph import StateGraph, graph_of
from torch_ldcrf.lattice.padding import (
    IGNORE,
    Padding,
    check_mask_values,
    kept_positions,
    working_dtype,
)
from torch_ldcrf.lattice.scores import Scores
from torch_ldcrf.lattice.tracing import is_exported, refuse_recording, uncompiled
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.head import late_errors
from torch_ldcrf.nn.head.checks import check_operands, with_bad_masks
from torch_ldcrf.nn.head.on_device import (
    best_labels,
    chain_on_chip,
    label_marginals,
    try_both,
    try_decoding,
)
from torch_ldcrf.nn.head.operators import SCORES, detached, needs_operator, register
from torch_ldcrf.ragged import Array

_JOINT = "\x1f"  # between a scheme and its labels, which pass through the operator as one string


class Request(NamedTuple):
    graph_key: str
    chunking: TagScheme | None
    options: Options
    decoder: str = "exact"
    ranks: int = 0  # above 0, that many best labellings, on an axis after the batch's


def padded_problem(
    scores: Scores, mask: Tensor | None, allowed: Tensor | None, request: Request
) -> tuple[Problem, Padding, Array | None]:
    """Also where its tokens came from, and the ``[tokens, labels]`` that are allowed."""
    graph = graph_of(request.graph_key)
    padding = Padding(scores.emissions.shape[:2], mask)
    chain = LatentChain(padding.lattice(graph, scores), padding)
    if allowed is None:
        limits = None
        sweeps = decoding.sweeps_for(None if request.ranks else request.decoder, graph)
    else:
        chain = chain._without_ignored(allowed)
        gold = chain.padding.gold(allowed, graph.num_labels)
        limits = gold.allowed(graph.num_labels).numpy(force=True)
        sweeps = ()
    problem = Problem(for_decoding(chain.lattice, sweeps), request.options, request.chunking)
    return problem, chain.padding, limits


@uncompiled
def _answers(
    scores: Scores, mask: Tensor | None, allowed: Tensor | None, request: Request
) -> tuple[Tensor, ...]:
    late_errors.raise_pending()
    graph = graph_of(request.graph_key)
    decoder = None if request.ranks else request.decoder
    # With hidden states and limits, ``proven`` would need a third pass.
    is_viterbi = (
        decoder == "bhp" and allowed is None if graph.is_latent else decoder in ("exact", "bhp")
    )
    chain = chain_on_chip(graph, scores, allowed, mask, try_decoding) if is_viterbi else None
    if chain is None:
        return _answers_on_host(scores, mask, allowed, request)
    answers, found = best_labels(chain)
    is_plain = allowed is None and (mask is None or mask.dtype == torch.bool)
    limits = (None, None) if is_plain else chain.copy_labels()
    late_errors.watch(with_bad_masks(found, mask), partial(_refuse_rows, graph, *limits))
    return answers


def _refuse_rows(
    graph: StateGraph, allowed: Tensor | None, mask: Tensor | None, rows: Array
) -> None:
    """These rows have a bad mask, or no path. An id that is no label's would explain the latter."""
    if mask is not None:
        check_mask_values(mask.numpy(force=True))
    if allowed is not None:
        Padding(allowed.shape[:2], kept_positions(allowed, mask)).gold(allowed, graph.num_labels)
    decoding.refuse_pathless(rows)


@uncompiled
@torch.no_grad()
def marginals_and_path(
    scores: Scores, mask: Tensor | None, request: Request
) -> tuple[Tensor, Tensor]:
    """The labels' marginals, and the labels of the best hidden path. A GPU is not waited for.

    A row with no path gets no error here, so the caller must take its loss too.
    """
    graph = graph_of(request.graph_key)
    chain = chain_on_chip(graph, scores, None, mask, try_both)
    if chain is not None:
        return label_marginals(chain), chain.best_path()[0]
    padding = Padding(scores.emissions.shape[:2], mask)
    marginals = LatentChain(padding.lattice(graph, scores), padding).marginals
    return marginals, _answers_on_host(scores, mask, None, request)[0]


def _answers_on_host(
    scores: Scores, mask: Tensor | None, allowed: Tensor | None, request: Request
) -> tuple[Tensor, ...]:
    problem, padding, limits = padded_problem(scores, mask, allowed, request)
    if request.ranks:
        answers = decoding.nbest(problem, request.ranks, limits)
    else:
        answers = decoding.decode(problem, request.decoder, limits)
    dtypes = torch.int64, working_dtype(scores.emissions), torch.bool
    labels, log_prob, proven = (
        upload(a, scores.emissions.device, dtype) for a, dtype in zip(answers, dtypes, strict=True)
    )
    if request.ranks:
        labels = padding.unpack(labels.T, IGNORE).transpose(1, 2)
        labels = labels.masked_fill((log_prob == -torch.inf)[..., None], IGNORE).contiguous()
    else:
        labels = padding.unpack(labels, IGNORE)
    return labels, log_prob, proven


def _decode(*arguments: Any) -> tuple[Tensor, ...]:
    mask, allowed, graph_key, scheme, decoder, ranks, *options = arguments[5:]
    name, *labels = scheme.split(_JOINT)
    request = Request(
        graph_key, TagScheme(labels, name) if name else None, Options(*options), decoder, ranks
    )
    scores = Scores(*arguments[:5])
    check_operands(graph_of(graph_key), scores, allowed, mask)
    return _answers(scores, mask, allowed, request)


def _shapes(*arguments: Any) -> tuple[Tensor, ...]:
    emissions = arguments[0]
    ranks = arguments[10]
    rows = [emissions.shape[0], ranks] if ranks else [emissions.shape[0]]
    return (
        emissions.new_empty([*rows, emissions.shape[1]], dtype=torch.int64),
        emissions.new_empty(rows, dtype=working_dtype(emissions)),
        emissions.new_empty(rows, dtype=torch.bool),
    )


register(
    f"decode({SCORES}, Tensor? mask, Tensor? allowed, str graph, str scheme, str decoder, "
    "int ranks, int? max_steps, float alpha, float threshold, int candidates) "
    "-> (Tensor, Tensor, Tensor)",
    _decode,
    _shapes,
)


def chain_decode(
    scores: Scores, mask: Tensor | None, allowed: Tensor | None, request: Request
) -> tuple[Tensor, ...]:
    """Labels, log-probabilities and proofs, as ``LDCRFHead.decode`` describes them."""
    graph_key, chunking, options, decoder, ranks = request
    if options.gain is not None and is_exported():
        refuse_recording("a gain function", "Leave it out, or rerank what nbest gives.")
    if options.gain is not None or not needs_operator(scores.emissions):
        with torch.no_grad():
            return _answers(scores, mask, allowed, request)
    scheme = "" if chunking is None else _JOINT.join([chunking.name or "", *chunking.labels])
    numbers = options.max_steps, options.alpha, options.threshold, options.candidates
    return torch.ops.ldcrf.decode(
        *detached(*scores), mask, allowed, graph_key, scheme, decoder, ranks, *numbers
    )
