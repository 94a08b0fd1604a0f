"""Which of a record's values are its text and its spans."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from torch_ldcrf.data.files.formats import dataturks, doccano, label_studio, own_answers, prodigy
from torch_ldcrf.data.files.formats.excerpt import PREDICTED
from torch_ldcrf.data.files.formats.span_entries import (
    Entry,
    entries_of,
    entries_of_tags,
    looks_like_spans,
    looks_like_tags,
)
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.passages import UNLABELLED, Span
from torch_ldcrf.data.raw.provenance import MARK, Control, Provenance, State
from torch_ldcrf.data.tables.texts import FAR_LONGER
from torch_ldcrf.errors import LDCRFError, suggest

Row = dict[str, Any]

_TEXTS = ("text", "content", "sentence", "document", "data")
_SPANS = ("entities", "spans", "label", "labels", "annotations", "annotation", "ents", "ner")
_NEVER_SPANS = (PREDICTED, "tokens", "chunks")  # Chunks, as ``decode`` writes them, count tokens.
_OF_A_TOOL = (MARK, "spans", "answer", "Comments", "relations")  # and never the user's own


class Annotated(NamedTuple):
    """One answer for one text, with its spans as its tool counts them."""

    text: str
    entries: list[Entry]
    provenance: Provenance
    denied: Sequence[Entry] = ()


def strings_of(row: Row) -> dict[str, str]:
    fields = label_studio.data_of(row).items()
    strings = {key: value for key, value in fields if isinstance(value, str) and key != MARK}
    if strings.get("sentence", "").isdecimal():  # ``select`` gave it, and a table lost its type.
        del strings["sentence"]
    return strings


def has_text(row: Row) -> bool:
    """Label Studio keeps it under a name that the user chose."""
    if label_studio.is_own(row):
        return bool(strings_of(row))
    return any(isinstance(row.get(key), str) for key in _TEXTS)


def span_lists(row: Row) -> dict[str, list[Any]]:
    """By name, all that could be a list of spans."""
    is_decoded = own_answers.own_entities(row) is not None
    ignored = [*_NEVER_SPANS, *(["entities"] if is_decoded else [])]
    found: dict[str, list[Any]] = {}
    if doccano.is_export(row):  # Any other lists were imported with the text.
        own = (key for key in ("entities", "label") if key not in ignored and key in row)
        row = {key: row[key] for key in list(own)[:1]} or row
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
        return {key: value for key, value in row["data"].items() if key not in (text_key, MARK)}
    labelling = {text_key, *_NEVER_SPANS, *span_lists(row), *_OF_A_TOOL}
    if own_answers.written_spans(row) is not None:
        labelling |= {"entities", *own_answers.DECODED}
    fields = label_studio.data_of(row) if label_studio.is_flat_export(row) else row
    return {key: value for key, value in fields.items() if key not in labelling}


class Fields:
    """Chosen once for a file, from its first rows.

    Attributes:
        text_key: The name of the text, or of the main one.
        wanted: The list of spans that the user has named.
        losses: What was left out, by the sentence that says so.
        names: Those that have held spans, with how many of them were read.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._named = None if "text_key" in layout.inherited else layout.text_key
        self.text_key: str | None = None
        self.wanted = layout.label_column if isinstance(layout.label_column, str) else None
        self.losses = Counter[str]()
        self.names = Counter[str]()

    def text(self, row: Row) -> str:
        strings = strings_of(row)
        key = next((key for key in (self.text_key, *_TEXTS) if key in strings), None)
        if key is None:
            raise LDCRFError(f'expected a string under "{self.text_key or "text"}"')
        return strings[key]

    def provenance(self, row: Row) -> Provenance:
        """For a row whose labels are not read."""
        raise NotImplementedError

    def annotated(self, row: Row) -> list[Annotated]:
        """Every answer that the row has, for each of its texts."""
        raise NotImplementedError

    def controls(self) -> list[Control]:
        """Of a Label Studio project, as far as its rows have shown them."""
        return []

    def check_wanted_was_found(self, file: str) -> None:
        if self.wanted is not None and self.wanted not in self.names:
            known = suggest(self.wanted, list(self.names)) if self.names else ""
            raise LDCRFError(f"{file}: it has no spans under {self.wanted!r}. {known}".rstrip())

    def _drop_absent_wish(self, present: Collection[str]) -> None:
        """A model's column is only a wish, and "label" is what our own tables call any spans."""
        is_a_wish = "label_column" in self._layout.inherited or self.wanted == "label"
        if is_a_wish and self.wanted not in present:
            self.wanted = None

    def _find_text(self, words: Counter[str], hints: Sequence[str | None]) -> str | None:
        """``words`` counts those of each field."""
        if self._named is not None and self._named not in words:
            raise LDCRFError(
                f"there is no text under {self._named!r}. {suggest(self._named, words)}"
            )
        return self._likeliest_text(words, [self._named, *hints])

    def _likeliest_text(self, words: Counter[str], hints: Sequence[str | None]) -> str | None:
        """The field with the best name, or by far the most words."""
        for key in (*hints, self._layout.text_key, *_TEXTS):
            if key in words:
                return key
        first, second, *_ = [*(key for key, _ in words.most_common()), "", ""]
        if second and words[first] < FAR_LONGER * words[second]:
            raise LDCRFError(
                f"both {first!r} and {second!r} hold texts. Name one with --text-column."
            )
        return first or None

    def _joined(self, by_name: Mapping[str, list[Entry]]) -> list[Entry]:
        """Lists whose spans cross each other answer different questions."""
        self.names.update({name: len(own) for name, own in by_name.items()})
        reach = 0
        owner = ""
        before = None
        for span, name in sorted((e.span, name) for name, own in by_name.items() for e in own):
            if span.start < reach and name != owner and span != before:
                raise LDCRFError(
                    f"the spans of {owner!r} and {name!r} overlap. Pick one with --label-column."
                )
            if span.end > reach:
                reach, owner, before = span.end, name, span
        return [entry for own in by_name.values() for entry in own]


