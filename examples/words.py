"""What the examples of the head share: a corpus as words alone, and the F1 of label ids."""

from pathlib import Path

from seqeval.metrics import f1_score

from torch_ldcrf import read

Sentence = tuple[list[str], list[str]]


def read_words(path: Path) -> list[Sentence]:
    return [([t if isinstance(t, str) else t[0] for t in row], tags) for row, tags in read(path)]  # type: ignore[index, misc]


def chunk_f1(sentences: list[Sentence], predicted: list[list[int]], labels: list[str]) -> float:
    """``predicted`` has -100 wherever there is no word. A word that was cut off counts as O."""
    gold = [tags for _, tags in sentences]
    found = [
        ([labels[y] for y in row if y >= 0] + ["O"] * len(tags))[: len(tags)]
        for row, tags in zip(predicted, gold, strict=True)
    ]
    return 100 * float(f1_score(gold, found))
