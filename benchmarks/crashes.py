"""Kills a run at 20 random moments, and checks that it still ends at an unbroken run's model."""

import random
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import TEMPLATE
from torch_ldcrf import Tagger
from torch_ldcrf.data.files.corpora import corpus_file
from torch_ldcrf.training.fit.checkpoints import Checkpoints

KILLS = 20
_ITERATIONS = 2000  # so that the run outlasts the kills, which let it go on for about 15 s in all


def start(folder: Path) -> subprocess.Popen[str]:
    data = [
        "--train",
        corpus_file("conll2000", "test.txt"),
        "--template",
        TEMPLATE,
        "--set",
        'chunk_types=["NP"]',
        "--set",
        "min_count=20",
    ]
    settings = [
        "--states",
        4,
        "--max-iter",
        _ITERATIONS,
        "--set",
        "tolerance=0",
        "--l2",
        0.02,
        "--threads",
        1,
    ]
    command = [
        sys.executable,
        "-m",
        "torch_ldcrf",
        "train",
        *data,
        *settings,
        "--out",
        folder,
        "--resume",
    ]
    return subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True)


def main() -> None:
    rng = random.Random(0)
    resumed_from = set()
    with TemporaryDirectory() as name:
        whole = Path(name, "whole")
        broken = Path(name, "broken")
        start(whole).communicate()
        for _ in range(KILLS):
            with start(broken) as process:
                if not any("weights;" in line for line in process.stderr or ()):
                    sys.exit("The run failed, or it finished before the last kill.")
                time.sleep(rng.uniform(0, 2.2))
                process.kill()
            saved = Checkpoints(broken / "checkpoint.safetensors", False, True).load()
            resumed_from.add(len(saved["progress"]["values"]) if saved else 0)
            for path in broken.glob("model*"):
                Tagger.load(path)
        start(broken).communicate()
        same = (whole / "model.safetensors").read_bytes() == (
            broken / "model.safetensors"
        ).read_bytes()
    print(f"{KILLS} kills; every file loaded; resumed from iterations {sorted(resumed_from)}")
    print(f"the same model, byte for byte: {same}")
    sys.exit(not same)


if __name__ == "__main__":
    main()
