"""python-crfsuite as people usually set it up, on a file of tab-separated columns.

python -m benchmarks.usual_crfsuite TRAIN MODEL
python -m benchmarks.usual_crfsuite tag MODEL FILE
"""

import re
import sys
from collections.abc import Iterator, Sequence
from itertools import groupby

import pycrfsuite

SETTINGS = {"c1": 0.1, "c2": 0.1, "max_iterations": 100, "feature.possible_transitions": True}
_REPEATS = re.compile(r"(.)\1+")


def sentences(path: str) -> Iterator[list[list[str]]]:
    with open(path, encoding="utf-8") as file:
        for filled, lines in groupby((line.rstrip("\n") for line in file), bool):
            if filled:
                yield [line.split("\t") for line in lines]


def _shape(word: str) -> str:
    kinds = (
        "A" if c.isupper() else "a" if c.islower() else "0" if c.isdigit() else c for c in word
    )
    return _REPEATS.sub(r"\1", "".join(kinds))


def features(tokens: Sequence[Sequence[str]]) -> list[list[str]]:
    """The word and its affixes, shapes within 1, and lower-cased words within 2 with two pairs.

    Other columns are treated like the lower-cased words. The label, which comes last, is left out.
    """
    words, *others, _ = zip(*tokens, strict=True)
    lowered = [word.lower() for word in words]
    shapes = ["<", *map(_shape, words), ">"]
    rows = [
        [
            "bias",
            f"word={word}",
            *(f"prefix{n}={lower[:n]}" for n in (2, 3, 4)),
            *(f"suffix{n}={lower[-n:]}" for n in (2, 3, 4)),
            *(f"shape[{d}]={shapes[i + d]}" for d in range(3)),
        ]
        for i, (word, lower) in enumerate(zip(words, lowered, strict=True))
    ]
    for k, values in enumerate([lowered, *others]):
        padded = ["<", "<", *values, ">", ">"]
        for i, row in enumerate(rows):
            row += [f"{k}[{d}]={padded[i + d]}" for d in range(5)]
            row += [f"{k}[{d}+]={padded[i + d]} {padded[i + d + 1]}" for d in (1, 2)]
    return rows


def train(path: str, model: str) -> None:
    trainer = pycrfsuite.Trainer(verbose=False, params=SETTINGS)
    for tokens in sentences(path):
        trainer.append(features(tokens), [token[-1] for token in tokens])
    trainer.train(model)


def tag(model: str, path: str) -> None:
    (tagger := pycrfsuite.Tagger()).open(model)
    for tokens in sentences(path):
        labels = tagger.tag(features(tokens))
        print("".join("\t".join([*t, y]) + "\n" for t, y in zip(tokens, labels, strict=True)))


if __name__ == "__main__":
    tag(*sys.argv[2:]) if sys.argv[1] == "tag" else train(*sys.argv[1:])
