"""Where training starts: near zero, or from another model."""

from typing import NamedTuple, TypeVar

import numpy as np

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import Design, Weights
from torch_ldcrf.sparse.wiring import Wiring, indices_in, is_hidden, tuple_codes
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.task import Task

Trainer = TypeVar("Trainer", bound=Optimiser)
_FREQUENT = 10  # Noise on a rarer feature would only have to be unlearned.


class Earlier(NamedTuple):
    """A model to start from. Without the two arrays, it has the same features and labels."""

    weights: Weights
    features: Array | None = None  # [new features]: the id of each in that model, or -1
    labels: Array | None = None  # [new labels]: likewise


def new_vector(
    design: Design, counts: Array, settings: TrainConfig, earlier: Earlier | None = None
) -> Array:
    """All the weights of a design. ``counts`` says how often each feature occurs."""
    vector = np.zeros(sum(design.sizes().values()), np.float32)
    model = Weights.of(design, vector)
    if earlier is not None:
        _add_weights_from(model, earlier)
        if earlier.weights.design.graph.states_per_label == design.graph.states_per_label:
            return vector  # Its states were taken one for one, so they differ already.
    if design.graph.is_latent:
        _break_symmetry(model, counts, settings.init_scale, settings.seed)
    return vector


def new_trainer(
    kind: type[Trainer],
    design: Design,
    data: Dataset,
    settings: TrainConfig,
    device: str = "cpu",
    earlier: Earlier | None = None,
) -> Trainer:
    """For a small run on data that has its features: a stage or a trial."""
    vector = new_vector(design, data.counts, settings, earlier)
    if not kind.needs_autograd(design, data):
        return kind(Task(design, data, settings, vector))
    from torch_ldcrf.nn.model.model import LDCRF
    from torch_ldcrf.training.optimisers.objective import Objective

    return kind(Objective(LDCRF(Weights.of(design, vector)).to(device), data, settings))


def _break_symmetry(model: Weights, counts: Array, scale: float, seed: int) -> None:
    """Add noise to the weights of hidden states. Equal states would stay equal for ever."""
    rng = np.random.default_rng(seed)
    for name, segment in model.segments.items():
        family, scope = name.split(".")
        if not is_hidden(scope):
            continue
        size = len(segment)
        if family == "tables":
            if scope != "state" and "state" in model.design.tables:
                continue  # One table is enough.
            shape = model.design.tables[scope]  # Its rows are in order of frequency.
            size = shape.row_starts()[np.count_nonzero(counts[shape.features] >= _FREQUENT)]
        segment[:size] += rng.uniform(-scale, scale, size).astype(np.float32)


def _old_columns(new: Wiring, old: Wiring, translation: Array, base: int) -> Array:
    tuples = translation[new.tuples]
    codes = np.where((tuples >= 0).all(1), tuple_codes(tuples, base), -1)
    return indices_in(tuple_codes(old.tuples, base), codes)


def _old_labels(graph: StateGraph, earlier: Earlier) -> Array:
    return np.arange(graph.num_labels) if earlier.labels is None else earlier.labels


def old_states(graph: StateGraph, earlier: Earlier) -> Array:
    """For each hidden state, the earlier model's that it starts from, or -1.

    A label with more states than before takes them from its old ones in turn.
    """
    label = _old_labels(graph, earlier)[graph.hidden_label]
    rank = np.arange(graph.num_hidden) - starts_of(graph.states_per_label)[graph.hidden_label]
    old_counts = np.array(earlier.weights.design.graph.states_per_label)
    return np.where(label < 0, -1, starts_of(old_counts)[label] + rank % old_counts[label])


def _add_weights_from(model: Weights, earlier: Earlier) -> None:
    """Add the sparse weights that both models have."""
    old = earlier.weights
    base = old.design.graph.num_hidden
    old_feature = earlier.features
    if old_feature is None:
        old_feature = np.arange(model.design.num_features)
    old_label = _old_labels(model.design.graph, earlier)
    old_hidden = old_states(model.design.graph, earlier)
    for name, segment in model.segments.items():
        if name not in old.segments:
            continue
        family, scope = name.split(".")
        translation = old_hidden if is_hidden(scope) else old_label
        if family == "tables":
            shape = model.design.tables[scope]
            old_shape = old.design.tables[scope]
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
            indices = indices_in(old_shape.cells(), cells)
        else:
            columns = _old_columns(
                model.design.transition_wiring(scope),
                old.design.transition_wiring(scope),
                translation,
                base,
            )
            indices = indices_in(
                old.design.transitions[scope], columns[model.design.transitions[scope]]
            )
        segment += np.append(old.segments[name], np.float32(0))[indices]
