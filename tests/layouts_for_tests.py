"""One small corpus, as each tool would write it."""

import csv
import io
import json
import re
from unicodedata import normalize

import pyarrow
import pyarrow.parquet
from corpora_for_tests import as_columns

MARKED = [
    "[Odile Marsh:PER] left [Göteborg:LOC], smiling 😀 at [Tamsin:PER].",
    "Did the [Brack Institute:ORG] ([Oslo:LOC]) write back?",
    "Nobody told [Ivo:PER]'s cousin anything.",
    "[Tamsin:PER] flew from [Port Ellen:LOC] to [Göteborg:LOC].",
]
_MARK = re.compile(r"\[(.*?):(\w+)\]")


def text_and_spans(marked):
    text, spans = "", []
    for before, words, kind in zip(*[iter([*_MARK.split(marked), "", ""])] * 3, strict=True):
        text += before
        spans += [[len(text), len(text + words), kind]] if words else []
        text += words
    return text, spans


def _row(text, spans):
    return [
        [
            word[0],
            next(
                (f"{'BI'[word.start() > a]}-{y}" for a, b, y in spans if a <= word.start() < b), "O"
            ),
        ]
        for word in re.finditer(r"'s|\w+|\S", text)
    ]


TEXTS = list(map(text_and_spans, MARKED))
ROWS = [_row(*pair) for pair in TEXTS]
WORDS, TAGS = ([[token[i] for token in row] for row in ROWS] for i in (0, 1))
NAMES = sorted({tag for row in TAGS for tag in row}, reverse=True)


def columns(make, joint="\t", above=lambda number: ""):
    return "".join(
        above(n) + as_columns([[make(i, w, y) for i, (w, y) in enumerate(row, 1)]], joint)
        for n, row in enumerate(ROWS)
    )


def table(rows, **dialect):
    csv.writer(out := io.StringIO(), **dialect).writerows(rows)
    return out.getvalue()


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def _lines(rows):
    return "".join(" ".join(row) + "\n" for row in rows)


def _parquet():
    numbers = [list(map(NAMES.index, row)) for row in TAGS]
    features = {"ner_tags": {"feature": {"names": NAMES}}, "tokens": {"feature": {}}}
    about = {"huggingface": json.dumps({"info": {"features": features}})}
    data = pyarrow.table({"id": list("abcd"), "tokens": WORDS, "ner_tags": numbers}, metadata=about)
    pyarrow.parquet.write_table(data, out := io.BytesIO())
    return out.getvalue()


def _brat():
    text, spans = text_and_spans("\n".join(MARKED))
    notes = [f"T{i}\t{y} {a} {b}\t{text[a:b]}\n" for i, (a, b, y) in enumerate(spans)]
    return {"a.ann": "".join(notes) + "R1\tKnows Arg1:T0 Arg2:T2\n", "a.txt": text}


def _label_studio(text, spans):
    def units(place):  # as JavaScript counts
        return len(text[:place].encode("utf-16-le")) // 2

    values = [
        {"start": units(a), "end": units(b), "text": text[a:b], "labels": [y]} for a, b, y in spans
    ]
    return {"data": {"body": text}, "annotations": [{"result": [{"value": v} for v in values]}]}


def _prodigy(text, spans):
    spans = [{"start": a, "end": b, "label": y} for a, b, y in spans]
    tokens = [{"text": m[0], "start": m.start(), "end": m.end()} for m in re.finditer(r"\S+", text)]
    return {"text": text, "tokens": tokens, "spans": spans, "answer": "accept"}


def _ontonotes():
    def brackets(tags, i):
        closes = tags[i] != "O" and not "".join(tags[i + 1 : i + 2]).startswith("I")
        opens = f"({tags[i][2:]}" * tags[i].startswith("B")
        return opens + "*" * (not (opens and closes)) + ")" * closes

    rows = [
        [
            ["bc/x", "0", str(i), w, "NN", "*", *"----", brackets(tags, i), *"*" * n, "-"]
            for i, w in enumerate(words)
        ]
        for n, (words, tags) in enumerate(zip(WORDS, TAGS, strict=True))
    ]
    return f"#begin document (bc/x); part 000\n{as_columns(rows, '   ')}#end document\n"


