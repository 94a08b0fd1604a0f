"""The CPU kernels for tensors on a device: one transfer down, and the answers back up."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_ldcrf.lattice.backends import Sweep, cpu
from torch_ldcrf.lattice.scores import Gold, Lattice, Scores
from torch_ldcrf.lattice.transfers import download, upload


def on_host(lattice: Lattice, *others: Tensor | None) -> tuple[Lattice, list[Any]]:
    """The lattice and the other tensors, by one transfer."""
    arrived: list[Any] = download(*lattice.scores, *others)
    return replace(lattice, scores=Scores(*arrived[:5])), arrived[5:]


def log_mass(
    lattice: Lattice, free: bool, gold: Gold | None, weights: Tensor | None
) -> tuple[Tensor, Scores | None]:
    near, (weights, *known) = on_host(lattice, weights, *(gold or ()))
    values, counts = cpu.log_mass(near, free, Gold(*known) if known else None, weights)
    moved = counts and Scores(
        *(upload(part, lattice.device) for part in counts if part is not None)
    )
    return upload(values, lattice.device), moved


def sweep(lattice: Lattice, kind: Sweep) -> Tensor:
    return upload(cpu.sweep(on_host(lattice)[0], kind), lattice.device)


def viterbi(lattice: Lattice) -> Tensor:
    return upload(cpu.viterbi(on_host(lattice)[0]), lattice.device)
