"""What a labelling tool says of one answer, beside its spans."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

from torch_ldcrf.data.groups import key_of

if TYPE_CHECKING:
    from torch_ldcrf.data.raw.passages import Span

LABEL_STUDIO, DOCCANO, PRODIGY = "label-studio", "doccano", "prodigy"
MARK = "ldcrf"  # the field by which we know the tasks that we wrote


class State(Enum):
    WHOLE = "whole"
    PARTIAL = "partial"  # It speaks of some spans only.
    UNCHANGED = "unchanged"  # empty or as we wrote it, in a tool that does not say who looked
    SKIPPED = "skipped"
    UNTOUCHED = "untouched"


class Provenance(NamedTuple):
    state: State = State.WHOLE
    tool: str | None = None  # whose export this is
    id: str | None = None  # of the text, in that tool or file
    who: str | None = None
    when: float | None = None  # in seconds
    serial: int = 0  # A tool numbers its answers as they come.
    is_reviewed: bool = False
    denied: tuple[Span, ...] = ()  # by the answer "no"
    disputed: tuple[Span, ...] = ()  # Once merged: those that only some people gave.
    field: str | None = None  # the name of the text, of which a task may have several
    others: Mapping[str, Any] = {}  # the user's own fields


class Control(NamedTuple):
    """A tag of a Label Studio project that offers labels. Models store these."""

    name: str = "label"  # The defaults are those of its template for named entities.
    target: str = "text"  # the tag that shows the text
    field: str = "text"  # of a task's data
    types: tuple[str, ...] = ()  # that it was seen to give


def squeezed(text: str) -> str:
    """Without white space, which tools and tokenisers change."""
    return "".join(text.split())


def identity_of(text: str) -> int:
    """The same for one text in every export and format."""
    return key_of(unicodedata.normalize("NFC", squeezed(text)))
