"""python-crfsuite on the features of ``np_words_pos.template``, as its users would write it.

python -m benchmarks.crfsuite_peer train FILE MODEL supported|complete
python -m benchmarks.crfsuite_peer tag MODEL FILE
"""

import sys
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import pycrfsuite


def sentences(path: str) -> Iterator[list[list[str]]]:
    with open(path, encoding="utf-8") as lines:
        yield from (list(rows) for filled, rows in groupby(map(str.split, lines), bool) if filled)


def features(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    w, p = (["_B-2", "_B-1", *(row[column] for row in rows), "_B+1", "_B+2"] for column in (0, 1))
    return [
        [
            "b", f"w0={w[i]}", f"w1={w[i + 1]}", f"w2={w[i + 2]}", f"w3={w[i + 3]}",
            f"w4={w[i + 4]}", f"w12={w[i + 1]}/{w[i + 2]}", f"w23={w[i + 2]}/{w[i + 3]}",
            f"p0={a}", f"p1={b}", f"p2={c}", f"p3={d}", f"p4={e}",
            f"p01={a}/{b}", f"p12={b}/{c}", f"p23={c}/{d}", f"p34={d}/{e}",
            f"p012={a}/{b}/{c}", f"p123={b}/{c}/{d}", f"p234={c}/{d}/{e}",
        ]
        for i, (a, b, c, d, e) in enumerate(zip(p, p[1:], p[2:], p[3:], p[4:], strict=False))
    ]  # fmt: skip


class _Trainer(pycrfsuite.Trainer):
    def message(self, message: str) -> None:
        if message.startswith(("Loss:", "Number of features:")):
            print(message.lower().replace(":", ""), end="", file=sys.stderr, flush=True)


def train(path: str, model: str, kind: str) -> None:
    complete: Any = kind == "complete"
    trainer = _Trainer(
        params={
            "c2": 0.5,
            "feature.possible_states": complete,
            "feature.possible_transitions": complete,
        }
    )
    for rows in sentences(path):
        trainer.append(features(rows), [row[-1] for row in rows])
    trainer.train(model)


def tag(model: str, path: str) -> None:
    tagger = pycrfsuite.Tagger()
    tagger.open(model)
    for rows in sentences(path):
        labels = tagger.tag(features(rows))
        print(
            "".join(f"{' '.join(row)} {label}\n" for row, label in zip(rows, labels, strict=True))
        )


if __name__ == "__main__":
    train(*sys.argv[2:]) if sys.argv[1] == "train" else tag(*sys.argv[2:])
