"""One span, in any of the spellings that labelling tools give it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.files.formats.label_studio import LABEL_KEYS
from torch_ldcrf.data.labels.tag_sets import split_label
from torch_ldcrf.data.raw.documents import tokens_in, words_in
from torch_ldcrf.data.raw.passages import UNLABELLED, Span
from torch_ldcrf.data.raw.spans import spans_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.errors import LDCRFError

_STARTS = ("start", "start_offset", "startOffset", "start_char", "begin")
_ENDS = ("end", "end_offset", "endOffset", "end_char")
_TYPES = ("label", *LABEL_KEYS, "type", "entity", "entity_group", "entity_type", "tag")
_MISSING_TAG = "-"  # in spaCy's lists of tags
_LARGEST_OFFSET = 2**62  # The sum of two still fits in int64.

_NO_LABEL = "spans have no label, so their words are neither learned nor scored"
_PATHS = "spans have a path in a taxonomy, and are named by its last step"
_MISSING_TAGS = "tags are missing (-), so their words are neither learned nor scored"


class Entry(NamedTuple):
    span: Span  # as its tool counts
    quoted: str | None = None  # its own copy of the words


def _first(entry: dict[str, Any], keys: Iterable[str]) -> Any:
    return next((entry[key] for key in keys if entry.get(key) is not None), None)


def _whole_number(value: Any) -> int | None:
    if isinstance(value, str) and value.isdecimal() and len(value) < len(str(_LARGEST_OFFSET)):
        return int(value)
    is_whole = type(value) is int or (type(value) is float and value.is_integer())
    return int(value) if is_whole and abs(value) < _LARGEST_OFFSET else None


def _parts(entry: Any) -> list[Any]:
    """The start, end, label and quotation, each of which may be None."""
    if isinstance(entry, dict):
        return [_first(entry, keys) for keys in (_STARTS, _ENDS, _TYPES, ["text"])]
    return [*(entry[:3] if isinstance(entry, list) else ()), None, None, None, None][:4]


def looks_like_spans(value: Any) -> bool:
    """Whether a list under a key of any name holds spans."""
    start, end, kind, _ = _parts(value[0] if isinstance(value, list) and value else None)
    return type(start) is int and type(end) is int and isinstance(kind, str | list)


def looks_like_tags(value: Any) -> bool:
    """Whether a list holds a tag for each token, such as U-PER, and not classes of a whole text."""
    if not (isinstance(value, list) and all(isinstance(tag, str) for tag in value)):
        return False
    others = {*value} - {"O", _MISSING_TAG}
    return bool(value) and all(split_label(tag)[1] for tag in others)


def _type_name(kind: Any, names: Sequence[str] | None, losses: Counter[str]) -> Any:
    if isinstance(kind, list) and kind:
        if len(kind) > 1:
            losses[_PATHS] += 1
        kind = kind[-1]
    if not names or (number := _whole_number(kind)) is None or kind in names:
        return kind
    if not 0 <= number < len(names):
        raise LDCRFError(f"a span has the label {number}, but there are {len(names)} label_names")
    return names[number]


def entries_of(value: Any, names: Sequence[str] | None, losses: Counter[str]) -> list[Entry]:
    """One for each of a span's labels. ``names`` are for labels that are numbers."""
    start, end, kind, quoted = _parts(value)
    if isinstance(value, dict) and "start" in value and "startOffset" in value:
        raise LDCRFError(
            "its spans count within HTML elements or paragraphs, which cannot be read. "
            "Label the plain text, with Label Studio's <Text> tag."
        )
    if kind == []:
        losses[_NO_LABEL] += 1
        kind = UNLABELLED
    start = _whole_number(start)
    end = _whole_number(end)
    kinds = [_type_name(own, names, losses) for own in (kind if isinstance(kind, list) else [kind])]
    if start is None or end is None or not all(isinstance(k, str | int) and k != "" for k in kinds):
        found = str(value)[:80]
        raise LDCRFError(f"expected a span with a start, an end and a label, found {found}")
    quoted = quoted if isinstance(quoted, str) else None
    return [Entry(Span(start, end, str(own)), quoted) for own in kinds]


def entries_of_tags(text: str, tags: list[str], losses: Counter[str]) -> list[Entry]:
    """For tags that come without their tokens, as spaCy takes them."""
    losses[_MISSING_TAGS] += tags.count(_MISSING_TAG)
    if {*tags} <= {"O"}:
        return []
    for tokens in (words_in([text]), tokens_in([text], Splitter())):
        if len(tokens.start) == len(tags):
            (spans,) = spans_in(tokens, np.array([0, len(tags)]), Column.of(tags), "BIO")
            missing = [tag == _MISSING_TAG for tag in tags]
            edges = zip(tokens.start[missing].tolist(), tokens.end[missing].tolist(), strict=True)
            spans += [Span(start, end, UNLABELLED) for start, end in edges]
            return [Entry(span, text[span.start : span.end]) for span in spans]
    raise LDCRFError(
        f"found {len(tags)} tags, but the text splits into {len(tokens.start)} tokens. "
        'Add the tokens that they belong to, as a list under "words".'
    )
