"""Grid or random search over config keys. Each finished trial is saved, so a search can resume."""

import json
import math
import random
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch_ldcrf.config import Config
from torch_ldcrf.config_files import Tree, as_toml, changed, validated
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.files import write_text
from torch_ldcrf.training.examples.encoders import Encoders
from torch_ldcrf.training.examples.splits import Splits
from torch_ldcrf.training.reporting.events import Events
from torch_ldcrf.training.reporting.run_folder import data_digest
from torch_ldcrf.training.search.validation import mean_scores, read_without_test, validate
from torch_ldcrf.training.start.earlier import with_earlier_templates

BEST = "best.toml"
TRIALS = "trials.json"


class Search(NamedTuple):
    tree: Tree
    space: dict[str, list[Any]]
    folds: int | None
    trials: int | None

    def config(self, settings: dict[str, Any]) -> Config:
        return with_earlier_templates(validated(changed(self.tree, settings), "--search"))

    def points(self) -> Iterator[dict[str, Any]]:
        size = math.prod(map(len, self.space.values()))
        rng = random.Random(self.config({}).train.seed)
        for code in rng.sample(range(size), min(self.trials, size)) if self.trials else range(size):
            point = {}
            for key, values in reversed(self.space.items()):
                code, index = divmod(code, len(values))
                point[key] = values[index]
            yield dict(reversed(point.items()))


def _earlier_trials(
    path: Path, identity: dict[str, Any], resume: bool, overwrite: bool
) -> list[Any]:
    if not path.exists() or overwrite:
        for stale in path.parent.glob("trial-[0-9]*") if path.exists() else ():
            shutil.rmtree(stale)
        return []
    if not resume:
        raise LDCRFError(
            f"{path.parent}: this folder holds another search. Pass --resume, "
            "--overwrite or another --out."
        )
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


def tune_into(
    folder: Path, search: Search, resume: bool, overwrite: bool
) -> Iterator[dict[str, Any]]:
    """Yields each trial. Without dev data or folds, a fifth of the data is held out."""
    points = list(search.points())
    base = search.config({})
    configs = [search.config(point) for point in points]
    files = dict[str, Splits]()
    encoders = Encoders()

    def data_of(config: Config) -> Splits:
        """Read again only for a trial that searches over which files to read, or how."""
        data = config.data
        key = repr((data.corpus, data.train, data.dev, data.layout(), config.train.cache_dir))
        if key not in files:
            files[key] = read_without_test(config)
        return files[key]

    splits = data_of(base).holding_out(base.data.dev_share)
    data = [data_digest(blocks or ()) for blocks in (splits.train, splits.dev)]
    identity = {"data": data, "settings": base.portable(), "folds": search.folds}
    trials = _earlier_trials(folder / TRIALS, identity, resume, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    for point, config in zip(points, configs, strict=True):
        trial = next((trial for trial in trials if trial["settings"] == point), None)
        if trial is None:
            began = time.monotonic()
            if splits.dev is None and not search.folds:
                config = config.but(data=config.data.but(dev_share=0.2))
            scores = mean_scores(
                [fold.scores for fold in validate(config, data_of(config), search.folds, encoders)]
            )
            trials.append(
                trial := {"settings": point, "scores": scores, "seconds": time.monotonic() - began}
            )
            events = Events(folder / f"trial-{len(trials)}")
            shown = {
                k: v if isinstance(v, int | float | str) else json.dumps(v)
                for k, v in point.items()
            }
            events.hparams(
                shown,
                {
                    "dev/f1": scores["f1"],
                    "dev/accuracy": scores["accuracy"],
                    "seconds": trial["seconds"],
                },
            )
            events.close()
            write_text(
                folder / TRIALS,
                json.dumps({"version": 1, "identity": identity, "trials": trials}, indent=1),
            )
        best = max(trials, key=lambda trial: trial["scores"]["f1"])
        write_text(folder / BEST, as_toml(search.config(best["settings"]), only_set=True))
        yield trial
