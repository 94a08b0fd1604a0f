"""The report on a GPU: each route is checked against the CPU, and timed beside it and pytorch-crf.

It prints Markdown as it goes, and ends within eight minutes. A part that fails does not stop the
others, and one that lacks a package or its data is skipped. The status is 1 if a part failed.
"""

import logging
import subprocess
import sys
import time
import warnings
from argparse import ArgumentParser
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks.gpu_routes import PARTS, Missing, Result
from benchmarks.measuring import header, row
from torch_ldcrf import LDCRFError
from torch_ldcrf.cli.check import versions
from torch_ldcrf.engine.devices import usable_device

_SECONDS = 460  # for all the parts. The rest of the eight minutes is for starting.
_SHARES = 2  # A part may take so many times its share of the time that is left.
_CPU_THREADS = 2  # as in the other benchmarks
_TIMES = ("device, ms", "CPU, ms", "CPU / device", "pytorch-crf / device")
_COLUMNS = ("route", "beside the CPU's answer", "kernel launches", *_TIMES)


def _note(part: str, text: str) -> None:
    row(part, " ".join(text.replace("|", "/").split())[:300], *[""] * (len(_COLUMNS) - 2))


def _show(result: Result) -> None:
    verdict = f"{'agrees' if result.agrees else '**WRONG**'}, within {result.error:.0e}"
    ratios = (
        "" if other is None else f"{other / result.on_device:.2f}×"
        for other in (result.on_cpu, result.of_peer)
    )
    times = 1000 * result.on_device, 1000 * result.on_cpu
    row(result.route, verdict, result.launches, *times, *ratios)


def _passes_here(part: str, device: torch.device, is_tiny: bool) -> bool:
    agrees = True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "the Triton kernels failed their check")
            for result in PARTS[part](device, is_tiny):
                _show(result)
                agrees &= result.agrees
    except ModuleNotFoundError as error:
        _note(part, f"skipped: the package {error.name} is not installed")
    except Missing as error:
        _note(part, f"skipped: {error}")
    except Exception as error:  # Any failure belongs in the report.
        _note(part, f"**FAILED**: {type(error).__name__}: {error}")
        return False
    return agrees


def _passes_apart(part: str, device: torch.device, limit: float) -> bool:
    """In a process of its own, as an error in a kernel spoils CUDA for the rest of a process."""
    command = [sys.executable, "-m", "benchmarks.gpu", "--part", part, "--device", str(device)]
    try:
        status = subprocess.run(command, cwd=Path(__file__).parents[1], timeout=limit).returncode
    except subprocess.TimeoutExpired:
        _note(part, f"**FAILED**: stopped after {limit:.0f} s")
        return False
    if status not in (0, 1):
        _note(part, f"**FAILED**: its process ended with status {status}")
    return status == 0


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="use tiny input, to try the routes")
    parser.add_argument("--device", help="default: cuda if there is a GPU")
    parser.add_argument("--part", choices=PARTS, help="print only the rows of this part")
    arguments = parser.parse_args()
    try:
        usual = "cuda" if torch.cuda.is_available() else "cpu"
        device = torch.device(usable_device(arguments.device or usual))
    except LDCRFError as error:
        parser.error(str(error))
    torch.set_num_threads(_CPU_THREADS)
    logging.getLogger("torch_ldcrf").setLevel(logging.ERROR)  # Its advice is about the data.
    if arguments.part:
        return int(not _passes_here(arguments.part, device, arguments.tiny))

    deadline = time.monotonic() + _SECONDS
    print(*(f"- {line}" for line in versions(device)), sep="\n")
    if device.type != "cuda":
        print("- **No GPU is used.** The device is the CPU too, so this only tries the report.")
    if find_spec("torchcrf") is None:
        print("- pytorch-crf is not installed, so its column is empty.")
    if arguments.tiny:
        print("- The input is tiny, so the times mean nothing.")
    header(*_COLUMNS)
    failed = []
    for done, part in enumerate(PARTS):
        left = deadline - time.monotonic()
        limit = left * _SHARES / (len(PARTS) - done + _SHARES - 1)
        if arguments.tiny:  # A process for each would take longer than the parts do.
            passes = _passes_here(part, device, is_tiny=True)
        else:
            passes = _passes_apart(part, device, limit)
        failed += [] if passes else [part]
    print(f"\nFailed: {', '.join(failed)}." if failed else "\nNo part failed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
