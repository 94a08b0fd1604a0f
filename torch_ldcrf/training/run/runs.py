"""A whole run of training: from data and settings to a model, its scores and perhaps a folder."""

import logging
import math
import time
from contextlib import nullcontext
from typing import Any

from torch_ldcrf.config import Config
from torch_ldcrf.engine.devices import usable_device
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError, naming_a_full_device
from torch_ldcrf.evaluation.scoring import score
from torch_ldcrf.native.autograd import outside_inference_mode
from torch_ldcrf.native.threads import using_threads
from torch_ldcrf.storage.destination import Destination
from torch_ldcrf.training.data.encoders import Encoders
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.splits import Splits
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.fit.loop import INTERRUPTED
from torch_ldcrf.training.fit.monitor import ConsoleMonitor, Monitor
from torch_ldcrf.training.optimisers.task import DIVERGED
from torch_ldcrf.training.recipes import recipe_for
from torch_ldcrf.training.run.inputs import Inputs
from torch_ldcrf.training.run.run_folder import RunFolder

Metrics = dict[str, Any]  # what a run's metrics.json holds
log = logging.getLogger(__name__)


class Interrupted(KeyboardInterrupt):
    """A signal stopped training, once its folder held a checkpoint and a usable model."""


def run(
    inputs: Inputs, destination: Destination | None, verbose: bool, distributed: bool
) -> tuple[Engine, Metrics]:
    """Train with the threads, device and workers that the settings ask for."""
    settings = inputs.config.train
    device = usable_device(settings.device)
    with using_threads(settings.threads), Workers.joined(device, distributed) as workers:
        monitor = ConsoleMonitor() if verbose and workers.rank == 0 else Monitor()
        folder = None if destination is None else RunFolder(destination, inputs.config, workers)
        with nullcontext() if folder is None else folder.held:
            return _run(inputs, folder, monitor, workers)


@naming_a_full_device()
@outside_inference_mode()
def _run(
    inputs: Inputs, folder: RunFolder | None, monitor: Monitor, workers: Workers
) -> tuple[Engine, Metrics]:
    began = time.monotonic()
    is_first_worker = workers.rank == 0  # Only this one scores, and writes files.

    # 1. Read the data, and hold some out if the config asks for that.
    config = inputs.config
    splits = inputs.read().as_one_table(config).holding_out(config.data.dev_share)
    data = prepare(config, splits, workers, Encoders(monitor.encoding))

    # 2. Choose the settings that the user left open. A resumed run has them already.
    recipe = recipe_for(config, data, None if folder is None else folder.resumed_config())
    job = recipe.choose()

    # 3. Fit the weights, unless the run to resume has nothing left to do.
    checkpoints = None
    if folder is not None:
        monitor, checkpoints = folder.open(job, monitor)
        if (finished := folder.finished_run(job.config)) is not None:
            engine, earlier = finished
            if is_first_worker:
                earlier |= _scores(engine, splits, config)
                folder.close(earlier, is_finished=True)
            return engine, earlier
    engine, outcome, chosen = recipe.train(job, monitor, checkpoints)
    is_finished = outcome.stop_reason != INTERRUPTED
    metrics: Metrics = outcome._asdict() | {
        "objective": outcome.objective if math.isfinite(outcome.objective) else None,
        "seconds": time.monotonic() - began,
        "weights": engine.weights().size,
    }

    # 4. Save the model, and only then score it, so that a bad test file cannot lose the run.
    if is_first_worker and folder is not None:
        folder.save(engine, chosen, outcome)
    if is_first_worker and is_finished:
        metrics |= _scores(engine, splits, config)
    if is_first_worker and folder is not None:
        folder.close(metrics, is_finished)
    data.encoders.forget()
    if not is_finished:
        raise Interrupted
    if outcome.stop_reason == DIVERGED:
        kept = "" if folder is None else " The run's folder has the last good weights."
        raise LDCRFError(
            f"training broke down in iteration {outcome.iterations + 1}, where {DIVERGED}. Lower "
            f"train.learning_rate, or check for huge values of features.{kept}"
        )
    return engine, metrics


def _scores(engine: Engine, splits: Splits, config: Config) -> Metrics:
    found = {}
    dev = "train" if splits.dev_repeats == "train" else "dev"
    for name, blocks in [(dev, splits.dev), ("test", splits.test)]:
        if blocks is not None:
            for block in blocks if name == "test" else ():  # as ``decode`` would
                engine.check_readings(block)
            found[name] = score(engine, blocks, config.data.rules()).scores()
            log.info(f"{name}: " + "  ".join(f"{k} {v:.2f}" for k, v in found[name].items()))
    return found
