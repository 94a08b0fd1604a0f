"""What the trainers that update after each mini-batch share. They touch only its rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.nn.batch import Batch
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.objective import Objective
from torch_ldcrf.training.optimisers.base import Optimiser

_ONLY_ROW = np.zeros(1, np.int32)


class Touched(NamedTuple):
    """The rows of one segment of weights that a batch uses."""

    rows: Array
    uses: Array  # [rows + 1]: a running count of their occurrences in the batch
    starts: Array  # [all rows + 1]: where each lies in the flat vector
    priors: Array  # [all rows]: 2·l2 over the row's occurrences in an epoch


class OnlineMethod(Optimiser):
    default_iterations = 20
    is_online = True

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        model, data = objective.model, objective.data
        if not model.weights.is_cpu or objective.workers.count > 1:
            raise LDCRFError(f"{self.settings.algorithm} runs in one process on the CPU; use lbfgs")
        self.weights, self.epoch = model.weights.clone(), 0
        self._segments, done = [], 0
        for name, size in model.design.sizes().items():
            family, scope = name.split(".")
            starts, counts = np.array([0, size]), np.array([data.tokens])
            if family == "tables":
                shape = model.design.tables[scope]
                kept = 1 - objective.dropout[shape.features] if len(objective.dropout) else 1
                starts, counts = shape.row_starts(), data.counts[shape.features] * kept
            priors = (2 * objective.l2[name] / np.maximum(counts, 1e-3)).astype(np.float32)
            self._segments.append((scope if family == "tables" else None, starts + done, priors))
            done += size

    def batches(self) -> Iterator[tuple[Batch, list[Touched]]]:
        """One shuffled epoch, with a fresh draw of dropout."""
        objective, size = self.objective, self.settings.batch_size
        rng = np.random.default_rng([self.settings.seed, self.epoch])
        for number in rng.permutation(len(objective.data.parts)).tolist():
            part, seed = objective.data.parts[number], objective.dropout_seed(number, self.epoch)
            for sentences in np.array_split(rng.permutation(part.size), -(-part.size // size)):
                batch = part.batch(objective.model, sentences, dropout=objective.dropout, seed=seed)
                touched = []
                for scope, starts, priors in self._segments:
                    by_row = None if scope is None else batch.indexes[scope].by_row
                    rows, uses = (
                        (by_row[0], by_row[1].starts)
                        if by_row
                        else (_ONLY_ROW, batch.offsets[[0, -1]])
                    )
                    touched.append(Touched(rows, uses, starts, priors))
                yield batch, touched
