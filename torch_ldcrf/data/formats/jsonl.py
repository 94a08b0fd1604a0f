"""JSON Lines as Hugging Face token datasets export it: one object of parallel lists to a line."""

import json
from collections.abc import Iterator
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from torch_ldcrf.data.formats.excerpt import (
    LABEL_NAMES,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    Layout,
    find_name,
    is_blank,
)
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.text import Source, composed
from torch_ldcrf.ragged import starts_of

SUFFIXES = (".jsonl",)
Records = list[tuple[int, dict[str, Any]]]


def recognises(head: list[str]) -> bool:
    return head[0].lstrip().startswith(('{"', '{ "'))


def _parse(source: Source, number: int, line: str) -> dict[str, Any]:
    try:
        record = json.loads(line.lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise source.error(number, f"not JSON: {getattr(error, 'msg', error)}") from None
    if not isinstance(record, dict):
        raise source.error(number, 'expected one object per line, such as {"tokens": [...]}')
    return record


def _is_field(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, str | int) or (isinstance(item, float) and isfinite(item))
        for item in value
    )


def _text(value: str | float) -> str:
    """pandas writes the tag 3 as 3.0."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _names(source: Source, number: int, record: dict[str, Any], layout: Layout) -> list[str]:
    """The list of tokens, then the other lists that run beside it."""
    lists = [key for key, value in record.items() if isinstance(value, list)]
    word = find_name(lists, [*(name.lower() for name in layout.columns or ()), *WORD_NAMES])
    if word is None:
        raise source.error(number, f'expected a list under "tokens", found the keys {list(record)}')
    tokens = lists.pop(word)
    beside = [
        key
        for key in lists
        if key in LABEL_NAMES
        or (_is_field(record[key]) and len(record[key]) == len(record[tokens]))
    ]
    return [tokens, *beside, *([layout.weight_column] if layout.weight_column in record else [])]


def _answer(records: Records, key: str, numbered: bool, labels: list[str], _: int | None) -> str:
    answers = iter([int(y) if numbered and y.isdecimal() else y for y in labels])
    rows = ({**r, PREDICTED: [next(answers) for _ in r[key]]} for _, r in records)
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def _excerpt(source: Source, records: Records, names: list[str], layout: Layout) -> Excerpt:
    fields: list[list[str]] = [[] for _ in names]
    for number, record in records:
        for name, field in zip(names, fields, strict=True):
            values = record.get(name)
            if name == layout.weight_column:
                values = [record.get(name, 1)] * len(record[names[0]])
            if values is None or not _is_field(values):
                raise source.error(number, f"expected a list of strings or numbers under {name!r}")
            if len(values) != len(record[names[0]]):
                counts = f"{len(record[names[0]])} {names[0]} but {len(values)} {name}"
                raise source.error(number, f"found {counts}")
            field.extend(map(_text, values))
    lengths = np.array([len(record[names[0]]) for _, record in records])
    label = find_name(names, LABEL_NAMES)
    others = [
        i for i, name in enumerate(names) if i and name not in (PREDICTED, layout.weight_column)
    ]
    if label is None and others:
        label = others[-1]
    sample = next((r[names[label]][0] for _, r in records if label and r[names[label]]), 0)
    return Excerpt(
        [Column.of(field).map(composed) for field in fields],
        starts_of(lengths[lengths > 0]),
        np.repeat([number for number, _ in records], lengths),
        partial(_answer, records, names[0], not isinstance(sample, str)),
        names,
        [0],
        label,
    )


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    names: list[str] = []
    records: Records = []
    number = 0
    for batch in source.batches:
        for line in batch:
            number += 1
            if not is_blank(line):
                records.append((number, _parse(source, number, line)))
                names = names or _names(source, *records[0], layout)
        if records:
            yield _excerpt(source, records, names, layout)
            records = []
