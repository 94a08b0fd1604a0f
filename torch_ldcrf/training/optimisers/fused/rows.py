"""The weights as the fused step keeps them: each row beside its moments, in whole short vectors."""

from typing import NamedTuple

import numpy as np

from torch_ldcrf.native import simd
from torch_ldcrf.native.jit import kernel
from torch_ldcrf.native.simd import SHORT, at, fma, load_short, put, splat_short
from torch_ldcrf.native.threads import count_parts, run_parts, share
from torch_ldcrf.ragged import Array, members, starts_of
from torch_ldcrf.sparse.design import Design, Routes
from torch_ldcrf.training.optimisers.online import FEWEST_USES

DROPOUT, RARITY, FIRST_TABLE = range(3)  # the fields of a feature's record
_INWARD = -1.0  # in place of the share of the store that a flat vector takes
_ROWS_PER_SUM = 50_000
_ROWS_IN_FLOAT32 = 16  # A longer sum would lose digits.


class Rows(NamedTuple):
    """A row of n short vectors at index p has its weights from ``store[p * SHORT * slots]`` on,
    and then each of its moments, n vectors further. All tables' columns are numbered in one run.
    """

    store: Array
    slots: int  # 1, and 1 more for each moment
    records: Array  # [features, 2 + tables] int32: two floats, then each table's row index or -1
    numbers: Array  # the same memory as float32; RARITY is 1 over the uses in an epoch
    first_column: Array  # [tables + 1]
    is_supported: Array  # [tables]
    priors: Array  # [tables + transition scopes]: 2·l2
    rates: Array  # the same: their shares of the learning rate
    sizes: Array  # by index: the cells of a supported row
    columns: Array  # by index * SHORT: their columns
    to_states: Array  # [pairs, 2]: a column, and a state that it scores
    to_groups: Array  # the same for groups of edges
    transition_indices: Array  # [transition scopes + 1]
    edge_cells: Array  # [transition scopes, edges]: which cell of that row scores the edge, or -1


