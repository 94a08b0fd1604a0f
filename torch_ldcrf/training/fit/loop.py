"""Steps an optimiser until a stop rule holds, with dev scores and checkpoints on the way."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.native.threads import on_free_cores
from torch_ldcrf.training.fit.checkpoints import Checkpoints
from torch_ldcrf.training.fit.finishing import finish
from torch_ldcrf.training.fit.monitor import Monitor, Step
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.task import Stalled

INTERRUPTED = "interrupted"
REACHED_LIMIT = "reached max_iter"
# Training has converged when a period of iterations lowers the objective by less than this share.
_TOLERANCE = 1e-5  # CRFsuite's default
_LATENT_TOLERANCE = 1e-2  # A latent model would creep on for hundreds of iterations.
_SMALLEST_OBJECTIVE = 1e-2  # Nearer to zero, a share of the objective means nothing.
# A line search that fails after a gain or at a gradient this small has met float32's precision.
_FLAT_GAIN = 1e-4
_FLAT_GRADIENT = 1e-3
_ITERATIONS_PER_DEV_SCORE = 10  # A full-batch iteration takes less time than scoring.
log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    objective: float
    iterations: int
    stop_reason: str


@dataclass
class _Progress:
    values: list[float] = field(default_factory=list)  # the objective after each iteration
    best_f1: float = -1.0
    best_iteration: int = 0
    best_weights: Any = None


@contextmanager
def catching_signals(enabled: bool) -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM is only noted. A second one acts as it normally would."""
    caught: list[int] = []
    enabled &= threading.current_thread() is threading.main_thread()
    usual = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM) if enabled}

    def note(kind: int, _: object) -> None:
        caught.append(kind)
        signal.signal(kind, usual[signal.Signals(kind)])

    for kind in usual:
        signal.signal(kind, note)
    try:
        yield caught
    finally:
        for kind, handler in usual.items():
            signal.signal(kind, handler)


def _reason_to_stop(optimiser: Optimiser, progress: _Progress, limit: int) -> str | None:
    settings = optimiser.settings
    values = progress.values
    tolerance = settings.tolerance
    if tolerance is None:
        tolerance = _LATENT_TOLERANCE if optimiser.task.design.graph.is_latent else _TOLERANCE
    if optimiser.has_converged():
        return "converged"
    if len(values) > settings.period:
        gain = min(values[: -settings.period]) - min(values)
        may_converge = tolerance > 0 or not optimiser.is_online
        if may_converge and gain <= tolerance * max(min(values), _SMALLEST_OBJECTIVE):
            return "converged"
    if (
        settings.patience
        and progress.best_iteration
        and len(values) - progress.best_iteration >= settings.patience
    ):
        return "dev F1 stopped improving"
    return REACHED_LIMIT if len(values) >= limit else None


def _stall_reason(stall: Stalled, optimiser: Optimiser, values: list[float]) -> str:
    """A search that fails once the loss has flattened out has reached float32's precision."""
    flat = len(values) > 1 and values[-2] - values[-1] < _FLAT_GAIN * max(values[-1], 1)
    small_gradient = _FLAT_GRADIENT * max(optimiser.value, 1) ** 0.5
    if "lower loss" in str(stall) and (
        flat or optimiser.objective.gradient.norm() < small_gradient
    ):
        return "converged"
    log.warning(f"{stall} in iteration {len(values) + 1}; keeping the last good weights")
    return str(stall)


def _keep_if_best(optimiser: Optimiser, progress: _Progress, f1: float) -> None:
    is_as_good = f1 == progress.best_f1 and optimiser.prefers_later
    if optimiser.settings.patience and (f1 > progress.best_f1 or is_as_good):
        progress.best_f1 = f1
        progress.best_iteration = len(progress.values)
        progress.best_weights = None  # so that the two copies never take memory together
        progress.best_weights = optimiser.task.copied_weights()


def fit(
    optimiser: Optimiser,
    monitor: Monitor,
    score_dev: Callable[[], float] | None = None,
    checkpoints: Checkpoints | None = None,
) -> Outcome:
    """Leaves the answer in the model. With ``checkpoints``, resumes and handles signals."""
    settings = optimiser.settings
    task = optimiser.task
    workers = task.workers
    limit = optimiser.default_iterations if settings.max_iter is None else settings.max_iter
    scores_often = settings.patience or optimiser.is_online
    every = settings.eval_every or (1 if scores_often else _ITERATIONS_PER_DEV_SCORE)
    progress = _Progress()
    size = task.weights.nbytes * optimiser.vectors(settings)
    saved = None if checkpoints is None else checkpoints.load(task.placed)
    done = len(saved["progress"]["values"]) if saved else 0
    if workers.total(done) != done * workers.count:
        raise LDCRFError(
            "the workers see different checkpoints. To resume, share the run's folder."
        )
    if saved:
        optimiser.restore(saved["optimiser"])
        progress = _Progress(**saved["progress"])
        log.info(f"resuming after iteration {done}")
    del saved  # It may take a gigabyte.

    def is_interrupted() -> bool:
        """Also writes a checkpoint, if one is due."""
        stopping = workers.total(len(caught)) > 0
        if checkpoints is not None and (stopping or checkpoints.is_due(size)):
            checkpoints.save({"optimiser": optimiser.state(), "progress": vars(progress)})
        return stopping

    def is_interrupted_in_step() -> bool:
        optimiser.prepare(len(progress.values))
        shares = optimiser.paused_step()
        while True:
            with on_free_cores():
                if (share := next(shares, None)) is None:
                    return False
            monitor.advance(len(progress.values) + share)
            if is_interrupted():
                return True

    with catching_signals(checkpoints is not None) as caught, monitor.watching(task, done, limit):
        while not (reason := _reason_to_stop(optimiser, progress, limit)):
            try:
                if is_interrupted_in_step():
                    reason = INTERRUPTED
                    break
            except Stalled as stall:
                reason = _stall_reason(stall, optimiser, progress.values)
                break
            progress.values.append(optimiser.value)
            iteration = len(progress.values)
            f1 = None
            if score_dev is not None and iteration % every == 0:
                optimiser.publish()
                f1 = score_dev()
                _keep_if_best(optimiser, progress, f1)
            monitor.report(Step(iteration, optimiser.value, optimiser.gradient_norm, f1))
            if is_interrupted():
                reason = INTERRUPTED
                break
        optimiser.publish()
        value = optimiser.value
        if progress.best_weights is not None:
            task.weights[:] = progress.best_weights
            value = progress.values[progress.best_iteration - 1]
            log.info(f"kept iteration {progress.best_iteration}, whose dev F1 was the best")
        finish(task)
    return Outcome(value, len(progress.values), reason)
