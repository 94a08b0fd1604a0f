"""What more cores could take of ``ldcrf train --train FILE``, by counting its tasks.

The run is timed on one thread. Each time that it hands work to its threads, the time and the number
of tasks that 16 threads would be given are noted. No more cores are needed to count those.
"""

import sys
import time
from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.automatic import write_corpus
from benchmarks.measuring import header, row
from benchmarks.processes import run
from torch_ldcrf import train
from torch_ldcrf.native import threads
from torch_ldcrf.training.optimisers.fused import steps

_CORES = 16
_EPOCHS = steps.__name__
_NAMES = {_EPOCHS: "epochs of the run", "torch_ldcrf.training.recipes.text.trials": "trials"}


class Counter:
    """Stands in for ``count_parts`` and ``run_parts``, and runs everything on this thread."""

    def __init__(self) -> None:
        self.calls: dict[str, list[tuple[float, int]]] = defaultdict(list)  # seconds and tasks
        self._wanted = 1
        self._is_inside = False

    def count_parts(self, work: float) -> int:
        if not self._is_inside:
            with patch.object(threads, "thread_count", lambda: _CORES):
                self._wanted = threads.count_parts(work)
        return 1

    def run_parts(self, task: Callable[[int], Any], parts: int) -> list[Any]:
        # A lone trial has all the threads to itself, so its own tasks count.
        caller = sys._getframe(1).f_globals["__name__"]
        if self._is_inside or (parts == 1 and _NAMES.get(caller) == "trials"):
            return list(map(task, range(parts)))
        tasks = parts if parts > 1 else self._wanted
        self._is_inside = True
        began = time.perf_counter()
        results = list(map(task, range(parts)))
        self._is_inside = False
        self.calls[_NAMES.get(caller, "other kernels")].append((time.perf_counter() - began, tasks))
        self._wanted = 1
        return results


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", default="conll2000")
    counter = Counter()
    torch.set_num_threads(1)
    with TemporaryDirectory() as name:
        data, _ = write_corpus(parser.parse_args().corpus, Path(name))
        flags = "--train", data, "--out", f"{name}/whole", "--threads", 1
        whole = run("torch_ldcrf", "train", *flags).seconds
        train(data)  # A run imports most modules only when it needs them.
        for module in [m for n, m in sys.modules.items() if n.startswith("torch_ldcrf.")]:
            for function in ("count_parts", "run_parts"):
                if module is not threads and hasattr(module, function):
                    setattr(module, function, getattr(counter, function))
        with patch.object(steps, "Rule", wraps=steps.Rule) as rules:
            train(data)
    if missing := set(_NAMES.values()) - set(counter.calls):
        raise RuntimeError(f"no tasks were counted for {sorted(missing)}")
    header("work", "seconds on one thread", f"tasks at a time on {_CORES} threads")
    for work, calls in counter.calls.items():
        row(work, sum(seconds for seconds, _ in calls), round(median(n for _, n in calls)))
    serial = whole - sum(seconds for calls in counter.calls.values() for seconds, _ in calls)
    row("imports, reading and all else", serial, 1)
    first, *_, last = (steps.Rule(*call.args).bundles for call in rules.call_args_list)
    print(f"\nA batch's lattice is {last} tasks, and {first} in a trial.")


if __name__ == "__main__":
    main()
