"""What training shows of a column of readings. One wild value, such as -9999, has no say in it."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.ragged import Array

Read = Callable[[Sentences], Array]  # a block's readings of one column, with NaN for gaps

_SAMPLE = 20_000  # readings of each block, which show where most of them lie
_TAIL = 0.02  # of the readings, on each side, may be wild
_WILD_SPANS = 10  # A reading is wild so many times the span of the others away from them.
_CODE_SPANS = 50  # A code for "no reading" may be frequent. It is so many middle halves away.
_ROUNDING = 1e-9  # A column whose deviation is so small beside its mean is constant.
_WINDOW = 8  # steps from frame to frame, over which the noise is measured
STRETCH = 64  # frames. A level that training held for so long, a new recording may hold for ever.
# Only a label with under a tenth of the frames can lie further from the mean.
_LEVEL_DEVIATIONS = 3
_QUIETEST = 0.01  # of the windows


class Spread(NamedTuple):
    """Of the readings that are not wild."""

    mean: float = 0.0
    deviation: float = 1.0  # 1 for a constant column
    low: float = 0.0
    high: float = 0.0
    drift: float = 0.0  # between the means of the highest and the lowest recording
    noise: float = 0.0  # as ``noise_of`` gives it
    lowest_level: float = 0.0  # at which a long recording may lie
    highest_level: float = 0.0
    usual_span: float = 0.0  # the median of what ``spans_of`` gives


def noise_of(readings: Array) -> float:
    """The mean step in the quietest stretches that move at all. It is 0 if there are none."""
    travelled = np.abs(np.diff(readings, prepend=readings[:1])).cumsum()
    windows = (travelled[_WINDOW:] - travelled[:-_WINDOW]) / _WINDOW
    windows = windows[windows > 0]
    return float(np.quantile(windows, _QUIETEST)) if len(windows) else 0.0


def spans_of(readings: Array, firsts: Array) -> Array:
    """From the least to the greatest reading of each recording. These begin at ``firsts``."""
    spans: Array = np.maximum.reduceat(readings, firsts) - np.minimum.reduceat(readings, firsts)
    return spans


def _tame_bounds(sample: Array) -> tuple[float, float]:
    low, first, median, third, high = np.quantile(sample, [_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL])
    distance = _CODE_SPANS * (third - first)
    is_far = np.abs(sample - median) > distance
    sides = (sample[is_far & side] for side in (sample < median, sample > median))
    codes = [side[0] for side in sides if len(side) and np.ptp(side) == 0]
    if distance and codes:
        low, high = np.quantile(sample[~np.isin(sample, codes)], [_TAIL, 1 - _TAIL])
    if low == high:  # It is nearly always at rest, so its few other readings are what it says.
        others = np.abs(sample[sample != low] - low)
        span = np.quantile(others, 1 - _TAIL, method="lower") if len(others) else np.inf
        return low - _WILD_SPANS * span, high + _WILD_SPANS * span
    return low - _WILD_SPANS * (high - low), high + _WILD_SPANS * (high - low)


def _of_block(readings: Array, offsets: Array, bounds: tuple[float, float]) -> list[float]:
    """Count, mean, variance; the extremes of readings, means and stretches; noise; usual span."""
    is_tame = (bounds[0] <= readings) & (readings <= bounds[1])
    tame = readings[is_tame].astype(np.float64)
    if not len(tame):
        return []
    starts = np.unique(np.append(0, is_tame.cumsum())[offsets])
    means = np.add.reduceat(tame, starts[:-1]) / np.diff(starts)
    sums = np.append(0, tame).cumsum()
    stretches = np.append(means, (sums[STRETCH:] - sums[:-STRETCH]) / STRETCH)
    extremes = [end(own) for own in (tame, means, stretches) for end in (np.min, np.max)]
    usual_span = np.median(spans_of(tame, starts[:-1]))
    return [len(tame), tame.mean(), tame.var(), *extremes, noise_of(tame) or np.inf, usual_span]


def _joined(blocks: list[list[float]]) -> Spread:
    if not blocks:
        return Spread()
    sizes, means, variances, *extremes, noises, spans = np.array(blocks).T
    lows, highs, least, most, lowest, highest = extremes
    mean = np.average(means, weights=sizes)
    deviation = np.average(variances + (means - mean) ** 2, weights=sizes) ** 0.5
    deviation = deviation if deviation > _ROUNDING * abs(mean) else 1.0
    noise = np.nan_to_num(noises.min(), posinf=0)
    found = mean, deviation, lows.min(), highs.max(), most.max() - least.min(), noise
    reach = _LEVEL_DEVIATIONS * deviation
    levels = min(least.min() - reach, lowest.min()), max(most.max() + reach, highest.max())
    return Spread(*map(float, (*found, *levels, np.median(spans))))


def measure(blocks: Iterable[Sentences], reads: Sequence[Read]) -> list[Spread]:
    """One for each of ``reads``, in two passes over the blocks."""
    if not reads:
        return []
    samples: list[list[Array]] = [[] for _ in reads]
    for block in blocks:
        for read, own in zip(reads, samples, strict=True):
            sample = read(block)[:: block.tokens // _SAMPLE + 1]
            own.append(sample[~np.isnan(sample)].astype(np.float64))
    whole = map(np.concatenate, samples)
    bounds = [_tame_bounds(sample) if len(sample) else (-np.inf, np.inf) for sample in whole]
    parts: list[list[list[float]]] = [[] for _ in reads]
    for block in blocks:
        for read, limits, found in zip(reads, bounds, parts, strict=True):
            found.append(_of_block(read(block), block.offsets, limits))
    return [_joined(list(filter(None, found))) for found in parts]


def of_columns(blocks: Iterable[Sentences], columns: Sequence[int]) -> list[Spread]:
    def reader(index: int) -> Read:
        return lambda block: block.readings(block.columns[index])

    return measure(blocks, list(map(reader, columns)))
