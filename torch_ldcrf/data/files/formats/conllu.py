"""CoNLL-U and CoNLL-U Plus. Comments, multiword tokens and empty nodes are passed through."""

import re
from collections.abc import Iterator
from functools import partial

from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    Excerpt,
    Row,
    Rows,
    find_name,
    in_blocks,
    is_blank,
)
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.groups import Documents
from torch_ldcrf.data.layout import Layout

SUFFIXES = (".conllu", ".conllup", ".cupt")
NAMES = ["id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc"]
_ID = re.compile(r"\d+([-.]\d+)?")
_MULTIWORD = re.compile(r"\d+-(\d{1,9})\t")
_DOCUMENT = re.compile(r"\ufeff?#\s*newdoc\b")
_DECLARATION = re.compile(r"#\s*global\.columns\s*=(.*\S.*)", re.I)


def _declared(source: Source) -> list[str]:
    found = next(filter(None, (_DECLARATION.match(line.strip()) for line in source.head)), None)
    return found[1].lower().split() if found else []


def recognises(source: Source, layout: Layout) -> bool:
    first = next((line.strip().split("\t") for line in source.head if line[:1] != "#"), [])
    is_plain = len(first) == len(NAMES) and re.fullmatch(r"1(-\d+)?|0\.1", first[0]) is not None
    return is_plain or bool(_declared(source))


def _rows(source: Source, names: list[str]) -> Iterator[Row]:
    has_ids = names[0] == "id"
    for number, line in source.lines():
        text = line.lstrip("\ufeff").strip(" \t")
        if is_blank(line) or (text.startswith("#") and (has_ids or "\t" not in text)):
            yield Row(number, line, opens=is_blank(line))
            continue
        fields = text.split("\t") if "\t" in text or names is NAMES else text.split()
        if len(fields) != len(names):
            kind = "CoNLL-U has" if names is NAMES else "global.columns names"
            raise source.error(
                number, f"{kind} {len(names)} columns split by tabs, found {len(fields)}"
            )
        if has_ids and not _ID.fullmatch(fields[0]):
            raise source.error(number, f"expected a CoNLL-U word number, found {fields[0]!r}")
        is_word = not has_ids or fields[0].isdigit()
        yield Row(number, line, fields if is_word else None, has_ids and fields[0] == "1")


def _pairs(misc: str) -> dict[str, str]:
    return dict(item.partition("=")[::2] for item in misc.split("|") if item != "_")


def _answer(
    rows: Rows, names: list[str], width: int, label: int, labels: list[str], field: int | None
) -> str:
    at = label if field is None else field

    def write(row: Row, answer: str) -> str:
        fields = list(row.fields)
        if at < width:
            fields[at] = answer
        else:
            misc = names.index("misc")
            key = f"{names[at]}="
            others = [i for i in fields[misc].split("|") if i != "_" and not i.startswith(key)]
            fields[misc] = "|".join([*others, key + answer])
        return "\t".join(fields)

    return rows.rewrite(labels, write)


def _keys(source: Source, layout: Layout, names: list[str]) -> list[str]:
    """Keys of MISC that may hold labels. They follow the file's own columns."""
    if "misc" not in names:
        return []
    rows = (line.strip().split("\t") for line in source.head)
    seen = {
        key for row in rows if len(row) == len(names) for key in _pairs(row[names.index("misc")])
    }
    keys = sorted(key for key in seen if key.lower() in (*LABEL_NAMES, "ne", "name", "entity"))
    wanted = layout.label_column
    if isinstance(wanted, str) and find_name([*names, *keys], [wanted.lower()]) is None:
        keys += [wanted] if wanted in seen or layout.splitter or layout.columns else []
    return keys


def _form_column(source: Source, names: list[str]) -> int:
    if (column := find_name(names, ["form", "word", "token"])) is None:
        raise source.error(1, "global.columns names no FORM")
    return column


def _written(rows: Rows, names: list[str], form: int) -> Iterator[tuple[int, list[str]]]:
    """A multiword token, such as "du" for "de le", stands in place of its words."""
    sentence = 0
    words: list[str] = []
    covered = 0  # the last word of the latest multiword token
    done = 0
    for row in rows.rows:
        if row.fields is None:
            if multiword := _MULTIWORD.match(row.text.strip()):
                words.append(row.text.strip().split("\t")[form])
                covered = int(multiword[1])
            continue
        if names[0] != "id" or int(row.fields[0]) > covered:
            words.append(row.fields[form])
        done += 1
        if done == rows.offsets[sentence + 1]:
            yield rows.tokens[rows.offsets[sentence]].number, words
            sentence += 1
            words = []
            covered = 0


def written_words(source: Source) -> Iterator[list[tuple[int, list[str]]]]:
    """In blocks: each sentence's first line, and its words as the text has them."""
    names = _declared(source) or NAMES
    form = _form_column(source, names)
    return (list(_written(rows, names, form)) for rows in in_blocks(source, _rows(source, names)))


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    own = _declared(source) or NAMES
    word = _form_column(source, own)
    keys = _keys(source, layout, own)
    # What a file adds to the usual columns is what it was made for.
    added = [i for i, name in enumerate(own) if name not in NAMES and i != word]
    usual = (find_name(own, LABEL_NAMES), *added[-1:], find_name(own, ["upos"]), len(own) - 1)
    names = [*own, *keys]
    label = next(i for i in usual if i is not None)
    documents = Documents(source.name)
    for rows in in_blocks(source, _rows(source, own)):
        fields = rows.columns(len(own))
        answer = partial(_answer, rows, names, len(own), label)
        for key in keys:
            value_of = partial(lambda key, misc: _pairs(misc).get(key, "O"), key)
            fields.append(fields[own.index("misc")].map(value_of))
        openings = [r.number for r in rows.rows if r.fields is None and _DOCUMENT.match(r.text)]
        lines = rows.lines
        groups = documents.of(openings, lines[rows.offsets[:-1]])
        yield Excerpt(fields, rows.offsets, lines, answer, names, [word], label, groups=groups)
