"""A run's folder: what goes in it, and the checks that keep one run from damaging another."""

import hashlib
import json
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_ldcrf.config import Config
from torch_ldcrf.config_files import as_toml, read_tree, validated
from torch_ldcrf.data.files.formats.excerpt import Layout
from torch_ldcrf.data.sentences import Column, Sentences, intern
from torch_ldcrf.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.files import make_folder, write_text
from torch_ldcrf.model_files import RUN_MODEL, write_model
from torch_ldcrf.training.examples.splits import Splits
from torch_ldcrf.training.fit.loop import Outcome
from torch_ldcrf.training.pipeline import Training
from torch_ldcrf.training.reporting.checkpoints import Checkpoints
from torch_ldcrf.training.reporting.monitor import EventMonitor, Monitor
from torch_ldcrf.training.search.automatic import is_automatic, was_expanded_from

MODEL = RUN_MODEL
CHECKPOINT = "checkpoint.safetensors"
IDENTITY = "run.json"
CONFIG = "config.toml"
METRICS = "metrics.json"
_DATA = "the training data"
_KEEP_LOCAL = "triggers.keep_local"
_SPLITS_TEXTS = "splits texts and phrases anew"
_DIVIDES = "divides tables into recordings"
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


def _numbered_by_value(block: Sentences) -> Sentences:
    """As earlier releases stored feature dicts: a name once for each value that it has."""
    if block.attributes is None:
        return block
    names, values, _ = block.attributes
    pairs, ids = intern(zip(names.strings(), values.tolist(), strict=True))
    renumbered = block.attributes._replace(names=Column([name for name, _ in pairs], ids))
    return replace(block, attributes=renumbered)


def _identity(training: Training, divides: bool) -> dict[str, Any]:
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
        _DATA: data_digest(training.blocks),
        "the features": hashlib.sha256(features.encode()).hexdigest(),
        "the encoder": training.encoder_digest,
        "stages": settings["stages"],
        _SPLITS_TEXTS: not training.keeps_phrases,
        _DIVIDES: divides,
    } | flat


class _FolderMonitor(EventMonitor):
    """Writes nothing until training is sure to start, so a failed start leaves the folder alone."""

    def __init__(self, folder: Path, inner: Monitor, identity: dict[str, Any], fresh: bool) -> None:
        super().__init__(folder, inner)
        self._identity = identity
        self._fresh = fresh

    def describe(self, settings: str, labels: list[str]) -> None:
        super().describe(settings, labels)
        stale = [self._folder / CHECKPOINT, *self._folder.glob("events.out.tfevents.*")]
        for path in stale if self._fresh else ():
            path.unlink(missing_ok=True)
        write_text(self._folder / IDENTITY, json.dumps(self._identity, indent=1))
        write_text(self._folder / CONFIG, settings)


class RunFolder:
    def __init__(self, path: Path, resume: bool, overwrite: bool) -> None:
        used = any(
            (path / name).exists() for name in (MODEL, CHECKPOINT, IDENTITY, CONFIG, METRICS)
        )
        if used and not (resume or overwrite):
            raise LDCRFError(
                f"{path}: this folder holds another run. Pass --resume, "
                "--overwrite or another --out."
            )
        self._path = path
        self._resumes = resume and used
        self._earlier = {}
        try:
            if self._resumes:
                self._earlier = dict(json.loads((path / IDENTITY).read_text("utf-8")))
        except (OSError, TypeError, ValueError):
            raise LDCRFError(
                f"{path}: cannot resume without a readable {IDENTITY}. Use --overwrite."
            ) from None

    @property
    def resumes_unsplit_texts(self) -> bool:
        """Whether the run to resume is an old one, which took texts and word lists as read."""
        return self._resumes and not self._earlier.get(_SPLITS_TEXTS)

    @property
    def resumes_undivided_tables(self) -> bool:
        """Whether the run to resume is an old one, to which a column ``recording`` was an input."""
        return self._resumes and not self._earlier.get(_DIVIDES)

    def held_out_a_fold(self, whole: Splits, share: float) -> bool:
        """Whether the run to resume did so, as some stored runs did for any ``dev_share``."""
        if not (self._resumes and share):
            return False
        return data_digest(whole.holding_out(share, as_fold=True).train) == self._earlier.get(_DATA)

    def as_chosen_before(self, config: Config, layout: Layout) -> Config:
        """A resumed run keeps the settings that were chosen for it, and holds no new trials."""
        if (
            config.triggers
            and "triggers.start" in self._earlier
            and _KEEP_LOCAL not in self._earlier
        ):
            config = config.but(triggers=config.triggers.by_default(keep_local=True))  # as it did
        if not (self._resumes and is_automatic(config, layout) and (self._path / CONFIG).exists()):
            return config
        earlier = validated(read_tree(str(self._path / CONFIG)), CONFIG)
        if earlier.model.fine_tunes:  # It has no trials, and has yet to choose its decoder.
            return config.but(train=config.train.by_default(max_iter=earlier.train.max_iter))
        if not was_expanded_from(earlier, config):
            return config
        kept = earlier.portable()
        sections = {
            name: getattr(config, name).by_default(**kept[name])
            for name in ("model", "train", "decode")
        }
        return config.but(features=earlier.features, **sections)

    def open(
        self, training: Training, monitor: Monitor, writes: bool
    ) -> tuple[Monitor, Checkpoints]:
        identity = _identity(training, not self.resumes_undivided_tables)
        path = self._path
        has_other_data = self._earlier.get(_DATA, identity[_DATA]) != identity[_DATA]
        if has_other_data and training.layout.inputs is None:
            identity[_DATA] = data_digest(map(_numbered_by_value, training.blocks))
        changes = [key for key, value in self._earlier.items() if value != identity.get(key)]
        if changes:
            raise LDCRFError(
                f"{path}: cannot resume, because {changes[0]} changed. Use another --out, "
                "or --overwrite."
            )
        if writes:
            make_folder(path)
            monitor = _FolderMonitor(path, monitor, identity, fresh=not self._resumes)
        saves = writes and training.config.train.checkpoints
        return monitor, Checkpoints(path / CHECKPOINT, saves, self._resumes)

    def save(self, engine: Engine, config: Config, outcome: Outcome) -> None:
        """Writes the config again, as a decoder may have been chosen since the start."""
        write_model(path := self._path / MODEL, engine)
        write_text(self._path / CONFIG, as_toml(config))
        log.info(f"{outcome.stop_reason} after {outcome.iterations} iterations; wrote {path}")

    def close(self, metrics: dict[str, Any], finished: bool) -> None:
        write_text(self._path / METRICS, json.dumps({"version": 1} | metrics, indent=1) + "\n")
        if finished:
            (self._path / CHECKPOINT).unlink(missing_ok=True)
