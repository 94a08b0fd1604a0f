"""Tables 2 and 3 of Jeong and Lee (2006), on ATIS with a window of five words.

ATIS has only words, so pairs of features use the last three letters of each word too.
"""

import sys
from statistics import fmean
from typing import Any

import numpy as np

from benchmarks.common import p_value
from benchmarks.measuring import header, row
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.storage.config_files import validated
from torch_ldcrf.training.tuning.validation import checked_files, validate

VIEWS = ["word", "word|suffix:3"]
METHODS: dict[str, Any] = {
    "no triggers": None,
    "mutual information": {"method": "mutual_information"},
    "induced word pairs": {"pairs": [["word", "word"]]},
    "induced feature pairs": {"pairs": [[cue, target] for cue in VIEWS for target in VIEWS]},
    "induced word and null pairs": {},
}


def measure(triggers: Any, folds: int) -> tuple[float, float, float, Any]:
    """Pooled F1, mean triggers and features, and which tokens are right, over some of 5 folds."""
    tree = {
        "data": {"corpus": "atis", "train": "train_full.txt"},
        "model": {"supported": True},
        "features": [{"templates": ["bias", "word[-2..2]"]}],
        "train": {"algorithm": "lean_lbfgs", "l2": 0.025, "max_iter": 60},
        "triggers": triggers,
    }
    config = validated(tree, "benchmark")
    tally = Tally()
    right = []
    counts = []
    sizes = []
    for _, (engine, held_out, *_) in zip(
        range(folds), validate(config, checked_files(config), 5), strict=False
    ):
        right += [
            tally.add(b.labels, engine.predict(b).labels, b.offsets) for b in held_out if b.labels
        ]
        counts.append(len(engine.about["triggers"]))
        sizes.append(len(engine.extractor))
    return (
        tally.scores()["f1"],
        fmean(counts),
        fmean(sizes),
        np.concatenate(right),
    )


def table(methods: dict[str, Any], folds: int) -> None:
    header(
        "method",
        "triggers",
        "features",
        "F1",
        "fewer errors",
        "McNemar p, against row 1 / 2",
    )
    results = []
    for name, triggers in methods.items():
        results.append(measure(triggers, folds))
        f1, count, size, right = results[-1]
        tests = [p_value(right, earlier[3]) for earlier in results[:-1][:2]]
        row(
            name,
            round(count),
            round(size),
            f1,
            f"{1 - (100 - f1) / (100 - results[0][0]):.0%}",
            " / ".join(tests),
        )


def main() -> None:
    if sys.argv[1:] != ["3"]:
        table(METHODS, 5)
    if sys.argv[1:] != ["2"]:
        inducers = {
            f"{inducer}, {start}": {"inducer": inducer, "start": start, "rounds": rounds}
            for inducer in ("maxent", "crf")
            for start, rounds in [("local", 5), ("empty", 10)]
        }
        table({"no triggers": None} | inducers, 1)


if __name__ == "__main__":
    main()
