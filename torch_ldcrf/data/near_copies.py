"""Joins the groups of sequences that share a stretch too long for chance, as related proteins do.

Otherwise n-grams would learn one by heart, and seem to predict its held-out relative.
"""

import math
from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.sentences import Sentences, joined_columns
from torch_ldcrf.ragged import Array

_ODD = np.uint64(0x9E3779B97F4A7C15)
_LARGEST_SHARE = 0.5  # of the tokens, in one group. More shows stretches that are simply common.
_FACTORS = (1, 2, 4)  # of the shortest stretch, which are tried in turn


def _linked(symbols: Array, grouping: Grouping, length: int) -> Array:
    """For each group, the lowest one that a chain of shared stretches leads to."""
    sentence = np.repeat(np.arange(len(grouping.lengths)), grouping.lengths)
    keys = np.zeros(len(symbols), np.uint64)
    for shift in range(length):
        keys = (keys + np.roll(symbols, -shift).astype(np.uint64)) * _ODD
    is_whole = np.arange(len(symbols)) + length <= grouping.lengths.cumsum()[sentence]
    owners = grouping.numbers[sentence[is_whole]]
    _, firsts, stretch = np.unique(keys[is_whole], return_index=True, return_inverse=True)
    links = np.divmod(np.unique(owners * grouping.size + owners[firsts][stretch]), grouping.size)
    lowest = np.arange(grouping.size)
    while (lowest[links[0]] != lowest[links[1]]).any():
        for one, other in (links, links[::-1]):
            np.minimum.at(lowest, one, lowest[other])
        lowest = lowest[lowest]
    return lowest


def with_near_copies(grouping: Grouping, blocks: Iterable[Sentences], column: int) -> Grouping:
    symbols = joined_columns([block.columns[column] for block in blocks]).ids
    chance = float(((np.bincount(symbols) / len(symbols)) ** 2).sum())  # that two symbols are equal
    if chance > _LARGEST_SHARE:
        return grouping
    shortest = math.ceil(math.log(len(symbols) ** 2 / 2, 1 / chance))  # Chance gives about one.
    for factor in _FACTORS:
        lowest = _linked(symbols, grouping, factor * shortest)
        numbers = np.unique(lowest, return_inverse=True)[1][grouping.numbers]
        if np.bincount(numbers, grouping.lengths).max() <= _LARGEST_SHARE * len(symbols):
            by = grouping.by if numbers.max() + 1 == grouping.size else "shared stretches"
            return grouping._replace(numbers=numbers, by=by)
    return grouping
