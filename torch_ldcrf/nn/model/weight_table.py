"""Sparse feature weights in an embedding bag, with a lookup whose backward pass does not sort."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.ops import refuse_second_derivative
from torch_ldcrf.lattice.padding import FLOATS, described, working_dtype
from torch_ldcrf.lattice.tracing import is_transformed
from torch_ldcrf.nn.model.batch import Index
from torch_ldcrf.nn.pickles import recast
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Shape
from torch_ldcrf.sparse.table_sums import TableSums

_DERIVED = ("gradient", "_sums")


def check_weights(name: str, given: Any, shape: tuple[int, ...]) -> None:
    """The kernels check no bounds."""
    if not (isinstance(given, Tensor) and given.dtype in FLOATS and given.shape == shape):
        raise LDCRFError(f"expected {name} as floats {list(shape)}, got {described(given)}")


class FeatureBag(nn.EmbeddingBag):
    """Its table's lookup runs as a call of this module, which is what hooks and pruning need."""

    def forward(self, *inputs: Any, table: WeightTable | None = None, **keys: Any) -> Tensor:
        """With ``table``, the input is an ``Index``. Without, it is as in ``nn.EmbeddingBag``."""
        if table is None:
            return super().forward(*inputs, **keys)
        return table.look_up(self.weight, *inputs)


class WeightTable(nn.Module):
    """Maps bags of features to ``[tokens, width]`` scores."""

    # A trainer sets this, to have gradients added in place rather than built and then added.
    gradient: Tensor | None = None

    def __init__(self, shape: Shape, weights: Array) -> None:
        super().__init__()
        self.shape = shape
        store = torch.from_numpy(weights.reshape(self.weight_shape))
        self.bag = FeatureBag(len(store), store.shape[1], mode="sum", _weight=store)

    @property
    def weight_shape(self) -> tuple[int, int]:
        features, width, support = self.shape
        return (len(features), width) if support is None else (len(support.ids), 1)

    def forward(self, index: Index) -> Tensor:
        return self.bag(index, table=self)

    def look_up(self, weight: Tensor, index: Index) -> Tensor:
        check_weights("a table's bag.weight", weight, self.weight_shape)
        weight = weight.to(working_dtype(weight)).contiguous()
        if torch.is_grad_enabled() and weight.requires_grad and not is_transformed():
            return _Lookup.apply(weight, self, index)
        return self.sum_rows(weight, index)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.bag = recast(self.bag, nn.EmbeddingBag, FeatureBag)

    def plain(self) -> dict[str, Any]:
        """For the model's pickle, which names none of our inner classes."""
        bag = recast(self.bag, FeatureBag, nn.EmbeddingBag)
        return self.__getstate__() | {"shape": None, "_modules": self._modules | {"bag": bag}}

    @classmethod
    def of_plain(cls, state: dict[str, Any], shape: Shape) -> WeightTable:
        table = cls.__new__(cls)
        table.__setstate__(state | {"shape": shape})
        return table

    @cached_property
    def _sums(self) -> TableSums:
        return TableSums(self.shape)

    def sum_rows(self, weight: Tensor, index: Index) -> Tensor:
        if _has_kernels(weight):
            return torch.from_numpy(self._sums.by_token(weight.numpy(force=True), index.by_token))
        moved = index.on(weight.device, self.shape)
        if moved.spread is not None:
            full = weight.new_zeros(moved.rows * self.shape.width)
            full = full.index_copy(0, moved.spread, weight.view(-1).index_select(0, moved.own))
            weight = full.view(-1, self.shape.width)
        return moved.by_token.sum_rows(weight)

    def add_gradient(self, gradient: Tensor, index: Index, upstream: Tensor) -> None:
        """On a device, each row is summed by one bag and written once, so there are no atomics."""
        assert index.by_row is not None
        if _has_kernels(gradient):
            return self._sums.add_by_row(gradient.numpy(), *index.by_row, upstream.numpy())
        moved = index.on(gradient.device, self.shape)
        assert moved.by_row is not None
        sums = moved.by_row.sum_rows(upstream)
        if moved.spread is not None:
            sums = sums.view(-1, 1).index_select(0, moved.spread)
        gradient.index_copy_(0, moved.own, sums.add_(gradient.index_select(0, moved.own)))


def _has_kernels(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32 and not is_transformed()


class _Lookup(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, table: WeightTable, index: Index) -> Tensor:
        ctx.table = table
        ctx.index = index
        ctx.shape = weight.shape
        return table.sum_rows(weight, index)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        refuse_second_derivative()
        shared = ctx.table.gradient
        gradient = upstream.new_zeros(ctx.shape) if shared is None else shared
        ctx.table.add_gradient(gradient, ctx.index, upstream.contiguous())
        return gradient if shared is None else None, None, None
