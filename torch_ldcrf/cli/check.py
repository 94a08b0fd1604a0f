"""``ldcrf check``: compares this machine's backends with the reference, and times them."""

import os
import platform
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf import __version__
from torch_ldcrf.cli.streams import write_results
from torch_ldcrf.engine.devices import usable_device
from torch_ldcrf.lattice.backends.choice import backend_for
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host.arrays import Sweep
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.nn.head.head import LDCRFHead

_TOLERANCE = 1e-3  # of the largest value in each result
_MOST_CALLS = 20  # for one timing, or fewer once they have taken _ENOUGH_SECONDS
_ENOUGH_SECONDS = 0.1
_LABELS = ["O", *(f"{prefix}-{kind}" for kind in "ABCD" for prefix in "BI")]
Job = Callable[[], list[Tensor]]


def _head(rows: int, length: int, states: int, decodes: bool, device: torch.device) -> Job:
    torch.manual_seed(0)
    head = LDCRFHead(labels=_LABELS, states_per_label=states).to(device)
    emissions = (3 * torch.randn(rows, length, head.num_states)).to(device).requires_grad_()
    mask = (torch.arange(length) < torch.randint(length // 2, length + 1, (rows, 1))).to(device)
    labels = (2 * torch.randint(5, (rows, length)) - 1).clamp(min=0).to(device)

    def job() -> list[Tensor]:
        if decodes:  # Labels could differ where two are tied, and their probability cannot.
            return [head.decode(emissions, mask).log_prob]
        loss = head.loss(emissions, labels, mask)
        return [loss, *torch.autograd.grad(loss, [emissions, *head.parameters()])]

    return job


def _packed(order: int, device: torch.device) -> Job:
    torch.manual_seed(0)
    graph = StateGraph.build([2, 1, 2], order=order)
    shapes = [(800, graph.num_states), (graph.num_edges,), *[(graph.num_states,)] * 2]
    if order == 2:
        shapes.append((800, graph.num_edges))
    scores = Scores(*(torch.randn(shape).to(device) for shape in shapes))
    lattice = Lattice(graph, scores, np.arange(0, 801, 25))
    gold = Gold(torch.full((800,), 2).int().to(device))
    weights = torch.rand(32).to(device)

    def job() -> list[Tensor]:
        backend = backend_for(lattice)
        values, counts = backend.log_mass(lattice, True, gold, weights)
        sweeps = [backend.sweep(lattice, kind).clamp(min=-1e3) for kind in Sweep]
        return [values, *(counts or ())[:4], backend.viterbi(lattice), *sweeps]

    return job


# Each prepares its job with the same numbers on every device.
CASES: dict[str, Callable[[torch.device], Job]] = {
    "loss and gradient, 32×128×9": partial(_head, 32, 128, 1, False),
    "loss and gradient, 32×128×18": partial(_head, 32, 128, 2, False),
    "loss and gradient, 16×50×126": partial(_head, 16, 50, 14, False),
    "decoding, 32×128×9": partial(_head, 32, 128, 1, True),
    "exact, 16×20×18": partial(_head, 16, 20, 2, True),
    "packed, first order": partial(_packed, 1),
    "packed, second order": partial(_packed, 2),
}


def _measure(case: str, backend: str, device: torch.device) -> tuple[list[Tensor], float]:
    """The results, and the least time of a few calls after the one that compiles."""
    with patch.dict(os.environ, LDCRF_BACKEND=backend):
        job = CASES[case](device)
        times = list[float]()
        results = job()
        while len(times) < _MOST_CALLS and sum(times) < _ENOUGH_SECONDS:
            began = time.perf_counter()
            job()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter() - began)
    return results, min(times)


def relative_error(found: list[Tensor], expected: list[Tensor]) -> float:
    """The largest gap between two answers on any devices, as a share of the largest value."""
    here = ([part.detach().cpu().double() for part in side] for side in (found, expected))
    gaps = [(a - b).abs().max() / b.abs().max().clamp(min=1) for a, b in zip(*here, strict=True)]
    return torch.stack(gaps).max().item()


def versions(device: torch.device) -> list[str]:
    """Lines on the packages and the hardware, for a report."""
    packages = (
        f"{name} {metadata.version(name)}"
        for name in ("numpy", "numba", "triton")
        if find_spec(name) and any(metadata.distributions(name=name))
    )
    lines = [
        f"torch-ldcrf {__version__}, torch {torch.__version__}, {', '.join(packages)}",
        f"Python {platform.python_version()} on {platform.platform()}",
        f"{torch.get_num_threads()} CPU threads",
    ]
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
        major, minor = torch.cuda.get_device_capability(device)
        lines.append(f"{device}: {name}, sm_{major}{minor}, CUDA {torch.version.cuda}")
    return lines


def backends_on(device: torch.device) -> tuple[list[str], str]:
    """Those that run on a device, beside the CPU's own, and a line on what is left out."""
    if device.type != "cuda":
        cause = "the device is cpu" if torch.cuda.is_available() else "torch finds no GPU"
        return [], f"cuda: not checked, as {cause}"
    if find_spec("triton") is None:
        return ["reference", "relay"], "cuda: not checked, as Triton is not installed"
    return ["reference", "relay", "cuda"], ""


def run(arguments: Namespace) -> int:
    usual = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(usable_device(arguments.device or usual))
    others, left_out = backends_on(device)
    cpu = torch.device("cpu")
    failures = 0
    write_results("\n".join([*versions(device), *filter(None, [left_out]), "", ""]))
    # Row by row and not as one table, so that the output shows where a kernel hangs or crashes.
    write_results(f"{'':30}{'backend':19}{'error':>8}{'ms':>10}  speed beside cpu\n")
    for case in CASES:
        expected = _measure(case, "reference", cpu)[0]
        on_cpu = float("nan")
        for backend, where in [("cpu", cpu), *((name, device) for name in others)]:
            start = f"{case:30}{f'{backend} on {where}':19}"
            try:
                found, seconds = _measure(case, backend, where)
            except Exception as error:  # Any failure belongs in the report.
                failures += 1
                write_results(
                    f"{start}FAILED: {type(error).__name__}: {str(error).strip()[:300]!r}\n"
                )
                continue
            on_cpu = seconds if backend == "cpu" else on_cpu
            gap = relative_error(found, expected)
            verdict = ""
            if not gap < _TOLERANCE:  # NaN fails too.
                failures += 1
                verdict = "  WRONG"
            speed = f"{1000 * seconds:10.2f}  {on_cpu / seconds:.2f}×"
            write_results(f"{start}{gap:8.0e}{speed}{verdict}\n")
    write_results(
        f"\n{failures} failed. Please report this whole output.\n"
        if failures
        else "\nAll agree with the reference.\n"
    )
    return int(failures > 0)
