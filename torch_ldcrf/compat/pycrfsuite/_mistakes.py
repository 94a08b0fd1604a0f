"""CRFsuite's three trainers that learn from mistakes, one sequence at a time.

With δ the gold path's features less the best path's, and d its wrong tokens, each adds a step:
    ap (Collins 2002)          δ
    pa (Crammer et al. 2006)   τδ, with τ from the cost c = √d - w·δ and from |δ|²
    arow (Mejer, Crammer 2010) Σδ·(d - w·δ) / (γ + δ·Σδ), and then Σ⁻¹ grows by δ²/γ
The mean of the weights over T sequences is w - Σ t·step[t] / T, so it too needs only δ.
"""

from typing import NamedTuple

import numpy as np
import torch

from torch_ldcrf.compat.pycrfsuite._chain import Chain, score, viterbi
from torch_ldcrf.compat.pycrfsuite._parameters import Parameters
from torch_ldcrf.config import TrainConfig
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import add_to, at, put
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.task import Stalled

_HARD, _PA_I, _PA_II, _PERCEPTRON, _AROW = range(5)  # the first three are CRFsuite's types


class _Rule(NamedTuple):
    kind: int
    bound: float  # c or γ
    is_error_sensitive: bool


class _State(NamedTuple):
    rows: Bags  # its values are all the weights: the features', the transitions', and a spare zero
    edges: Array  # [previous, label]: where each transition's weight is
    matrix: Array  # and a copy of it
    lag: Array
    variances: Array
    change: Array  # δ
    touched: Array  # where δ may not be zero
    is_touched: Array


@inline
def _note(s: _State, cell: int, value: float, size: int) -> int:
    add_to(s.change, cell, value)
    put(s.touched, size, cell)
    size += 1 - at(s.is_touched, cell)
    put(s.is_touched, cell, 1)
    return size


@inline
def _compare(bags: Bags, gold: Array, first: int, length: int, c: Chain, s: _State) -> int:
    """Fill in δ, and return the size of ``touched``."""
    size, labels, spare = 0, len(s.edges), len(s.change) - 1
    for t in range(length):
        right, given = at(gold, first + t), at(c.path, t)
        begin = at(bags.starts, first + t)
        for k in range(begin, at(bags.starts, first + t + 1) if right != given else begin):
            row, value = at(bags.ids, k), at(bags.values, k)
            for cell in range(at(s.rows.starts, row), at(s.rows.starts, row + 1)):
                if at(s.rows.ids, cell) == right or at(s.rows.ids, cell) == given:
                    size = _note(s, cell, value if at(s.rows.ids, cell) == right else -value, size)
        if t:
            wanted = at(s.edges, at(gold, first + t - 1) * labels + right)
            taken = at(s.edges, at(c.path, t - 1) * labels + given)
            size = _note(s, wanted, 1.0, _note(s, taken, -1.0, size))
    put(s.change, spare, 0.0)
    return size


@inline
def _update(rule: _Rule, errors: int, length: int, time: int, size: int, s: _State) -> float:
    """Apply δ and clear it. Returns the sequence's loss."""
    weights, margin, squares = s.rows.values, 0.0, 0.0
    for i in range(size):
        cell = at(s.touched, i)
        margin += at(weights, cell) * at(s.change, cell)
        squares += at(s.change, cell) ** 2 * at(s.variances, cell)
    cost = (errors**0.5 if rule.is_error_sensitive else 1.0) - margin
    step = cost / squares if squares else 0.0
    if rule.kind == _PA_I:
        step = min(step, rule.bound)
    elif rule.kind == _PA_II:
        step = cost / (squares + 0.5 / rule.bound)
    elif rule.kind == _PERCEPTRON:
        cost, step = errors / length, 1.0
    elif rule.kind == _AROW:
        cost = errors - margin
        step = cost / (squares + rule.bound)
    for i in range(size):
        cell = at(s.touched, i)
        change, variance = at(s.change, cell), at(s.variances, cell)
        add_to(weights, cell, step * variance * change)
        add_to(s.lag, cell, time * step * change)
        if rule.kind == _AROW:
            put(s.variances, cell, 1 / (1 / variance + change * change / rule.bound))
        put(s.change, cell, 0.0)
        put(s.is_touched, cell, 0)
    for edge in range(s.edges.size):
        put(s.matrix, edge, at(weights, at(s.edges, edge)))
    return cost


