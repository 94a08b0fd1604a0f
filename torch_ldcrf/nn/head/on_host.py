"""The usual loss on the CPU, packed by kernels. ``loss_op`` says the same with tensors.

With a few states, the lattice is a small part of a batch's time. The rest is the cost of each call,
which is highest for an operation on tensors.
"""

import math
import os

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host import passes
from torch_ldcrf.lattice.host.arrays import NO_SETS, GoldArrays
from torch_ldcrf.lattice.host.padded import Padded, packed, unpacked
from torch_ldcrf.lattice.padding import check_mask_values
from torch_ldcrf.lattice.scores import Scores
from torch_ldcrf.nn.head.reduction import divisor
from torch_ldcrf.ragged import Array

_NO_MASK = np.zeros((0, 0), np.uint8)


def _serves(scores: Scores, labels: Tensor, reduction: str) -> bool:
    emissions, transitions, start, end, local = scores
    is_plain = local is None and labels.dim() == 2 and reduction != "none"
    is_single = emissions.dtype == transitions.dtype == start.dtype == end.dtype == torch.float32
    return is_plain and is_single and emissions.is_cpu and "LDCRF_BACKEND" not in os.environ


def _flags(mask: Tensor | None) -> Array:
    if mask is None:
        return _NO_MASK
    check_mask_values(flags := mask.numpy(force=True))
    return np.ascontiguousarray(flags, bool).view(np.uint8)


def loss_on_host(
    graph: StateGraph,
    scores: Scores,
    labels: Tensor,
    mask: Tensor | None,
    reduction: str,
    gradients: bool,
) -> list[Tensor] | None:
    """The loss, and perhaps four gradients. None leaves other cases and faults to the caller."""
    if not _serves(scores, labels, reduction):
        return None
    given = Padded._make([np.ascontiguousarray(part.numpy(force=True)) for part in scores[:4]])
    ids = np.ascontiguousarray(labels.numpy(force=True), np.int64)
    if (batch := packed(graph, given, ids, _flags(mask))) is None:
        return None
    rows = len(ids)
    weight = 1 / int(divisor(reduction, rows, lambda: len(batch.labels)))
    gold = GoldArrays(batch.labels, NO_SETS)
    weights = np.full(rows, weight) if gradients else None
    losses, counts = passes.log_mass(graph, batch.scores, True, gold, weights)
    if not math.isfinite(loss := sum(losses.tolist()) * weight):
        return None
    found = () if counts is None else unpacked(graph, counts, batch.positions, given)
    return list(map(torch.from_numpy, [np.array(loss, np.float32), *found]))
