"""Made-up recordings, each of a kind that one candidate is best at."""

import numpy as np

# A short run of a named network, with no trials.
SHAPE = {"network": "convolutions", "templates": ["bias"]}
QUICK = SHAPE | {"max_iter": 2, "batch_size": 4}


def _runs(random, frames, labels):
    steps = random.integers(1, labels, frames)
    return np.repeat(steps.cumsum() % labels, random.integers(20, 40, frames))[:frames]


def tones(seed, count=4, frames=300):
    """The label is the pitch of the first channel, which no linear model can hear."""
    random = np.random.default_rng(seed)
    y = np.array([_runs(random, frames, 2) for _ in range(count)])
    X = random.normal(0, 0.1, (count, frames, 2))
    X[..., 0] += np.sin(np.where(y, 1.6, 0.3).cumsum(1))
    return X.round(3), np.array(["low", "high"])[y].tolist()


def thresholds(seed, count=4, frames=300):
    """The label says whether one of many noisy channels lies in either of two narrow bands."""
    random = np.random.default_rng(seed)
    X = random.uniform(0, 10, (count, frames, 6)).round(2)
    inside = (abs(X[..., 3] - 2.005) < 1) | (abs(X[..., 3] - 7.005) < 0.5)
    return X, np.where(inside, "in", "out").tolist()


def at_own_levels(seed, count=8, frames=300):
    """The label is a faint tremor. Each recording lies far from the others."""
    random = np.random.default_rng(seed)
    y = np.array([_runs(random, frames, 2) for _ in range(count)])
    X = random.normal(0, np.where(y, 0.1, 0.01)) + random.uniform(-100, 100, (count, 1))
    return X[..., None].round(4), np.array(["still", "shaking"])[y].tolist()


def as_csv(X, y, divider="recording"):
    names = [f"s{channel}" for channel in range(X.shape[2])]
    rows = [[divider, *names, "label"]] + [
        [f"r{number}", *map(str, frame), label]
        for number, (frames, labels) in enumerate(zip(X, y, strict=True))
        for frame, label in zip(frames, labels, strict=True)
    ]
    return "".join(",".join(row) + "\n" for row in rows)