class SpanFields(Fields):
    """For every tool but Label Studio: a row has one text, and one answer."""

    def __init__(self, rows: Sequence[Row], layout: Layout) -> None:
        super().__init__(layout)
        lists = list(map(self._lists, rows))
        self._drop_absent_wish({name for own in (*lists, *rows) for name in own})
        filled = {name for own in lists for name, spans in own.items() if spans}
        self._usual = next((name for name in _SPANS if name in filled), None)
        words = Counter[str]()
        for row in rows:
            words.update({key: len(text.split()) for key, text in strings_of(row).items()})
        if layout.text_key in words or self._named is not None or any(map(has_text, rows)):
            self.text_key = self._find_text(words, [])

    def provenance(self, row: Row) -> Provenance:
        if doccano.is_export(row):
            values = (value for own in span_lists(row).values() for value in own)
            spans = [entry.span for value in values for entry in entries_of(value, None, Counter())]
            found = doccano.provenance(row, spans, own_answers.written_spans(row))
        elif prodigy.is_own(row):
            found = prodigy.provenance(row)
        elif own_answers.is_decoded(row) and not own_answers.is_corrected(row):
            found = Provenance(State.UNCHANGED)
        else:
            is_waiting = dataturks.is_waiting(row) or row.get("annotation_id", True) in (None, "")
            found = Provenance(State.UNTOUCHED if is_waiting else State.WHOLE)
        return found._replace(id=str(row["id"])) if row.get("id") is not None else found

    def annotated(self, row: Row) -> list[Annotated]:
        provenance = self.provenance(row)
        if provenance.state in (State.SKIPPED, State.UNTOUCHED):
            return [Annotated("", [], provenance)]
        text, lists = self.text(row), self._lists(row)
        if tags := self._tags(row, lists):
            return [Annotated(text, entries_of_tags(text, tags, self.losses), provenance)]
        self.names.update(dict.fromkeys(lists, 0))
        accepted: dict[str, list[Entry]] = {}
        denied: list[Entry] = []
        for name, values in self._chosen(lists).items():
            for value in dataturks.as_usual_spans(text, values, self.losses):
                is_denied = provenance.tool and prodigy.is_denied(row, value)
                side = denied if is_denied else accepted.setdefault(name, [])
                side += entries_of(value, self._layout.label_names, self.losses)
        entries = _with_own_quotations(row, text, self._joined(accepted))
        if provenance.state == State.PARTIAL:
            entries.append(Entry(Span(0, len(text), UNLABELLED), text))
        return [Annotated(text, entries, provenance, denied)]

    def _lists(self, row: Row) -> dict[str, list[Any]]:
        lists = span_lists(row)
        named = row.get(self.wanted or "")
        if isinstance(named, list) and not looks_like_tags(named):
            lists[self.wanted or ""] = [value for value in named if isinstance(value, list | dict)]
        return lists

    def _tags(self, row: Row, lists: dict[str, list[Any]]) -> list[str] | None:
        keys = [self.wanted] if self.wanted else [] if lists else _SPANS
        for key in keys:
            if looks_like_tags(row.get(key)):
                self.names[key] += 0
                return list(row[key])
        return None

    def _chosen(self, lists: dict[str, list[Any]]) -> dict[str, list[Any]]:
        """The usual keys are rivals, while groups may each hold some of the types."""
        if self.wanted is not None:
            return {self.wanted: lists.get(self.wanted, [])}
        filled = (name for name, spans in lists.items() if spans and name in _SPANS)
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


def _with_own_quotations(row: Row, text: str, entries: list[Entry]) -> list[Entry]:
    """A span that is still as ``decode`` wrote it counts code points, whatever its tool does."""
    written = {str(span[:2]) for span in own_answers.written_spans(row) or ()}
    return [
        Entry(span, text[span.start : span.end] if str([*span[:2]]) in written else quoted)
        for span, quoted in entries
    ]
