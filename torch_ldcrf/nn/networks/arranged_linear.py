"""Linear layers for tagging in bfloat16 on a CPU, whose weights are laid out once for oneDNN.

The usual layer does that in every call, which takes a seventh of an encoder's time. These are the
operations that ``torch.compile`` uses for it.
"""

import torch
from torch import Tensor, nn


class ArrangedLinear(nn.Module):
    """It has no gradient, and cannot move to another device."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.weight = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach())
        self.bias = layer.bias

    def forward(self, input: Tensor) -> Tensor:
        product: Tensor = torch.ops.mkldnn._linear_pointwise(
            input, self.weight, self.bias, "none", [], ""
        )
        return product


def use_arranged_linears(network: nn.Module) -> None:
    if not torch.ops.mkldnn._is_mkldnn_bf16_supported():  # The environment can limit oneDNN.
        return
    # A list with the layers themselves would keep all their old weights until the end.
    for parent in [module for module in network.modules() if type(module) is not nn.Linear]:
        for name, child in parent.named_children():
            if type(child) is nn.Linear and child.weight.is_cpu:
                setattr(parent, name, ArrangedLinear(child))
