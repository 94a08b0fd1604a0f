"""The processes of one run. Under ``torchrun`` there are several; otherwise this one is alone."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from torch_ldcrf.engine.devices import device_of_worker
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of

if TYPE_CHECKING:
    from torch import Tensor

Item = TypeVar("Item")
# A worker may wait for another's trials, which can outlast NCCL's usual limit of ten minutes.
_LONGEST_WAIT = timedelta(days=1)
_LOST = "another worker has stopped or cannot be reached ({}). Run again with --resume."


@contextmanager
def _keeping_the_cause(message: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split("\nException raised from")[0].split())
        raise LDCRFError(message.format(cause or type(error).__name__)) from error


@dataclass(frozen=True)
class Workers:
    rank: int = 0
    count: int = 1
    device: str = "cpu"
    group: Any = None  # of ``torch.distributed``

    @classmethod
    @contextmanager
    def joined(cls, device: str, distributed: bool) -> Iterator[Workers]:
        """A process group that the caller has made is used, and left as it is."""
        is_launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ
        if not (distributed and (is_launched or sys.modules.get("torch"))):
            yield cls(device=device)
            return
        import torch
        import torch.distributed as dist

        if dist.is_available() and dist.is_initialized():
            with cls._in_own_group(device) as workers:
                yield workers
        elif is_launched:
            device = device_of_worker(device, int(os.environ.get("LOCAL_RANK", "0")))
            if is_on_gpu := device.startswith("cuda"):
                torch.cuda.set_device(device)
            with _keeping_the_cause("the workers cannot meet ({})"):
                dist.init_process_group("nccl" if is_on_gpu else "gloo")
            try:
                with cls._in_own_group(device) as workers:
                    yield workers
            finally:
                dist.destroy_process_group()
        else:
            yield cls(device=device)

    @classmethod
    @contextmanager
    def _in_own_group(cls, device: str) -> Iterator[Workers]:
        import torch.distributed as dist

        with _keeping_the_cause(_LOST):
            group = dist.new_group(timeout=_LONGEST_WAIT)
        try:
            workers = cls(dist.get_rank(), dist.get_world_size(), device, group)
            workers.total(0)  # NCCL connects at its first sum, and does so under the usual limit.
            yield workers
        finally:
            dist.destroy_process_group(group)

    def add_up(self, tensor: Tensor) -> Tensor:
        """Replace a tensor by its sum over all workers. NCCL takes only what is on the device."""
        if self.count > 1:
            import torch.distributed as dist

            travelling = tensor.to(self.device)
            with _keeping_the_cause(_LOST):
                dist.all_reduce(travelling, group=self.group)
            if travelling is not tensor:
                tensor.copy_(travelling)
        return tensor

    def add_into(self, array: Array) -> Array:
        """The same for an array."""
        if self.count > 1:
            import torch

            self.add_up(torch.from_numpy(array))
        return array

    def summed(self, array: Array) -> Array:
        return array if self.count == 1 else self.add_into(array.copy())

    def total(self, value: float) -> float:
        return value if self.count == 1 else float(self.summed(np.array(value, np.float64)))

    def gather(self, item: Item) -> list[Item]:
        """Each worker's item, in order of rank."""
        items = [item] * self.count
        if self.count > 1:
            import torch.distributed as dist

            with _keeping_the_cause(_LOST):
                dist.all_gather_object(items, item, group=self.group)
        return items

    def concatenated(self, array: Array) -> Array:
        """The workers' flat arrays in order of rank. ``gather`` would hold several copies."""
        if self.count == 1:
            return array
        starts = starts_of(self.gather(len(array)))
        whole = np.zeros(starts[-1], array.dtype)
        whole[starts[self.rank] : starts[self.rank + 1]] = array
        return self.add_into(whole)