class Layout(NamedTuple):
    rows: Rows
    starts: Array  # [all rows + 1]: where each lies in the flat vector of weights
    vector_starts: Array  # [all rows + 1]: the same, counted in short vectors
    first_rows: Array  # [segments + 1]: of each table, and then of each scope of transitions

    @classmethod
    def of(
        cls,
        design: Design,
        slots: int,
        l2: dict[str, float],
        rates: dict[str, float],
        dropout: Array,
        uses: Array,
    ) -> "Layout":
        """``dropout`` and ``uses`` have each feature's chance to be left out, and expected uses."""
        routes = Routes.of(design)
        names = [name.split(".") for name in design.sizes()]
        scopes = [scope for family, scope in names if family == "tables"]
        shapes = [design.tables[scope] for scope in scopes]
        shared = [len(design.transitions[scope]) for _, scope in names[len(scopes) :]]
        sizes = np.concatenate([*(np.diff(s.row_starts()) for s in shapes), shared]).astype(
            np.int64
        )
        starts = starts_of(sizes)
        vector_starts = starts_of(-(-sizes // SHORT))
        first_row = starts_of([len(shape.features) for shape in shapes])
        first_column = SHORT * starts_of([-(-shape.width // SHORT) for shape in shapes])

        records = np.full((design.num_features, FIRST_TABLE + len(shapes)), -1, np.int32)
        numbers = records.view(np.float32)
        numbers[:, DROPOUT] = dropout
        numbers[:, RARITY] = 1 / np.maximum(uses, FEWEST_USES)
        is_supported = np.array([shape.support is not None for shape in shapes], np.uint8)
        capacity = int(vector_starts[-1]) + 1 if is_supported.any() else 0
        own_sizes = np.zeros(capacity, np.int32)
        columns = np.zeros(capacity * SHORT, np.int32)
        for table, shape in enumerate(shapes):
            own = np.arange(first_row[table], first_row[table + 1])
            records[shape.features, FIRST_TABLE + table] = np.where(
                sizes[own] > 0, vector_starts[own], -1
            )
            if shape.support is not None:
                own = own[sizes[own] > 0]
                own_sizes[vector_starts[own]] = sizes[own]
                cells = members(starts, own)[0] + np.repeat(
                    SHORT * vector_starts[own] - starts[own], sizes[own]
                )
                columns[cells] = shape.support.ids + first_column[table]

        has_no_weights = (records[:, FIRST_TABLE:] < 0).all(1)
        numbers[has_no_weights, DROPOUT] = 1  # so that a step drops them at once

        pairs: list[list[tuple[int, int]]] = [[], []]
        for scope, on_edges, column, _ in routes.tables:
            first = first_column[scopes.index(scope)]
            pairs[on_edges] += [
                (first + c, slot) for slot, c in enumerate(column.tolist()) if c >= 0
            ]
        to_states, to_groups = (np.array(part, np.int32).reshape(-1, 2) for part in pairs)
        cells = routes.edge_weight - starts_of(shared)[:-1, None]
        rows = Rows(
            _aligned_zeros(int(vector_starts[-1]) * SHORT * slots),
            slots,
            records,
            numbers,
            first_column,
            is_supported,
            np.array([2 * l2[name] for name in design.sizes()], np.float32),
            np.array([rates[name] for name in design.sizes()]),
            own_sizes,
            columns,
            to_states,
            to_groups,
            vector_starts[first_row[-1] :].copy(),
            np.where(routes.edge_weight < sum(shared), cells, -1).astype(np.int32),
        )
        first_rows = np.append(first_row, first_row[-1] + 1 + np.arange(len(shared)))
        return cls(rows, starts, vector_starts, first_rows)

    def write(self, slot: int, flat: Array) -> None:
        self._copy(slot, flat, _INWARD)

    def read(self, slot: int, flat: Array, share: float = 1.0) -> None:
        """With a share below 1, the rest is what ``flat`` had."""
        self._copy(slot, flat, share)

    def _copy(self, slot: int, flat: Array, way: float) -> None:
        rows = self.rows
        parts = count_parts(len(flat))

        def task(part: int) -> None:
            first, last = share(len(self.starts) - 1, part, parts)
            starts = self.starts[first : last + 1], self.vector_starts[first : last + 1]
            _copy_rows(*starts, rows.slots, slot, flat, rows.store, np.float32(way))

        run_parts(task, parts)

    def penalty(self) -> float:
        """It is summed in parts that do not follow the threads, so that it does not either."""
        cuts = np.union1d(self.first_rows, np.arange(0, self.first_rows[-1], _ROWS_PER_SUM))
        rows = self.rows

        def task(part: int) -> float:
            own = self.vector_starts[cuts[part] : cuts[part + 1] + 1]
            return _squares(own, rows.slots, rows.store, np.empty(SHORT, np.float32))

        priors = rows.priors[self.first_rows.searchsorted(cuts[:-1], "right") - 1]
        with np.errstate(invalid="ignore"):
            return float(priors.astype(float) / 2 @ np.array(run_parts(task, len(cuts) - 1)))


def _aligned_zeros(size: int) -> Array:
    memory = np.zeros(size + 16, np.float32)
    return memory[-memory.ctypes.data // 4 % 16 :][:size]


@kernel
def _copy_rows(
    starts: Array,
    vector_starts: Array,
    slots: int,
    slot: int,
    flat: Array,
    store: Array,
    way: float,
) -> None:
    """Copy one slot of every row between the flat vector and the store, as ``way`` says."""
    for row in range(len(starts) - 1):
        index, first = at(vector_starts, row), at(starts, row)
        kept = SHORT * (index * slots + slot * (at(vector_starts, row + 1) - index))
        if way == _INWARD:
            for i in range(at(starts, row + 1) - first):
                put(store, kept + i, at(flat, first + i))
        else:
            for i in range(at(starts, row + 1) - first):
                earlier = np.float32(0) if way == 1 else at(flat, first + i)
                put(flat, first + i, earlier + way * (at(store, kept + i) - earlier))


@kernel
def _squares(vector_starts: Array, slots: int, store: Array, lanes: Array) -> float:
    """Of the weights in some rows. The cells that fill up a row's last vector are zero."""
    total = 0.0
    for first in range(0, len(vector_starts) - 1, _ROWS_IN_FLOAT32):
        sums = splat_short(0.0)
        for row in range(first, min(first + _ROWS_IN_FLOAT32, len(vector_starts) - 1)):
            index = at(vector_starts, row)
            for vector in range(at(vector_starts, row + 1) - index):
                weights = load_short(store, SHORT * (index * slots + vector))
                sums = fma(weights, weights, sums)
        simd.store(lanes, 0, sums)
        for lane in range(SHORT):
            total += at(lanes, lane)
    return total
