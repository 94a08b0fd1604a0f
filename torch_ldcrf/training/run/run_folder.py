"""A run's folder: what goes in it, and the checks that keep one run from damaging another.

A run that is to replace a model is staged, with its checkpoints, until it has finished.
"""

import hashlib
import json
import logging
import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from torch_ldcrf.config import Config, TrainConfig
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.key_uses import ignored
from torch_ldcrf.storage.config_files import as_toml, read_tree, validated
from torch_ldcrf.storage.destination import CONFIG_FILE, Destination, new_event_file
from torch_ldcrf.storage.files import write_text
from torch_ldcrf.storage.migrations.folders import own_files
from torch_ldcrf.storage.migrations.runs import upgraded_identity, was_read_otherwise
from torch_ldcrf.storage.model_files import MODEL_FILE, RUN_MODEL, read_model, write_model
from torch_ldcrf.storage.outputs import FileKind
from torch_ldcrf.storage.own_folder import STAGED, FolderKind, OwnFolder
from torch_ldcrf.training.data.splits import data_digest
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.fit.checkpoints import Checkpoints
from torch_ldcrf.training.fit.loop import INTERRUPTED, REACHED_LIMIT, Outcome
from torch_ldcrf.training.fit.monitor import EventMonitor, Monitor
from torch_ldcrf.training.pipeline import Job

MODEL = RUN_MODEL
CHECKPOINT = "checkpoint.safetensors"
IDENTITY = "run.json"
CONFIG = "config.toml"
METRICS = "metrics.json"
_DATA = "the training data"
_MAY_CHANGE = ("max_iter", "tolerance")
_IDENTITY_FILE = FileKind.by_start(
    "a run's identity", rb'\{\s+"version": \d,\s+"the training data"'
)
_METRICS_FILE = FileKind.by_start("a run's metrics", rb'\{\s*"version": 1,\s*"objective"')
log = logging.getLogger(__name__)


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{name}.{key}": value
        for name in ("data", "model", "train", "triggers")
        for key, value in settings.get(name, {}).items()
        if key not in _MAY_CHANGE
    }


def _identity(job: Job) -> dict[str, Any]:
    """What must stay the same for a checkpoint to be of use."""
    settings = job.config.portable()
    plan = job.plan
    features = json.dumps(
        [plan.templates, plan.cutoffs.tolist(), plan.word_lists, plan.transitions]
    )
    return {
        "version": 2,
        _DATA: data_digest(job.data.blocks),
        "the features": hashlib.sha256(features.encode()).hexdigest(),
        "the encoder": job.origin.digest,
        "the unlabelled text": job.origin.text_digest,
        "the dev data": data_digest(job.data.dev or ()) if job.config.train.patience else None,
        "stages": settings["stages"],
    } | _flat(settings)


