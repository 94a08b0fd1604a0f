"""Secondary structure of proteins with no settings, beside CRFsuite with a window of 13.

The folder has Qian and Sejnowski's two files, as the UCI repository gives them.
"""

import re
from argparse import ArgumentParser
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import pycrfsuite

from benchmarks.common import write_pairs
from benchmarks.measuring import header, row
from benchmarks.seeds import mean_and_spread, scores_by_seed
from benchmarks.usual_crfsuite import SETTINGS

Protein = tuple[list[str], list[str]]
_REACH = 6


def _proteins(path: Path) -> list[Protein]:
    parts = (re.findall(r"^(\w) (\w)\s*$", part, re.M) for part in path.read_text().split("<>"))
    return [([acid for acid, _ in rows], [y for _, y in rows]) for rows in parts if rows]


def _windows(acids: list[str]) -> list[list[str]]:
    padded = ["-"] * _REACH + acids + ["-"] * _REACH
    shifts = range(2 * _REACH + 1)
    return [["bias", *(f"{d}={padded[i + d]}" for d in shifts)] for i in range(len(acids))]


def peer_scores(train: list[Protein], test: list[Protein], model: Path) -> tuple[float, float]:
    """The percentage of right labels, by Viterbi's path and by marginals."""
    trainer = pycrfsuite.Trainer(verbose=False, params=SETTINGS)
    for acids, labels in train:
        trainer.append(_windows(acids), labels)
    trainer.train(str(model))
    (tagger := pycrfsuite.Tagger()).open(str(model))
    by_path, by_marginals = [], []
    for acids, labels in test:
        path = tagger.tag(_windows(acids))
        for i, label in enumerate(labels):
            by_path.append(path[i] == label)
            by_marginals.append(
                max((tagger.marginal(y, i), y) for y in tagger.labels())[1] == label
            )
    return 100 * fmean(by_path), 100 * fmean(by_marginals)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    train, test = (
        _proteins(folder / f"protein-secondary-structure.{s}") for s in ("train", "test")
    )
    header("CRFsuite", "by marginals", "ours")
    with TemporaryDirectory() as name:
        files = Path(name, "train.tsv"), Path(name, "test.tsv")
        write_pairs(files[0], train)
        write_pairs(files[1], test)
        [ours] = scores_by_seed([["--train", files[0], "--test", files[1]]])
        row(*peer_scores(train, test, Path(name, "peer")), mean_and_spread(ours))


if __name__ == "__main__":
    main()
