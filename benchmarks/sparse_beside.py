"""Fine-tuning an encoder that ignores case, without and with sparse features.

The scores decide a default, so they are on data held out from training, and not on test sets.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.automatic import write_columns
from benchmarks.common import write_pairs
from benchmarks.encoders import SMALL, TASKS
from benchmarks.measuring import header, row
from benchmarks.processes import run
from torch_ldcrf import read

# The corpus, the files to train on, and those to score.
_WHOLE_FILES = {
    "tweets of another section": ("btc", ["a.conll", "b.conll", "e.conll"], ["h.conll"]),
    "ATIS": ("atis", *TASKS["atis"][1:]),
    "WNUT-17": ("wnut17", *TASKS["wnut17"][1:]),
}


def _splits(train: Path, held_out: Path) -> Iterator[str]:
    """Writes each split to the two files in turn, and yields its name."""
    tweets = list(read(write_columns("btc", TASKS["btc"][1], train)))
    write_pairs(train, tweets[::2])
    write_pairs(held_out, tweets[1::4])
    yield "tweets of the same sections"
    for name, (corpus, train_files, held_out_files) in _WHOLE_FILES.items():
        write_columns(corpus, train_files, train)
        write_columns(corpus, held_out_files, held_out)
        yield name


def _held_out_f1(train: Path, held_out: Path, template: str) -> float:
    flags = ["--encoder", SMALL, "--encoder-mode", "finetune"]
    flags += ["--set", f'features=[{{templates=["{template}"]}}]']
    with TemporaryDirectory() as name:
        out = Path(name, "run")
        run("torch_ldcrf", "train", "--train", train, "--test", held_out, *flags, "--out", out)
        return float(json.loads((out / "metrics.json").read_text())["test"]["f1"])


def main() -> None:
    header("held-out data", "without", "with")
    with TemporaryDirectory() as name:
        files = Path(name, "train.tsv"), Path(name, "held_out.tsv")
        for split in _splits(*files):
            row(split, *(_held_out_f1(*files, template) for template in ("bias", "auto")))


if __name__ == "__main__":
    main()
