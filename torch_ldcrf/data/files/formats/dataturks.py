"""DataTurks' exports. A span includes its end, and often stands a little beside its words."""

import re
from collections import Counter
from typing import Any

from torch_ldcrf.data.raw.passages import UNLABELLED
from torch_ldcrf.errors import LDCRFError

Row = dict[str, Any]

_NEARBY = 100  # characters. Further off, the same words are more likely another mention.
_MOVED = "spans did not match their quotation, and were moved to it nearby"
_LOST = "spans match their quotation nowhere nearby, so their text is learned only from the others"


def is_waiting(row: Row) -> bool:
    """Whether the row is a text that nobody has labelled."""
    return "content" in row and row.get("annotation", True) is None


def _nearest(text: str, start: int, quoted: str) -> tuple[int, int] | None:
    """Where the quotation stands, with any white space between its words. Whole words win."""
    first = max(start - _NEARBY, 0)
    last = start + 2 * len(quoted) + _NEARBY
    words = r"\s+".join(map(re.escape, quoted.split()))
    matches = re.compile(f"(?=({words}))").finditer(text, first, last)
    places = [match.span(1) for match in matches if abs(match.start() - start) <= _NEARBY]

    def cuts_a_word(position: int) -> bool:
        return 0 < position < len(text) and text[position - 1 : position + 1].isalnum()

    return min(places, key=lambda p: (any(map(cuts_a_word, p)), abs(p[0] - start)), default=None)


def _span(text: str, point: Any, losses: Counter[str]) -> Row | None:
    start, end = (point.get(key) if isinstance(point, dict) else None for key in ("start", "end"))
    if type(start) is not int or type(end) is not int:
        raise LDCRFError(f"expected a point with a start and an end, found {str(point)[:80]}")
    quoted = point.get("text")
    if not isinstance(quoted, str) or not quoted.strip():
        return {"start": start, "end": end + 1}
    if start >= 0 and text[start : end + 1].split() == quoted.split():
        place: tuple[int, int] | None = start, min(end + 1, len(text))
    else:
        place = _nearest(text, min(max(start, 0), len(text) + _NEARBY), quoted)
        losses[_LOST if place is None else _MOVED] += 1
    return place and {"start": place[0], "end": place[1], "text": text[slice(*place)]}


def as_usual_spans(text: str, values: list[Any], losses: Counter[str]) -> list[Any]:
    """Each of a value's ``points`` becomes a span. Other tools' values stay as they are."""
    spans = []
    for value in values:
        if not (isinstance(value, dict) and isinstance(value.get("points"), list)):
            spans.append(value)
            continue
        label = value.get("label")
        label = [] if label in (None, "", [""]) else label
        found = (_span(text, point, losses) for point in value["points"])
        anywhere = {"start": 0, "end": len(text), "label": UNLABELLED, "text": text}
        spans += [span | {"label": label} if span else anywhere for span in found]
    return spans
