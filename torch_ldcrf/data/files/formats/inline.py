"""Fields marked by tags in the text, such as ``<author>Holt</author> <date>1999</date>``.

A record is an element that holds fields or, where the file has none such, a line.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch_ldcrf.data.files.formats import markup
from torch_ldcrf.data.files.formats.excerpt import Excerpt, Record
from torch_ldcrf.data.files.formats.field_types import name_by_type
from torch_ldcrf.data.files.formats.markup import Element, Text
from torch_ldcrf.data.files.formats.records import json_lines
from torch_ldcrf.data.files.formats.span_records import Excerpts
from torch_ldcrf.data.files.text import MAX_LINE_LENGTH, TOO_LARGE, Source
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.majority import share_true
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.raw.spans import Layer
from torch_ldcrf.data.raw.splitter import Splitter

SUFFIXES = (".xml",)
_CLOSING_TAG = re.compile(rf"</{markup.NAME}>")
_LEAST_TAGGED_LINES = 0.25  # Many sentences have no entity.
_NEARLY_ALL = 0.9  # of the text. A header may stand beside the records.
_MUC_ENTITIES = ("ENAMEX", "TIMEX", "NUMEX")
_BATCH_RECORDS = 2000
_OUTSIDE = "words are outside the elements that are its records, and are left out"
_MARKUP = "tags are inside a field and name no type of field, so they count only as part of it"


class _Marked(NamedTuple):
    line: int
    text: str
    spans: list[Span]


def recognises(source: Source, layout: Layout) -> bool:
    """In a file of columns, tags are tokens or labels, so a line has no pair of them."""
    if source.head[0].lstrip().startswith(("<?xml", "<!DOCTYPE")):
        return True
    return share_true(map(_has_a_pair, source.head)) >= _LEAST_TAGGED_LINES


def _has_a_pair(line: str) -> bool:
    closing = _CLOSING_TAG.search(line)
    return closing is not None and f"<{closing[0][2:-1]}" in line[: closing.start()]


def _holders(document: Element) -> Counter[str]:
    """The names of the elements that hold others and nearly all the words, and their counts."""
    counts = Counter[str]()
    letters = Counter[str]()
    hold_others = set()
    for element in document.elements():
        counts[element.name] += 1
        letters[element.name] += _letters(element)
        if next(element.elements(), None):
            hold_others.add(element.name)
    enough = _NEARLY_ALL * _letters(document)
    return Counter({n: c for n, c in counts.items() if n in hold_others and letters[n] >= enough})


def _holders_of_entities(document: Element) -> set[str]:
    """In a document laid out as MUC's are, the other tags only mark headlines and sentences."""

    def is_entity(part: Element | Text) -> bool:
        return isinstance(part, Element) and part.name.upper() in _MUC_ENTITIES

    others = [element for element in document.elements() if not is_entity(element)]
    names = {element.name for element in others if any(map(is_entity, element.children))}
    return names if len({element.name for element in others}) > 1 else set()


def _letters(element: Element) -> int:
    return sum(map(len, element.text().split()))


def _named(parent: Element, names: set[str], losses: Counter[str]) -> Iterator[Element]:
    for child in parent.children:
        if isinstance(child, Text):
            losses[_OUTSIDE] += len(child.string.split())
        elif child.name in names:
            yield child
        else:
            yield from _named(child, names, losses)


def _lines(parent: Element) -> Iterator[Element]:
    """Its children, cut at the line ends that are outside all fields."""
    children: list[Element | Text] = []
    for child in parent.children:
        children.append(child)
        if child is parent.children[-1] or (isinstance(child, Text) and child.string[-1] == "\n"):
            if (line := Element(children[0].line, "", children)).text().strip():
                yield line
            children = []


def _is_one_field(line: Element) -> bool:
    parts = [c for c in line.children if isinstance(c, Element) or c.string.strip()]
    return len(parts) == 1 and isinstance(parts[0], Element)


def _records(document: Element, losses: Counter[str]) -> list[Element]:
    if names := _holders_of_entities(document):
        return list(_named(document, names, losses))
    if not (holders := _holders(document)):
        return list(_lines(document))
    name = max(reversed(holders), key=holders.__getitem__)  # The innermost wins a tie.
    elements = list(_named(document, {name}, losses))
    if len(elements) > 1:
        return elements
    lines = list(_lines(elements[0]))  # It is a root, unless it is a lone record that is indented.
    return elements if all(map(_is_one_field, lines)) else lines


def _marked(record: Element, types: set[str], losses: Counter[str]) -> _Marked:
    """White space only lays the file out, so each run of it becomes one space."""
    parts = [" "]  # so that none comes first
    size = 0
    spans: list[Span] = []

    def add(parent: Element) -> None:
        nonlocal size
        for child in parent.children:
            if isinstance(child, Text):
                words = re.sub(r"[ \t\n]+", " ", child.string)
                words = words.removeprefix(" ") if parts[-1].endswith(" ") else words
                parts.extend([words] if words else [])
                size += len(words)
                continue
            first, start, place = len(parts), size, len(spans)
            add(child)
            words = "".join(parts[first:])
            if child.name not in types:
                losses[_MARKUP] += 1
            elif words.strip():
                ends = size - len(words.lstrip()), start + len(words.rstrip())
                spans.insert(place, Span(*ends, child.name))

    add(record)
    return _Marked(record.line, "".join(parts[1:]).rstrip(), spans)


def _tags_each_word(records: list[_Marked]) -> bool:
    """As usaddress does, where neighbours with one tag are one field."""
    words = sum(len(text.split()) for _, text, _ in records)
    return sum(len(spans) for _, _, spans in records) >= _NEARLY_ALL * words


def _with_neighbours_joined(record: _Marked) -> _Marked:
    spans: list[Span] = []
    for span in record.spans:
        is_alike = bool(spans) and spans[-1].type == span.type and spans[-1].end <= span.start
        if is_alike and not record.text[spans[-1].end : span.start].strip():
            span = span._replace(start=spans.pop().start)
        spans.append(span)
    return record._replace(spans=spans)


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    splitter = layout.splitter or Splitter().reading_whole_lines()
    excerpts = Excerpts(source, replace(layout, splitter=splitter), json_lines)
    losses = excerpts.losses
    elements = _records(markup.parse(source, losses), losses)
    if large := next((one for one in elements if len(one.text()) > MAX_LINE_LENGTH), None):
        raise source.error(large.line, TOO_LARGE)
    fields = [child for one in elements for child in one.children if isinstance(child, Element)]
    tags = {field.name for field in fields}
    fields += [inner for field in fields for inner in field.elements() if inner.name in tags]
    name_by_type(source, layout, fields)
    types = {field.name for field in fields}
    records = [_marked(one, types, losses) for one in elements]
    if _tags_each_word(records):
        given, records = records, list(map(_with_neighbours_joined, records))
        if records != given:
            source.say(
                "each word has a tag, so neighbours with one tag are one field", logging.INFO
            )
    for first in range(0, len(records), _BATCH_RECORDS):
        batch = records[first : first + _BATCH_RECORDS]
        rows = [Record(line, {"text": text, "label": spans}) for line, text, spans in batch]
        layers: list[Layer] = [[one.spans for one in batch]] if layout.is_labelled else []
        yield excerpts.of(rows, [one.text for one in batch], layers)
    excerpts.report()
