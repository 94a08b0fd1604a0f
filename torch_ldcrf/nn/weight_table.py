"""Sparse feature weights in an embedding bag, with a lookup whose backward pass does not sort."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_ldcrf.data.sentences import Array
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.nn import bag_kernels

_HEAD_CELLS = 200_000  # of a supported table's frequent rows, which are spread out for speed


class Shape(NamedTuple):
    """The cells of a table."""

    features: Array  # [rows] int32: each row's feature, most frequent first
    width: int
    support: Bags | None = None  # each row's columns, in order; None is all of them

    @property
    def size(self) -> int:
        return len(self.features) * self.width if self.support is None else len(self.support.ids)

    def row_starts(self) -> Array:
        dense = self.support is None
        return np.arange(len(self.features) + 1) * self.width if dense else self.support.starts  # type: ignore[union-attr]

    def cells(self) -> Array:
        """``row * width + column`` of each weight, in rising order."""
        if self.support is None:
            return np.arange(self.size)
        return self.support.owners() * self.width + self.support.ids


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
        self.shape = shape
        self.row_of = np.full(max(num_features, 1), -1, np.int32)
        self.row_of[shape.features] = np.arange(len(shape.features))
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
    def _scratch(self) -> Array:
        return np.zeros(len(self.shape.features), np.int64)

    @cached_property
    def _head(self) -> tuple[int, Array]:
        """How many rows of a supported table are full enough for vector code, and their cells."""
        starts, width = self.shape.row_starts(), self.shape.width
        rows = np.arange(min(len(starts), _HEAD_CELLS // width))
        count = int(rows[starts[rows] * 12 >= rows * width].max(initial=0))
        assert self.shape.support is not None
        cells = np.repeat(np.arange(count) * width, np.diff(starts[: count + 1]))
        return count, cells + self.shape.support.ids[: len(cells)]

    def _head_for(self, bags: Bags) -> tuple[int, Array]:
        return self._head if len(bags.ids) > _HEAD_CELLS // 10 else (0, self._head[1][:0])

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
        return torch.from_numpy(self.sum_on_host(weight.numpy(force=True), index.by_token))

    def sum_on_host(self, table: Array, bags: Bags) -> Array:
        support, out = self.shape.support, np.zeros((bags.rows, self.shape.width), np.float32)
        if support is None:
            bag_kernels.add_rows(bags, table, out)
            return out
        count, cells = self._head_for(bags)
        if count:
            head = np.zeros((count + 1, out.shape[1]), np.float32)  # and a blank row for the others
            head.reshape(-1)[cells] = table.reshape(-1)[: len(cells)]
            bag_kernels.add_rows(bags, head, out)
        bag_kernels.add_entries(bags, support._replace(values=table.reshape(-1)), count, out)
        return out

    def add_gradient(self, gradient: Tensor, index: Index, upstream: Tensor) -> None:
        index.by_row = index.by_row or index.by_token.transposed(self._scratch)
        support, (rows, tokens) = self.shape.support, index.by_row
        if not _has_kernels(gradient):
            if support is None:
                transposed = index.tensors(True, gradient.device)
                gradient.index_add_(0, transposed[3], _bag_sum(upstream, transposed))
            else:
                entry, cell, value = self._entries(index, gradient.device)
                gradient.view(-1).index_put_(
                    (entry,), upstream.view(-1)[cell] * value, accumulate=True
                )
            return
        out, source = gradient.numpy(), upstream.numpy()
        if support is None:
            return bag_kernels.add_rows(tokens, source, out, rows)
        count, cells = self._head_for(index.by_token)
        in_head = int(np.searchsorted(rows, np.int32(count)))
        if count:
            head = np.zeros((count, self.shape.width), np.float32)
            bag_kernels.add_rows(tokens, source, head, rows, in_head)
            out.reshape(-1)[: len(cells)] += head.reshape(-1)[cells]
        bag_kernels.collect_entries(
            tokens, rows, in_head, support._replace(values=out.reshape(-1)), source
        )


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
