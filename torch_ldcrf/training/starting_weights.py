"""Where training starts: near zero, or from another model."""

import numpy as np
import torch

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.nn.model import LDCRF
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import Design, Weights
from torch_ldcrf.sparse.wiring import Wiring, is_hidden, places_in, tuple_codes

_FREQUENT = 10


def break_symmetry(model: LDCRF, counts: Array, scale: float, seed: int) -> None:
    """Equal states would stay equal. Noise on rare features would only have to be unlearned."""
    rng = np.random.default_rng(seed)
    for name, segment in model.segments(model.weights).items() if model.graph.is_latent else ():
        family, scope = name.split(".")
        size = len(segment) if is_hidden(scope) else 0
        if size and family == "tables":
            shape = model.design.tables[scope]
            plain = scope == "state" or "state" not in model.design.tables
            size = shape.row_starts()[np.count_nonzero(counts[shape.features] >= _FREQUENT)] * plain
        segment[:size] += torch.from_numpy(rng.uniform(-scale, scale, size)).to(segment)


def part_new_states(model: LDCRF, old: Design | None, counts: Array, settings: TrainConfig) -> None:
    """States need noise unless they were taken, one for one, from the model that gave the start."""
    if old is None or old.graph.states_per_label != model.graph.states_per_label:
        break_symmetry(model, counts, settings.init_scale, settings.seed)


def _old_columns(new: Wiring, old: Wiring, translation: Array, base: int) -> Array:
    tuples = translation[new.tuples]
    codes = np.where((tuples >= 0).all(1), tuple_codes(tuples, base), -1)
    return places_in(tuple_codes(old.tuples, base), codes)


def add_weights_from(model: LDCRF, old: Weights, old_feature: Array, old_label: Array) -> None:
    """Add the weights that both models have. The arrays give each id in the old model, or -1.

    A label with more states than before takes them from its old ones in turn.
    """
    graph, base = model.graph, old.design.graph.num_hidden
    label = old_label[graph.hidden_label]
    rank = np.arange(graph.num_hidden) - starts_of(graph.states_per_label)[graph.hidden_label]
    old_counts = np.array(old.design.graph.states_per_label)
    old_hidden = np.where(label < 0, -1, starts_of(old_counts)[label] + rank % old_counts[label])
    for name, segment in model.segments(model.weights).items():
        if name not in old.segments:
            continue
        family, scope = name.split(".")
        translation = old_hidden if is_hidden(scope) else old_label
        if family == "tables":
            shape, old_shape = model.design.tables[scope], old.design.tables[scope]
            columns = _old_columns(
                model.design.table_wiring(scope), old.design.table_wiring(scope), translation, base
            )
            rows = np.append(old_shape.row_of(old.design.num_features), -1)[
                old_feature[shape.features]
            ]
            row, column = np.divmod(shape.cells(), shape.width)
            cells = np.where(
                columns[column] < 0,
                -1,
                rows[row].astype(np.int64) * old_shape.width + columns[column],
            )
            places = places_in(old_shape.cells(), cells)
        else:
            columns = _old_columns(
                model.design.transition_wiring(scope),
                old.design.transition_wiring(scope),
                translation,
                base,
            )
            places = places_in(
                old.design.transitions[scope], columns[model.design.transitions[scope]]
            )
        segment += torch.from_numpy(np.append(old.segments[name], 0)[places]).to(segment)
