"""Scores settings on held-out data: a dev set, or each of k folds in turn."""

import json
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, pstdev
from typing import NamedTuple

from torch_ldcrf.config import Config
from torch_ldcrf.config_files import as_toml
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.devices import usable_device
from torch_ldcrf.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import score
from torch_ldcrf.files import write_text
from torch_ldcrf.training.examples.encoders import Encoders
from torch_ldcrf.training.examples.splits import Splits, fold_of, read_files
from torch_ldcrf.training.fit.workers import Workers, using_threads
from torch_ldcrf.training.pipeline import Training


class Fold(NamedTuple):
    engine: Engine
    held_out: list[Sentences]
    scores: dict[str, float]


def read_without_test(config: Config) -> Splits:
    return read_files(config.but(data=config.data.but(test=[])))


def validate(
    config: Config, whole: Splits, folds: int | None, encoders: Encoders | None = None
) -> Iterator[Fold]:
    """Features, triggers and all else come from the training side alone."""
    workers = Workers(device=usable_device(config.train.device))
    splits = whole.holding_out(config.data.dev_share)
    encoders = encoders or Encoders()
    if folds is None and splits.dev is None:
        raise LDCRFError("there is nothing to score on: pass --dev or --folds")
    for fold in range(folds or 1):
        train, held_out = (
            fold_of(splits.train, folds, fold) if folds else (splits.train, splits.dev or ())
        )
        dev = splits.dev if config.train.patience else None
        blocks = list(held_out)
        with using_threads(config.train.threads):
            training = Training(config, train, splits.layout, dev, workers, encoders)
            # This keeps the vectors of the held-out sentences too.
            encoders.dense_inputs(config, training.blocks, training.as_split(blocks), workers)
            engine = training.run().engine
            scores = score(engine, blocks, config.data.rules()).scores()
        yield Fold(engine, blocks, scores)


def mean_scores(rows: list[dict[str, float]]) -> dict[str, float]:
    shared = (key for key in rows[0] if all(key in row for row in rows))
    return {key: fmean(row[key] for row in rows) for key in shared}


def cross_validate_into(folder: Path, config: Config, folds: int, overwrite: bool) -> None:
    path = folder / "cross_validation.json"
    if path.exists() and not overwrite:
        raise LDCRFError(
            f"{folder}: this folder holds another run. Pass --overwrite or another --out."
        )
    rows = []
    for number, fold in enumerate(validate(config, read_without_test(config), folds), 1):
        rows.append(fold.scores)
        print(
            f"fold {number}: F1 {fold.scores['f1']:.2f}  accuracy {fold.scores['accuracy']:.2f}",
            flush=True,
        )
    mean = mean_scores(rows)
    spread = pstdev(row["f1"] for row in rows)
    print(f"mean: F1 {mean['f1']:.2f} ± {spread:.2f}  accuracy {mean['accuracy']:.2f}")
    folder.mkdir(parents=True, exist_ok=True)
    write_text(
        path,
        json.dumps(
            {"version": 1, "folds": rows, "mean": mean, "config": as_toml(config)}, indent=1
        ),
    )
