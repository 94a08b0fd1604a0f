"""Writes made-up heartbeats in the layout of the tutorial on recordings, to follow it without data.

python examples/made_up_heartbeats.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np

# Each part of a beat: its label, its usual length in frames, and its height in millivolts.
BEAT = [
    ("P", 12, 0.15),
    ("none", 8, 0.0),
    ("QRS", 10, 1.0),
    ("none", 14, 0.0),
    ("T", 22, 0.3),
    ("none", 30, 0.0),
]


def recording(name: str, beats: int, random: np.random.Generator) -> list[str]:
    rows = []
    baseline = random.normal(0, 0.05)
    for label, usual_length, height in BEAT * beats:
        length = round(usual_length * random.uniform(0.8, 1.2))
        wave = height * np.sin(np.linspace(0, np.pi, length))
        readings = baseline + wave + random.normal(0, 0.02, length)
        rows += [f"{name},{reading:.3f},{label}\n" for reading in readings]
    return rows


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    for file, count in [("ecg_train.csv", 24), ("ecg_test.csv", 4)]:
        rows = [row for number in range(count) for row in recording(f"r{number}", 8, random)]
        (folder / file).write_text("recording,mv,label\n" + "".join(rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: made_up_heartbeats.py FOLDER")
    main(Path(sys.argv[1]))
