"""A table's sums on the CPU: of its rows for each token, and of tokens' gradients for each row."""

from functools import cached_property

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse import bag_kernels
from torch_ldcrf.sparse.design import Shape

_HEAD_CELLS = 200_000  # of a supported table's frequent rows, which are spread out for speed
_SPARSEST_HEAD = 12  # Vector code on a full row beats scalar code on a twelfth of its cells.
_ENTRIES_WORTH_SPREADING = _HEAD_CELLS // 10


class TableSums:
    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    @cached_property
    def _head(self) -> tuple[int, Array]:
        """How many rows of a supported table are full enough for vector code, and their cells."""
        starts = self.shape.row_starts()
        width = self.shape.width
        rows = np.arange(min(len(starts), _HEAD_CELLS // width))
        count = int(rows[starts[rows] * _SPARSEST_HEAD >= rows * width].max(initial=0))
        assert self.shape.support is not None
        cells = np.repeat(np.arange(count) * width, np.diff(starts[: count + 1]))
        return count, cells + self.shape.support.ids[: len(cells)]

    def _head_for(self, bags: Bags) -> tuple[int, Array]:
        if len(bags.ids) > _ENTRIES_WORTH_SPREADING:
            return self._head
        return 0, self._head[1][:0]

    def by_token(self, table: Array, bags: Bags) -> Array:
        support = self.shape.support
        out = np.zeros((bags.rows, self.shape.width), np.float32)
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

    def add_by_row(self, gradient: Array, rows: Array, tokens: Bags, upstream: Array) -> None:
        support = self.shape.support
        if support is None:
            return bag_kernels.add_rows(tokens, upstream, gradient, rows)
        count, cells = self._head_for(tokens)
        flat = gradient.reshape(-1)
        in_head = int(np.searchsorted(rows, np.int32(count)))
        if count:
            head = np.zeros((count, self.shape.width), np.float32)
            bag_kernels.add_rows(tokens, upstream, head, rows, in_head)
            flat[: len(cells)] += head.reshape(-1)[cells]
        bag_kernels.collect_entries(tokens, rows, in_head, support._replace(values=flat), upstream)
