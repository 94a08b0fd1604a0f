"""Writes the ECG as signal files and label tracks, and compares that run with the table's."""

import json
import os
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from safetensors.numpy import load_file

from benchmarks.measuring import header, row
from benchmarks.processes import run

_RATE = 250


def write_files(table: Path, folder: Path) -> None:
    folder.mkdir(parents=True)
    for number, (_, frames) in enumerate(pd.read_csv(table).groupby("recording", sort=False)):
        frames[["mv"]].to_csv(folder / f"r{number:03}.csv", index=False)
        labels = frames["label"].to_numpy()
        bounds = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1], True])
        runs = zip(bounds[:-1] / _RATE, bounds[1:] / _RATE, labels[bounds[:-1]], strict=True)
        lines = (f"{start:.6f}\t{end:.6f}\t{y}\n" for start, end, y in runs if y != "none")
        (folder / f"r{number:03}.txt").write_text("".join(lines))


def _compare(data: Path, folder: Path) -> None:
    tables, files = [], []
    for split in ("train", "test"):
        write_files(data / f"{split}.csv.gz", folder / split)
        tables += [f"--{split}", data / f"{split}.csv.gz"]
        files += [f"--{split}", *sorted(folder.glob(f"{split}/*.csv"))]
    files += ["--labels", *folder.glob("*/*.txt"), "--frame-rate", _RATE, "--background", "none"]
    header("from", "frames right", "by its segments", "largest difference in a weight")
    gold = pd.read_csv(data / "test.csv.gz")["label"].to_numpy()
    for name, flags in [("table", tables), ("files", files)]:
        run("torch_ldcrf", "train", *flags, "--out", folder / name)
        reported = json.loads((folder / name / "metrics.json").read_text())["test"]["accuracy"]
        signals, output = sorted(folder.glob("test/*.csv")), folder / "segments.csv"
        run("torch_ldcrf", "decode", folder / name, *signals, "--format", "segments", output=output)
        runs = pd.read_csv(output)
        right = 100 * np.mean(runs["label"].repeat(runs["end"] - runs["start"]).to_numpy() == gold)
        first, own = (load_file(folder / one / "model.safetensors") for one in ("table", name))
        weights = [key for key in first if first[key].dtype == np.float32 and first[key].size]
        gap = max(np.abs(first[key] - own[key]).max() for key in weights)
        row(name, f"{reported:.3f}", f"{right:.3f}", gap)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds ludb_ecg")
    data = parser.parse_args().folder.resolve() / "ludb_ecg"
    os.environ.pop("OMP_NUM_THREADS", None)
    with TemporaryDirectory() as name:
        _compare(data, Path(name))


if __name__ == "__main__":
    main()
