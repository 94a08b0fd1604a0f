"""Makes a model small: drops its weakest features, and rounds the others' weights to one step.

A feature's strength is the sum of its squared weights. Adding a number to all of a row changes no
probability, so a row that scores every state is centred first.
"""

import math

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.ragged import Array, members
from torch_ldcrf.sparse.design import Design, Shape, Weights

# On held-out parts of nine corpora, the features with this share of the strength lost no F1.
_ENOUGH_STRENGTH = 0.98
# Dropping some of so few would save next to nothing.
FEW_FEATURES = 5000
# Features that fire nearly everywhere divide one large weight among them, so each looks weak.
_FREQUENT = 500
_FREQUENT_SHARE = 0.25  # of the features that are kept, at most
# The largest weight of 99% of the rows is within so many steps. Coarser steps changed labels.
_STEPS = 48
_MOST_ROWS = 0.99


def _can_be_centred(design: Design, scope: str) -> bool:
    is_whole = design.tables[scope].support is None
    return is_whole and bool((design.table_wiring(scope).column >= 0).all())


def _by_row(shape: Shape, cells: Array, operation: np.ufunc) -> Array:
    """A sum or maximum of values that are not negative, and zero for an empty row."""
    starts = shape.row_starts()
    filled = np.flatnonzero(np.diff(starts))
    found = np.zeros(len(shape.features))
    found[filled] = operation.reduceat(cells, starts[filled])
    return found


def strengths(model: Weights) -> Array:
    """``[features]``, with zero for one that has no weights."""
    design = model.design
    found = np.zeros(design.num_features)
    for scope, shape in design.tables.items():
        cells = model.segments[f"tables.{scope}"]
        if shape.support is not None:
            found[shape.features] += _by_row(shape, cells.astype(float) ** 2, np.add)
            continue
        rows = cells.reshape(-1, shape.width)
        squares = np.einsum("ij,ij->i", rows, rows).astype(float)
        if _can_be_centred(design, scope):
            squares -= np.einsum("ij->i", rows).astype(float) ** 2 / shape.width
        found[shape.features] += np.maximum(squares, 0)
    return found


def has_few_features(model: Weights) -> bool:
    return bool(np.count_nonzero(strengths(model)) <= FEW_FEATURES)


def safe_share(strength: Array) -> float:
    """The share of the features to keep where no labelled data can tell."""
    falling = np.sort(strength[strength > 0])[::-1].cumsum()
    if len(falling) <= FEW_FEATURES:
        return 1.0
    needed = int(falling.searchsorted(_ENOUGH_STRENGTH * falling[-1])) + 1
    return max(needed, FEW_FEATURES) / len(falling)


def frequent_features(design: Design) -> Array:
    """Those of the first rows. Training sorts rows by count, and most tools by first use."""
    largest = max(design.tables.values(), key=lambda shape: len(shape.features), default=None)
    return np.zeros(0, np.int32) if largest is None else largest.features[:_FREQUENT]


def best_features(design: Design, strength: Array, share: float) -> Array:
    """A flag for each feature: whether it is in that share of those that have any strength."""
    count = math.ceil(share * np.count_nonzero(strength))
    if not count:
        return strength > 0
    frequent = frequent_features(design)[: int(_FREQUENT_SHARE * count)]
    rank = strength.copy()
    rank[frequent[strength[frequent] > 0]] = np.inf
    return rank >= np.partition(rank, -count)[-count]


def with_features(model: Weights, features: Array) -> Weights:
    """Only these features, numbered in this order, which is also that of their rows."""
    design = model.design
    tables = {}
    segments = dict(model.segments)
    for scope, shape in design.tables.items():
        name = f"tables.{scope}"
        rows = shape.row_of(design.num_features)[features]
        new_ids = np.flatnonzero(rows >= 0).astype(np.int32)
        support = None
        if shape.support is None:
            segments[name] = segments[name].reshape(-1, shape.width)[rows[new_ids]].ravel()
        else:
            cells, starts = members(shape.support.starts, rows[new_ids])
            segments[name] = segments[name][cells]
            support = Bags(starts, shape.support.ids[cells])
        if len(segments[name]):
            tables[scope] = Shape(new_ids, shape.width, support)
    design = design._replace(num_features=len(features), tables=tables)
    return model._replace(design=design, segments={n: segments[n] for n in design.sizes()})


def _centred(model: Weights, scope: str) -> Array:
    """On the median, which leaves most weights of a row at zero or near it."""
    cells = model.segments[f"tables.{scope}"]
    if not _can_be_centred(model.design, scope):
        return cells
    rows = cells.reshape(-1, model.design.tables[scope].width)
    return (rows - np.sort(rows, axis=1)[:, rows.shape[1] // 2, None]).ravel()


def rounded(model: Weights, is_exact: Array) -> tuple[Weights, float]:
    """The tables' weights as multiples of a step, and that step.

    It is a power of two, so that float32 holds each multiple exactly. ``is_exact`` has a flag for
    each feature whose weights must stay as they are.
    """
    tables = model.design.tables
    centred = {scope: _centred(model, scope) for scope in tables}
    largest = np.zeros(len(is_exact))
    for scope, shape in tables.items():
        own = _by_row(shape, np.abs(centred[scope]), np.maximum)
        largest[shape.features] = np.maximum(largest[shape.features], own)
    largest = largest[(largest > 0) & ~is_exact]
    usual = np.quantile(largest, _MOST_ROWS) if len(largest) else 1.0
    step = 2.0 ** round(math.log2(usual / _STEPS))

    segments = dict(model.segments)
    for scope, shape in tables.items():
        name = f"tables.{scope}"
        stays = np.repeat(is_exact[shape.features], np.diff(shape.row_starts()))
        multiples = np.round(centred[scope] / step) * step + 0  # Adding zero turns -0 into 0.
        segments[name] = np.where(stays, segments[name], multiples)
    return model._replace(segments=segments), step
