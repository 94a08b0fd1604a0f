"""The columns of a recording as a network takes them: readings, centred readings or steps.

No one kind suits all data. A level may be the label, or may only tell one person from another.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.choices import CENTRED, NETWORK_INPUTS, READINGS, STEPS
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features import spreads
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage.files import Arrays

_RUNS_EACH_SIDE = 16  # of a frame, whose mean is its centre. Over so many, the labels even out.
_LEVEL_SAMPLE = 63  # readings of a recording, whose median is its level
_CENTRE_DEVIATIONS = 5  # A reading counts towards a centre as at most so far from that level.
_SCALE_SAMPLE = 20_000  # values of each block
_MEDIAN_TO_DEVIATION = 1.48  # as for a normal distribution
_ROUNDING = 1e-7  # of a deviation. A smaller value is a zero.


def _steps(readings: Array, offsets: Array) -> Array:
    steps = np.diff(readings, prepend=readings[:1])
    steps[offsets[:-1][np.diff(offsets) > 0]] = 0
    return steps


def _centred(readings: Array, offsets: Array, radius: int) -> Array:
    """Less the mean of the frames within ``radius``, as far as the recording has them."""
    offsets = np.unique(offsets)
    starts, lengths = offsets[:-1], np.diff(offsets)
    sample = starts[:, None] + lengths[:, None] * np.arange(_LEVEL_SAMPLE) // _LEVEL_SAMPLE
    readings = readings - np.median(readings[sample], axis=1).repeat(lengths)
    sums = np.append(0, readings.clip(-_CENTRE_DEVIATIONS, _CENTRE_DEVIATIONS).cumsum())
    frames = np.arange(len(readings))
    first = np.maximum(frames - radius, starts.repeat(lengths))
    end = np.minimum(frames + radius + 1, offsets[1:].repeat(lengths))
    return readings - (sums[end] - sums[first]) / (end - first)


def _usual_size(values: Array) -> float:
    """Zeros do not count, as a channel may be at rest for most of the time."""
    sizes = np.abs(values)
    sizes = sizes[sizes > _ROUNDING]
    return _MEDIAN_TO_DEVIATION * float(np.median(sizes)) if len(sizes) else 1.0


class Channels(NamedTuple):
    columns: list[int]
    means: list[float]
    deviations: list[float]
    kinds: Sequence[str] = (READINGS,)
    # For each kind, each channel's usual size in deviations. Readings alone need none.
    scales: Sequence[Sequence[float]] = ()
    radius: int = 0  # of the frames that give a centre

    @classmethod
    def measured(
        cls, blocks: Iterable[Sentences], columns: list[int], kinds: list[str], run_length: float
    ) -> Channels:
        found = spreads.of_columns(blocks, columns)
        plain = cls(columns, [one.mean for one in found], [one.deviation for one in found])
        if kinds == [READINGS]:
            return plain
        scales = np.ones((len(kinds), len(columns)))
        radius = round(_RUNS_EACH_SIDE * run_length)
        unscaled = plain._replace(kinds=kinds, scales=scales.tolist(), radius=radius)
        samples = (unscaled.of(b)[:: b.tokens // _SCALE_SAMPLE + 1].copy() for b in blocks)
        scales.flat[:] = list(map(_usual_size, np.concatenate(list(samples)).T))
        scales[[kind == READINGS for kind in kinds]] = 1
        return unscaled._replace(scales=scales.tolist())

    def of(self, block: Sentences) -> Array:
        """``[tokens, kinds * channels]`` in float32."""
        inputs = np.empty((block.tokens, len(self.kinds), len(self.columns)), np.float32)
        for slot, index in enumerate(self.columns):
            numbers = block.readings(block.without_gaps(block.columns[index])).astype(np.float64)
            readings = np.nan_to_num((numbers - self.means[slot]) / self.deviations[slot])
            for row, kind in enumerate(self.kinds):
                scale = self.scales[row][slot] if self.scales else 1
                inputs[:, row, slot] = self._as(kind, readings, block.offsets) / scale
        np.nan_to_num(inputs, copy=False)  # A far outlier may have become infinite.
        return inputs.reshape(block.tokens, self.width)

    def _as(self, kind: str, readings: Array, offsets: Array) -> Array:
        if kind == CENTRED:
            return _centred(readings, offsets, self.radius)
        return _steps(readings, offsets) if kind == STEPS else readings

    @property
    def width(self) -> int:
        return len(self.kinds) * len(self.columns)

    def fits(self, sizes: dict[str, Any], columns: int) -> bool:
        """Whether a network of these sizes can read them from data with so many columns."""
        return sizes.get("channels") == self.width and max(self.columns) < columns

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        return self._asdict(), {}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays) -> Channels:
        channels = cls(**header)
        numbers = np.array([channels.means, channels.deviations, *channels.scales], float)
        rows = 2 + (len(channels.kinds) if channels.scales else 0)
        fits = numbers.shape == (rows, len(channels.columns)) and np.isfinite(numbers).all()
        fits &= {*channels.kinds} <= {*NETWORK_INPUTS} and channels.radius in range(1 << 40)
        if not (fits and (numbers[1:] > 0).all() and min(channels.columns) >= 0):
            raise ValueError("the network's channels are inconsistent")
        return channels
