"""Launches the kernels that keep a chain on chip, for padded batches and for packed lattices."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.lattice.backends.cuda import launching
from torch_ldcrf.lattice.backends.cuda import on_chip_kernels as kernels
from torch_ldcrf.lattice.backends.placement import chip_tile
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.lattice.tracing import constant, resident

_WARPS = {16: 1, 32: 1, 64: 4, 128: 8}  # by tile; one warp needs no barriers
_GRADIENT_PROGRAMS = 256  # Each sums the transitions' counts of its rows in a fixed order.


@lru_cache(maxsize=64)
def _structure(graph: StateGraph, is_packed: bool, device: torch.device) -> Tensor:
    """``[3 + 2 * tile, tile]``, as the kernels describe it."""
    tile = chip_tile(graph)
    states = graph.num_states
    rows = np.full((3 + tile, tile), -1, np.int32)
    rows[0, :states] = graph.state_label
    for row, flags in [(1, graph.can_start), (2, graph.can_end)]:
        rows[row, :states] = np.where(flags, np.arange(states), -1)
    rows[3 + graph.source, graph.target] = (
        np.arange(graph.num_edges) if is_packed else graph.matrix_index
    )
    return constant(np.vstack([rows, rows[3:].T]), device)


class Chain(NamedTuple):
    """Padded tensors are ``[rows, time, ...]``, with any strides. Packed ones have ``offsets``."""

    graph: StateGraph
    scores: Scores
    mask: Tensor | None
    ids: Tensor | None
    sets: Tensor | None
    offsets: Tensor | None = None

    @classmethod
    def padded(
        cls, graph: StateGraph, scores: Scores, labels: Tensor | None, mask: Tensor | None
    ) -> Chain:
        has_sets = labels is not None and labels.dim() == 3
        return cls(graph, scores, mask, None if has_sets else labels, labels if has_sets else None)

    @classmethod
    def packed(cls, lattice: Lattice, gold: Gold | None) -> Chain:
        offsets = resident(lattice.offsets, lattice.device)
        ids, sets = gold or (None, None)
        return cls(lattice.graph, lattice.scores, None, ids, sets, offsets)

    @property
    def rows(self) -> int:
        return len(self.scores.emissions) if self.offsets is None else len(self.offsets) - 1

    @property
    def labels(self) -> Tensor | None:
        return self.ids if self.sets is None else self.sets

    def copy_labels(self) -> list[Any]:
        """The ids or sets, and the mask, safe from a caller who reuses their memory."""
        return [None if part is None else part.clone() for part in (self.labels, self.mask)]

    def forward(self, passes: range) -> tuple[Tensor, Tensor]:
        """Pass 0 is free, and pass 1 keeps to the labels.

        Returns ``[3, rows]`` in float64 (log Z by pass, then the tokens), and the alphas.
        """
        emissions = self.scores.emissions
        totals = emissions.new_empty((3, self.rows), dtype=torch.float64)
        alphas = emissions.new_empty((len(passes), *emissions.shape), dtype=torch.float32)
        self._launch(kernels.forward, (self.rows, len(passes)), totals, alphas, passes.start)
        return totals, alphas

    def gradients(
        self, passes: range, alphas: Tensor, weights: Tensor, factor: float = 1.0
    ) -> Scores:
        """Of Σ factor · weights · (pass 0 - pass 1), with transitions as ``[from, to]``."""
        states = self.graph.num_states
        programs = min(self.rows, _GRADIENT_PROGRAMS)
        by_token = torch.empty_like(alphas)
        shared = alphas.new_empty((programs * len(passes) * 2, states + 2, states))
        by_row = weights.expand(self.rows)
        outputs = by_token, shared, alphas, by_row, by_row.stride(0), factor, passes.start
        self._launch(kernels.gradients, (programs, len(passes)), *outputs)
        summed = shared.sum(0)
        return Scores(by_token.sum(0), summed[:states].T, summed[states], summed[states + 1])

    def state_marginals(self) -> Tensor:
        """Like the emissions, in float32, and zero where masked."""
        _, alphas = self.forward(range(1))
        return self.gradients(range(1), alphas, alphas.new_ones(())).emissions

    def best_path(self) -> tuple[Tensor, Tensor]:
        """Packed states, or padded labels with -100 where masked; and -inf where no path is."""
        emissions = self.scores.emissions
        is_packed = self.offsets is not None
        path = emissions.new_empty(
            emissions.shape[:-1], dtype=torch.int32 if is_packed else torch.int64
        )
        found = emissions.new_empty(self.rows, dtype=torch.float32)
        pointers = emissions.new_empty(emissions.shape, dtype=torch.uint8)
        self._launch(kernels.best_path, (self.rows,), path, found, pointers)
        return path, found

    def _launch(self, kernel: Any, grid: tuple[int, ...], *own: Any) -> None:
        graph = self.graph
        emissions, *shared, _ = self.scores
        is_packed = self.offsets is not None
        structure = _structure(graph, is_packed, emissions.device)
        tile = chip_tile(graph)
        strides: list[int] = []
        for tensor, axes in [(emissions, 3), (self.mask, 2), (self.ids, 2), (self.sets, 3)]:
            if tensor is None:
                strides += [0] * axes
            else:  # A packed tensor has no axis of rows.
                strides += [0, *tensor.stride()] if is_packed else tensor.stride()
        inputs = emissions, self.mask, self.ids, self.sets, self.offsets
        launching.launch(
            kernel,
            emissions.device,
            grid,
            *own,
            *(
                structure if tensor is None else tensor for tensor in inputs
            ),  # Absent ones are not read.
            *(part.contiguous() for part in shared),
            structure,
            self.rows,
            emissions.shape[-2],
            graph.num_states,
            *strides,
            MASK=self.mask is not None,
            IDS=self.ids is not None,
            SETS=self.sets is not None,
            PACKED=is_packed,
            TILE=tile,
            num_warps=_WARPS[tile],
            maxnreg=255,  # Or the assembler would rather spill a few than pass a round number.
        )
