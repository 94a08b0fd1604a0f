"""Small corpora and shortcuts that many tests share."""

import random
from typing import NamedTuple

from torch_ldcrf import Tagger
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.storage.config_files import changed, validated
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.splits import read_files
from torch_ldcrf.training.fit.loop import Outcome
from torch_ldcrf.training.recipes import recipe_for

TEMPLATES = ["bias", "word[-1..1]", "pos[-1..1]"]


def demo_rows(split="train"):
    text = (DEMO / f"{split}.txt").read_text()
    return [[line.split() for line in part.split("\n")] for part in text.strip().split("\n\n")]


def inputs(rows):
    return [[tuple(token[:-1]) for token in sentence] for sentence in rows]


def labels(rows):
    return [[token[-1] for token in sentence] for sentence in rows]


def demo_pairs(split="train"):
    return list(zip(inputs(demo_rows(split)), labels(demo_rows(split)), strict=True))


def as_columns(rows, joint=" "):
    return "".join("".join(joint.join(token) + "\n" for token in row) + "\n" for row in rows)


def settings(path=DEMO / "train.txt", columns=("word", "pos"), templates=TEMPLATES, **changes):
    """A config for the demo corpus. In a key, ``__`` stands for a dot."""
    tree = {"data": {"train": str(path), "columns": list(columns)}}
    tree |= {"features": [{"templates": list(templates)}]} if templates else {}
    return validated(changed(tree, {k.replace("__", "."): v for k, v in changes.items()}), "test")


def training(*arguments, **changes):
    config = settings(*arguments, **changes)
    splits = read_files(config).holding_out(config.data.dev_share)
    return recipe_for(config, prepare(config, splits))


class Trained(NamedTuple):
    tagger: Tagger
    outcome: Outcome


def run(recipe, *arguments, **keywords):
    engine, outcome, _ = recipe.train(None, *arguments, **keywords)
    return Trained(Tagger(engine), outcome)


def train(*arguments, **changes):
    return run(training(*arguments, **changes))


def planted_cue(sentences, seed=0):
    """The label of "june" depends only on whether "return" came far earlier."""
    rng, rows = random.Random(seed), []
    for _ in range(sentences):
        cue = rng.choice(["return", "fly", "go", "leave"])
        filler = [[f"w{rng.randrange(30)}", "O"] for _ in range(rng.randrange(4, 9))]
        rows.append([[cue, "O"], *filler, ["june", "B-back" if cue == "return" else "B-out"]])
    return rows


def loose_ends(sentences, seed=0):
    """Names among other words. One in five is labelled as going on for a word too long."""
    rng, rows = random.Random(seed), []
    for _ in range(sentences):
        row = []
        for _ in range(3):
            row += [
                [f"Name{'abcdefgh'[rng.randrange(8)]}", "B-X"],
                [rng.choice("pqrs"), "I-X" if rng.random() < 0.2 else "O"],
            ]
            row += [[rng.choice("tuvw"), "O"] for _ in range(rng.randrange(1, 4))]
        rows.append(row)
    return rows


ON_DEMO = ["--train", DEMO / "train.txt", "--dev", DEMO / "dev.txt"]  # as flags
