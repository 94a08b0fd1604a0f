"""Writes made-up heartbeats for the tutorial on recordings, to follow it without data.

python examples/made_up_heartbeats.py FOLDER

They come as signals with label tracks, in ``ecg/``, and as two tables with a label on each row.
"""

import sys
from pathlib import Path

import numpy as np

FRAME_RATE = 250
# Each part of a beat: its label, its usual length in frames, and its height in millivolts.
BEAT = [
    ("P", 12, 0.15),
    ("none", 8, 0.0),
    ("QRS", 10, 1.0),
    ("none", 14, 0.0),
    ("T", 22, 0.3),
    ("none", 30, 0.0),
]


def recording(beats: int, random: np.random.Generator) -> list[tuple[str, list[str]]]:
    """Each part's label, and its readings."""
    parts = []
    baseline = random.normal(0, 0.05)
    for label, usual_length, height in BEAT * beats:
        length = round(usual_length * random.uniform(0.8, 1.2))
        wave = height * np.sin(np.linspace(0, np.pi, length))
        readings = baseline + wave + random.normal(0, 0.02, length)
        parts.append((label, [f"{reading:.3f}" for reading in readings]))
    return parts


def write_signal_and_track(path: Path, parts: list[tuple[str, list[str]]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    signal, track = list[str](), list[str]()
    for label, readings in parts:
        start = len(signal) / FRAME_RATE
        signal += readings
        if label != "none":
            track.append(f"{start:.6f}\t{len(signal) / FRAME_RATE:.6f}\t{label}\n")
    path.with_suffix(".csv").write_text("\n".join(["mv", *signal, ""]))
    path.with_suffix(".txt").write_text("".join(track))


def main(folder: Path) -> None:
    random = np.random.default_rng(0)
    for split, count in [("train", 24), ("test", 4)]:
        rows = ["recording,mv,label\n"]
        for number in range(count):
            parts = recording(8, random)
            write_signal_and_track(folder / "ecg" / split / f"r{number:03}", parts)
            rows += [f"r{number},{one},{label}\n" for label, readings in parts for one in readings]
        (folder / f"ecg_{split}.csv").write_text("".join(rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: made_up_heartbeats.py FOLDER")
    main(Path(sys.argv[1]))
