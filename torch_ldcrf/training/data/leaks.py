"""Notices dev or test data that the model is trained on too."""

import logging
import os
from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.grouping import fingerprints, fingerprints_of_stretches
from torch_ldcrf.data.groups import Groups
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.ragged import Array

_FEWEST_COPIED = 200  # distinct tokens. A few short sentences come back in any text.
_STRETCH = 16  # frames. Fewer readings may come back by chance.
# Of the tokens, beyond the share in which the training data repeats itself. Queries and templated
# text repeat a lot, and new data of their kind would too.
_MOST_COPIED = 0.2
log = logging.getLogger(__name__)


def _files(blocks: Iterable[Sentences]) -> dict[tuple[int, int], str]:
    """By what a file keeps under every name."""
    paths = {block.source for block in blocks if block.lines is not None}
    found = ((os.stat(path), path) for path in sorted(paths) if os.path.exists(path))
    return {(status.st_dev, status.st_ino): path for status, path in found}


def _parts(blocks: Iterable[Sentences], are_recordings: bool) -> tuple[Array, Array]:
    """The fingerprints of sentences or of stretches, and how many tokens each stands for."""
    if are_recordings:
        prints = np.concatenate([fingerprints_of_stretches(block, _STRETCH) for block in blocks])
        return prints, np.ones(len(prints), int)
    own, lengths = zip(*((fingerprints(b), np.diff(b.offsets)) for b in blocks), strict=True)
    return np.concatenate(own), np.concatenate(lengths)


def leak(
    known: Iterable[Sentences], scored: Iterable[Sentences], name: str, are_recordings: bool
) -> str | None:
    """What shows that ``scored`` is a part of the ``known`` data of that name, if anything does."""
    known_files = _files(known)
    for identity, path in _files(scored).items():
        if identity in known_files:
            return f"{path} is among the {name} files"
    (seen, seen_lengths), (prints, lengths) = (
        _parts(own, are_recordings) for own in (known, scored)
    )
    is_copy = np.isin(prints, seen)
    if lengths[is_copy][np.unique(prints[is_copy], return_index=True)[1]].sum() < _FEWEST_COPIED:
        return None
    _, ids, uses = np.unique(seen, return_inverse=True, return_counts=True)
    usual = (
        seen_lengths[uses[ids] > uses.min()].sum() / seen_lengths.sum()
    )  # It may all be doubled.
    share = lengths[is_copy].sum() / lengths.sum()
    is_leak = share > usual + _MOST_COPIED or np.array_equal(seen, prints)
    return f"{share:.0%} of it is a copy of {name} data" if is_leak else None


def say_shared_groups(train: Iterable[Sentences], scored: Iterable[Sentences], name: str) -> None:
    """The user has divided the data, and may want a score for the subjects that the model knows."""
    known, own = (Groups.joined([(b.groups, len(b)) for b in data]) for data in (train, scored))
    if known is None or own is None or own.is_guess:
        return
    keys = np.setdiff1d(own.keys, 0)
    if shared := np.isin(keys, known.keys).sum():
        log.warning(
            f"{shared:,} of the {len(keys):,} groups by {own.by} in the {name} data are in the "
            "training data too, so its score does not speak for new ones"
        )
