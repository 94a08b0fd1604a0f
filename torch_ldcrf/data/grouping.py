"""Divides sentences into groups that say nothing about each other.

Whatever holds data out, or resamples it, takes these groups whole.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.groups import NO_GROUPS, Groups
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.ragged import Array

_FILES_AS_DOCUMENTS = 10  # Fewer files of text are more often the parts of one corpus.
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _mixed(keys: Array) -> Array:
    keys = (keys ^ keys >> np.uint64(31)) * _ODD
    return (keys ^ keys >> np.uint64(29)) * _ODD


def _keys_of(column: Column) -> Array:
    if column.numbers is not None:
        return column.numbers.astype(np.float32).view(np.uint32).astype(np.uint64)[column.ids]
    hashes = np.fromiter(map(hash, map(str.lower, column.values)), np.int64, len(column.values))
    return hashes.view(np.uint64)[column.ids]


def _sums(keys: Array, starts: Array) -> Array:
    return np.diff(np.append(np.uint64(0), keys.cumsum())[starts])


def fingerprints(block: Sentences) -> Array:
    """A number for each sentence, which its copies share, whatever their labels and capitals."""
    keys = np.arange(block.tokens, dtype=np.uint64)
    if block.columns or block.attributes:  # Where nothing is known of the tokens, all differ.
        keys -= np.repeat(block.offsets[:-1], np.diff(block.offsets)).astype(np.uint64)
    for column in block.columns:
        keys = _mixed(keys) + _keys_of(column)
    if block.attributes is not None:
        names, values, starts = block.attributes
        keys = _mixed(keys) + _sums(_mixed(_keys_of(names) + values.view(np.uint32)), starts)
    return _sums(_mixed(keys), block.offsets)


def fingerprints_of_stretches(block: Sentences, frames: int) -> Array:
    """A number for every so many frames in a row, which they keep wherever a recording is cut."""
    keys = np.zeros(block.tokens, np.uint64)
    for column in block.columns:
        keys = _mixed(keys) + _keys_of(column)
    sums = _mixed(_mixed(keys[:-1]) + keys[1:]).cumsum()
    return sums[frames:] - sums[:-frames]


def _numbered(keys: Array) -> Array:
    """From 0, in the order of first use."""
    _, firsts, ids = np.unique(keys, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[ids]


class Grouping(NamedTuple):
    numbers: Array  # [sentences]: of each one's group, from 0 in the order of first use
    lengths: Array  # [sentences], in tokens
    by: str | None  # None if each sentence or recording is a group, with its copies
    sequence: str  # "sentence" or "recording"

    @classmethod
    def of(cls, blocks: Iterable[Sentences], are_recordings: bool, needed: int = 2) -> Grouping:
        """By what the data names, or else by a guess that makes the ``needed`` groups."""
        parts = [(b.groups, b.source, fingerprints(b), np.diff(b.offsets)) for b in blocks]
        own, files, prints, lengths = zip(*parts, strict=True)
        sizes = list(map(len, prints))
        copies = np.concatenate(prints)
        sequence = "recording" if are_recordings else "sentence"
        alone = cls(_numbered(copies), np.concatenate(lengths), None, sequence)
        named = Groups.joined(list(zip(own, sizes, strict=True)))
        if named is not None and named.by == NO_GROUPS:
            return alone
        by_file = Groups.named("file", files).take(np.repeat(np.arange(len(files)), sizes))
        options = [(by_file, needed if are_recordings else max(needed, _FILES_AS_DOCUMENTS))]
        if named is not None:  # One name for all of the data divides nothing.
            options.insert(*((1, (named, needed)) if named.is_guess else (0, (named, 2))))
        for groups, fewest in options:
            numbers = _numbered(np.where(groups.keys, groups.keys, copies))
            contents = np.zeros(len(numbers), np.uint64)
            np.add.at(contents, numbers, copies)
            found = alone._replace(numbers=_numbered(contents[numbers]), by=groups.by)
            if groups.keys.any() and found.size >= fewest:
                return found
        return alone

    @property
    def size(self) -> int:
        """How many groups there are."""
        return int(self.numbers.max(initial=-1)) + 1

    def __str__(self) -> str:
        return self.described(self.size)

    def described(self, count: int) -> str:
        """So many of its groups, as in "3 groups by subject"."""
        plural = "" if count == 1 else "s"
        if self.by is not None:
            return f"{count:,} group{plural} by {self.by}"
        has_copies = self.size < len(self.numbers)
        return f"{count:,} {'distinct ' if has_copies else ''}{self.sequence}{plural}"

    def summed(self, counts: Array) -> Array:
        """From a row for each sentence to one for each group."""
        sums = np.zeros((self.size, *counts.shape[1:]), counts.dtype)
        np.add.at(sums, self.numbers, counts)
        return sums
