"""``ldcrf train --encoder``: accuracy and time, shrinking, and a static model beside CRFsuite."""

import json
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.automatic import CORPORA, write_columns
from benchmarks.measuring import header, row
from benchmarks.processes import median_run, run
from torch_ldcrf import read
from torch_ldcrf.choices import ENCODER_MODES
from torch_ldcrf.nn.networks.precision import half_precision

SMALL = "sentence-transformers/all-MiniLM-L6-v2"
# The encoder, the training files and the dev files.
TASKS = {
    "wnut17": ("distilbert/distilroberta-base", ["wnut17train.conll"], ["emerging.dev.conll"]),
    "btc": (SMALL, CORPORA["btc"][0], []),
    "atis": (SMALL, ["train.txt"], ["dev.txt"]),
}
_SHRUNK = "test F1", "file MB", "seconds to tag", "peak MB", "to tag the training file"


def files_of(corpus: str, folder: Path) -> list[str]:
    """The flags of ``ldcrf train`` that name the data."""
    _, train, dev = TASKS[corpus]
    files = ["--train", write_columns(corpus, train, folder / f"{corpus}.tsv")]
    files += ["--dev", write_columns(corpus, dev, folder / "dev.tsv")] if dev else []
    return [*files, "--test", write_columns(corpus, [CORPORA[corpus][1]], folder / "test.tsv")]


def accuracy(corpus: str, folder: Path, modes: list[str]) -> None:
    files = files_of(corpus, folder)
    for mode in modes:
        flags = [] if mode == "none" else ["--encoder", TASKS[corpus][0], "--encoder-mode", mode]
        out = folder / corpus / mode
        trained = run("torch_ldcrf", "train", *files, *flags, "--out", out)
        f1 = json.loads((out / "metrics.json").read_text())["test"]["f1"]
        tagged = run("torch_ldcrf", "decode", out, files[-1])
        size = f"{(out / 'model.safetensors').stat().st_size / 10**6:.1f}"
        times = f"{trained.seconds:.0f}", f"{tagged.seconds:.1f}"
        row(corpus, mode, f1, *times, f"{trained.megabytes:,}", size)


def shrinking(corpus: str, folder: Path) -> None:
    """Of the model that ``accuracy`` has fine-tuned. The test file is timed three times."""
    test = write_columns(corpus, [CORPORA[corpus][1]], folder / "test.tsv")
    whole, small = folder / corpus / "finetune/model.safetensors", folder / "small.safetensors"
    run("torch_ldcrf", "convert", whole, small, "--shrink", "--overwrite")
    header(f"{corpus}, shrunk in {half_precision(torch.device('cpu')) or 'float32'}", *_SHRUNK)
    answers = {path: folder / f"{path.stem}.out" for path in (whole, small)}
    rounds = [
        [run("torch_ldcrf", "decode", path, test, output=out) for path, out in answers.items()]
        for _ in range(3)
    ]
    for (path, out), runs in zip(answers.items(), zip(*rounds, strict=True), strict=True):
        run("torch_ldcrf", "eval", out, "--json", output=folder / "scores.json")
        f1 = json.loads((folder / "scores.json").read_text())["f1"]
        tagged, size = median_run(runs), path.stat().st_size / 10**6
        longer = run("torch_ldcrf", "decode", path, folder / f"{corpus}.tsv").seconds
        costs = f"{tagged.seconds:.1f}", f"{tagged.megabytes:,}", f"{longer:.1f}"
        row(path.stem, f1, f"{size:.1f}", *costs)


def speed(corpus: str, folder: Path) -> None:
    header("tokens to tag", "python-crfsuite", "static")
    train = folder / f"{corpus}.tsv"
    big = folder / "big.tsv"
    run("benchmarks.usual_crfsuite", train, folder / "peer")
    for copies in (1, 16):
        big.write_text(train.read_text("utf-8") * copies, "utf-8")
        commands = [
            ("benchmarks.usual_crfsuite", "tag", folder / "peer", big),
            ("torch_ldcrf", "decode", folder / corpus / "static", big),
        ]
        rounds = [[run(*map(str, command)).seconds for command in commands] for _ in range(3)]
        peer, ours = (sorted(times)[1] for times in zip(*rounds, strict=True))
        tokens = copies * sum(map(len, read(train).labels))
        row(f"{tokens:,}", f"{peer:.1f} s", f"{ours:.1f} s, {peer / ours:.1f}×")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="*", default=list(TASKS))
    parser.add_argument("--modes", nargs="+", default=["none", *ENCODER_MODES])
    arguments = parser.parse_args()
    corpora = arguments.corpora
    with TemporaryDirectory() as name:
        header("corpus", "mode", "test F1", "seconds to train", "to tag", "peak MB", "file MB")
        for corpus in corpora:
            accuracy(corpus, Path(name), arguments.modes)
        if "finetune" in arguments.modes:
            shrinking(corpora[0], Path(name))
        if "static" in arguments.modes:
            speed(corpora[0], Path(name))


if __name__ == "__main__":
    main()
