"""A model's weights as they are stored, without those that are zero."""

import json
from typing import Any

import numpy as np

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.graph import graph_of
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import Design, NetworkWeights, Shape, Weights
from torch_ldcrf.storage.files import Arrays

NETWORK = "network."  # begins the names of a network's arrays


def _without_zeros(shape: Shape, weights: Array) -> tuple[Shape, Array]:
    kept = weights != 0
    if shape.support is None:
        rows = kept.reshape(-1, shape.width).any(1)
        if 2 * np.count_nonzero(kept) > np.count_nonzero(rows) * shape.width:
            # Listing the cells would take more space than their zeros do.
            return Shape(shape.features[rows], shape.width), weights.reshape(len(rows), -1)[
                rows
            ].ravel()
    rows, columns = np.divmod(shape.cells()[kept], shape.width)
    sizes = np.bincount(rows, minlength=len(shape.features))
    support = Bags(starts_of(sizes[sizes > 0]), columns.astype(np.int32))
    return Shape(shape.features[sizes > 0], shape.width, support), weights[kept]


def compacted(model: Weights) -> tuple[Weights, Array]:
    """A copy that keeps only the features with weights, and those features' old ids."""
    design = model.design
    segments = {n: s if n.startswith("tables") else s.copy() for n, s in model.segments.items()}
    tables = {}
    used = np.zeros(design.num_features, bool)
    for scope, shape in design.tables.items():
        shape, segments[f"tables.{scope}"] = _without_zeros(shape, segments[f"tables.{scope}"])
        if shape.size:
            tables[scope] = shape
            used[shape.features] = True
    new_id = np.cumsum(used, dtype=np.int32) - 1
    tables = {
        scope: shape._replace(features=new_id[shape.features]) for scope, shape in tables.items()
    }
    design = design._replace(num_features=int(used.sum()), tables=tables)
    network = model.network and model.network.copied()  # Its arrays may be views of a trainer's.
    kept = {name: segments[name] for name in design.sizes()}
    return Weights(design, kept, network), np.flatnonzero(used)


def stored_design(design: Design) -> tuple[dict[str, Any], Arrays]:
    arrays = {}
    for scope, shape in design.tables.items():
        arrays[f"tables.{scope}.features"] = shape.features
        if shape.support is not None:
            arrays[f"tables.{scope}.starts"], arrays[f"tables.{scope}.columns"] = shape.support[:2]
    arrays |= {f"transitions.{scope}": columns for scope, columns in design.transitions.items()}
    header: dict[str, Any] = {
        "graph": json.loads(design.graph.key),
        "kind": design.kind,
        "widths": {scope: shape.width for scope, shape in design.tables.items()},
        "transitions": sorted(design.transitions),
        "offsets": sorted(design.residual),
    }
    return header, arrays


def stored(model: Weights) -> tuple[dict[str, Any], Arrays]:
    header, arrays = stored_design(model.design)
    arrays["weights"] = model.flat()
    if model.network is not None:
        header["network"] = {"name": model.network.name, "sizes": model.network.sizes}
        arrays |= {NETWORK + name: array for name, array in model.network.arrays.items()}
    return header, arrays


def restored_design(header: dict[str, Any], arrays: Arrays, num_features: int) -> Design:
    tables = {}
    for scope, width in header["widths"].items():
        starts, columns = (arrays.get(f"tables.{scope}.{part}") for part in ("starts", "columns"))
        support = None if starts is None or columns is None else Bags(starts, columns)
        tables[scope] = Shape(arrays[f"tables.{scope}.features"], width, support)
        # The kernels trust these numbers, so a damaged file must stop here.
        if support is not None and not _is_sound(support, len(tables[scope].features), width):
            raise ValueError(f"the table {scope} is inconsistent")
    transitions = {scope: arrays[f"transitions.{scope}"] for scope in header["transitions"]}
    graph = graph_of(json.dumps(header["graph"]))
    residual = frozenset(header["offsets"])
    return Design(graph, num_features, tables, transitions, residual, header["kind"])


def restored(header: dict[str, Any], arrays: Arrays, num_features: int) -> Weights:
    design = restored_design(header, arrays, num_features)
    values = arrays["weights"]
    if values.shape != (sum(design.sizes().values()),) or values.dtype != np.float32:
        raise ValueError("the weights do not fit the tables")
    if not are_finite(arrays):
        raise ValueError("some weights are not finite")
    weights = Weights.of(design, values)
    if "network" not in header:
        return weights
    own = {name.removeprefix(NETWORK): a for name, a in arrays.items() if name.startswith(NETWORK)}
    network = NetworkWeights(**header["network"], arrays=own)
    if network.sizes["outputs"] != design.graph.num_hidden or any(
        a.dtype != np.float32 for a in own.values()
    ):
        raise ValueError("the network does not fit the states")
    return weights._replace(network=network)


def are_finite(arrays: Arrays) -> bool:
    """Whether all the weights among a model's stored arrays are."""
    weights = (a for name, a in arrays.items() if name == "weights" or name.startswith(NETWORK))
    return all(np.isfinite(array).all() for array in weights)


def _is_sound(support: Bags, rows: int, width: int) -> bool:
    ends = (
        support.rows == rows and support.starts[0] == 0 and support.starts[-1] == len(support.ids)
    )
    return bool(
        ends
        and (np.diff(support.starts) >= 0).all()
        and ((support.ids >= 0) & (support.ids < width)).all()
    )
