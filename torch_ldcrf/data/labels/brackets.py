"""Chunks written with brackets, as in ``(PER*``, ``*``, ``*)`` and ``(LOC)``."""

import re

from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import Array

_CELL = re.compile(r"(?:\([^\s()*]+\*?)+\)*(?<=[*)])|\*\)*")


def without_brackets(labels: Column, offsets: Array) -> Column:
    """As BIO, from the outermost brackets. Any other labels stay as they are."""
    if not all(map(_CELL.fullmatch, labels.values)) or "*" not in "".join(labels.values):
        return labels
    found = []
    depth = 0
    kind = ""
    firsts = set(offsets.tolist())
    for token, cell in enumerate(labels.strings()):
        if token in firsts:
            depth = 0
        if depth:
            found.append(f"I-{kind}")
        elif cell.startswith("("):
            kind = re.split(r"[()*]", cell)[1]
            found.append(f"B-{kind}")
        else:
            found.append("O")
        depth = max(depth + cell.count("(") - cell.count(")"), 0)
    return Column.of(found)
