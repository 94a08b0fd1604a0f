"""From the estimator's arguments to its trainer, and to the config keys that CRFsuite lacks."""

from typing import Any

import numpy as np

from torch_ldcrf.compat.pycrfsuite._parameters import Parameters
from torch_ldcrf.compat.sklearn_crfsuite.trainer import LinePerIterationTrainer

_RENAMED = {
    "min_freq": "feature.minfreq",
    "all_possible_states": "feature.possible_states",
    "all_possible_transitions": "feature.possible_transitions",
    "pa_type": "type",
}
_NO_PARAMETERS = {
    *("algorithm", "verbose", "model_filename", "keep_tempfiles", "trainer_cls"),
    *("states_per_label", "decoder", "device"),
}
# At these values, which are CRFsuite's defaults, they may stand beside any algorithm.
_HARMLESS = {
    "linesearch": "MoreThuente",
    "max_linesearch": 20,
    "epsilon": 1e-5,
    "type": 1,
    "error_sensitive": True,
    "averaging": True,
}


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in arguments.items()}
    return {key: value for key, value in plain.items() if value is not None}


def trainer_for(arguments: dict[str, Any]) -> Any:
    given = _given(arguments)
    params = {}
    known = Parameters(given.get("algorithm", "lbfgs")).values
    for key, value in given.items():
        name = _RENAMED.get(key, key.replace("calibration_", "calibration."))
        if key not in _NO_PARAMETERS and (name in known or value != _HARMLESS.get(name)):
            params[name] = value
    kind = given.get("trainer_cls", LinePerIterationTrainer)
    return kind(algorithm=given.get("algorithm"), params=params, verbose=arguments["verbose"])


def own_keys(arguments: dict[str, Any]) -> dict[str, Any]:
    given = _given(arguments)
    states = "states_by_label" if isinstance(given["states_per_label"], dict) else "states"
    return {
        states: given["states_per_label"],
        "decoder": given["decoder"],
        "device": str(given["device"]),
    }
