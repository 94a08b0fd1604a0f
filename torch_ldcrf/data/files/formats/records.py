"""Records, wherever they are stored: parallel lists of tokens and labels, or texts with spans."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from math import isfinite
from typing import Any

import numpy as np

from torch_ldcrf.data.files.formats import doccano, label_studio, own_answers, span_fields
from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    Record,
    find_name,
    groups_of,
    names_by_number,
)
from torch_ldcrf.data.files.formats.span_records import Write, read_spans
from torch_ldcrf.data.files.nesting import TOO_DEEP, is_too_deep
from torch_ldcrf.data.files.text import Source, composed
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.ragged import starts_of

ClassNames = Mapping[str, Sequence[str]]  # by column, the names that a file gives its numbers


def json_lines(rows: list[dict[str, Any]]) -> str:
    return "".join(json.dumps(row, ensure_ascii=False, default=str) + "\n" for row in rows)


def as_dict(value: Any) -> dict[str, Any] | None:
    """Also from spaCy's pair of a text and its entities, a pair of lists, or pairs of strings."""
    if isinstance(value, dict):
        return _with_lists(value)
    if not isinstance(value, list):
        return None
    if len(value) == 2 and isinstance(value[0], str) and isinstance(value[1], dict | list):
        rest = value[1] if isinstance(value[1], dict) else {"entities": value[1]}
        return {"text": value[0], **rest}
    if all(isinstance(item, dict) for item in value):
        return _with_lists({"tokens": value})
    if not all(isinstance(item, list) for item in value):
        return None
    if all(len(item) == 2 for item in value):
        return {"tokens": [word for word, _ in value], "labels": [label for _, label in value]}
    return {"tokens": value[0], "labels": value[1]} if len(value) == 2 else None


def _with_lists(record: dict[str, Any]) -> dict[str, Any]:
    """Tokens may be objects that hold their own label."""
    tokens = record.get("tokens")
    if not (isinstance(tokens, list) and tokens and all(isinstance(t, dict) for t in tokens)):
        return record
    keys = list(tokens[0])
    word = find_name(keys, (*WORD_NAMES, "orth"))
    label = find_name(keys, LABEL_NAMES)
    if word is None or (label is None and "text" in record):
        return record
    lists = {key: [token.get(key) for token in tokens] for key in keys}
    return {**record, "tokens": lists.pop(keys[word]), **lists}


def _is_field(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, str | int) or (isinstance(item, float) and isfinite(item))
        for item in value
    )


def _text(value: str | float) -> str:
    """pandas writes the tag 3 as 3.0."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _names(record: dict[str, Any], layout: Layout) -> list[str]:
    """The list of tokens, then the other lists that run beside it. Empty if there are no tokens."""
    lists = [key for key, value in record.items() if isinstance(value, list)]
    word = find_name(lists, [*(name.lower() for name in layout.columns or ()), *WORD_NAMES])
    if word is None:
        return []
    tokens = lists.pop(word)
    fields = [k for k in lists if _is_field(record[k]) and len(record[k]) == len(record[tokens])]
    has_text = span_fields.has_text(record)
    if has_text and not _is_field(record[tokens]):
        return []
    if has_text and find_name(fields, LABEL_NAMES) is None and span_fields.span_lists(record):
        return []
    if has_text and layout.label_column in span_fields.span_lists(record):
        return []
    is_spans = has_text and "label" not in fields  # as in the output of ``decode``
    beside = [
        k for k in lists if k in fields or (k in LABEL_NAMES and (k, is_spans) != ("label", True))
    ]
    return [tokens, *beside, *([layout.weight_column] if layout.weight_column in record else [])]


def _answer(
    records: list[Record],
    names: list[str],
    numbered: bool,
    by_number: dict[str, str],
    write: Write,
    labels: list[str],
    gold: int | None,
) -> str:
    answers = iter([int(y) if numbered and y.isdecimal() else y for y in labels])
    rows = [{**r.value, PREDICTED: [next(answers) for _ in r.value[names[0]]]} for r in records]
    for row in rows if by_number and gold is not None else ():
        row[names[gold or 0]] = [by_number.get(_text(y), y) for y in row[names[gold or 0]]]
    return write(rows)


def _label_field(names: list[str], layout: Layout) -> int | None:
    """The list that holds the labels, unless the layout picks another."""
    others = [
        i for i, name in enumerate(names) if i and name not in (PREDICTED, layout.weight_column)
    ]
    label = find_name(names, LABEL_NAMES)
    return others[-1] if label is None and others else label


def _label_names(names: list[str], layout: Layout, classes: ClassNames) -> Sequence[str] | None:
    """The user's own names, then the file's, and then those of the model's training file."""
    if layout.label_names and "label_names" not in layout.inherited:
        return layout.label_names
    wanted = layout.label_column
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        label: int | None = wanted
    elif (label := find_name(names, [str(wanted).lower()])) is None:
        label = _label_field(names, layout)
    return (label is not None and classes.get(names[label])) or layout.label_names


