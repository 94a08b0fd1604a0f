"""The one way to hold sentences out: in whole groups, and in runs that are spread over the data.

Neighbours share words, so single sentences would flatter a model, while one long stretch could miss
a whole kind of text.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from torch_ldcrf.data.files.reading import LabelledFiles
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.groups import NO_GROUPS
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array

Sides = tuple[Iterable[Sentences], Iterable[Sentences]]  # what to train on, and what is held out
_CLOSE_ENOUGH = 0.25  # of the wanted share. Few groups of uneven size can miss it by more.
_LONGEST_RUN = 100  # sentences that are held out together: about a document
_FEWEST_RUNS = 10  # so that every part of the data has some


@dataclass(frozen=True)
class Side:
    blocks: Iterable[Sentences]
    inside: Array  # [sentences]

    def __iter__(self) -> Iterator[Sentences]:
        done = 0
        for block in self.blocks:
            chosen = np.flatnonzero(self.inside[done : done + len(block)])
            done = done + len(block)
            if len(chosen):
                yield block.select(chosen)


def fold_numbers(count: int, folds: int) -> Array:
    """The folds take turns at runs."""
    run = min(_LONGEST_RUN, max(1, count // (_FEWEST_RUNS * folds)))
    return np.arange(count) // run % folds


def spread_runs(count: int, wanted: int) -> Array:
    """Flags for ``wanted`` of ``count`` items, in evenly spaced runs."""
    runs = max(min(_FEWEST_RUNS, wanted), math.ceil(wanted / _LONGEST_RUN), 1)
    flags = np.zeros(count, bool)
    others_before = (np.arange(wanted) * runs // max(wanted, 1) + 1) * (count - wanted) // runs
    flags[others_before + np.arange(wanted)] = True
    return flags


def folds_of(grouping: Grouping, folds: int) -> Array:
    """Each sentence's fold."""
    if not 2 <= folds <= grouping.size:
        hint = f" Use fewer or, if they are no groups, set data.group_column to {NO_GROUPS}."
        raise LDCRFError(
            f"cannot make {folds} folds of {grouping}.{hint if grouping.by and folds > 1 else ''}"
        )
    return fold_numbers(grouping.size, folds)[grouping.numbers]


def share_of(grouping: Grouping, share: float) -> Array:
    """Flags for about that share of the sentences, which are never all of them or none."""
    if grouping.size < 2:
        raise LDCRFError(f"cannot hold out a share of {grouping}")
    numbers = grouping.numbers
    wanted = max(1, round(share * len(numbers)))
    _, firsts, sizes = np.unique(numbers, return_index=True, return_counts=True)
    is_held_out = spread_runs(len(numbers), wanted)[firsts]
    if abs(sizes[is_held_out].sum() - wanted) > _CLOSE_ENOUGH * wanted:
        is_held_out = _nearest_sum(sizes, wanted)
    return is_held_out[numbers]


def for_trials(grouping: Grouping, share: float) -> tuple[Array, Array]:
    """Flags for the sentences to train on and to score. Trials need not use all of them.

    So they keep whole runs apart, and do not score the few whose group goes on outside.
    """
    numbers = grouping.numbers
    in_runs = spread_runs(len(numbers), round(share * len(numbers)))
    scored = in_runs & ~np.isin(numbers, numbers[~in_runs])
    if scored.sum() < (1 - _CLOSE_ENOUGH) * in_runs.sum():
        in_runs = scored = share_of(grouping, share)
    return ~in_runs, scored


def _nearest_sum(sizes: Array, wanted: int) -> Array:
    """Flags for some of the sizes. Each is taken if that brings their sum nearer."""
    flags = np.zeros(len(sizes), bool)
    for group in np.random.default_rng(0).permutation(len(sizes)).tolist():
        flags[group] = sizes[group] < 2 * wanted
        wanted -= sizes[group] * flags[group]
    flags[sizes.argmin()] |= not flags.any()
    return flags


def sides(blocks: Iterable[Sentences], is_held_out: Array) -> Sides:
    """``is_held_out`` has a flag for each sentence."""
    is_kept = blocks.is_in_memory if isinstance(blocks, LabelledFiles) else isinstance(blocks, list)
    train = Side(blocks, ~is_held_out)
    return list(train) if is_kept else train, Side(blocks, is_held_out)
