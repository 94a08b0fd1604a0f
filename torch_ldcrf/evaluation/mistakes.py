"""Sets gold chunks beside predicted ones, and says of each what kind of mistake it is."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.schemes import Chunks, TagScheme
from torch_ldcrf.data.sentences import Column, joined_columns
from torch_ldcrf.ragged import Array

VERDICTS = ("right", "missed", "spurious", "wrong_type", "wrong_boundary")
RIGHT, MISSED, SPURIOUS, WRONG_TYPE, WRONG_BOUNDARY = range(len(VERDICTS))
NO_TYPE = -1


class Confusion(NamedTuple):
    """A kind of mistake, and the types on both sides. A side that has no chunk is None."""

    error: str
    gold: str | None
    predicted: str | None


class Side(NamedTuple):
    """The gold chunks, or the predicted ones."""

    chunks: Chunks
    verdicts: Array
    other_types: Array  # of the first chunk of the other side that each overlaps, or NO_TYPE


class Judged(NamedTuple):
    types: list[str]
    gold: Side
    found: Side

    def confusions(self) -> Counter[Confusion]:
        """Each gold chunk that is not right counts once, and so does each spurious one."""
        gold, found = self.gold, self.found
        by_gold = np.column_stack([gold.verdicts, gold.chunks.type, gold.other_types])
        by_found = np.column_stack([found.verdicts, found.other_types, found.chunks.type])
        rows = np.vstack([by_gold[gold.verdicts != RIGHT], by_found[found.verdicts == SPURIOUS]])
        names = [*self.types, None]  # NO_TYPE picks the last.
        counts = Counter(map(tuple, rows.tolist()))
        return Counter(
            {Confusion(VERDICTS[v], names[a], names[b]): n for (v, a, b), n in counts.items()}
        )


def _side(own: Chunks, other: Chunks, if_alone: int) -> Side:
    first = np.searchsorted(other.end, own.start, side="right")
    beyond_all = np.iinfo(np.int64).max
    start, end, kind = (np.append(part, beyond_all)[first] for part in other)
    overlaps = start < own.end
    is_aligned = (start == own.start) & (end == own.end)
    cases = [~overlaps, ~is_aligned, kind != own.type]
    verdicts = np.select(cases, [if_alone, WRONG_BOUNDARY, WRONG_TYPE], RIGHT)
    return Side(own, verdicts, np.where(overlaps, kind, NO_TYPE))


def on_shared_ids(gold: Column, found: Column) -> tuple[list[str], Array, Array]:
    """The labels of either side, and both sides' ids among those."""
    labels, ids = joined_columns([gold, found])
    return labels, ids[: len(gold.ids)], ids[len(gold.ids) :]


def judge(
    gold: Column, found: Column, offsets: Array, scheme: str | None, strict: bool = False
) -> Judged:
    """Without a scheme, each token is a chunk. With ``strict``, ill-formed chunks are none."""
    types, *sides = on_shared_ids(gold, found)
    if scheme is None:
        positions = np.arange(len(gold.ids))
        truth, guess = (Chunks(positions, positions + 1, ids) for ids in sides)
    else:
        reader = TagScheme(types, scheme)
        types = reader.types
        truth, guess = (reader.chunks(ids, offsets, strict) for ids in sides)
    return Judged(types, _side(truth, guess, MISSED), _side(guess, truth, SPURIOUS))
