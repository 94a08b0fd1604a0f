"""Recordings with no settings, beside boosted trees on rolling statistics.

Each of our cells is a whole ``ldcrf train --train FILE --test FILE --seed N``.
"""

import json
import os
import tomllib
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks.measuring import header, row
from benchmarks.processes import run
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.ragged import starts_of

WINDOWS = (5, 25, 125)
_PLAIN = (["train.csv.gz"], ["test.csv.gz"])
FILES = {
    "ocr_letters": _PLAIN,
    "ludb_ecg": _PLAIN,
    "hapt": _PLAIN,
    "eye_movements": _PLAIN,
    "gesture_phase": (
        [f"{video}_va3.csv" for video in ("a1", "a2", "b1", "c1")],
        [f"{video}_va3.csv" for video in ("a3", "b3", "c3")],
    ),
}


class Result(NamedTuple):
    scores: dict[str, float]
    model: dict[str, Any]  # as its config.toml has it
    seconds: float
    megabytes: int


def _recordings(paths: list[Path]) -> list[pd.DataFrame]:
    found = []
    for table in map(pd.read_csv, paths):
        groups = table.groupby("recording", sort=False) if "recording" in table else [(0, table)]
        found += [one.drop(columns="recording", errors="ignore") for _, one in groups]
    return found


def _inputs(recording: pd.DataFrame, is_letters: bool) -> np.ndarray:
    """The pixels of three letters, or the channels with differences and rolling statistics."""
    channels = recording.iloc[:, :-1]
    if is_letters:
        return np.hstack([channels.shift(step, fill_value=0) for step in (-1, 0, 1)])
    rolling = (channels.rolling(size, min_periods=1, center=True) for size in WINDOWS)
    parts = [part for r in rolling for part in (r.mean(), r.std(), r.min(), r.max())]
    return np.hstack([channels, channels.diff(), *parts])


def trees(train: list[Path], test: list[Path], is_letters: bool) -> dict[str, float]:
    sides = [_recordings(paths) for paths in (train, test)]
    X, unseen = (np.vstack([_inputs(one, is_letters) for one in side]) for side in sides)
    y, gold = (np.concatenate([one.iloc[:, -1] for one in side]) for side in sides)
    found = HistGradientBoostingClassifier(random_state=0).fit(X, y).predict(unseen)
    tally = Tally(None)
    tally.add(Column.of(gold), Column.of(found), starts_of(list(map(len, sides[1]))))
    return tally.scores()


def ours(train: list[Path], test: list[Path], *flags: object) -> Result:
    with TemporaryDirectory() as name:
        files = "--train", *train, "--test", *test, "--out", name
        process = run("torch_ldcrf", "train", *files, *flags)
        scores = json.loads(Path(name, "metrics.json").read_text())["test"]
        model = tomllib.loads(Path(name, "config.toml").read_text())["model"]
    return Result(scores, model, process.seconds, process.megabytes)


def _cell(runs: list[dict[str, float]]) -> str:
    by_key = ([r[key] for r in runs] for key in ("accuracy", "segment_f1") if key in runs[0])
    return " / ".join(
        f"{np.mean(values):.1f}" + (f" ± {np.std(values):.1f}" if len(runs) > 1 else "")
        for values in by_key
    )


def _inputs_of(model: dict[str, Any]) -> str:
    return f"`{model['network']}` on {' and '.join(model.get('inputs', ['readings']))}"


def _measure(name: str, folder: Path, seeds: int) -> None:
    train, test = ([folder / name / file for file in side] for side in FILES[name])
    free = [ours(train, test, "--seed", seed) for seed in range(seeds)]
    cells = [_cell([trees(train, test, name == "ocr_letters")]), _cell([r.scores for r in free])]
    chosen = "; ".join(f"{_inputs_of(r.model)} × {r.model['states']}" for r in free)
    row(name, *cells, chosen, round(max(r.seconds for r in free)), max(r.megabytes for r in free))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a folder for each data set")
    parser.add_argument("--only", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    os.environ.pop("OMP_NUM_THREADS", None)
    columns = "trees", "no settings", "chosen by each seed"
    header("data", *columns, "most seconds", "most MB")
    for name in arguments.only:
        _measure(name, arguments.folder.resolve(), arguments.seeds)


if __name__ == "__main__":
    main()
