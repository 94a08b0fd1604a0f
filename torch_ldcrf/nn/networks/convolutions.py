"""Small convolutional networks for recordings.

``Convolutions`` sees several time scales, as a U-Net does (Ronneberger, Fischer and Brox 2015).
Each level averages four steps of the one above, so it sees four times as far for a quarter of the
work. On the way back up, each level's findings are added to the finer one's.
"""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.networks.base import SmallNetwork
from torch_ldcrf.nn.networks.windows import in_windows
from torch_ldcrf.ragged import Array

_STRIDE = 4
_MOST_LEVELS = 6  # The coarsest step is then 1,024 frames.
_WIDTH_RANGE = (24, 96)  # of the finest level, which takes most of the time
_COARSE_WIDTH = 48
_LOCAL_WIDTH = 64
# Where there are many channels, they repeat each other, and a network should not lean on one.
_MANY_CHANNELS = 12
_CHANNEL_DROPOUT = 0.2


class _Convolution(nn.Conv1d):
    """Takes ``[rows, channels, 1, time]`` with the channels last in memory, which is fastest."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, size, padding=dilation * (size // 2), dilation=dilation)

    def forward(self, x: Tensor) -> Tensor:
        padding = (0, int(self.padding[0]))
        kernel = self.weight[:, :, None]
        return functional.conv2d(x, kernel, self.bias, 1, padding, (1, self.dilation[0]))


def _masked(x: Tensor, mask: Tensor | None) -> Tensor:
    """Padding stays zero, as it is beyond the ends of a sequence that comes alone."""
    return x if mask is None else x * mask


class Convolutions(SmallNetwork):
    """Residual convolutions at several time scales.

    Args:
        channels: The inputs of each frame.
        outputs: The hidden states.
        widths: The features at each level, finest first.
        dropout: The chance that training hides a channel of a piece.
    """

    name = "convolutions"

    def __init__(self, channels: int, outputs: int, widths: list[int], dropout: float) -> None:
        super().__init__()
        if not 1 <= len(widths) <= _MOST_LEVELS:
            raise ValueError(f"a network has 1 to {_MOST_LEVELS} levels")
        self.sizes = {"channels": channels, "outputs": outputs}
        self.sizes |= {"widths": widths, "dropout": dropout}
        self.first = _Convolution(channels, widths[0])
        self.down = nn.ModuleList(
            nn.ModuleList(_Convolution(width, width, 3, d) for d in ((1, 2) if level else (1,)))
            for level, width in enumerate(widths)
        )
        pairs = list(pairwise(widths))
        self.coarsen = nn.ModuleList(_Convolution(fine, coarse, 1) for fine, coarse in pairs)
        self.refine = nn.ModuleList(_Convolution(coarse, fine, 1) for fine, coarse in pairs)
        self.up = nn.ModuleList(_Convolution(fine, fine) for fine, _ in pairs)
        self.output = _Convolution(widths[0], outputs, 1)

    @classmethod
    def for_data(cls, channels: int, outputs: int, run_length: float, kinds: int) -> Convolutions:
        """The coarsest step is about as long as a run of one label, so it sees several runs.

        Each channel comes as so many ``kinds`` of input.
        """
        levels = min(max(1 + round(math.log(run_length, _STRIDE)), 2), _MOST_LEVELS)
        finest = min(max(8 * -(-channels // 8), _WIDTH_RANGE[0]), _WIDTH_RANGE[1])
        dropout = _CHANNEL_DROPOUT if channels >= _MANY_CHANNELS else 0.0
        return cls(kinds * channels, outputs, [finest, *[_COARSE_WIDTH] * (levels - 1)], dropout)

    @property
    def step(self) -> int:
        """The frames in one step of the coarsest level."""
        return int(_STRIDE ** (len(self.down) - 1))

    @property
    def reach(self) -> int:
        """No frame further away than this changes a frame's scores."""
        return 6 * self.step  # 3 steps at the coarsest level, 1 to pool, and 4/3 for the others

    def forward(self, inputs: Tensor, offsets: Array) -> Tensor:
        like = next(self.first.parameters())  # A pruned ``weight`` does not follow a cast.
        inputs = upload(inputs, like.device).to(like.dtype).asinh()  # This tames outliers.
        return in_windows(self._padded, inputs, offsets, self.step, self.reach)

    def _padded(self, x: Tensor, mask: Tensor | None) -> Tensor:
        """From ``[rows, time, channels]`` and ``[rows, time]`` to ``[rows, time, outputs]``."""
        if self.adds_noise and self.sizes["dropout"]:
            x = x * self.dropped(torch.ones_like(x[:, :1]), self.sizes["dropout"])
        mask = None if mask is None else mask[:, None, None]
        x = _masked(x.transpose(1, 2)[:, :, None], mask)
        x = _masked(self.first(x).relu(), mask)
        finer = []
        for level, layers in enumerate(self.down):
            if level:
                finer.append((x, mask))
                mask = None if mask is None else mask[..., ::_STRIDE]
                x = _masked(self.coarsen[level - 1](functional.avg_pool2d(x, (1, _STRIDE))), mask)
            for layer in layers.children():
                x = x + _masked(layer(x).relu(), mask)
        for level, (fine, mask) in reversed(list(enumerate(finer))):
            coarse = functional.interpolate(self.refine[level](x), size=fine.shape[2:])
            x = _masked(fine + coarse, mask)
            x = x + _masked(self.up[level](x).relu(), mask)
        return self.output(x)[:, :, 0].transpose(1, 2)


class Local(Convolutions):
    """One level, which sees two frames to each side. It cannot learn whole sequences by heart."""

    name = "local"

    @classmethod
    def for_data(cls, channels: int, outputs: int, run_length: float, kinds: int) -> Local:
        return cls(kinds * channels, outputs, [_LOCAL_WIDTH], 0.0)
