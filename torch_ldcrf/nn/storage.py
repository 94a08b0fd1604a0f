"""An ``LDCRF`` as plain arrays, and without its weights that are zero."""

import json
from typing import Any

import numpy as np
import torch

from torch_ldcrf.data.sentences import Array, starts_of
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.files import Arrays
from torch_ldcrf.lattice.graph import graph_of
from torch_ldcrf.nn.model import LDCRF, Design
from torch_ldcrf.nn.weight_table import Shape


def _without_zeros(shape: Shape, weights: Array) -> tuple[Shape, Array]:
    kept = weights != 0
    if np.count_nonzero(kept) > 0.99 * len(kept) and shape.support is None:
        return shape, weights
    rows, columns = np.divmod(shape.cells()[kept], shape.width)
    sizes = np.bincount(rows, minlength=len(shape.features))
    support = Bags(starts_of(sizes[sizes > 0]), columns.astype(np.int32))
    return Shape(shape.features[sizes > 0], shape.width, support), weights[kept]


def compacted(model: LDCRF) -> tuple[LDCRF, Array]:
    """A copy on the CPU that keeps only the features with weights, and those features' old ids."""
    design, blocks = (
        model.design,
        {k: v.numpy(force=True) for k, v in model.blocks(model.weights).items()},
    )
    tables, used = {}, np.zeros(design.num_features, bool)
    for scope, shape in design.tables.items():
        shape, blocks[f"tables.{scope}"] = _without_zeros(shape, blocks[f"tables.{scope}"])
        if shape.size:
            tables[scope], used[shape.features] = shape, True
    new_id = np.cumsum(used, dtype=np.int32) - 1
    tables = {
        scope: shape._replace(features=new_id[shape.features]) for scope, shape in tables.items()
    }
    weights = torch.from_numpy(np.concatenate([np.zeros(0, np.float32), *blocks.values()]))
    return LDCRF(
        design._replace(num_features=int(used.sum()), tables=tables), weights
    ), np.flatnonzero(used)


def stored(model: LDCRF) -> tuple[dict[str, Any], Arrays]:
    design = model.design
    arrays = {"weights": model.weights.numpy(force=True)}
    for scope, shape in design.tables.items():
        arrays[f"tables.{scope}.features"] = shape.features
        if shape.support is not None:
            arrays[f"tables.{scope}.starts"], arrays[f"tables.{scope}.columns"] = shape.support[:2]
    arrays |= {f"transitions.{scope}": columns for scope, columns in design.transitions.items()}
    header = {
        "graph": json.loads(design.graph.key),
        "kind": design.kind,
        "widths": {scope: shape.width for scope, shape in design.tables.items()},
        "transitions": sorted(design.transitions),
        "offsets": sorted(design.offsets),
    }
    return header, arrays


def restored(
    header: dict[str, Any], arrays: Arrays, num_features: int, device: torch.device
) -> LDCRF:
    tables = {}
    for scope, width in header["widths"].items():
        starts, columns = (arrays.get(f"tables.{scope}.{part}") for part in ("starts", "columns"))
        support = None if starts is None or columns is None else Bags(starts, columns)
        tables[scope] = Shape(arrays[f"tables.{scope}.features"], width, support)
        # The kernels trust these numbers, so a damaged file must stop here.
        if support is not None and not _is_sound(support, len(tables[scope].features), width):
            raise ValueError(f"the table {scope} is inconsistent")
    transitions = {scope: arrays[f"transitions.{scope}"] for scope in header["transitions"]}
    graph, offsets = graph_of(json.dumps(header["graph"])), frozenset(header["offsets"])
    design = Design(graph, num_features, tables, transitions, offsets, header["kind"])
    if not np.isfinite(arrays["weights"]).all():
        raise ValueError("some weights are not finite")
    return LDCRF(design, torch.from_numpy(arrays["weights"]).to(device))


def _is_sound(support: Bags, rows: int, width: int) -> bool:
    ends = (
        support.rows == rows and support.starts[0] == 0 and support.starts[-1] == len(support.ids)
    )
    return bool(
        ends
        and (np.diff(support.starts) >= 0).all()
        and ((support.ids >= 0) & (support.ids < width)).all()
    )
