"""Dropout with masks from NumPy. On a CPU, torch's would take a fifth of fine-tuning's time."""

import numpy as np
import torch
from torch import Tensor, nn

_STEPS = 1 << 16  # Each draw has 16 bits, so the chance is rounded to one of so many steps.


class QuickDropout(nn.Dropout):
    """Its seed comes from torch's generator, so it is as repeatable as the usual one."""

    def forward(self, input: Tensor) -> Tensor:
        if not (self.training and input.is_cpu and 0 < self.p < 1):
            return super().forward(input)
        random = np.random.default_rng(int(torch.randint(1 << 62, (), device="cpu")))
        is_kept = random.integers(_STEPS, size=input.shape, dtype=np.uint16) >= int(self.p * _STEPS)
        return input * torch.from_numpy(is_kept.view(np.uint8)).to(input.dtype).div_(1 - self.p)


def use_quick_dropout(network: nn.Module) -> None:
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if type(child) is nn.Dropout:
                setattr(parent, name, QuickDropout(child.p).train(child.training))
