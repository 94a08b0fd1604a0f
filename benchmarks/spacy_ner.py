"""spaCy's ``ner`` from nothing, on the gold tokens of two files. It prints the test F1.

python -m benchmarks.spacy_ner TRAIN TEST

The config is that of ``spacy init config --optimize efficiency``. A tenth of the training file
chooses the best step.
"""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import spacy
from spacy.cli.init_config import init_config
from spacy.cli.train import train
from spacy.tokens import Doc, DocBin
from spacy.training import biluo_to_iob, iob_to_biluo

from benchmarks.usual_crfsuite import sentences
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.ragged import starts_of

_RUN = 50  # sentences that are held out together
_MOST_EPOCHS = 15


def _write(rows: list[list[list[str]]], path: Path) -> None:
    vocab = spacy.blank("en").vocab
    tags = (biluo_to_iob(iob_to_biluo([token[-1] for token in row])) for row in rows)
    pairs = zip(rows, tags, strict=True)
    DocBin(docs=(Doc(vocab, [t[0] for t in row], ents=y) for row, y in pairs)).to_disk(path)


def main(train_file: str, test_file: str, folder: Path) -> float:
    rows = list(sentences(train_file))
    for name, is_held_out in [("train", False), ("dev", True)]:
        own = [row for i, row in enumerate(rows) if (i // _RUN % 10 == 0) == is_held_out]
        _write(own, folder / f"{name}.spacy")
    init_config(lang="en", pipeline=["ner"], optimize="efficiency").to_disk(folder / "config.cfg")
    changes: dict[str, object] = {"training.max_epochs": _MOST_EPOCHS}
    for name in ("train", "dev"):
        changes |= {f"paths.{name}": str(folder / f"{name}.spacy")}
        changes |= {f"corpora.{name}.gold_preproc": True}
    train(folder / "config.cfg", folder, overrides=changes)

    nlp = spacy.load(folder / "model-best")
    rows = list(sentences(test_file))
    docs = nlp.pipe(Doc(nlp.vocab, [token[0] for token in row]) for row in rows)
    found = (f"{t.ent_iob_}-{t.ent_type_}" if t.ent_type_ else "O" for doc in docs for t in doc)
    gold = Column.of(token[-1] for row in rows for token in row)
    (tally := Tally("BIO")).add(gold, Column.of(found), starts_of(list(map(len, rows))))
    return tally.scores()["f1"]


if __name__ == "__main__":
    with TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        f1 = main(sys.argv[1], sys.argv[2], Path(name))
    print(f"{f1:.2f}")
