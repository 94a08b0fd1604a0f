"""The processes of one run. Under ``torchrun`` there are several; otherwise this one is alone."""

import os
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from torch_ldcrf.errors import LDCRFError


@dataclass(frozen=True)
class Workers:
    rank: int = 0
    count: int = 1
    device: torch.device = torch.device("cpu")  # noqa: RUF009

    @classmethod
    def join(cls, device: torch.device) -> "Workers":
        if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
            return cls(device=device)
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        return cls(dist.get_rank(), dist.get_world_size(), device)

    def leave(self) -> None:
        if self.count > 1:
            dist.destroy_process_group()

    def add_up(self, tensor: Tensor) -> Tensor:
        """Replace a tensor by its sum over all workers."""
        if self.count > 1:
            try:
                dist.all_reduce(tensor)
            except RuntimeError:
                raise LDCRFError("another worker has stopped. Run again with --resume.") from None
        return tensor

    def total(self, value: float) -> float:
        if self.count == 1:
            return value
        return self.add_up(torch.tensor(value, dtype=torch.float64, device=self.device)).item()
