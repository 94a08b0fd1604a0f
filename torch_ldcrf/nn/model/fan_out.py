"""Copies each column to several outputs. On a device, the gradient is summed without atomics."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ldcrf.lattice.graph import padded_groups
from torch_ldcrf.lattice.tracing import constant, is_transformed
from torch_ldcrf.ragged import Array


class FanOut(NamedTuple):
    source: Tensor  # [outputs]: the column that each takes, or one past the last for zero
    targets: Tensor | None  # [columns, most]: where each column goes, padded with -1

    @classmethod
    def of(cls, source: Array, columns: int, device: torch.device, on_host: bool) -> FanOut:
        """``source`` has -1, or ``columns``, where an output takes zero."""
        source = source.astype(np.int64).ravel() % (columns + 1)
        targets = None
        if not on_host and columns:
            used = np.flatnonzero(source < columns)
            targets = constant(np.append(used, -1)[padded_groups(source[used], columns)], device)
        return cls(constant(source, device), targets)

    def apply(self, scores: Tensor) -> Tensor:
        """Along the last axis."""
        if self.targets is None or is_transformed():
            return _spread(scores, self.source)
        return _FanOut.apply(scores, self)


def _spread(scores: Tensor, source: Tensor) -> Tensor:
    return pad(scores, (0, 1)).gather(-1, source.expand(*scores.shape[:-1], -1))


class _FanOut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor, fan: FanOut) -> Tensor:
        ctx.targets = fan.targets
        return _spread(scores, fan.source)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        return pad(upstream, (0, 1))[..., ctx.targets].sum(-1), None
