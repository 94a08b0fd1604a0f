"""Checks a device that the user names."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_ldcrf.errors import LDCRFError

if TYPE_CHECKING:
    import torch


def usable_device(name: str | torch.device) -> str:
    """Its name as torch spells it. The CPU needs no torch."""
    if name == "cpu":
        return "cpu"
    import torch

    try:
        device = torch.device(name)
    except RuntimeError:
        raise LDCRFError(f"unknown device {name!r}; expected cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise LDCRFError(f"device {name}: taggers run on cpu or cuda")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise LDCRFError(f"device {name}: torch finds no such CUDA GPU here. Use --device cpu.")
    return "cpu" if device.type == "cpu" else str(device)


def device_of_worker(device: str, local_rank: int) -> str:
    """The workers of one machine take its GPUs in turn, from the one that the user named."""
    import torch

    if not device.startswith("cuda"):
        return device
    index = (torch.device(device).index or 0) + local_rank
    count = torch.cuda.device_count()
    if index >= count:
        found = "1 GPU" if count == 1 else f"{count} GPUs"
        raise LDCRFError(
            f"device {device}: worker {local_rank} of this machine needs cuda:{index}, but torch "
            f"finds {found}. Lower --nproc-per-node."
        )
    return f"cuda:{index}"
