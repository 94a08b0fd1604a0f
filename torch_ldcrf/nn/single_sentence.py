"""``exact`` for one short sentence on the CPU.

Here the kernels take less time than building tensors and a lattice would, so this path calls them
on arrays that it keeps ready. Whatever it cannot serve or prove goes the general way.
"""

import threading
from typing import Any

import numpy as np
import torch

from torch_ldcrf.data.sentences import Array
from torch_ldcrf.decoding.exact import Ranked, search, workspace
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.backends.cpu.arrays import ScoreArrays, score_arrays
from torch_ldcrf.lattice.backends.cpu.logspace import backward_table
from torch_ldcrf.nn.model import LDCRF

_LONGEST, _STEPS = 200, 2000
_ONLY_SEQUENCE, _STEP_LIMIT = np.zeros(1, np.int64), np.full(1, _STEPS)


class SingleSentence(threading.local):
    """Each thread gets its own workspace."""

    def __init__(self, model: LDCRF) -> None:
        self._model = model
        self._usable = model.weights.is_cpu and model.design.kind != "memm"
        if not self._usable:
            return
        blocks = {name: block.numpy() for name, block in model.blocks(model.weights).items()}
        self._steps: list[tuple[Any, ...]] = []
        for scope, table, spread, on_edges in model._steps:
            weights = blocks[f"tables.{scope}"].reshape(table.bag.weight.shape)
            scored = (spread.column.numpy() < table.shape.width).astype(np.float32)
            columns = None if spread.is_identity else spread.column.numpy()
            self._steps.append(
                (table, weights, columns, None if scored.all() else scored, on_edges)
            )
        shared = sum(len(block) for name, block in blocks.items() if name.startswith("transitions"))
        self._transitions = model.weights.numpy()[len(model.weights) - shared :]
        self._seen: bytes | None = None
        self._search = workspace(model.graph, _STEPS, _LONGEST)
        self._bound = np.empty((_LONGEST, model.graph.num_states))
        self._ranked = Ranked(
            np.empty((1, _LONGEST), np.int32), np.empty((1, 1)), np.empty(1, bool)
        )

    def labels(self, bags: Bags, offsets: Array) -> Array | None:
        if not (self._usable and 0 < bags.rows <= _LONGEST):
            return None
        if self._seen != (now := self._transitions.tobytes()):  # The caller may train the model.
            with torch.no_grad():
                self._shared, self._seen = (
                    score_arrays(self._model(self._model.batch(bags, offsets))),
                    now,
                )
        totals: list[Any] = [None, None]
        for table, weights, columns, scored, on_edges in self._steps:
            scores = table.sum_on_host(weights, bags.gather(new_ids=table.row_of))
            scores = scores if columns is None else scores.take(columns, 1, mode="clip")
            scores = scores if scored is None else scores * scored
            totals[on_edges] = scores if totals[on_edges] is None else totals[on_edges] + scores
        if totals[0] is None:
            return None
        local = self._shared.local if totals[1] is None else totals[1]
        x, topology = (
            ScoreArrays(totals[0], local, *self._shared[2:-1], offsets),
            self._model.graph.topology,
        )
        backward_table(topology, x, 1, _ONLY_SEQUENCE, self._bound, self._search.work)
        search(topology, x, self._bound, _ONLY_SEQUENCE, _STEP_LIMIT, self._ranked, self._search)
        found = self._ranked.proven[0] and self._ranked.log_mass[0, 0] > -np.inf
        return self._ranked.labels[0, : bags.rows] if found else None
