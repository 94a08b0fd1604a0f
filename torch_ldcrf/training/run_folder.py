"""A run's folder: what goes in it, and the checks that keep one run from damaging another."""

import hashlib
import json
import logging
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_ldcrf.config import Config
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.devices import usable_device
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import score_tagger
from torch_ldcrf.files import write_text
from torch_ldcrf.training.checkpoints import Checkpoints
from torch_ldcrf.training.loop import INTERRUPTED
from torch_ldcrf.training.monitor import Monitor, RunMonitor
from torch_ldcrf.training.pipeline import Training
from torch_ldcrf.training.splits import read_splits
from torch_ldcrf.training.workers import Workers

MODEL, CHECKPOINT, IDENTITY = "model.safetensors", "checkpoint.safetensors", "run.json"
_MAY_CHANGE = ("max_iter", "tolerance")
log = logging.getLogger(__name__)


def data_digest(blocks: Iterable[Sentences]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        attributes = block.attributes
        for column in [*block.columns, block.labels, attributes and attributes.names]:
            if column:
                digest.update(
                    "\0".join(column.values).encode(errors="replace") + column.ids.tobytes()
                )
        for array in (block.offsets, block.weights, *(attributes[1:] if attributes else ())):
            digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _identity(training: Training) -> dict[str, Any]:
    """What must stay the same for a checkpoint to be of use."""
    settings = training.config.portable()
    flat = {
        f"{name}.{key}": value
        for name in ("data", "model", "train", "triggers")
        for key, value in settings.get(name, {}).items()
        if key not in _MAY_CHANGE
    }
    plan = training.plan
    features = json.dumps(
        [plan.templates, plan.cutoffs.tolist(), plan.word_lists, plan.transitions]
    )
    return {
        "version": 1,
        "the training data": data_digest(training.blocks),
        "the features": hashlib.sha256(features.encode()).hexdigest(),
    } | flat


def _refuse_changes(folder: Path, identity: dict[str, Any]) -> None:
    try:
        earlier = dict(json.loads((folder / IDENTITY).read_text("utf-8")))
    except (OSError, TypeError, ValueError):
        raise LDCRFError(
            f"{folder}: cannot resume without a readable {IDENTITY}. Use --overwrite."
        ) from None
    changes = [key for key in earlier if earlier[key] != identity.get(key)]
    if changes:
        raise LDCRFError(
            f"{folder}: cannot resume, because {changes[0]} changed. Use another --out, "
            "or --overwrite."
        )


class _FolderMonitor(RunMonitor):
    """Writes nothing until training is sure to start, so a failed start leaves the folder alone."""

    def __init__(self, folder: Path, identity: dict[str, Any], fresh: bool) -> None:
        super().__init__(folder)
        self._identity, self._fresh = identity, fresh

    def describe(self, settings: str, labels: list[str]) -> None:
        super().describe(settings, labels)
        stale = [self._folder / CHECKPOINT, *self._folder.glob("events.out.tfevents.*")]
        for path in stale if self._fresh else ():
            path.unlink(missing_ok=True)
        write_text(self._folder / IDENTITY, json.dumps(self._identity, indent=1))
        write_text(self._folder / "config.toml", settings)


def train_into(
    folder: Path, config: Config, resume: bool = False, overwrite: bool = False
) -> dict[str, Any]:
    """Train, write the folder and return the metrics."""
    if config.train.threads:
        torch.set_num_threads(config.train.threads)
    used = any(
        (folder / name).exists()
        for name in (MODEL, CHECKPOINT, IDENTITY, "config.toml", "metrics.json")
    )
    workers = Workers.join(usable_device(config.train.device))
    try:
        if used and not (resume or overwrite):
            raise LDCRFError(
                f"{folder}: this folder holds another run. Pass --resume, "
                "--overwrite or another --out."
            )
        return _train(folder, config, workers, resume and used)
    finally:
        workers.leave()


def _train(folder: Path, config: Config, workers: Workers, resuming: bool) -> dict[str, Any]:
    began, writes = time.monotonic(), workers.rank == 0
    splits = read_splits(config)
    training = Training(config, splits.train, splits.layout, splits.dev, workers)
    identity = _identity(training)
    if resuming:
        _refuse_changes(folder, identity)
    if writes:
        folder.mkdir(parents=True, exist_ok=True)
    monitor = _FolderMonitor(folder, identity, fresh=not resuming) if writes else Monitor()
    checkpoints = Checkpoints(folder / CHECKPOINT, writes and config.train.checkpoints, resuming)
    tagger, outcome = training.run(monitor, checkpoints)
    metrics: dict[str, Any] = outcome._asdict() | {
        "seconds": time.monotonic() - began,
        "weights": len(tagger.model.weights),
    }
    if not writes:
        return metrics
    tagger.save(folder / MODEL)
    log.info(f"{outcome.stop_reason} after {outcome.iterations} iterations; wrote {folder / MODEL}")
    finished = outcome.stop_reason != INTERRUPTED
    for name, blocks in [("dev", splits.dev), ("test", splits.test)]:
        if blocks is not None and finished:
            metrics[name] = score_tagger(tagger, blocks, config.data.rules()).scores()
            log.info(
                f"{name}: "
                + "  ".join(f"{key} {value:.2f}" for key, value in metrics[name].items())
            )
    if not np.isfinite(outcome.objective):
        metrics["objective"] = None
    write_text(folder / "metrics.json", json.dumps({"version": 1} | metrics, indent=1) + "\n")
    if finished:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return metrics
