"""Sparse feature weights in an embedding bag, with a lookup whose backward pass does not sort."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.nn.design import Shape
from torch_ldcrf.nn.table_sums import TableSums
from torch_ldcrf.ragged import Array


class Index:
    """The rows that each token uses and, for the gradient, the tokens that use each row."""

    def __init__(self, by_token: Bags, by_row: tuple[Array, Bags] | None = None) -> None:
        self.by_token, self.by_row = by_token, by_row
        self._moved: dict[tuple[bool, torch.device], tuple[Tensor, ...]] = {}

    def tensors(self, transposed: bool, device: torch.device) -> tuple[Tensor, ...]:
        """Ids, starts, values and rows, copied to a device once."""
        if (transposed, device) not in self._moved:
            rows, bags = self.by_row if transposed and self.by_row else (np.zeros(0), self.by_token)
            arrays = (
                bags.ids.astype(np.int64),
                bags.starts,
                bags.filled_values(),
                rows.astype(np.int64),
            )
            self._moved[transposed, device] = tuple(torch.tensor(a, device=device) for a in arrays)
        return self._moved[transposed, device]


class WeightTable(nn.Module):
    """Maps bags of features to ``[tokens, width]`` scores."""

    def __init__(self, shape: Shape, num_features: int, weights: Tensor) -> None:
        super().__init__()
        self.shape, self.row_of = shape, shape.row_of(num_features)
        store = weights.view(-1, shape.width if shape.support is None else 1)
        self.bag = nn.EmbeddingBag(len(store), store.shape[1], mode="sum", _weight=store)
        # A trainer sets this, to have gradients added in place rather than built and then added.
        self.gradient: Tensor | None = None

    def index(self, bags: Bags, trainable: bool, **selection: Any) -> Index:
        rows = bags.gather(new_ids=self.row_of, **selection)
        return Index(rows, rows.transposed(self._scratch) if trainable else None)

    def forward(self, index: Index) -> Tensor:
        weight = self.bag.weight
        if torch.is_grad_enabled() and weight.requires_grad:
            return _Lookup.apply(weight, self, index)
        return self.sum_rows(weight, index)

    @cached_property
    def _sums(self) -> TableSums:
        return TableSums(self.shape)

    @cached_property
    def _scratch(self) -> Array:
        return np.zeros(len(self.shape.features), np.int64)

    def _entries(self, index: Index, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """For a supported table, each product of the sum: its weight, output cell and value."""
        assert self.shape.support is not None
        ids, starts, values, _ = index.tensors(False, device)
        columns, row_starts, _, _ = self._support.tensors(False, device)
        sizes = row_starts[ids + 1] - row_starts[ids]
        use = torch.repeat_interleave(sizes)
        entry = (row_starts[ids] - (sizes.cumsum(0) - sizes))[use] + torch.arange(
            len(use), device=device
        )
        token = torch.repeat_interleave(starts.diff())[use]
        return entry, token * self.shape.width + columns[entry], values[use]

    @cached_property
    def _support(self) -> Index:
        assert self.shape.support is not None
        return Index(self.shape.support)

    def sum_rows(self, weight: Tensor, index: Index) -> Tensor:
        support, size = self.shape.support, (index.by_token.rows, self.shape.width)
        if not _has_kernels(weight):
            if support is None:
                return _bag_sum(weight, index.tensors(False, weight.device))
            entry, cell, value = self._entries(index, weight.device)
            return weight.new_zeros(size).put_(
                cell, weight.view(-1)[entry] * value, accumulate=True
            )
        return torch.from_numpy(self._sums.by_token(weight.numpy(force=True), index.by_token))

    def add_gradient(self, gradient: Tensor, index: Index, upstream: Tensor) -> None:
        index.by_row = index.by_row or index.by_token.transposed(self._scratch)
        if _has_kernels(gradient):
            self._sums.add_by_row(gradient.numpy(), *index.by_row, upstream.numpy())
        elif self.shape.support is None:
            transposed = index.tensors(True, gradient.device)
            gradient.index_add_(0, transposed[3], _bag_sum(upstream, transposed))
        else:
            entry, cell, value = self._entries(index, gradient.device)
            gradient.view(-1).index_put_((entry,), upstream.view(-1)[cell] * value, accumulate=True)


def _has_kernels(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32


def _bag_sum(table: Tensor, index: tuple[Tensor, ...]) -> Tensor:
    ids, starts, values, _ = index
    return nn.functional.embedding_bag(
        ids,
        table,
        starts,
        mode="sum",
        per_sample_weights=values.to(table.dtype),
        include_last_offset=True,
    )


class _Lookup(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, table: WeightTable, index: Index) -> Tensor:
        ctx.table, ctx.index = table, index
        return table.sum_rows(weight, index)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        shared = ctx.table.gradient
        gradient = upstream.new_zeros(ctx.table.bag.weight.shape) if shared is None else shared
        ctx.table.add_gradient(gradient, ctx.index, upstream.contiguous())
        return gradient if shared is None else None, None, None
