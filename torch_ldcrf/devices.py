"""Checks a device that the user names."""

import torch

from torch_ldcrf.errors import LDCRFError


def usable_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise LDCRFError(f"unknown device {name!r}; expected cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise LDCRFError(f"device {name}: taggers run on cpu or cuda")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise LDCRFError(f"device {name}: torch finds no such CUDA GPU here. Use --device cpu.")
    return device
