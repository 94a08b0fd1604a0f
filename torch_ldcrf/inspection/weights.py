"""A model's weights by name."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.inspection.transitions import state_names
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.wiring import is_hidden


class Weight(NamedTuple):
    scope: str
    feature: str | None  # None for a transition
    target: tuple[str, ...]  # labels or hidden states, oldest first
    value: float


def _strongest_per_column(values: Array, columns: Array, top: int) -> Array:
    order = np.lexsort((-values, columns))
    return order[np.arange(len(order)) - np.searchsorted(columns[order], columns[order]) < top]


def named_weights(engine: Engine, top: int | None = None) -> Iterator[Weight]:
    """All that are not zero. With ``top``, only that many named features for each target."""
    model = engine.weights()
    features = engine.extractor.names()
    labels = engine.labels.inner
    for name, values in model.segments.items():
        family, scope = name.split(".")
        names = state_names(model.design.graph, labels) if is_hidden(scope) else labels
        indices = np.flatnonzero(values)
        owners = np.full(len(values), -1)
        if family == "tables":
            shape = model.design.tables[scope]
            wiring = model.design.table_wiring(scope)
            rows, columns = np.divmod(shape.cells(), shape.width)
            owners = shape.features[rows]
            if top is not None:  # A word vector's component or a key would tell a reader nothing.
                mute = np.concatenate([engine.extractor.dense_ids, engine.extractor.unnamed_ids])
                indices = indices[~np.isin(owners[indices], mute)]
                indices = indices[_strongest_per_column(values[indices], columns[indices], top)]
        else:
            wiring = model.design.transition_wiring(scope)
            columns = model.design.transitions[scope]
        targets = [tuple(names[i] for i in row) for row in wiring.tuples.tolist()]
        for owner, column, value in zip(
            *(a[indices].tolist() for a in (owners, columns, values)), strict=True
        ):
            yield Weight(scope, None if owner < 0 else features[owner], targets[column], value)
