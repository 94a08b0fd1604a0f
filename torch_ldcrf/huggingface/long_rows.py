"""Rows with more pieces than the encoder takes, which are read in overlapping windows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.features.encoders.windows import Frame
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.networks.transformer import scores_in_windows
from torch_ldcrf.ragged import starts_of


def scores_of_long_rows(
    score: Callable[[Tensor, Tensor], Tensor],
    ids: Tensor,
    attended: Tensor,
    is_text: Tensor,
    limit: int,
) -> Tensor:
    """Every window gets the special pieces that stand around the longest row.

    Args:
        score: From ``[rows, width]`` ids and their mask to ``[rows, width, states]``.
        ids: ``[batch, pieces]``.
        attended: ``[batch, pieces]``, false for padding.
        is_text: ``[batch, pieces]``, false for special pieces too. Some are true.
        limit: The most pieces in a window.

    Returns:
        ``[batch, pieces, states]``, with zeros around each row's text.
    """
    pieces, real, text = (tensor.numpy(force=True) for tensor in (ids, attended, is_text))
    has_begun = np.logical_or.accumulate(text, 1)
    goes_on = np.logical_or.accumulate(text[:, ::-1], 1)[:, ::-1]
    inside = has_begun & goes_on & real
    longest = inside.sum(1).argmax()
    before, after = (pieces[longest, (real & ~side)[longest]] for side in (has_begun, goes_on))
    frame = Frame(before.tolist(), after.tolist(), limit)
    scores = scores_in_windows(score, pieces[inside], starts_of(inside.sum(1)), frame, ids.device)
    whole = scores.new_zeros(inside.size, scores.shape[1])
    whole = whole.index_copy(0, upload(np.flatnonzero(inside), ids.device), scores)
    return torch.unflatten(whole, 0, inside.shape)
