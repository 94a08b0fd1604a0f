"""``ldcrf train --encoder``: accuracy and time, and a static model's speed beside CRFsuite's."""

import re
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.automatic import CORPORA, write_columns
from benchmarks.common import header, row
from benchmarks.processes import run
from torch_ldcrf import Tagger, read

SMALL = "sentence-transformers/all-MiniLM-L6-v2"
# The encoder, the training files and the dev files.
TASKS = {
    "wnut17": ("distilbert/distilroberta-base", ["wnut17train.conll"], ["emerging.dev.conll"]),
    "btc": (SMALL, CORPORA["btc"][0], []),
    "atis": (SMALL, ["train.txt"], ["dev.txt"]),
}


def accuracy(corpus: str, folder: Path) -> None:
    encoder, train, dev = TASKS[corpus]
    files = ["--train", write_columns(corpus, train, folder / f"{corpus}.tsv")]
    files += ["--dev", write_columns(corpus, dev, folder / "dev.tsv")] if dev else []
    test = read(write_columns(corpus, [CORPORA[corpus][1]], folder / "test.tsv"))
    for mode in ("none", "static", "frozen"):
        flags = [] if mode == "none" else ["--encoder", encoder, "--encoder-mode", mode]
        done = run("torch_ldcrf", "train", *files, *flags, "--out", out := folder / corpus / mode)
        own = re.search(r"encoder read .* in ([\d.]+) s", done.log)
        size = (out / "model.safetensors").stat().st_size
        f1 = Tagger.load(out).evaluate(test).f1
        times = f"{done.seconds:.0f}", f"{float(own[1]):.0f}" if own else ""
        row(corpus, mode, f1, *times, f"{done.megabytes:,}", size // 10**6)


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
    corpora = parser.parse_args().corpora
    with TemporaryDirectory() as name:
        header(
            "corpus", "vectors", "test F1", "seconds", "of those, encoding", "peak MB", "file MB"
        )
        for corpus in corpora:
            accuracy(corpus, Path(name))
        speed(corpora[0], Path(name))


if __name__ == "__main__":
    main()
