"""Test scores of ``ldcrf train`` over three seeds. The runs go side by side, with a thread each."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, product
from pathlib import Path
from statistics import fmean, pstdev
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.processes import run
from torch_ldcrf.native.cores import usable_cores
from torch_ldcrf.storage.config_files import read_tree

SEEDS = range(3)


class Score(NamedTuple):
    f1: float
    megabytes: float  # of the model
    chosen: dict[str, object]  # the section ``train`` of the run's config


def _score(flags: list[object], seed: int) -> Score:
    with TemporaryDirectory() as name:
        out = Path(name, "run")
        run("torch_ldcrf", "train", *flags, "--seed", seed, "--threads", 1, "--out", out)
        f1 = json.loads((out / "metrics.json").read_text())["test"]["f1"]
        size = (out / "model.safetensors").stat().st_size / 1e6
        return Score(f1, size, read_tree(str(out / "config.toml"))["train"])


def scores_by_seed(commands: list[list[object]]) -> Iterator[list[Score]]:
    """For each list of flags in turn."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        scores = pool.map(lambda pair: _score(*pair), product(commands, SEEDS))
        yield from (list(islice(scores, len(SEEDS))) for _ in commands)


def mean_f1(scores: list[Score]) -> float:
    return fmean(score.f1 for score in scores)


def mean_and_spread(scores: list[Score]) -> str:
    return f"{mean_f1(scores):.2f} ± {pstdev(score.f1 for score in scores):.2f}"
