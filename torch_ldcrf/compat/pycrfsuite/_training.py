"""A run of training under CRFsuite's parameters."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torch_ldcrf.compat.pycrfsuite._log import Log
from torch_ldcrf.compat.pycrfsuite._mistakes import MistakeDriven
from torch_ldcrf.compat.pycrfsuite._optimisers import BoundedLBFGS, calibrated_sgd
from torch_ldcrf.compat.pycrfsuite._parameters import NO_LIMIT, Parameters
from torch_ldcrf.config import Config
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.devices import usable_device
from torch_ldcrf.errors import naming_a_full_device
from torch_ldcrf.native.threads import using_threads
from torch_ldcrf.storage.config_files import changed, validated
from torch_ldcrf.tagger import Tagger
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.splits import Splits
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.fit import loop
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.task import refusing_a_bad_start
from torch_ldcrf.training.pipeline import finished, start
from torch_ldcrf.training.recipes import recipe_for

_KEYS = {
    "c1": "l1",
    "c2": "l2",
    "num_memories": "history",
    "period": "period",
    "delta": "tolerance",
}
_TRAINERS: dict[str, tuple[dict[str, Any], Any]] = {
    "lbfgs": ({"algorithm": "lean_lbfgs"}, BoundedLBFGS),
    "l2sgd": ({"algorithm": "sgd", "batch_size": 16}, calibrated_sgd),
    "ap": ({"algorithm": "perceptron", "tolerance": 0.0}, MistakeDriven),
    "pa": ({"algorithm": "passive_aggressive", "tolerance": 0.0}, MistakeDriven),
    "arow": ({"algorithm": "passive_aggressive", "tolerance": 0.0}, MistakeDriven),
}


def _config(parameters: Parameters, keys: Mapping[str, Any]) -> Config:
    values = parameters.values
    train = _TRAINERS[parameters.algorithm][0] | {"max_iter": values["max_iterations"] or NO_LIMIT}
    train |= {key: values[name] for name, key in _KEYS.items() if name in values}
    if train.get("period") == 0:  # which switches that rule off
        train |= {"period": NO_LIMIT}
    least = values["feature.minfreq"]  # Above 0 it also drops what was never seen.
    model = {
        "supported": least > 0 or not values["feature.possible_states"],
        "transitions": "all" if values["feature.possible_transitions"] and not least else "seen",
        "min_support": max(1, math.ceil(least)),
        "constraints": False,
    }
    tree = {"data": {"labels_differ_by_case": True}, "model": model, "train": train}
    return validated(changed(tree, keys), "the parameters")


@naming_a_full_device()
@torch.inference_mode(False)
def fit(
    parameters: Parameters,
    blocks: list[Sentences],
    held_out: list[Sentences],
    message: Callable[[str], None],
    keys: Mapping[str, Any],
) -> Tagger:
    config = _config(parameters, keys)
    began = time.monotonic()
    workers = Workers(device=usable_device(config.train.device))
    log = Log(message, parameters, held_out)
    with using_threads(None):
        splits = Splits(blocks, None, None, Layout("crfsuite", columns=[]))
        job = recipe_for(config, prepare(config, splits, workers)).job
        engine, data = started = start(job)
        met = (label for block in blocks if block.labels for label in block.labels.strings())
        engine.about["classes"] = list(dict.fromkeys(met))
        log.has_features(engine)
        with refusing_a_bad_start():
            objective = Objective(engine.module, data, config.train)
            log.follow(optimiser := _TRAINERS[parameters.algorithm][1](objective, parameters))
        log.has_ended(outcome := loop.fit(optimiser, log))
    trained = finished(job, started)
    metrics = {"seconds": time.monotonic() - began, "weights": sum(trained.design.sizes().values())}
    return Tagger(trained, outcome._asdict() | metrics)
