"""Labels the frames of the UCI Gesture Phase videos, leaving out one video at a time.

python examples/gesture_phases.py FOLDER
"""

import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from torch_ldcrf import train

CONFIG = Path(__file__).parent.parent / "configs/gesture_phase.toml"
MODELS: dict[str, dict[str, Any]] = {
    "per-frame classifier": {"states": 1, "kind": "maxent"},
    "CRF": {"states": 1},
    "latent model": {},
}


def accuracy(videos: list[Path], test: Path, keys: dict[str, Any]) -> float:
    return float(train(videos, test=test, config=CONFIG, **keys).metrics["test"]["accuracy"])


def main() -> None:
    videos = sorted(Path(sys.argv[1]).glob("*_va3.csv")) if len(sys.argv) == 2 else []
    if len(videos) < 2:
        sys.exit("usage: gesture_phases.py FOLDER, where FOLDER holds the *_va3.csv files")
    for name, keys in MODELS.items():
        scores = [accuracy([v for v in videos if v != test], test, keys) for test in videos]
        print(
            f"{name}: {fmean(scores):.1f}% of frames;",
            *(f"{score:.1f}" for score in scores),
            flush=True,
        )


if __name__ == "__main__":
    main()