@kernel
def _run(
    bags: Bags,
    offsets: Array,
    gold: Array,
    order: Array,
    time: int,
    rule: _Rule,
    c: Chain,
    s: _State,
) -> float:
    """One epoch: decode each sequence in ``order``, and update where it is wrong."""
    loss = 0.0
    for i in range(len(order)):
        first, errors = at(offsets, at(order, i)), 0
        length = at(offsets, at(order, i) + 1) - first
        score(bags, first, length, s.rows, c)
        viterbi(s.matrix, length, c)
        for t in range(length):
            errors += at(c.path, t) != at(gold, first + t)
        if errors:
            loss += _update(
                rule, errors, length, time + i, _compare(bags, gold, first, length, c, s), s
            )
    return loss


class MistakeDriven(Optimiser):
    is_online = True
    serves_latent = False
    saved = ()

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 12

    def __init__(self, objective: Objective, parameters: Parameters) -> None:
        super().__init__(objective)
        design = objective.model.design
        data = objective.data
        name = parameters.algorithm
        values = parameters.values
        count = design.graph.num_labels
        size = len(objective.model.weights)
        kind = {"ap": _PERCEPTRON, "arow": _AROW}.get(name, values.get("type", 0))
        bound = values.get("c", values.get("gamma", 1.0))
        self._rule = _Rule(kind, bound, values.get("error_sensitive", False))
        self._averages = values.get("averaging", name == "ap")
        self._epsilon = values["epsilon"]
        starts = np.zeros(1, np.int64)
        labels = np.zeros(0, np.int64)
        row_of = np.full(design.num_features, -1, np.int32)
        if table := design.tables.get("label"):
            starts = table.row_starts()
            labels = table.cells() % count
            row_of = table.row_of(design.num_features)
        edges = np.full((count, count), size)
        if (columns := design.transitions.get("label_pair")) is not None:
            edges.ravel()[columns] = len(labels) + np.arange(len(columns))
        weights, lag, change = np.zeros((3, size + 1))
        variances = np.full(size + 1, values.get("variance", 1.0))
        touched = np.empty(size + 2, np.int64), np.zeros(size + 1, np.int8)
        rows = Bags(starts, labels, weights)
        matrix = np.zeros(edges.shape)
        self._state = _State(rows, edges, matrix, lag, variances, change, *touched)
        bags = (part.bags.gather(new_ids=row_of) for part in data.parts)
        self._bags = [own._replace(values=own.filled_values()) for own in bags]
        self._chain = Chain.of(data.longest, count)
        self._time = 1
        self._random = np.random.default_rng(self.settings.seed)

    def step(self) -> None:
        parts = self.objective.data.parts
        loss = 0.0
        for number in self._random.permutation(len(parts)).tolist():
            part = parts[number]
            order = self._random.permutation(parts[number].size)
            own = self._bags[number], part.offsets, part.labels, order
            loss += _run(*own, self._time, self._rule, self._chain, self._state)
            self._time += part.size
        if not np.isfinite(loss):
            raise Stalled("the loss was not finite")
        self.value = loss

    def has_converged(self) -> bool:
        mean = self.value / sum(part.size for part in self.objective.data.parts)
        return mean < self._epsilon or (self._rule.kind == _AROW and mean == 0)

    def publish(self) -> None:
        weights = self._state.rows.values - self._averages * self._state.lag / self._time
        self.objective.model.weights.copy_(torch.from_numpy(weights[:-1]))
