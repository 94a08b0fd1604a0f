"""Sparse feature weights in an embedding bag, with a lookup whose backward pass does not sort."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_ldcrf.lattice.tracing import is_transformed
from torch_ldcrf.nn.batch import Index
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Shape
from torch_ldcrf.sparse.table_sums import TableSums

_DERIVED = ("gradient", "row_of", "_sums", "_scratch", "_support")


class WeightTable(nn.Module):
    """Maps bags of features to ``[tokens, width]`` scores."""

    # A trainer sets this, to have gradients added in place rather than built and then added.
    gradient: Tensor | None = None

    def __init__(self, shape: Shape, weights: Array) -> None:
        super().__init__()
        self.shape = shape
        store = torch.from_numpy(weights.reshape(-1, shape.width if shape.support is None else 1))
        self.bag = nn.EmbeddingBag(len(store), store.shape[1], mode="sum", _weight=store)

    def forward(self, index: Index, dtype: torch.dtype) -> Tensor:
        weight = self.bag.weight.to(dtype).contiguous()
        if torch.is_grad_enabled() and weight.requires_grad and not is_transformed():
            return _Lookup.apply(weight, self, index)
        return self.sum_rows(weight, index)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key not in _DERIVED})

    @cached_property
    def _sums(self) -> TableSums:
        return TableSums(self.shape)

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
            terms = weight.view(-1)[entry] * value
            return weight.new_zeros(size).flatten().index_add(0, cell, terms).view(size)
        return torch.from_numpy(self._sums.by_token(weight.numpy(force=True), index.by_token))

    def add_gradient(self, gradient: Tensor, index: Index, upstream: Tensor) -> None:
        assert index.by_row is not None
        if _has_kernels(gradient):
            self._sums.add_by_row(gradient.numpy(), *index.by_row, upstream.numpy())
        elif self.shape.support is None:
            transposed = index.tensors(True, gradient.device)
            gradient.index_add_(0, transposed[3], _bag_sum(upstream, transposed))
        else:
            entry, cell, value = self._entries(index, gradient.device)
            gradient.view(-1).index_put_((entry,), upstream.view(-1)[cell] * value, accumulate=True)


def _has_kernels(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32 and not is_transformed()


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
        ctx.table, ctx.index, ctx.shape = table, index, weight.shape
        return table.sum_rows(weight, index)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        shared = ctx.table.gradient
        gradient = upstream.new_zeros(ctx.shape) if shared is None else shared
        ctx.table.add_gradient(gradient, ctx.index, upstream.contiguous())
        return gradient if shared is None else None, None, None
