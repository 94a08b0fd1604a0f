"""The papers' own feature sets: test F1, time and memory, each in a process of its own."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import ROOT, header, row
from benchmarks.processes import run

RUNS = {
    "sha_pereira_supported": ("sha_pereira_supported", []),
    "sha_pereira_complete": ("sha_pereira_complete", []),
    "perceptron": (
        "sha_pereira_supported",
        ["algorithm=perceptron", "batch_size=8", "max_iter=10"],
    ),
    "memm": ("sha_pereira_supported", ["kind=memm", "max_iter=100"]),
    "sun2008": ("sun2008", []),
    "sun_tsujii_np": ("sun_tsujii_np", []),
    "sun_tsujii_jnlpba": ("sun_tsujii_jnlpba", []),
}


def main() -> None:
    header("run", "weights", "test F1", "seconds", "peak MB")
    for name in sys.argv[1:] or RUNS:
        config, changes = RUNS[name]
        with TemporaryDirectory() as out:
            flags = [word for change in changes for word in ("--set", change)]
            path = ROOT / f"configs/{config}.toml"
            done = run("torch_ldcrf", "train", path, "--out", out, *flags)
            f1 = json.loads(Path(out, "metrics.json").read_text())["test"]["f1"]
        row(name, done.weights, f1, round(done.seconds), done.megabytes)


if __name__ == "__main__":
    main()
