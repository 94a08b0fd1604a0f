"""Refuses readings in another unit, or around another level, than a model was trained on.

A recording's channel is in doubt if it lies far outside the range of training, or if it has shrunk
to much less than the noise of the quietest training stretch. The recording is then tagged again
with that channel brought into range. If the labels stay, the doubt does not matter.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.features.spreads import STRETCH, Spread, noise_of, spans_of
from torch_ldcrf.ragged import Array

Tag = Callable[[Sentences], Array]  # gives each frame's label

_MARGIN = 0.25  # of the range of training, beside the drift between its recordings
_WIDE_MARGIN = 1.0  # The same, for what only another unit explains.
_FAR_SHARE = 0.25  # of a recording's frames. Fewer far ones are outliers, or a rare event.
_SHRUNK = 3  # times. The noise of two quiet stretches differs by less.
_MUCH_SHRUNK = 10  # times. A better sensor does not explain that.
_SMALLER_MOVEMENTS = 4  # times. Recordings differ by less, and g in place of m/s² by more.
_STRUCTURED = 30  # times its noise is the span of a recording in which something happens
_CHANGED_SHARE = 0.05  # of the frames may get another label, as at the ends of runs
_RARE_EVENTS = (0.04, 0.2)  # Where all labels but one have so few frames, a change counts for more.
_SHOWN = (0.01, 0.99)  # the quantiles that stand for a recording's range


def _sides(readings: Array, spread: Spread, margin: float) -> Array:
    """-1 for those that lie far below the range of training, 1 for far above, and else 0."""
    distance = margin * (spread.high - spread.low) + spread.drift
    return (readings > spread.high + distance).astype(np.int8) - (readings < spread.low - distance)


def _is_elsewhere(readings: Array, spread: Spread) -> bool:
    """Someone who moves more than anyone in training goes a little beyond it, on both sides."""
    near = _sides(readings, spread, _MARGIN)
    wide = _sides(readings, spread, _WIDE_MARGIN)
    return bool(max((near < 0).mean(), (near > 0).mean(), (wide != 0).mean()) > _FAR_SHARE)


def _is_off_level(means: Array, lengths: Array, spread: Spread) -> Array:
    """A short recording may be all of one rare event."""
    return (lengths > 2 * STRETCH) & (
        (means < spread.lowest_level) | (means > spread.highest_level)
    )


def _in_doubt(readings: Array, firsts: Array, spread: Spread) -> Array:
    """For each recording, by what is quick to find. ``_brought_into_range`` looks closer."""
    lengths = np.diff(firsts, append=len(readings))
    far = np.add.reduceat(_sides(readings, spread, _MARGIN) != 0, firsts, dtype=int)
    is_far = far > _FAR_SHARE * lengths
    spans = spans_of(readings, firsts)
    means = np.add.reduceat(readings, firsts, dtype=float) / lengths
    return (
        is_far
        | _is_off_level(means, lengths, spread)
        | ((spans > 0) & (_SHRUNK * spans < spread.high - spread.low))
    )


def _brought_into_range(readings: Array, spread: Spread) -> list[Array]:
    """The ways in which training might have had them. There are none if they are fine."""
    low, median, high = np.quantile(readings, [_SHOWN[0], 0.5, _SHOWN[1]])
    if _is_elsewhere(readings, spread):
        width = min(high - low, (spread.high - spread.low) / 2)
        own = (readings - low) * (width / (high - low) if width else 0)
        return [spread.low + own, spread.high - width + own]
    if _is_off_level(median, np.array(len(readings)), spread):
        return [readings - median + spread.mean]
    noise = noise_of(readings)
    if not 0 < _SHRUNK * noise < spread.noise:
        return []
    factors = [spread.noise / noise]
    if factors[0] <= _MUCH_SHRUNK and _SMALLER_MOVEMENTS * np.ptp(readings) > spread.usual_span:
        return []  # The sensor is smoother. A smaller unit would have shrunk the movements too.
    if factors[0] > _MUCH_SHRUNK and high - low > _STRUCTURED * noise:
        factors.append((spread.high - spread.low) / 2 / (high - low))
    # A quiet recording around a level of its own would leave the range, so its unit is right.
    larger = (readings * factor for factor in factors)
    return [own for own in larger if (_sides(own, spread, _WIDE_MARGIN) != 0).mean() <= _FAR_SHARE]


def _doubts(block: Sentences, spreads: Mapping[int, Spread]) -> Iterator[tuple[int, list[int]]]:
    """Each recording that is in doubt, with those of its columns that are."""
    filled = np.flatnonzero(np.diff(block.offsets))
    varied = [index for index, spread in spreads.items() if spread.low < spread.high]
    flags = [
        _in_doubt(block.readings(block.columns[index]), block.offsets[filled], spreads[index])
        for index in varied
    ]
    table = np.array(flags, bool).reshape(len(varied), len(filled))
    for row in np.flatnonzero(table.any(0)).tolist():
        yield int(filled[row]), [varied[i] for i in np.flatnonzero(table[:, row]).tolist()]


def _changed_share(recording: Sentences, ways: Mapping[int, list[Array]], tag: Tag) -> float:
    """The most labels that change, if these columns are brought into range in either way."""
    before = tag(recording)
    shares = []
    for end in range(max(map(len, ways.values()))):
        columns = [
            Column.of_numbers(ways[index][-end]) if index in ways else column
            for index, column in enumerate(recording.columns)
        ]
        after = tag(replace(recording, columns=columns))
        rarer = 1 - np.bincount(after).max() / len(after)
        shares.append((after != before).mean() * _RARE_EVENTS[1] / np.clip(rarer, *_RARE_EVENTS))
    return float(max(shares))


def refuse_other_units(
    block: Sentences, spreads: Mapping[int, Spread], names: Sequence[str], tag: Tag
) -> None:
    """``spreads`` are those of training, by column."""
    for number, doubted in _doubts(block, spreads) if block.tokens else ():
        tokens = np.arange(*block.offsets[number : number + 2])
        recording = Sentences([c.take(tokens) for c in block.columns], np.array([0, len(tokens)]))
        readings = {i: recording.readings(recording.columns[i]).astype(float) for i in doubted}
        ways = {
            i: found for i in doubted if (found := _brought_into_range(readings[i], spreads[i]))
        }
        if not ways or _changed_share(recording, ways, tag) <= _CHANGED_SHARE:
            continue
        worst = max(ways, key=lambda index: _changed_share(recording, {index: ways[index]}, tag))
        low, high = np.quantile(readings[worst], _SHOWN)
        raise block.error(
            int(tokens[0]),
            f"in this recording the channel {names[worst]!r} has the range {low:.4g} to "
            f"{high:.4g}, and in training it had {spreads[worst].low:.4g} to "
            f"{spreads[worst].high:.4g}. Convert it to the unit and the zero of training, check "
            "the order of the columns, or train on recordings like this one.",
        )
