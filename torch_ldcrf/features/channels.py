"""The columns of a recording as a network takes them: numbers with mean 0 and deviation 1."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.ragged import Array

_ROUNDING = 1e-9  # A column whose deviation is so small beside its mean is constant.


class Moments(NamedTuple):
    size: int
    mean: float
    variance: float

    @classmethod
    def of(cls, numbers: Array) -> Moments:
        return cls(len(numbers), numbers.mean(), numbers.var()) if len(numbers) else cls(0, 0, 0)


def mean_and_deviation(parts: Iterable[Moments]) -> tuple[float, float]:
    """Of all the parts together. A constant column gets a deviation of 1."""
    moments = [part for part in parts if part.size]
    if not moments:
        return 0.0, 1.0
    sizes, means, variances = np.array(moments).T
    mean = np.average(means, weights=sizes)
    deviation = np.average(variances + (means - mean) ** 2, weights=sizes) ** 0.5
    return float(mean), float(deviation) if deviation > _ROUNDING * abs(mean) else 1.0


class Channels(NamedTuple):
    columns: list[int]
    means: list[float]
    deviations: list[float]

    @classmethod
    def measured(cls, blocks: Iterable[Sentences], columns: list[int]) -> Channels:
        moments: dict[int, list[Moments]] = {index: [] for index in columns}
        for block in blocks:
            for index, parts in moments.items():
                numbers = block.readings(block.columns[index]).astype(np.float64)
                parts.append(Moments.of(numbers[~np.isnan(numbers)]))
        pairs = [mean_and_deviation(moments[index]) for index in columns]
        return cls(columns, [mean for mean, _ in pairs], [deviation for _, deviation in pairs])

    def of(self, block: Sentences) -> Array:
        """``[tokens, channels]`` in float32. A channel that a recording lacks is at its mean."""
        inputs = np.empty((block.tokens, len(self.columns)), np.float32)
        for slot, (index, mean, deviation) in enumerate(zip(*self, strict=True)):
            numbers = block.readings(block.without_gaps(block.columns[index]))
            inputs[:, slot] = np.nan_to_num((numbers.astype(np.float64) - mean) / deviation)
        return np.nan_to_num(inputs, copy=False)  # A far outlier may have become infinite.

    @classmethod
    def restored(cls, header: dict[str, Any]) -> Channels:
        channels = cls(**header)
        numbers = np.array([channels.means, channels.deviations], float)
        fits = numbers.shape == (2, len(channels.columns)) and np.isfinite(numbers).all()
        if not (fits and (numbers[1] > 0).all() and min(channels.columns) >= 0):
            raise ValueError("the network's channels are inconsistent")
        return channels
