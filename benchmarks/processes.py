"""Times a whole Python process, and reads its losses and peak memory."""

import compileall
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import ROOT, TEMPLATE

# Children report their own peak memory, as `wait4` would count this process's too.
_REPORTING = (
    "import atexit,runpy,sys; atexit.register(lambda: print(open('/proc/self/status').read(), "
    "file=sys.stderr)); sys.argv = sys.argv[1:]; runpy.run_module(sys.argv[0], "
    "run_name='__main__')"
)


class Run(NamedTuple):
    seconds: float
    megabytes: int
    losses: list[tuple[float, float]]  # when, and the loss then
    weights: str
    log: str

    def stopped_at(self, target: float) -> "Run":
        """Leaves out the iterations after the loss reached `target`, but not saving and exiting."""
        reached = next(when for when, loss in self.losses if loss <= target)
        return self._replace(seconds=reached + self.seconds - self.losses[-1][0])


@cache
def compile_bytecode() -> None:
    """As pip does when it installs a package. In a checkout, Python may be told not to."""
    compileall.compile_dir(ROOT / "torch_ldcrf", quiet=1)


def median_run(runs: Iterable[Run]) -> Run:
    ordered = sorted(runs)
    return ordered[len(ordered) // 2]


def run(
    module: str, *arguments: object, kill_at: float = 0.0, output: Path = Path(os.devnull)
) -> Run:
    compile_bytecode()
    began = time.perf_counter()
    losses = []
    log = ""
    command = [sys.executable, "-c", _REPORTING, module, *map(str, arguments)]
    with (
        output.open("wb") as file,
        subprocess.Popen(
            command, stdout=file, stderr=subprocess.PIPE, text=True, cwd=ROOT
        ) as process,
    ):
        for line in process.stderr or ():
            log += line
            if loss := re.search(r"loss ([\d.]+)", line):
                losses.append((time.perf_counter() - began, float(loss[1])))
                if float(loss[1]) <= kill_at:
                    log += Path(f"/proc/{process.pid}/status").read_text()
                    process.kill()
                    break
    taken = time.perf_counter() - began
    if process.returncode > 0:
        raise RuntimeError(log)
    weights = re.search(r"([\d,]+) weights|features (\d+)", log)
    peak = int(re.findall(r"VmHWM:\s+(\d+)", log)[0]) // 1000
    return Run(taken, peak, losses, (weights[1] or weights[2]) if weights else "", log)


def train(data: Path, out: Path, threads: int, *flags: object) -> Run:
    files = "--train", data, "--template", TEMPLATE, "--out", out, "--overwrite"
    return run("torch_ldcrf", "train", *files, "--threads", threads, *flags)
