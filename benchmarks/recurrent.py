"""``--network recurrent`` beside the default model and CRFsuite, on words alone.

``--time`` times one run on CoNLL-2000 instead, and ``--spacy`` trains spaCy's ``ner``.
"""

from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from benchmarks.automatic import CORPORA, peer_score, write_corpus
from benchmarks.measuring import header, row
from benchmarks.processes import run
from benchmarks.seeds import mean_and_spread, mean_f1, scores_by_seed
from torch_ldcrf.native.cores import usable_cores

_NETWORK = "--network", "recurrent"
Files = dict[str, tuple[Path, Path]]  # for training and for testing, by corpus


def _peer(train: Path, test: Path) -> float:
    run("benchmarks.usual_crfsuite", train, model := train.with_name("peer"))
    return peer_score(str(model), str(test))


def _compare(files: Files) -> None:
    with ThreadPoolExecutor(usable_cores()) as pool:
        peers = list(pool.map(lambda pair: _peer(*pair), files.values()))
    commands: list[list[object]] = [
        ["--train", train, "--test", test, *flags]
        for train, test in files.values()
        for flags in [(), _NETWORK]
    ]
    scores = scores_by_seed(commands)
    header("corpus", "CRFsuite", "default", "recurrent", "fewer errors", "shares", "most MB")
    cuts = []
    for corpus, peer in zip(files, peers, strict=True):
        both = _, joined = next(scores), next(scores)
        cuts.append([1 - (100 - mean_f1(own)) / (100 - peer) for own in both])
        shares = ", ".join(str(score.chosen["network_share"]) for score in joined)
        saved = " to ".join(f"{cut:.1%}" for cut in cuts[-1])
        row(
            corpus,
            peer,
            *map(mean_and_spread, both),
            saved,
            shares,
            max(s.megabytes for s in joined),
        )
    before, after = map(fmean, zip(*cuts, strict=True))
    print(f"\nfewer errors on average: {before:.1%} to {after:.1%}")


def _time(train: Path, test: Path) -> None:
    header("model", "seconds to train", "peak MB", "seconds to tag the training file")
    for name, flags in [("default", ()), ("recurrent", _NETWORK)]:
        out = train.with_name(name)
        trained = run("torch_ldcrf", "train", "--train", train, "--out", out, *flags)
        row(
            name,
            trained.seconds,
            trained.megabytes,
            run("torch_ldcrf", "decode", out, train).seconds,
        )


def _beside_spacy(files: Files) -> None:
    def trained(pair: tuple[Path, Path]) -> tuple[str, float]:
        found = run("benchmarks.spacy_ner", *pair, output=(output := pair[0].with_name("f1")))
        return output.read_text().strip(), found.seconds

    header("corpus", "spaCy's F1", "seconds")
    with ThreadPoolExecutor(usable_cores()) as pool:
        for corpus, cells in zip(files, pool.map(trained, files.values()), strict=True):
            row(corpus, *cells)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="*", default=list(CORPORA))
    parser.add_argument("--time", action="store_true")
    parser.add_argument("--spacy", action="store_true")
    given = parser.parse_args()
    run("torch_ldcrf", "compile")
    with TemporaryDirectory() as name:
        files = {}
        for corpus in ["conll2000"] if given.time else given.corpora:
            Path(name, corpus).mkdir()
            files[corpus] = write_corpus(corpus, Path(name, corpus), words_alone=True)
        if given.time:
            _time(*files["conll2000"])
        else:
            (_beside_spacy if given.spacy else _compare)(files)


if __name__ == "__main__":
    main()