def _other_fields(records: list[Record], names: list[str]) -> Iterator[dict[str, Any]]:
    """Of each record that has tokens."""
    for row in (record.value for record in records if record.value[names[0]]):
        yield {key: value for key, value in row.items() if key not in names}


def _excerpt(
    source: Source, records: list[Record], names: list[str], layout: Layout, write: Write
) -> Excerpt:
    fields: list[list[str]] = [[] for _ in names]
    for record in records:
        row = record.value
        if (
            layout.is_labelled
            and layout.label_column in (None, "labels")
            and own_answers.is_corrected(row)
        ):
            cause = 'its "label" was corrected, and no longer agrees with its "labels"'
            raise record.error(source, f"{cause}. Pass --label-column label to read the spans.")
        for name, field in zip(names, fields, strict=True):
            values = row.get(name)
            if name == layout.weight_column:
                values = [row.get(name, 1)] * len(row[names[0]])
            if values is None or not _is_field(values):
                raise record.error(source, f"expected a list of strings or numbers under {name!r}")
            if len(values) != len(row[names[0]]):
                counts = f"{len(row[names[0]])} {names[0]} but {len(values)} {name}"
                raise record.error(source, f"found {counts}")
            field.extend(map(_text, values))
    lengths = np.array([len(record.value[names[0]]) for record in records])
    label = _label_field(names, layout)
    rows = (record.value for record in records)
    sample = next((row[names[label]][0] for row in rows if label and row[names[label]]), 0)
    by_number = names_by_number(layout.label_names)
    others = list(_other_fields(records, names))
    return Excerpt(
        [Column.of(field).map(composed) for field in fields],
        starts_of(lengths[lengths > 0]),
        np.repeat([record.line for record in records], lengths),
        partial(_answer, records, names, not isinstance(sample, str), by_number, write),
        names,
        [0],
        label,
        label_names=layout.label_names,
        groups=groups_of(others, layout.group_column) if layout.is_labelled else None,
        others=[] if layout.is_labelled else others,
    )


def _spans_outrank_tokens(batch: list[Record], layout: Layout) -> bool:
    """``decode`` writes both. A labelling tool changes only the spans, and hands the rest back."""
    rows = [record.value for record in batch]
    if doccano.is_export(rows[0]) or label_studio.is_flat_export(rows[0]):
        return span_fields.has_text(rows[0])
    if own_answers.own_entities(rows[0]) is None:
        return False
    return layout.prefers_spans or "id" in rows[0] or any(map(own_answers.is_corrected, rows))


def _checked(source: Source, records: list[Record]) -> list[Record]:
    """The records, unless one is nested too deep."""
    for record in records:
        if is_too_deep(record.value):
            raise record.error(source, TOO_DEEP)
    return records


def read_records(
    source: Source,
    batches: Iterator[list[Record]],
    layout: Layout,
    write: Write = json_lines,
    classes: ClassNames | None = None,
) -> Iterator[Excerpt]:
    """The first record shows what all of them hold."""
    batches = (_checked(source, batch) for batch in batches if batch)
    if (first := next(batches, None)) is None:
        return
    is_gold = layout.is_labelled and not layout.is_output
    if is_gold and (cause := own_answers.refusal([one.value for one in first], layout.checked)):
        raise first[0].error(source, cause)
    batches = chain([first], batches)
    names = _names(first[0].value, layout)
    if not names or _spans_outrank_tokens(first, layout):
        usual = span_fields.span_lists(first[0].value) if classes else ()
        layout = replace(layout, label_names=_label_names(["", *usual], layout, classes or {}))
        yield from read_spans(source, batches, layout, write)
        return
    layout = replace(layout, label_names=_label_names(names, layout, classes or {}))
    for batch in batches:
        yield _excerpt(source, batch, names, layout, write)