_PAIRS = list(zip(WORDS, TAGS, strict=True))
_BY_TOKEN = [[n, *token] for n, row in enumerate(ROWS) for token in row]
_WITH_BLANKS = [token for row in ROWS for token in [*row, ["", ""]]]
_PLUS = "# global.columns = ID FORM NER\n" + columns(lambda i, w, y: [str(i), w, y])

# The first file of each is the one to name.
LAYOUTS = {
    "index": {"a.tsv": columns(lambda i, w, y: [str(i - 1), w, y])},
    "offsets": {"a.txt": columns(lambda i, w, y: [w, str(9 * i), str(9 * i + len(w)), y])},
    "nested labels": {
        "a.tsv": columns(lambda i, w, y: [str(i), w, y, "O"], above=lambda n: f"#\tsrc{n}\t[x]\n")
    },
    "second label": {"a.txt": columns(lambda i, w, y: [w, y + "_fine" * (y != "O"), y])},
    "id comments": {"a.conll": columns(lambda i, *t: t, above=lambda n: f"# id {n}\tdomain=sv\n")},
    "documents": {"a.conll": f"#begin document (d); part 0\n{as_columns(ROWS)}#end document\n"},
    "ontonotes": {"a.v4_gold_conll": _ontonotes()},
    "conllu plus": {"a.conllup": _PLUS},
    "conllu plus, usual suffix": {"a.conllu": _PLUS},
    "spreadsheet, commas": {"a.txt": table(_WITH_BLANKS)},
    "spreadsheet, semicolons": {"a.txt": table(_WITH_BLANKS, delimiter=";")},
    "spreadsheet, quoted": {"a.txt": table(_WITH_BLANKS, delimiter="\t", quoting=csv.QUOTE_ALL)},
    "spreadsheet, an empty last column": {"a.txt": table([*row, ""] for row in _WITH_BLANKS)},
    "no header": {"a.csv": table(_BY_TOKEN)},
    "notes with line breaks": {
        "a.csv": table(
            [["sentence", "word", "label", "note"]]
            + [[*row, "see\n\nabove" * (row[1] == "left")] for row in _BY_TOKEN]
        )
    },
    "python lists in cells": {"a.csv": table([["tokens", "tags"], *_PAIRS])},
    "json lists in cells": {
        "a.csv": table([["tokens", "tags"], *(map(json.dumps, pair) for pair in _PAIRS)])
    },
    "array": {"a.json": json.dumps([{"tokens": w, "tags": y} for w, y in _PAIRS], indent=1)},
    "array of pairs": {"a.json": json.dumps(ROWS)},
    "doccano": {"a.jsonl": json_lines({"text": t, "label": s} for t, s in TEXTS)},
    "prodigy": {"a.jsonl": json_lines(_prodigy(*pair) for pair in TEXTS)},
    "label studio": {"a.json": json.dumps([_label_studio(*pair) for pair in TEXTS])},
    "label studio, decomposed after counting": {
        "a.json": normalize(
            "NFD", json.dumps([_label_studio(*t) for t in TEXTS], ensure_ascii=False)
        )
    },
    "spacy": {"a.json": json.dumps([[t, {"entities": s}] for t, s in TEXTS], indent=2)},
    "brat": _brat(),
    "slashes": {"a.txt": _lines([map("/".join, row) for row in ROWS])},
    "bars": {"a.txt": _lines([map("|".join, row) for row in ROWS])},
    "parallel": {"seq.in": _lines(WORDS), "seq.out": _lines(TAGS)},
    "parallel, other names": {"a.words.txt": _lines(WORDS), "a.tags.txt": _lines(TAGS)},
    "parquet": {"a.parquet": _parquet()},
}


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files))
