"""Reading and scoring for the neural examples."""

from itertools import groupby
from pathlib import Path

from seqeval.metrics import f1_score

Sentence = tuple[list[str], list[str]]


def read_columns(path: Path) -> list[Sentence]:
    """The first and last column of each sentence."""
    lines = map(str.split, path.read_text("utf-8").split("\n"))
    sentences = (list(rows) for filled, rows in groupby(lines, bool) if filled)
    return [([row[0] for row in rows], [row[-1] for row in rows]) for rows in sentences]


def chunk_f1(sentences: list[Sentence], predicted: list[list[int]], labels: list[str]) -> float:
    """``predicted`` has -100 wherever there is no word. A word that was cut off counts as O."""
    gold = [tags for _, tags in sentences]
    found = [
        ([labels[y] for y in row if y >= 0] + ["O"] * len(tags))[: len(tags)]
        for row, tags in zip(predicted, gold, strict=True)
    ]
    return 100 * float(f1_score(gold, found))
