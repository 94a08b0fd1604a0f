"""A model at its starting weights, for a training loop of the caller's own."""

from collections.abc import Mapping
from typing import Any

import torch

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.engine.devices import usable_device
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.pipeline import start
from torch_ldcrf.training.recipes import recipe_for
from torch_ldcrf.training.run.inputs import Inputs

# These keys of [train] shape the model or its first weights.
_BEFORE_TRAINING = {"algorithm", "init_scale", "init_from", "seed", "device", "cache_dir"}


@torch.inference_mode(False)
def untrained(X: Any, y: Any, config: Any, keys: Mapping[str, Any]) -> Engine:
    for key in keys:
        if (
            key in ("stages", "unlabelled")
            or key in TrainConfig.model_fields.keys() - _BEFORE_TRAINING
        ):
            raise LDCRFError(f"untrained has no use for {key}, as your own loop does the training")
    inputs = Inputs.of({"train": (X, y)}, config, keys, "untrained")
    given = inputs.config
    workers = Workers(device=usable_device(given.train.device))
    splits = inputs.read().holding_out(given.data.dev_share)
    data = prepare(given, splits, workers, keeps_tokens=True)
    engine, _ = start(recipe_for(given, data).job, optimises=False)
    for parameter in engine.module.parameters():  # Some savers refuse views of a larger storage.
        parameter.data = parameter.data.clone()
    engine.module.train()
    return engine
