"""``ldcrf train --train FILE`` beside python-crfsuite as usually set up, as whole processes.

Both read the same file of tab-separated columns. The score is chunk F1, or else accuracy. Where
the peer takes under 5 s, times are the median of five runs.
"""

import re
from argparse import ArgumentParser
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

import pycrfsuite

from benchmarks import usual_crfsuite
from benchmarks.common import header, row
from benchmarks.processes import run
from torch_ldcrf import Tagger, read
from torch_ldcrf.data.files.corpora import corpus_file
from torch_ldcrf.data.labels.tag_sets import scoring_scheme
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.ragged import starts_of

CORPORA = {
    "usaddress": (["train.txt"], "test.txt"),
    "sec_filings": (["FIN5.txt"], "FIN3.txt"),
    "ud_french_sequoia": (["fr_sequoia-ud-train.conllu"], "fr_sequoia-ud-test.conllu"),
    "atis": (["train_full.txt"], "test.txt"),
    "wnut17": (["wnut17train.conll"], "emerging.test.annotated"),
    "anem": (["AnEM.train"], "AnEM.test"),
    "btc": ([f"{section}.conll" for section in "abegh"], "f.conll"),
    "conll2000": (["train.txt"], "test.txt"),
    "jnlpba": (["Genia4ERtask1.iob2"], "Genia4EReval1.iob2"),
}


def write_columns(corpus: str, files: list[str], path: Path, words_alone: bool = False) -> str:
    """Without the few lines whose token is blank."""
    texts = (corpus_file(corpus, file).read_text("utf-8") for file in files)
    source = path.with_suffix(Path(files[0]).suffix)
    source.write_text(re.sub(r"^ *\tO\n", "", "\n\n".join(texts), flags=re.M), "utf-8")
    lines = []
    for tokens, labels in read(source):
        rows: list[Any] = [(token,) if isinstance(token, str) else token for token in tokens]
        kept = slice(1 if words_alone else None)
        lines += ["\t".join([*values[kept], y]) for values, y in zip(rows, labels, strict=True)]
        lines.append("")
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return str(path)


def peer_score(model: str, test: str) -> float:
    tagger = pycrfsuite.Tagger()
    rows = list(usual_crfsuite.sentences(test))
    tagger.open(model)
    gold = Column.of(token[-1] for tokens in rows for token in tokens)
    found = Column.of(y for tokens in rows for y in tagger.tag(usual_crfsuite.features(tokens)))
    tally = Tally(scoring_scheme(gold.counts()))
    tally.add(gold, found, starts_of(list(map(len, rows))))
    return tally.scores()["f1"]


def compare(corpus: str, folder: Path, words_alone: bool) -> float:
    """Prints a row, and returns the share of the peer's errors that we avoid."""
    train = write_columns(corpus, CORPORA[corpus][0], folder / "train.tsv", words_alone)
    test = write_columns(corpus, [CORPORA[corpus][1]], folder / "test.tsv", words_alone)
    commands: list[Any] = [
        ("benchmarks.usual_crfsuite", train, folder / "peer"),
        ("torch_ldcrf", "train", "--train", train, "--out", folder / "ours", "--overwrite"),
    ]
    rounds = [[run(*command) for command in commands]]
    while len(rounds) < 5 and rounds[0][0].seconds < 5:
        rounds.append([run(*command) for command in commands])
    peer, ours = (sorted(runs)[len(runs) // 2] for runs in zip(*rounds, strict=True))
    theirs = peer_score(str(folder / "peer"), test)
    f1 = Tagger.load(folder / "ours/model.safetensors").evaluate(read(test)).f1
    cut = 1 - (100 - f1) / (100 - theirs)
    tokens = sum(map(len, read(train).labels))
    times = f"{peer.seconds:.1f} s", f"{ours.seconds:.1f} s, {peer.seconds / ours.seconds:.1f}×"
    row(
        corpus,
        f"{tokens:,}",
        theirs,
        f1,
        f"{cut:.1%}",
        *times,
        f"{peer.megabytes} / {ours.megabytes}",
    )
    return cut


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="*", default=list(CORPORA))
    parser.add_argument("--words", action="store_true", help="leave out all other columns")
    arguments = parser.parse_args()
    with TemporaryDirectory() as name:
        warm_up = corpus_file("conll2000", "test.txt")  # compiles the kernels
        run("torch_ldcrf", "train", "--train", warm_up, "--out", f"{name}/ours")
        header(
            "corpus",
            "tokens",
            "CRFsuite",
            "ours",
            "fewer errors",
            "CRFsuite's time",
            "ours",
            "peak MB",
        )
        cuts = {
            corpus: compare(corpus, Path(name), arguments.words) for corpus in arguments.corpora
        }
    if others := [cut for corpus, cut in cuts.items() if corpus != "usaddress"]:
        print(f"\n{fmean(others):.1%} fewer errors on average, without usaddress")


if __name__ == "__main__":
    main()
