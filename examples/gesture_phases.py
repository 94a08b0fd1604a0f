"""Labels the frames of the UCI Gesture Phase videos, leaving out one video at a time.

python examples/gesture_phases.py FOLDER
"""

import json
import subprocess
import sys
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

CONFIG = Path(__file__).parent.parent / "configs/gesture_phase.toml"
MODELS = {
    "per-frame classifier": ["--states", "1", "--set", "kind=maxent"],
    "CRF": ["--states", "1"],
    "latent model": [],
}


def accuracy(train: list[Path], test: Path, flags: list[str]) -> float:
    with TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "torch_ldcrf",
            "train",
            CONFIG,
            "--train",
            *train,
            "--test",
            test,
            "--out",
            out,
            *flags,
        ]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return float(json.loads(Path(out, "metrics.json").read_text())["test"]["accuracy"])


def main() -> None:
    videos = sorted(Path(sys.argv[1]).glob("*_va3.csv")) if len(sys.argv) == 2 else []
    if len(videos) < 2:
        sys.exit("usage: gesture_phases.py FOLDER, where FOLDER holds the *_va3.csv files")
    for name, flags in MODELS.items():
        scores = [accuracy([v for v in videos if v != test], test, flags) for test in videos]
        print(
            f"{name}: {fmean(scores):.1f}% of frames;",
            *(f"{score:.1f}" for score in scores),
            flush=True,
        )


if __name__ == "__main__":
    main()
