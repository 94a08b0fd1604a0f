"""Two one-thread workers under ``torchrun`` beside one, with no settings, as whole processes.

The large corpus is JNLPBA five times over. Two cores that share a cache or a host are not twice
as fast as one, so the last line shows what two processes gain that have nothing to do with each
other.
"""

import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.automatic import write_corpus
from benchmarks.common import ROOT, header, row
from benchmarks.processes import compile_bytecode, run

_COPIES = 5
_WORKER = """
import atexit, sys
from torch_ldcrf.cli import run
atexit.register(lambda: sys.stderr.write(open("/proc/self/status").read()))
run("train")
"""


def train(workers: int, data: Path, test: Path) -> tuple[float, float, list[int]]:
    """The test F1, the seconds, and each worker's peak in MB."""
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    with TemporaryDirectory() as name:
        (script := Path(name, "worker.py")).write_text(_WORKER)
        out = Path(name, "run")
        flags = ["--train", data, "--test", test, "--out", out, "--threads", 1]
        command = [*torchrun, f"--nproc-per-node={workers}", *map(str, [script, *flags])]
        began = time.perf_counter()
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        taken = time.perf_counter() - began
        if done.returncode:
            raise RuntimeError(done.stderr)
        f1 = json.loads((out / "metrics.json").read_text())["test"]["f1"]
    return f1, taken, [int(peak) // 1000 for peak in re.findall(r"VmHWM:\s+(\d+)", done.stderr)]


def main() -> None:
    compile_bytecode()
    run("torch_ldcrf", "compile")
    header("corpus", "workers", "test F1", "seconds", "peak MB of each")
    with TemporaryDirectory() as name:
        for corpus, copies in [("conll2000", 1), ("jnlpba", _COPIES)]:
            data, test = write_corpus(corpus, Path(name))
            data.write_text(data.read_text("utf-8") * copies, "utf-8")
            times = []
            for workers in (1, 2):
                f1, seconds, peaks = train(workers, data, test)
                times.append(seconds)
                shown = f"{seconds:.1f}" + (f", {times[0] / seconds:.2f}×" if workers > 1 else "")
                row(f"{corpus} × {copies}", workers, f1, shown, " and ".join(map(str, peaks)))
        with ThreadPoolExecutor(2) as pool:
            apart = max(seconds for _, seconds, _ in pool.map(lambda _: train(1, data, test), "ab"))
        again = train(1, data, test)[1]
    print(f"\nOne worker now takes {again:.1f} s, and {apart:.1f} s beside another run.")
    print(f"So two separate runs do {(times[0] + again) / apart:.2f}× the work of one.")


if __name__ == "__main__":
    main()
