"""A task that a tiny random encoder learns in a second, and taggers that are fine-tuned on it."""

import random

from torch_ldcrf import train

# No two words share their first piece, so the encoder has little to learn.
PEOPLE = [["Ada"], ["Ivo", "Lund"], ["M.", "Turner"]]
PORTS = [["Oslo"], ["Bergen"], ["New", "Haven"]]
OTHERS = ["to", "the", "from", "1,000", "with"]


def notes(seed, count, parts=4):
    draw, X, y = random.Random(seed), [], []
    for _ in range(count):
        X.append([])
        y.append([])
        for _ in range(draw.randint(1, parts)):
            kind, names = draw.choice([("PER", PEOPLE), ("LOC", PORTS)])
            name = draw.choice(names)
            X[-1] += [*name, draw.choice(OTHERS)]
            y[-1] += [f"B-{kind}", *[f"I-{kind}"] * (len(name) - 1), "O"]
    return X, y


X, Y = notes(0, 96)
UNSEEN, GOLD = notes(1, 20)


def fine_tuned(encoder, X=X, y=Y, **keys):
    return train(X, y, **{"encoder": encoder, "encoder_mode": "finetune", "max_iter": 8} | keys)


def as_columns(X, y):
    rows = (zip(*sentence, strict=True) for sentence in zip(X, y, strict=True))
    return "".join("".join(f"{w}\t{label}\n" for w, label in row) + "\n" for row in rows)
