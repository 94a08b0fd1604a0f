"""Notices dev or test data that the model is trained on too."""

import logging
import os
from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.grouping import fingerprints
from torch_ldcrf.data.groups import Groups
from torch_ldcrf.data.sentences import Sentences

_FEWEST_COPIED = 100  # tokens. A few short sentences come back in any text.
# Of the tokens, beyond the share in which the training data repeats itself. Queries and templated
# text repeat a lot, and new data of their kind would too.
_MOST_COPIED = 0.2
log = logging.getLogger(__name__)


def _files(blocks: Iterable[Sentences]) -> dict[tuple[int, int], str]:
    """By what a file keeps under every name."""
    paths = {block.source for block in blocks if block.lines is not None}
    found = ((os.stat(path), path) for path in sorted(paths) if os.path.exists(path))
    return {(status.st_dev, status.st_ino): path for status, path in found}


def leak(train: Iterable[Sentences], scored: Iterable[Sentences]) -> str | None:
    """What shows that ``scored`` is training data, if anything does."""
    own_files = _files(train)
    for identity, path in _files(scored).items():
        if identity in own_files:
            return f"{path} is among the training files"
    (known, known_lengths), (prints, lengths) = (
        map(np.concatenate, zip(*((fingerprints(b), np.diff(b.offsets)) for b in own), strict=True))
        for own in (train, scored)
    )
    _, ids, uses = np.unique(known, return_inverse=True, return_counts=True)
    usual = known_lengths[uses[ids] > 1].sum() / known_lengths.sum()
    copied = lengths[np.isin(prints, known)].sum()
    is_same = np.array_equal(known, prints)
    if copied < _FEWEST_COPIED or not (is_same or copied > (usual + _MOST_COPIED) * lengths.sum()):
        return None
    return f"{copied / lengths.sum():.0%} of it is a copy of training data"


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
