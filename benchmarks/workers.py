"""Two one-thread workers under ``torchrun`` beside one, with no settings, on CoNLL-2000."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import ROOT, header, row
from torch_ldcrf.data.files.corpora import corpus_file


def main() -> None:
    train, test = (str(corpus_file("conll2000", name)) for name in ("train.txt", "test.txt"))
    header("workers", "test F1", "seconds", "tokens that each featurised")
    for count in (1, 2):
        torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}"]
        with TemporaryDirectory() as out:
            flags = ["--train", train, "--test", test, "--out", out, "--threads", "1"]
            began = time.perf_counter()
            done = subprocess.run(
                [*torchrun, "train.py", *flags], cwd=ROOT, capture_output=True, text=True
            )
            taken = time.perf_counter() - began
            if done.returncode:
                raise RuntimeError(done.stderr)
            f1 = json.loads(Path(out, "metrics.json").read_text())["test"]["f1"]
        shares = re.search(r"featurised (.*) tokens", done.stderr)
        row(count, f1, round(taken, 1), shares[1] if shares else "all")


if __name__ == "__main__":
    main()
