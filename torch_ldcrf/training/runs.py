"""A whole run of training: from data and settings to a tagger, its scores and perhaps a folder."""

import logging
import math
import os
import time
from pathlib import Path
from typing import Any

from torch_ldcrf.devices import usable_device
from torch_ldcrf.errors import LDCRFError, naming_a_full_device
from torch_ldcrf.evaluation.scoring import score
from torch_ldcrf.tagger import Labels, Tagger
from torch_ldcrf.training.encoders import Encoders
from torch_ldcrf.training.inputs import Inputs
from torch_ldcrf.training.loop import INTERRUPTED
from torch_ldcrf.training.monitor import ConsoleMonitor, Monitor
from torch_ldcrf.training.pipeline import Training
from torch_ldcrf.training.run_folder import RunFolder
from torch_ldcrf.training.texts import without_texts
from torch_ldcrf.training.workers import Workers, using_threads

log = logging.getLogger(__name__)


class Interrupted(KeyboardInterrupt):
    """A signal stopped training, once its folder held a checkpoint and a usable model."""


def train(
    X: Any = None,
    y: Labels | None = None,
    *,
    dev: Any = None,
    test: Any = None,
    config: str | os.PathLike[str] | dict[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
    distributed: bool = False,
    **keys: Any,
) -> Tagger:
    """Train as ``ldcrf train`` does. The tagger's ``metrics`` say how it went.

    Args:
        X: A corpus from ``read``, paths, pairs of a sentence and its labels, or with ``y``
            sentences. Leave it out if the config names the data.
        dev: Data to score while training: a corpus, paths, a list of pairs, or a tuple ``(X, y)``.
        test: Data to score at the end, in the same forms.
        config: A config file, or a dict of the same shape.
        out: The run's folder. Without it nothing is written.
        resume: Continue the run in ``out``.
        overwrite: Replace the run in ``out``.
        verbose: Show progress on standard error.
        distributed: Share the work with the other processes of ``torchrun``. All must call this.
        keys: Config keys, as in ``states=2``. ``templates`` stands for one group of features.
    """
    data = {"train": (X, y), "dev": _with_labels(dev), "test": _with_labels(test)}
    inputs = Inputs.of(data, config, keys, "train")
    if (resume and overwrite) or (resume and out is None):
        raise LDCRFError("resume needs out, and cannot go with overwrite")
    settings, folder = (
        inputs.config.train,
        None if out is None else RunFolder(Path(out), resume, overwrite),
    )
    device = usable_device(settings.device)
    with using_threads(settings.threads), Workers.joined(device, distributed) as workers:
        shows = verbose and workers.rank == 0
        return _run(inputs, folder, ConsoleMonitor() if shows else Monitor(), workers)


def _with_labels(data: Any) -> tuple[Any, Any]:
    """A tuple of two is X and y, unless it holds paths."""
    is_pair = isinstance(data, tuple) and len(data) == 2
    return data if is_pair and not isinstance(data[1], str | os.PathLike) else (data, None)


@naming_a_full_device()
def _run(inputs: Inputs, folder: RunFolder | None, monitor: Monitor, workers: Workers) -> Tagger:
    config, began, whole = inputs.config, time.monotonic(), inputs.read()
    share, writes, checkpoints = config.data.dev_share, workers.rank == 0, None
    is_older = folder is not None and folder.resumes_unsplit_texts
    if is_older:
        whole = whole._replace(train=without_texts(whole.train, config.train.cache_dir is None))
    splits = whole.holding_out(
        share, as_fold=folder is not None and folder.held_out_a_fold(whole, share)
    )
    config = config if folder is None else folder.as_chosen_before(config, whole.layout)
    encoders = Encoders(monitor.encoding)
    training = Training(
        config, splits.train, splits.layout, splits.dev, workers, encoders, keeps_phrases=is_older
    )
    training.settle()
    if folder is not None:
        monitor, checkpoints = folder.open(training, monitor, writes)
    engine, outcome = training.run(monitor, checkpoints)
    metrics: dict[str, Any] = outcome._asdict() | {
        "objective": outcome.objective if math.isfinite(outcome.objective) else None,
        "seconds": time.monotonic() - began,
        "weights": sum(engine.design.sizes().values()),
    }
    finished = outcome.stop_reason != INTERRUPTED
    if folder is not None and writes:
        folder.save(engine, outcome)
    for name, blocks in [("dev", splits.dev), ("test", splits.test)]:
        if blocks is not None and finished and writes:
            metrics[name] = score(engine, blocks, config.data.rules()).scores()
            log.info(f"{name}: " + "  ".join(f"{k} {v:.2f}" for k, v in metrics[name].items()))
    if folder is not None and writes:
        folder.close(metrics, finished)
    encoders.forget()
    if not finished:
        raise Interrupted
    return Tagger(engine, metrics)
