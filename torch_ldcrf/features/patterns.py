"""Runs users' regular expressions, with a time limit where they could backtrack without end."""

import re
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from torch_ldcrf.errors import LDCRFError

_SECONDS = 2.0  # for one value; a sound pattern takes microseconds
_SECONDS_PER_VALUE = 1e-3  # what each value adds to the time for all of them
_FEW_CHOICES = 3  # So many repeats or alternatives backtrack in cubic time at worst.
_PIECE = re.compile(r"\[\^?\]?(?:\\.|[^\]\\])*\]|\\.|.", re.DOTALL)
_WORD = r"\p{L}\p{N}_"  # To ``regex``, \w also means a combining mark.


@lru_cache(1024)
def _stoppable(pattern: str) -> Any:
    """None for a pattern without repeated groups or many repeats, which ``re`` runs faster."""
    pieces = _PIECE.findall(pattern)
    outline = "".join(piece if len(piece) == 1 else "a" for piece in pieces)
    repeats_a_group = re.search(r"\)[*+{]", outline) is not None
    choices = len(re.findall(r"[*+{]|[^(*+]\?|\|", outline))
    if not repeats_a_group and choices <= _FEW_CHOICES:
        return None
    import regex  # ``re`` cannot be stopped.

    if "(?a" not in pattern:
        alone = {r"\w": f"[{_WORD}]", r"\W": f"[^{_WORD}]"}
        pieces = [
            alone.get(p) or re.sub(r"\\.", lambda m: _WORD if m[0] == r"\w" else m[0], p)
            for p in pieces
        ]
    return regex.compile("".join(pieces))


def search_all(pattern: str, values: Sequence[str]) -> list[Any]:
    """The first match in each value, or None."""
    if (compiled := _stoppable(pattern)) is None:
        return list(map(re.compile(pattern).search, values))
    found: list[Any] = []
    deadline = time.process_time() + _SECONDS
    try:
        for value in values:
            deadline += _SECONDS_PER_VALUE
            left = min(max(deadline - time.process_time(), 0), _SECONDS)
            found.append(compiled.search(value, timeout=left))
    except TimeoutError:
        raise LDCRFError(
            f"the pattern {pattern!r} takes too long on {values[len(found)][:60]!r}. "
            "A repeat inside a repeat, as in (a+)+, can try without end: write it without one."
        ) from None
    return found
