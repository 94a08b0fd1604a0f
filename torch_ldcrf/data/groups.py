"""What a file says of the sentences that belong together: their subject or their document."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from torch_ldcrf.ragged import Array

NO_GROUPS = "none"  # as the value of ``data.group_column``
DOCUMENT = "document"
_NUMBERED = r"[ _.-]?(#|id|idx|index|no|nr|num(ber)?|name|code|key)?"
# A person comes first, as one may have several documents.
_USUAL_NAMES = [
    re.compile(f"({names}){_NUMBERED}", re.I)
    for names in (
        "sub(j|ject)?|participant|patient|person|user|volunteer|student|speaker|animal|pid",
        "doc(ument)?|article|note|report|dialog(ue)?|conversation",
    )
]


class Groups(NamedTuple):
    by: str  # for messages: the name of a column, or "document"
    keys: Array  # [sentences] uint64: the same within a group, and 0 outside all
    is_guess: bool = False  # It gives way where it makes too few groups.

    @classmethod
    def named(cls, by: str, names: Iterable[str]) -> Groups:
        """From the name of each sentence's group, which is empty if it has none."""
        listed = list(names)
        keys = {name: key_of(name) if name else 0 for name in set(listed)}
        return cls(by, np.array([keys[name] for name in listed], np.uint64))

    @classmethod
    def joined(cls, parts: Sequence[tuple[Groups | None, int]]) -> Groups | None:
        """Of several blocks, each with its number of sentences."""
        first = next((groups for groups, _ in parts if groups), None)
        keys = [groups.keys if groups else np.zeros(count, np.uint64) for groups, count in parts]
        return first and first._replace(keys=np.concatenate(keys))

    def take(self, sentences: Array) -> Groups:
        return self._replace(keys=self.keys[sentences])


def key_of(name: str) -> int:
    """Unlike Python's own hash, it is the same in the process that unpickles a corpus."""
    return int.from_bytes(blake2b(name.encode(errors="replace"), digest_size=8).digest())


def usual_group_names(names: Iterable[str]) -> list[str]:
    """Those that stand for a subject or a document, the likeliest first."""
    listed = list(names)
    return [name for usual in _USUAL_NAMES for name in listed if usual.fullmatch(name)]


class Documents:
    """Follows the lines that open a document, through the blocks of one file."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._latest = 0  # the line that opened the present one

    def of(self, openings: Sequence[int] | Array, first_lines: Array) -> Groups | None:
        """Both are line numbers in one block: of those lines, and of its sentences."""
        lines = np.append(self._latest, openings).astype(int)
        self._latest = int(lines[-1])
        if not self._latest:
            return None
        own = lines[lines.searchsorted(first_lines) - 1].tolist()
        return Groups.named(DOCUMENT, (f"{self._file}:{line}" for line in own))
