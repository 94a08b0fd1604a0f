"""Runs a network that takes padded rows over packed sequences of any length, in little memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.ragged import Array, starts_of

WINDOW = 1 << 15  # tokens that a window keeps. It is a multiple of every network's step.
_CELLS = 1 << 15  # of one padded batch


class _Windows(NamedTuple):
    """The network reads the tokens ``begin:end`` of each window, and ``first:last`` are kept."""

    begin: Array
    end: Array
    first: Array
    last: Array


def _windows(offsets: Array, reach: int) -> _Windows:
    counts = -(-np.diff(offsets) // WINDOW)
    owner = np.repeat(np.arange(len(counts)), counts)
    start = offsets[owner]
    stop = offsets[owner + 1]
    first = start + WINDOW * (np.arange(len(owner)) - starts_of(counts)[owner])
    last = np.minimum(first + WINDOW, stop)
    return _Windows(np.maximum(first - reach, start), np.minimum(last + reach, stop), first, last)


def _batches(lengths: Array) -> Iterator[Array]:
    """Windows of like length, longest first."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        rows = max(_CELLS // int(lengths[order[0]]), 1)
        yield order[:rows]
        order = order[rows:]


def in_windows(
    network: Callable[[Tensor, Tensor | None], Tensor],
    inputs: Tensor,
    offsets: Array,
    step: int,
    reach: int,
) -> Tensor:
    """The scores ``[tokens, outputs]`` that the network would give each whole sequence alone.

    Args:
        network: Takes ``[rows, time, channels]`` and, if some rows are padded, a mask of 0 and 1.
        inputs: ``[tokens, channels]``.
        step: Rows are padded to a multiple of this.
        reach: How far the network sees. It is a multiple of ``step``.
    """
    if not len(inputs):
        return network(inputs.new_zeros(1, step, inputs.shape[1]), None)[0, :0]
    device = inputs.device
    windows = _windows(offsets, reach)
    padded_lengths = -(-(windows.end - windows.begin) // step) * step
    scores = []
    tokens_done = []
    for rows in _batches(padded_lengths):
        begin, end, first, last = (bounds[rows, None] for bounds in windows)
        tokens = begin + np.arange(padded_lengths[rows[0]])
        is_real = tokens < end
        mask = None if is_real.all() else upload(is_real, device).to(inputs.dtype)
        padded = inputs[upload(np.minimum(tokens, end - 1), device)]
        found = network(padded, mask).flatten(0, 1)
        kept = np.flatnonzero((first <= tokens) & (tokens < last))
        scores.append(found if len(kept) == len(found) else found[upload(kept, device)])
        tokens_done.append(tokens.ravel()[kept])
    order = np.concatenate(tokens_done)
    whole = torch.cat(scores)
    is_in_order = (np.diff(order) > 0).all()
    return whole if is_in_order else whole.index_select(0, upload(order.argsort(), device))
