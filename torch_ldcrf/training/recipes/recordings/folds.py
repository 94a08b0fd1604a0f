"""What the trials on recordings train on, and what they hold out.

Neighbouring frames are near copies, so a split inside a recording would flatter every model. Whole
subjects are held out. Where the data names none, whole recordings are if there are enough, and
otherwise long stretches.
"""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.ragged import Array, even_pieces
from torch_ldcrf.training.data.holdout import Side

_FOLDS = 4
_TURNS = 5  # that the folds take through the data, so that each has some of every part of it
_LARGEST_SHARE = 0.7  # of the frames. A recording with more is cut, as no fold could hold it.
_MOST_UNSEEN = 0.1  # of a fold's frames may have labels that the rest of the data lacks
_ENOUGH_RUNS = 1000  # held out; with fewer, a second fold makes the scores steadier
_FOLDS_BY_FRAMES = ((15_000, 4), (100_000, 2))  # Up to so many frames, so many folds are cheap.
_TRAINING_FRAMES = 1_000_000  # These two keep the cost of the trials from growing with the data.
_HELD_OUT_FRAMES = 200_000
_THINNED_PIECE = 1 << 13  # frames; long enough for the context of any network


class Fold(NamedTuple):
    train: list[Sentences]
    held_out: list[Sentences]


def thinned(blocks: Iterable[Sentences], frames: int, most: int) -> list[Sentences]:
    """At most about ``most`` of the blocks' ``frames``, in evenly spaced pieces."""
    if frames <= most:
        return list(blocks)
    kept = []
    done = 0
    for whole in blocks:
        block = whole.cut(even_pieces(whole.offsets, min(_THINNED_PIECE, most // _TURNS)))
        turns = np.ceil((done + np.arange(len(block) + 1)) * most / frames)
        kept.append(block.select(np.flatnonzero(np.diff(turns))))
        done += len(block)
    return [block for block in kept if len(block)]


def count_frames(blocks: Iterable[Sentences]) -> int:
    return sum(block.tokens for block in blocks)


def _cut_in(block: Sentences, count: int) -> tuple[Sentences, Array]:
    """Each recording as so many stretches, and the number of each, from the recording's end."""
    lengths = np.diff(block.offsets)[:, None]
    bounds = block.offsets[:-1, None] + lengths * np.arange(count + 1) // count
    is_filled = np.diff(bounds) > 0
    numbers = np.broadcast_to(np.arange(count)[::-1], is_filled.shape)
    return block.cut(np.unique(bounds)), numbers[is_filled]


def _fold(numbered: list[tuple[Sentences, Array]], fold: int) -> Fold:
    """Of sequences that are numbered, every fourth number is held out."""

    def side(is_held_out: bool) -> list[Sentences]:
        chosen = ((b, np.flatnonzero((n % _FOLDS == fold) == is_held_out)) for b, n in numbered)
        return [block.select(sequences) for block, sequences in chosen if len(sequences)]

    held_out = side(True)
    return Fold(side(False), thinned(held_out, count_frames(held_out), _HELD_OUT_FRAMES))


def _whole(blocks: Iterable[Sentences], grouping: Grouping, fold: int) -> Fold:
    numbers = grouping.numbers // max(grouping.size // (_FOLDS * _TURNS), 1)
    is_held_out = numbers % _FOLDS == fold
    train, held_out = (
        thinned(Side(blocks, flags), int(grouping.lengths[flags].sum()), most)
        for flags, most in [(~is_held_out, _TRAINING_FRAMES), (is_held_out, _HELD_OUT_FRAMES)]
    )
    return Fold(train, held_out)


def _has_known_labels(fold: Fold) -> bool:
    known = {label for block in fold.train for label in (block.labels or [()])[0]}
    counts = (pair for b in fold.held_out if b.labels for pair in b.labels.counts().items())
    unseen = sum(count for label, count in counts if label not in known)
    return unseen <= _MOST_UNSEEN * count_frames(fold.held_out)


def recording_folds(
    blocks: Iterable[Sentences], dev: Iterable[Sentences] | None, survey: Survey
) -> tuple[list[Fold], str]:
    """The folds, of which there may be none, and what they hold out, in words."""
    sample = thinned(blocks, survey.tokens, _TRAINING_FRAMES)
    if dev is not None:
        return [Fold(sample, thinned(dev, count_frames(dev), _HELD_OUT_FRAMES))], "the dev data"
    count = next((folds for frames, folds in _FOLDS_BY_FRAMES if survey.tokens <= frames), 1)
    if survey.runs >= _FOLDS * _ENOUGH_RUNS:
        count = 1

    grouping = Grouping.of(blocks, are_recordings=True, needed=_FOLDS)
    whole = (_whole(blocks, grouping, fold) for fold in range(min(_FOLDS, grouping.size)))
    if grouping.by is not None:  # A label that only the held-out subjects have would hide the rest.
        folds = list(islice(filter(_has_known_labels, whole), count))
        return folds, f"held-out groups by {grouping.by}"
    if grouping.summed(grouping.lengths).max() <= _LARGEST_SHARE * survey.tokens:
        folds = list(islice(whole, count))
        if all(map(_has_known_labels, folds)):
            return folds, "held-out recordings"
    folds = [_fold([_cut_in(block, _FOLDS) for block in sample], fold) for fold in range(count)]
    if all(map(_has_known_labels, folds)):
        return folds, "a held-out quarter of each recording"
    # Where each label comes once, as in a protocol, one long stretch would hold all of some.
    shorter = [_cut_in(block, _FOLDS * _TURNS) for block in sample]
    return [_fold(shorter, fold) for fold in range(count)], "held-out stretches of each recording"
