"""Grid or random search over config keys. Each finished trial is saved, so a search can resume."""

import json
import math
import random
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch_ldcrf.config import Config
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.key_uses import CHOOSING_KEYS, ignored
from torch_ldcrf.storage.config_files import Tree, as_toml, changed, validated, without_ignored
from torch_ldcrf.storage.destination import CONFIG_FILE, Destination, new_event_file
from torch_ldcrf.storage.files import write_text
from torch_ldcrf.storage.migrations.folders import own_files
from torch_ldcrf.storage.outputs import FileKind
from torch_ldcrf.storage.own_folder import FolderKind, OwnFolder
from torch_ldcrf.training.data.encoders import Encoders
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.splits import Splits, data_digest
from torch_ldcrf.training.fit.events import Events
from torch_ldcrf.training.recipes import recipe_for
from torch_ldcrf.training.recipes.base import Grid
from torch_ldcrf.training.start.origin import with_earlier_templates
from torch_ldcrf.training.tuning.validation import (
    checked_files,
    mean_scores,
    scores_on_test,
    validate,
)

BEST = "best.toml"
TRIALS = "trials.json"
_HELD_OUT_SHARE = 0.2  # without dev data or folds
_TRIALS_FILE = FileKind.by_start("a search's trials", rb'\{\s*"version": 1,\s*"identity"')


class Search(NamedTuple):
    tree: Tree
    space: Grid | None  # None leaves it to the recipe
    folds: int | None
    trials: int | None

    def config(self, settings: dict[str, Any]) -> Config:
        """A key that only some of the searched trainers or decoders read goes to those alone."""
        searched = {key.rpartition(".")[2] for key in settings}
        sections = [name for name, key in CHOOSING_KEYS.items() if key in searched]
        tree = without_ignored(changed(self.tree, settings), sections)
        return with_earlier_templates(validated(tree, "--search"))

    def best(self, trials: list[Any]) -> Config:
        """That of the first trial with the highest F1."""
        return self.config(max(trials, key=lambda trial: trial["scores"]["f1"])["settings"])

    def points(self, splits: Splits, encoders: Encoders) -> list[dict[str, Any]]:
        """The recipe's grid comes after the run as it is, so that a search cannot lose by it."""
        if self.space is not None:
            return list(self._points_of(self.space))
        base = self.config({})
        grid = recipe_for(base, prepare(base, splits, encoders=encoders)).grid()
        open_keys = {key: values for key, values in grid.items() if _is_open(base, key)}
        if not open_keys:
            raise LDCRFError(f"{' and '.join(grid)} are set. Name what to try with --search.")
        return [{}, *self._points_of(open_keys)]

    def _points_of(self, space: Grid) -> Iterator[dict[str, Any]]:
        size = math.prod(map(len, space.values()))
        rng = random.Random(self.config({}).train.seed)
        for code in rng.sample(range(size), min(self.trials, size)) if self.trials else range(size):
            point = {}
            for key, values in reversed(space.items()):
                code, index = divmod(code, len(values))
                point[key] = values[index]
            yield dict(reversed(point.items()))


def _is_open(config: Config, key: str) -> bool:
    section, name = key.split(".")
    is_set = name in getattr(config, section).model_fields_set
    has_trainer = "algorithm" in config.train.model_fields_set
    return not (is_set or (has_trainer and ignored([name], config.train.algorithm)))


_SEARCH = FolderKind(
    "search",
    {TRIALS: None, BEST: CONFIG_FILE},
    lambda path: own_files(path, _TRIALS_FILE, [TRIALS, BEST], "trial-[0-9]*/events.*"),
)


def _earlier_trials(path: Path, identity: dict[str, Any]) -> list[Any]:
    try:
        saved = json.loads(path.read_text("utf-8"))
        # Keys that the saved settings lack had their defaults.
        settings = validated(saved["identity"]["settings"], str(path)).portable()
        same = saved["identity"] | {"settings": settings} == identity
        trials = list(saved["trials"])
    except (KeyError, TypeError, ValueError):
        raise LDCRFError(f"{path}: the file is damaged. Use --overwrite.") from None
    if not same:
        raise LDCRFError(f"{path.parent}: cannot resume, because the data or the config changed")
    return trials


def _log_trial(folder: OwnFolder, number: int, trial: dict[str, Any]) -> None:
    """For TensorBoard's HParams."""
    events = Events(folder.claim(f"trial-{number}/{new_event_file()}"))
    settings = trial["settings"].items()
    shown = {k: v if isinstance(v, int | float | str) else json.dumps(v) for k, v in settings}
    results = {f"dev/{name}": trial["scores"][name] for name in ("f1", "accuracy")}
    events.hparams(shown, results | {"seconds": trial["seconds"]})
    events.close()


def tune_into(destination: Destination, search: Search) -> Iterator[dict[str, Any]]:
    """Yields each trial, and then any ``test`` scores of the best one."""
    base = search.config({})
    files = dict[str, Splits]()
    encoders = Encoders()

    def data_of(config: Config) -> Splits:
        """Read again only for a trial that searches over which files to read, or how."""
        data = config.data
        key = repr(
            (data.corpus, data.train, data.dev, data.test, data.layout(), config.train.cache_dir)
        )
        if key not in files:
            files[key] = checked_files(config)
        return files[key]

    splits = data_of(base).holding_out(base.data.dev_share)
    points = search.points(splits, encoders)
    configs = [search.config(point) for point in points]
    folder = destination.reading([base, *configs]).open(_SEARCH)
    data = [data_digest(blocks or ()) for blocks in (splits.train, splits.dev)]
    identity = {"data": data, "settings": base.portable(), "folds": search.folds}
    resumes = destination.resume and folder.holds(TRIALS)
    trials = _earlier_trials(folder.path / TRIALS, identity) if resumes else []
    for point, config in zip(points, configs, strict=True):
        trial = next((trial for trial in trials if trial["settings"] == point), None)
        if trial is None:
            began = time.monotonic()
            if splits.dev is None and not search.folds:
                config = config.but_in("data", dev_share=_HELD_OUT_SHARE)
            scores = mean_scores(
                [fold.scores for fold in validate(config, data_of(config), search.folds, encoders)]
            )
            trials.append(
                trial := {"settings": point, "scores": scores, "seconds": time.monotonic() - began}
            )
            saved = {"version": 1, "identity": identity, "trials": trials}
            write_text(folder.stage(TRIALS), json.dumps(saved, indent=1))
            write_text(folder.stage(BEST), as_toml(search.best(trials), only_set=True))
            # An earlier search stays until this one has something to show.
            folder.publish(TRIALS, outdated=folder.names if len(trials) == 1 else ())
            _log_trial(folder, len(trials), trial)
        else:  # The paths in it may have changed.
            folder.write(BEST, as_toml(search.best(trials), only_set=True))
        yield trial
    best = search.best(trials)
    if test := scores_on_test(best, data_of(best), encoders):
        yield {"test": test}
