"""Training with no settings, beside python-crfsuite as people usually set it up.

Times run from file to model, without imports. The score is chunk F1, or else accuracy.
"""

import re
import sys
import time
from collections.abc import Sequence
from statistics import fmean
from tempfile import TemporaryDirectory

import pycrfsuite

from benchmarks.common import f1_of, header, row, rows_of, train
from torch_ldcrf.config_files import validated
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally, forms_chunks
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.training.splits import Splits

CORPORA = {
    "usaddress": ("train.txt", "test.txt"),
    "ud_french_sequoia": ("fr_sequoia-ud-train.conllu", "fr_sequoia-ud-test.conllu"),
    "wnut17": ("wnut17train.conll", "emerging.test.annotated"),
    "atis": ("train_full.txt", "test.txt"),
    "conll2000": ("train.txt", "test.txt"),
    "jnlpba": ("Genia4ERtask1.iob2", "Genia4EReval1.iob2"),
}


def _shape(word: str) -> str:
    classes = (
        "A" if c.isupper() else "a" if c.islower() else "0" if c.isdigit() else c for c in word
    )
    return re.sub(r"(.)\1+", r"\1", "".join(classes))


def usual_features(tokens: Sequence[Sequence[str]]) -> list[list[str]]:
    """Words, shapes and other columns within two tokens, their pairs, and affixes."""
    words = [token[0].lower() for token in tokens]
    views = [
        words,
        [_shape(token[0]) for token in tokens],
        *zip(*(token[1:-1] for token in tokens), strict=True),
    ]
    rows = [
        ["bias", *(f"p{n}={w[:n]}" for n in (2, 3, 4)), *(f"s{n}={w[-n:]}" for n in (2, 3, 4))]
        for w in words
    ]
    for k, view in enumerate(views):
        padded = ["<", "<", *view, ">", ">"]
        for i, features in enumerate(rows):
            features += [f"{k}[{d}]={padded[i + d]}" for d in range(5)]
            features += [f"{k}[{d}+]={padded[i + d]} {padded[i + d + 1]}" for d in (1, 2) if k != 1]
    return rows


def baseline(splits: Splits) -> tuple[float, float]:
    rows, test = rows_of(splits.train), rows_of(splits.test)
    began, engine = time.perf_counter(), pycrfsuite.Tagger()
    trainer = pycrfsuite.Trainer(
        verbose=False,
        params={"c1": 0.1, "c2": 0.1, "max_iterations": 100, "feature.possible_transitions": True},
    )
    for tokens in rows:
        trainer.append(usual_features(tokens), [token[-1] for token in tokens])
    with TemporaryDirectory() as folder:
        trainer.train(f"{folder}/model")
        taken = time.perf_counter() - began
        engine.open(f"{folder}/model")
    gold = Column.of(token[-1] for tokens in test for token in tokens)
    tally = Tally(forms_chunks(gold.values))
    tally.add(
        gold,
        Column.of(y for tokens in test for y in engine.tag(usual_features(tokens))),
        starts_of(list(map(len, test))),
    )
    return tally.scores()["f1"], taken


def main() -> None:
    header("corpus", "CRFsuite", "ours", "fewer errors", "CRFsuite's seconds", "ours")
    train(validated({"data": {"corpus": "demo", "train": "train.txt"}}, "loads the kernels"))
    cuts = []
    for name in sys.argv[1:] or CORPORA:
        config = validated(
            {"data": {"corpus": name, "train": CORPORA[name][0], "test": CORPORA[name][1]}}, name
        )
        (engine, _), splits, taken = train(config)
        theirs, their_time = baseline(splits)
        ours = f1_of(engine, splits.test, config)
        cuts.append(1 - (100 - ours) / (100 - theirs))
        row(name, theirs, ours, f"{cuts[-1]:.1%}", round(their_time, 1), round(taken, 1))
    row("mean", "", "", f"{fmean(cuts):.1%}", "", "")


if __name__ == "__main__":
    main()
