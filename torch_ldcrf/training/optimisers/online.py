"""What the trainers that update after each mini-batch share. They touch only its rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from torch_ldcrf.ragged import Array
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.optimisers.base import Optimiser

if TYPE_CHECKING:
    from torch_ldcrf.nn.model.batch import Batch
    from torch_ldcrf.training.optimisers.objective import Objective

FEWEST_USES = 1e-3  # keeps a quotient finite for a feature that is never used
_ONLY_ROW = np.zeros(1, np.int32)


class Touched(NamedTuple):
    """The rows of one segment of weights that a batch uses."""

    rows: Array
    uses: Array  # [rows + 1]: a running count of their occurrences in the batch
    starts: Array  # [all rows + 1]: where each lies in the flat vector
    priors: Array  # [all rows]: 2·l2 over the row's occurrences in an epoch


class Segments:
    """The flat vector of weights, row by row. The transitions of one scope are one row."""

    def __init__(self, objective: Objective) -> None:
        design = objective.model.design
        self._segments = []
        done = 0
        for name, size in design.sizes().items():
            family, scope = name.split(".")
            starts = np.array([0, size])
            uses = np.array([objective.data.tokens])
            if family == "tables":
                shape = design.tables[scope]
                starts = shape.row_starts()
                uses = objective.uses[shape.features]
            priors = (2 * objective.l2[name] / np.maximum(uses, FEWEST_USES)).astype(np.float32)
            self._segments.append((scope if family == "tables" else None, starts + done, priors))
            done += size

    def touched(self, batch: Batch) -> list[Touched]:
        found = []
        for scope, starts, priors in self._segments:
            by_row = None if scope is None else batch.indexes[scope].by_row
            rows, uses = (
                (by_row[0], by_row[1].starts) if by_row else (_ONLY_ROW, batch.offsets[[0, -1]])
            )
            found.append(Touched(rows, uses, starts, priors))
        return found


class OnlineMethod(Optimiser):
    default_iterations = 20
    is_online = True
    # Making a mini-batch for a GPU takes the host longer than the CPU's whole compiled step does.
    stays_on_cpu = True
    pool: ClassVar[int] = 0  # batches whose sentences are regrouped by length

    epoch = 0

    def shuffled(self) -> Iterator[tuple[Part, list[Array], int]]:
        """One epoch: each part with its batches of sentences, and a fresh seed for its dropout."""
        task = self.task
        size = self.settings.batch_size
        rng = np.random.default_rng([self.settings.seed, self.epoch])
        for number in rng.permutation(len(task.data.parts)).tolist():
            part = task.data.parts[number]
            if part.size:
                order = rng.permutation(part.size)
                count = -(-part.size // size)
                if self.pool:
                    pools = np.arange(part.size) // (self.pool * size)
                    order = order[np.lexsort((-np.diff(part.offsets)[order], pools))]
                batches = np.array_split(order, count)
                if self.pool:
                    batches = [batches[i] for i in rng.permutation(count).tolist()]
                yield part, batches, task.dropout_seed(number, self.epoch)
