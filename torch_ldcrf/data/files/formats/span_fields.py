"""Which of a record's values are its text and its spans."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_ldcrf.data.files.formats import dataturks, label_studio
from torch_ldcrf.data.files.formats.excerpt import PREDICTED
from torch_ldcrf.data.files.formats.span_entries import (
    Entry,
    entries_of,
    entries_of_tags,
    looks_like_spans,
    looks_like_tags,
)
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.tables.texts import FAR_LONGER
from torch_ldcrf.errors import LDCRFError, suggest

Row = dict[str, Any]

_TEXTS = ("text", "content", "sentence", "document", "data")
_SPANS = ("entities", "spans", "label", "labels", "annotations", "annotation", "ents", "ner")
_NEVER_SPANS = (PREDICTED, "tokens", "chunks")  # Chunks, as ``decode`` writes them, count tokens.
_NEVER_TEXTS = ("annotator", "created_at", "updated_at")
_OTHER_TEXT = "spans are in another field than the text that is read, and are left out"


class Annotated(NamedTuple):
    text: str
    entries: list[Entry]


def _strings(row: Row) -> dict[str, str]:
    fields = row["data"] if label_studio.is_task(row) else row
    return {k: v for k, v in fields.items() if isinstance(v, str) and k not in _NEVER_TEXTS}


def has_text(row: Row) -> bool:
    """Label Studio keeps it under a name that the user chose."""
    is_export = label_studio.is_task(row) or label_studio.is_short_export(row)
    if is_export or any(map(label_studio.is_control, row.values())):
        return bool(_strings(row))
    return any(isinstance(row.get(key), str) for key in _TEXTS)


def own_entities(row: Row) -> list[Row] | None:
    """The ``entities`` that ``decode`` wrote beside ``label``, if the row has them."""
    entities = row.get("entities")
    if not (isinstance(entities, list) and isinstance(row.get("label"), list)):
        return None
    are_ours = all(isinstance(entity, dict) and "confidence" in entity for entity in entities)
    return entities if are_ours and (entities or "confidences" in row) else None


def is_corrected(row: Row) -> bool:
    """Whether ``decode`` wrote the row, and someone has changed its ``label`` since."""
    if (entities := own_entities(row)) is None:
        return False
    return row["label"] != [[e.get("start"), e.get("end"), e.get("type")] for e in entities]


def span_lists(row: Row) -> dict[str, list[Any]]:
    """By name, all that could be a list of spans, in a row that is no task of a full export."""
    ignored = [*_NEVER_SPANS, *(["entities"] if own_entities(row) is not None else [])]
    if label_studio.is_short_export(row):  # Any other lists were imported with the task.
        return {key: value for key, value in row.items() if label_studio.is_control(value)}
    found: dict[str, list[Any]] = {}
    for key in [*(key for key in _SPANS if key in row), *row]:
        value = row[key]
        if key == "spans" and isinstance(value, dict):  # spaCy's groups
            found |= {group: spans for group, spans in value.items() if isinstance(spans, list)}
        elif isinstance(value, list) and key not in ignored:
            # A list of strings or numbers classifies the whole text, or its tokens.
            is_usual = key in _SPANS and (not value or isinstance(value[0], list | dict))
            if is_usual or looks_like_spans(value) or label_studio.is_control(value):
                found[key] = value
    return found


def own_fields(row: Row, text_key: str | None) -> Row:
    """What a row has beside its text and its labels, such as an id."""
    if label_studio.is_task(row):
        return {key: value for key, value in row["data"].items() if key != text_key}
    labelling = {text_key, *_NEVER_SPANS, *span_lists(row), "spans", "answer"}
    return {key: value for key, value in row.items() if key not in labelling}


def _is_usual(name: str, spans: list[Any]) -> bool:
    return name in _SPANS and not label_studio.is_control(spans)


class SpanFields:
    """Chosen once for a file, from its first rows.

    Attributes:
        text_key: The name of the text.
        rival: Another field that could as well be the text.
        losses: What was left out, by the sentence that says so.
        names: Those that have held spans, with how many of them were read.
    """

    def __init__(self, rows: Sequence[Row], layout: Layout) -> None:
        self._layout = layout
        self.losses = Counter[str]()
        self.names = Counter[str]()
        self._wanted = layout.label_column if isinstance(layout.label_column, str) else None
        self._target: str | None = None
        lists = [self._lists(row, Counter()) or {} for row in rows]
        present = {name for own in lists for name in own}
        # A model's column is only a wish, and "label" is what our own tables call any spans.
        is_a_wish = "label_column" in layout.inherited or self._wanted == "label"
        if (
            is_a_wish
            and not any(self._wanted in row for row in rows)
            and self._wanted not in present
        ):
            self._wanted = None
        filled = {name for own in lists for name, s in own.items() if s and _is_usual(name, s)}
        self._usual = next((name for name in _SPANS if name in filled), None)
        self._target = self._commonest_target(rows)
        has_spans = any(map(looks_like_spans, (s for own in lists for s in own.values())))
        media = () if has_spans else filter(None, map(label_studio.other_medium, rows))
        self._medium = next(iter(media), None)
        self.text_key, self.rival = ("data", None) if self._medium else self._find_text(rows)

    def text(self, row: Row) -> str:
        if self._medium is not None:
            raise LDCRFError(
                f"this export of Label Studio labels {self._medium}, and only those of text can be "
                "read. For recordings, give a CSV file with a frame and its label on each row."
            )
        strings = _strings(row)
        key = next((key for key in (self.text_key, *_TEXTS) if key in strings), None)
        if key is None:
            raise LDCRFError(f'expected a string under "{self.text_key or "text"}"')
        return strings[key]

    def annotated(self, row: Row) -> Annotated | None:
        """None if the row is not to be learned from."""
        lists = self._lists(row, self.losses)
        if lists is None:
            return None
        text = self.text(row)
        if tags := self._tags(row, lists):
            return Annotated(text, entries_of_tags(text, tags, self.losses))
        names = self._layout.label_names
        read = {}
        for name, values in self._chosen(lists).items():
            values = dataturks.as_usual_spans(text, values, self.losses)
            read[name] = [one for value in values for one in entries_of(value, names, self.losses)]
        self.names.update({name: len(read.get(name, ())) for name in lists})
        _refuse_overlaps(read)
        entries = [entry for own in read.values() for entry in own]
        is_from_studio = any(map(label_studio.is_control, lists.values()))
        if is_from_studio and label_studio.is_address(text) and not any(q for _, q in entries):
            raise LDCRFError(
                f"its text is only an address, {text[:60]}. Import the texts themselves into "
                "Label Studio, or put each in the place of its address."
            )
        return Annotated(text, _with_own_quotations(row, entries))

    def check_wanted_was_found(self, file: str) -> None:
        if self._wanted is not None and self._wanted not in self.names:
            known = suggest(self._wanted, list(self.names)) if self.names else ""
            raise LDCRFError(f"{file}: it has no spans under {self._wanted!r}. {known}".rstrip())

    def _lists(self, row: Row, losses: Counter[str]) -> dict[str, list[Any]] | None:
        is_waiting = label_studio.is_waiting(row) or dataturks.is_waiting(row)
        if is_waiting or row.get("answer", "accept") != "accept":
            return None
        if not label_studio.is_task(row):
            lists = span_lists(row)
            if isinstance(named := row.get(self._wanted or ""), list) and not looks_like_tags(
                named
            ):
                lists[self._wanted or ""] = [v for v in named if isinstance(v, list | dict)]
            return lists
        regions = label_studio.regions_of(row, self._wanted, losses)
        if regions is None:
            return None
        lists = {}
        for control, target, value in regions:
            is_elsewhere = self._target is not None and target not in (None, self._target)
            if is_elsewhere and self._wanted in (None, control):
                losses[_OTHER_TEXT] += 1
            else:
                lists.setdefault(control, []).append(value)
        return lists

    def _tags(self, row: Row, lists: dict[str, list[Any]]) -> list[str] | None:
        keys = [self._wanted] if self._wanted else [] if lists else _SPANS
        for key in keys:
            if looks_like_tags(row.get(key)):
                self.names[key] += 0
                return list(row[key])
        return None

    def _chosen(self, lists: dict[str, list[Any]]) -> dict[str, list[Any]]:
        """The usual keys are rivals, while controls and groups may each hold some of the types."""
        if self._wanted is not None:
            return {self._wanted: lists.get(self._wanted, [])}
        filled = (name for name, spans in lists.items() if spans and _is_usual(name, spans))
        usual = self._usual if self._usual in lists else next(filled, None)
        if usual is None:
            return lists
        for name, spans in lists.items():
            if spans and spans != lists[usual]:
                raise LDCRFError(
                    f"it has spans under {usual!r}, and others under {name!r}. "
                    "Pick one with --label-column."
                )
        return {usual: lists[usual]}

    def _commonest_target(self, rows: Sequence[Row]) -> str | None:
        targets = Counter(
            region.target
            for row in filter(label_studio.is_task, rows)
            for region in label_studio.regions_of(row, self._wanted, Counter()) or ()
            if self._wanted in (None, region.control)
        )
        return next((target for target, _ in targets.most_common() if target), None)

    def _find_text(self, rows: Sequence[Row]) -> tuple[str | None, str | None]:
        """Of the fields that hold most quotations, the one with the best name, or the wordiest."""
        words = Counter[str]()
        quoting = Counter[str]()
        for row in rows:
            strings = _strings(row)
            words.update({key: len(text.split()) for key, text in strings.items()})
            for name, spans in (self._lists(row, Counter()) or {}).items():
                quoted = spans[0].get("text") if spans and isinstance(spans[0], dict) else None
                if isinstance(quoted, str) and self._wanted in (None, name):
                    quoting.update(key for key, text in strings.items() if quoted in text)
        if (wanted := self._layout.text_key) in words and "text_key" not in self._layout.inherited:
            return wanted, None
        is_studio = self._target is not None or not any(key in words for key in _TEXTS)
        most = max(quoting.values(), default=0) if is_studio else 0
        keys = [key for key, _ in words.most_common() if quoting[key] >= most]
        for key in (self._target, self._layout.text_key, *_TEXTS):
            if key in keys:
                return key, None
        if not any(map(has_text, rows)):
            return None, None
        rivals = (key for key in keys[1:] if FAR_LONGER * words[key] > words[keys[0]])
        return keys[0], next(rivals, None)


def _refuse_overlaps(by_name: dict[str, list[Entry]]) -> None:
    """Lists whose spans cross each other answer different questions."""
    if len(by_name) < 2:
        return
    reach = 0
    owner = ""
    before = None
    for span, name in sorted((e.span, name) for name, own in by_name.items() for e in own):
        if span.start < reach and name != owner and span != before:
            raise LDCRFError(
                f"the spans of {owner!r} and {name!r} overlap. Pick one with --label-column."
            )
        if span.end > reach:
            reach = span.end
            owner = name
            before = span


def _with_own_quotations(row: Row, entries: list[Entry]) -> list[Entry]:
    """A span that is still as ``decode`` wrote it counts code points, whatever its tool does."""
    entities = own_entities(row) or ()
    words = {str([e.get("start"), e.get("end")]): e.get("text") for e in entities}
    if not words:
        return entries
    return [Entry(span, quoted or words.get(str(list(span[:2])))) for span, quoted in entries]
