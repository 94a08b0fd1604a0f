"""``--unlabelled`` with 1,000 labelled sentences, and text of the same or another corpus."""

from argparse import ArgumentParser
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.automatic import write_corpus
from benchmarks.measuring import header, row
from benchmarks.processes import run
from benchmarks.seeds import mean_and_spread, mean_f1, scores_by_seed
from torch_ldcrf.training.data.holdout import spread_runs

_LABELLED = 1000
# Each corpus, and the one that gives it text of another field
_OTHER = {"conll2000": "jnlpba", "jnlpba": "conll2000", "anem": "conll2000", "atis": "anem"}


def _write(corpus: str, folder: Path) -> None:
    """The labelled sentences are ten runs that are spread over the training file."""
    folder.mkdir()
    train, _ = write_corpus(corpus, folder, words_alone=True)
    sentences = np.array(train.read_text("utf-8").strip("\n").split("\n\n"), object)
    is_labelled = spread_runs(len(sentences), _LABELLED)
    train.write_text("\n\n".join(sentences[is_labelled]) + "\n", "utf-8")
    words = ([line.split("\t")[0] for line in own.split("\n")] for own in sentences[~is_labelled])
    (folder / "rest.tsv").write_text("\n\n".join(map("\n".join, words)) + "\n", "utf-8")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="*", default=list(_OTHER))
    corpora = parser.parse_args().corpora
    run("torch_ldcrf", "compile")
    with TemporaryDirectory() as name:
        for corpus in _OTHER:
            _write(corpus, Path(name, corpus))
        commands: list[list[object]] = []
        for corpus in corpora:
            files = [f"--{split}={Path(name, corpus, split)}.tsv" for split in ("train", "test")]
            texts = (Path(name, source, "rest.tsv") for source in (corpus, _OTHER[corpus]))
            commands += [[*files], *([*files, "--unlabelled", text] for text in texts)]
        scores = scores_by_seed(commands)
        header("corpus", "labels alone", "with its own text", "kept", "with other text", "kept")
        gains = []
        for corpus in corpora:
            alone, *taught = next(scores), next(scores), next(scores)
            gains.append(mean_f1(taught[0]) - mean_f1(alone))
            kept = (sum(score.chosen["teaching"] is True for score in own) for own in taught)
            cells = zip(map(mean_and_spread, taught), (f"{n} of 3" for n in kept), strict=True)
            row(corpus, mean_and_spread(alone), *(cell for pair in cells for cell in pair))
        print(f"\nits own text adds {fmean(gains):.2f} F1 on average")


if __name__ == "__main__":
    main()
