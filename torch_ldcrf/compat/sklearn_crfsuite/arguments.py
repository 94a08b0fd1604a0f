"""From sklearn-crfsuite's arguments to a config. What has no counterpart here is refused."""

import math
from typing import Any

import numpy as np

from torch_ldcrf.config_files import validated
from torch_ldcrf.errors import LDCRFError, suggest

# Each algorithm's settings here, and the arguments that apply to it.
_ALGORITHMS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "lbfgs": (
        {"algorithm": "lean_lbfgs", "l2": 1.0, "tolerance": 1e-5, "max_iter": 10_000},
        ("c1", "c2", "num_memories", "period", "delta"),
    ),
    "l2sgd": (
        {"algorithm": "sgd", "l2": 1.0, "tolerance": 1e-4, "max_iter": 100, "batch_size": 16},
        ("c2", "period", "delta"),
    ),
    "ap": ({"algorithm": "perceptron", "max_iter": 100, "batch_size": 8}, ()),
    "pa": ({"algorithm": "passive_aggressive", "max_iter": 100, "batch_size": 8}, ("c",)),
}
_KEYS = {
    "max_iterations": "max_iter",
    "c1": "l1",
    "c2": "l2",
    "num_memories": "history",
    "period": "period",
    "delta": "tolerance",
    "c": "learning_rate",
}
# CRFsuite's defaults, which describe what our trainers do as well.
_HARMLESS = {
    "epsilon": 1e-5,
    "linesearch": "MoreThuente",
    "max_linesearch": 20,
    "pa_type": 1,
    "error_sensitive": True,
    "averaging": True,
}
_HANDLED = {
    "algorithm",
    "min_freq",
    "all_possible_states",
    "all_possible_transitions",
    "verbose",
    "model_filename",
    "keep_tempfiles",
    "states_per_label",
    "decoder",
    "device",
}


def config_from(arguments: dict[str, Any]) -> dict[str, Any]:
    given = {
        k: v.item() if isinstance(v, np.generic) else v
        for k, v in arguments.items()
        if v is not None
    }
    name = given.get("algorithm", "lbfgs")
    name = {"averaged-perceptron": "ap", "passive-aggressive": "pa"}.get(name, name)
    if name not in _ALGORITHMS:
        raise LDCRFError(f"algorithm={name!r} is not supported. {suggest(str(name), _ALGORITHMS)}")
    train, applies = dict(_ALGORITHMS[name][0]), _ALGORITHMS[name][1]
    for key, value in given.items():
        if key in (*applies, "max_iterations"):
            train[_KEYS[key]] = value
        elif key not in _HANDLED and (key not in _HARMLESS or value != _HARMLESS[key]):
            raise LDCRFError(f"{key}={value!r} is not supported with algorithm={name!r}")
    if given.get("keep_tempfiles"):
        raise LDCRFError("keep_tempfiles=True is not supported: there are no temporary files")
    states = given["states_per_label"]
    model: dict[str, Any] = {
        "supported": not given.get("all_possible_states"),
        "transitions": "all" if given.get("all_possible_transitions") else "seen",
        "min_support": max(1, math.ceil(given.get("min_freq", 0))),
    } | ({"states_by_label": states} if isinstance(states, dict) else {"states": states})
    if model["min_support"] > 1 and not model["supported"]:
        raise LDCRFError("min_freq with all_possible_states=True is not supported")
    tree = {
        "model": model | {"constraints": False},
        "train": train | {"device": str(given["device"])},
        "decode": {"decoder": given["decoder"]},
    }
    return validated(tree, "CRF").model_dump(exclude_unset=True)