def _changes(earlier: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    """A key that the earlier run does not list had its default then."""
    usual = _flat(Config().portable())
    added = {key: usual.get(key) for key in identity if earlier and "." in key}
    idle = [
        f"train.{key}" for key in ignored(TrainConfig.model_fields, identity["train.algorithm"])
    ]
    before = earlier | {key: value for key, value in added.items() if key not in earlier}
    return [key for key, value in before.items() if value != identity.get(key) and key not in idle]


_BESIDE_MODEL = [IDENTITY, CONFIG, METRICS, CHECKPOINT]
_KINDS = {MODEL: MODEL_FILE, CONFIG: CONFIG_FILE, METRICS: _METRICS_FILE}
_RUN = FolderKind(
    "run",
    dict.fromkeys(_BESIDE_MODEL) | _KINDS,
    # A model that a script has saved here is of the kind that replaces it.
    lambda path: [MODEL, *own_files(path, _IDENTITY_FILE, _BESIDE_MODEL, "events.*")],
)


def _asks_for_more(config: Config, earlier: Config, metrics: dict[str, Any]) -> bool:
    """Whether these settings would take a finished run further, or to another model."""
    limit = config.train.max_iter
    is_higher = limit != earlier.train.max_iter and (limit is None or limit > metrics["iterations"])
    if is_higher and metrics["stop_reason"] == REACHED_LIMIT:
        return True
    same_limit = config.but_in("train", max_iter=earlier.train.max_iter)
    return same_limit.but(data=earlier.data).portable() != earlier.portable()  # The data is known.


class RunFolder:
    """All workers read it, and the first one writes it."""

    def __init__(self, destination: Destination, given: Config, workers: Workers) -> None:
        self._destination = destination = destination.reading([given])
        self._given = given
        self.held = ExitStack()  # has the folder's lock, once the run has begun
        self._workers = workers
        self._path = path = destination.path
        # Training from the folder's own config is fine for as long as that need not change.
        self._keeps_config = destination.outputs.is_input(path / CONFIG)
        # The first worker may have files to move. The others look after that, and before it writes.
        if workers.rank > 0:
            workers.total(0)
        self._folder = folder = self._opened()
        if workers.rank == 0:
            workers.total(0)
        workers.total(0)

        resumes_staged = destination.resume and folder.holds(STAGED + IDENTITY)
        has_run = any(map(folder.holds, _RUN.files))
        self._resumes = resumes_staged or (destination.resume and has_run)
        # It goes on from the checkpoint beside the folder's model, so it need not be staged.
        self._continues = self._resumes and not resumes_staged and folder.holds(CHECKPOINT)
        self._resumed_prefix = STAGED if resumes_staged else ""  # of the files of the run to resume
        is_staged = resumes_staged or (folder.holds(MODEL) and not self._continues)
        self._prefix = STAGED if is_staged else ""  # of the files that this run writes as it goes
        self._earlier, self._is_older = dict[str, Any](), False
        try:
            if self._resumes:
                identity = path / (self._resumed_prefix + IDENTITY)
                saved = dict(json.loads(identity.read_text("utf-8")))
                self._earlier, self._is_older = upgraded_identity(saved), saved["version"] == 1
        except (OSError, KeyError, TypeError, ValueError):
            raise LDCRFError(
                f"{path}: cannot resume without a readable {IDENTITY}. Use --overwrite."
            ) from None

    def _opened(self) -> OwnFolder:
        folder = self._destination.open(_RUN, untouched=[CONFIG] if self._keeps_config else [])
        if not folder.holds(CONFIG):
            self._destination.outputs.refuse_input(self._path / CONFIG)
        return folder

    def resumed_config(self) -> Config | None:
        """That of the run to resume."""
        staged, published = (prefix + CONFIG for prefix in (self._resumed_prefix, ""))
        name = published if self._keeps_config and not self._folder.holds(staged) else staged
        if not (self._resumes and self._folder.holds(name)):
            return None
        return validated(read_tree(str(self._path / name)), name)

    def open(self, job: Job, monitor: Monitor) -> tuple[Monitor, Checkpoints]:
        identity = _identity(job)
        path = self._path
        changes = _changes(self._earlier, identity)
        is_at_stake = changes != [_DATA] and not self._folder.holds(CHECKPOINT)
        is_doubtful = self._is_older and was_read_otherwise(job.data.layout)
        if _DATA in changes and is_doubtful and not is_at_stake:
            log.warning(
                f"{path}: the data has changed, or an earlier release read it otherwise. "
                "If the run is unfinished, it starts again."
            )
            self._continues = False  # Its checkpoint is of no use.
            self._prefix = STAGED if self._folder.holds(MODEL) else ""
        elif changes:
            since = f" since the unfinished run in {STAGED}* began" if self._resumed_prefix else ""
            raise LDCRFError(
                f"{path}: cannot resume, because {changes[0]} changed{since}. "
                "Use another --out, or --overwrite."
            )
        is_first_worker = self._workers.rank == 0
        if is_first_worker:
            begin = partial(self._begin, identity, job.config)
            monitor = EventMonitor(begin, monitor, as_toml(job.config), job.labels.inner)
        saves = is_first_worker and job.config.train.checkpoints
        loads = self._continues or self._resumed_prefix == STAGED
        return monitor, Checkpoints(path / (self._prefix + CHECKPOINT), saves, loads)

    def finished_run(self, config: Config) -> tuple[Engine, dict[str, Any]] | None:
        """The model and metrics of the run to resume, if it has done all that ``config`` asks."""
        # No checkpoint could bring such a model back.
        is_at_stake = self._resumes and self._folder.holds(MODEL) and not self._resumed_prefix
        is_at_stake &= not self._folder.holds(CHECKPOINT)
        engine = read_model(self._path / MODEL) if is_at_stake else None
        metrics = None if engine is None else self._metrics_if_finished(config, engine)
        is_agreed = self._workers.total(int(metrics is not None)) == self._workers.count
        if engine is None or metrics is None or not is_agreed:
            return None
        if self._workers.device != "cpu":
            engine.place_on(self._workers.device)
        log.info(f"this run has finished already, and its model is {self._path / MODEL}")
        return engine, metrics

    def _metrics_if_finished(self, config: Config, engine: Engine) -> dict[str, Any] | None:
        """The model knows its settings. The folder's config may have been edited since."""
        earlier = validated(engine.about["settings"], str(self._path / MODEL))
        # A recipe may choose these once the model is trained.
        config = config.but(decode=self._given.decode.by_default(**earlier.portable()["decode"]))
        if "final_scale" not in self._given.train.model_fields_set:
            config = config.but_in("train", final_scale=earlier.train.final_scale)
        try:
            metrics = dict(json.loads((self._path / METRICS).read_text("utf-8")))
            del metrics["version"]
            if metrics["stop_reason"] == INTERRUPTED or _asks_for_more(config, earlier, metrics):
                return None
        except (OSError, KeyError, TypeError, ValueError):
            if (config.train.max_iter or math.inf) < (earlier.train.max_iter or math.inf):
                raise LDCRFError(
                    f"{self._path}: without its {METRICS}, this run would start again and stop "
                    "earlier than it did. Use another --out, or --overwrite."
                ) from None
            return None
        return metrics

    def _begin(self, identity: dict[str, Any], config: Config) -> Path:
        """The first to write, so a failed start leaves the folder alone. Gives the events' file.

        Staged files count as a run once they have an identity, so that is written last.
        """
        self.held.enter_context(self._folder.locked())
        self._folder = folder = self._opened()  # Another run may have ended during the trials.
        if self._resumed_prefix and folder.holds(MODEL):
            log.warning(f"resuming the unfinished run in {STAGED}*, which will replace {MODEL}")
        if not self._resumed_prefix:
            folder.remove([STAGED + IDENTITY, *folder.staged])
        self._stage_config(config)
        if not self._continues:
            write_text(folder.claim(STAGED + IDENTITY), json.dumps(identity, indent=1))
        if not (self._continues or self._prefix):
            folder.publish(IDENTITY, outdated=self._replaced())
        folder.claim(self._prefix + CHECKPOINT)
        return folder.claim(self._prefix + new_event_file())

    def _stage_config(self, config: Config) -> None:
        path = self._path / CONFIG
        if self._keeps_config:
            if config.portable() != validated(read_tree(str(path)), CONFIG).portable():
                raise LDCRFError(
                    f"{path}: this run has other settings, so writing them would overwrite an "
                    "input. Put all the changes into that file, or use another --out."
                )
            return self._folder.remove([STAGED + CONFIG])
        self._destination.outputs.refuse_input(path)
        write_text(self._folder.claim(STAGED + CONFIG), as_toml(config))

    def _replaced(self) -> list[str]:
        """The files of the run that this one replaces."""
        return [name for name in self._folder.names if name != CONFIG or not self._keeps_config]

    def save(self, engine: Engine, config: Config, outcome: Outcome) -> None:
        """Writes the config again, as a decoder may have been chosen since the start."""
        write_model(self._folder.stage(MODEL), engine)
        if not self._keeps_config:
            self._stage_config(config)
        if outcome.stop_reason == INTERRUPTED and self._prefix and self._folder.holds(MODEL):
            log.info(f"{self._path / MODEL} stays as it is until this run has finished")
        else:
            self._folder.publish(MODEL, outdated=self._replaced() if self._prefix else [METRICS])
            self._prefix = ""
        path = self._path / (self._prefix + MODEL)
        unit = "iteration" if outcome.iterations == 1 else "iterations"
        log.info(f"{outcome.stop_reason} after {outcome.iterations} {unit}; wrote {path}")

    def close(self, metrics: dict[str, Any], is_finished: bool) -> None:
        if is_finished or not self._prefix:  # Otherwise the folder's model is not this run's.
            self._folder.write(METRICS, json.dumps({"version": 1} | metrics, indent=1) + "\n")
        if is_finished:
            self._folder.remove([CHECKPOINT])
