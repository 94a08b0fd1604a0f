"""Corpora that Hypothesis draws, and writers that save one as each tool would."""

import json

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import regex
from hypothesis import strategies as st
from layouts_for_tests import json_lines, table

from torch_ldcrf.data.raw.offsets import CODE_POINTS, Countings
from torch_ldcrf.data.raw.passages import Span

TYPES = ["PER", "LOC", "Crew member"]
_LATIN = "Odile Marsh left Oslo the ferry and No mg 5 250 Göteborg e\u0301te\u0301"
_OTHERS = "서울 에서 北 京 😀 👩‍👩‍👧 . , ! - _ ( ) 's \" # Dr. 3.5 a@b.example"
WORDS = f"{_LATIN} {_OTHERS}".split()
GAPS = [" "] * 6 + ["", "", "  ", "\n", "\r\n", "\n\n", "\t", "\u00a0", " \u200f"]


@st.composite
def marked_text(draw, gaps=GAPS, words=WORDS):
    """A text, and spans that may end inside its words and run across its lines."""
    text, spans = "", []
    for _ in range(draw(st.integers(1, 8))):
        start, count = len(text), draw(st.integers(1, 3))
        for index in range(count):
            text += draw(st.sampled_from(words))
            text += draw(st.sampled_from(gaps)) if index < count - 1 else ""
        if kind := draw(st.sampled_from([None, *TYPES])):
            spans.append([start, len(text), kind])
        text += draw(st.sampled_from(gaps))
    return text, spans


def marked_texts(**keys):
    """With one text that is sure to have a span and a token outside it."""
    texts = st.lists(marked_text(**keys), min_size=2, max_size=6)
    return texts.map(lambda drawn: [*drawn, ("Ivo left", [[0, 3, "PER"]])])


def is_plainly_counted(texts):
    """Spans that cut words at random may by chance fit another counting, or several."""
    countings = Countings()
    for text, spans in texts:
        countings.add(text, [Span(*span) for span in spans])
    return countings.best() == CODE_POINTS and not countings.undecided()


COUNTINGS = {
    "code points": len,
    "UTF-16": lambda text: len(text.encode("utf-16-le")) // 2,
    "CRLF as one": lambda text: len(text.replace("\r\n", "\n")),
    "graphemes": lambda text: len(regex.findall(r"\X", text)),
    "bytes": lambda text: len(text.encode()),
}


def counted(text, spans, counting):
    count = COUNTINGS[counting]
    return [[count(text[:start]), count(text[:end]), kind] for start, end, kind in spans]


def regions(text, spans):
    return [
        {"start": start, "end": end, "text": text[a:b], "labels": [kind]}
        for (a, b, _), (start, end, kind) in zip(spans, counted(text, spans, "UTF-16"), strict=True)
    ]


def task(data, values, control="label", target="text"):
    results = [{"from_name": control, "to_name": target, "value": value} for value in values]
    return {"data": data, "annotations": [{"result": results}]}


def objects(spans):
    return [{"start": start, "end": end, "label": kind} for start, end, kind in spans]


def _brat(texts):
    files = {}
    for number, (text, spans) in enumerate(texts):
        lines = []
        for index, (start, end, kind) in enumerate(spans):
            pieces = list(regex.finditer(r"[^\r\n]+", text[:end], pos=start))
            places = ";".join(f"{piece.start()} {piece.end()}" for piece in pieces)
            quoted = " ".join(piece[0] for piece in pieces)
            lines.append(f"T{index}\t{kind.replace(' ', '_')} {places}\t{quoted}\n")
        files |= {f"notes/{number}.ann": "".join(lines), f"notes/{number}.txt": text}
    return files


def _parquet(rows, features=None):
    about = {"huggingface": json.dumps({"info": {"features": features or {}}})}
    sink = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows, metadata=about), sink)
    return {"a.parquet": sink.getvalue().to_pybytes()}


def _lines_of(row):
    return lambda texts: {"a.jsonl": json_lines(row(*pair) for pair in texts)}


def _array_of(row):
    return lambda texts: {"a.json": json.dumps([row(*pair) for pair in texts], indent=1)}


SPAN_WRITERS = {
    "doccano": _lines_of(lambda text, spans: {"id": 1, "text": text, "label": spans}),
    "prodigy": _lines_of(lambda text, spans: {"text": text, "spans": objects(spans)}),
    "spacy": _array_of(lambda text, spans: [text, {"entities": spans}]),
    "spacy groups": _lines_of(lambda text, spans: {"text": text, "spans": {"sc": objects(spans)}}),
    "label studio": _array_of(
        lambda text, spans: task(
            {"post": text, "by": "x " * 99}, regions(text, spans), target="post"
        )
    ),
    "label studio, short": _array_of(
        lambda text, spans: (
            {"Entry": text, "annotation_id": 1} | ({"names": regions(text, spans)} if spans else {})
        )
    ),
    "brat": _brat,
    "parquet": lambda texts: _parquet([{"text": t, "spans": objects(s)} for t, s in texts]),
}


@st.composite
def tagged_sentence(draw):
    words, tags = [], []
    for _ in range(draw(st.integers(1, 5))):
        chunk = draw(
            st.lists(st.sampled_from([*WORDS, "NA", "O", "=1", "a/b"]), min_size=1, max_size=3)
        )
        kind = draw(st.sampled_from([None, *TYPES[:2]]))
        words += chunk
        tags += [f"B-{kind}", *[f"I-{kind}"] * (len(chunk) - 1)] if kind else ["O"] * len(chunk)
    return words, tags


tagged_sentences = st.lists(tagged_sentence(), min_size=2, max_size=6).map(
    lambda drawn: [*drawn, (["Ivo", "left"], ["B-PER", "O"])]
)


def _by_token(line):
    def written(pairs):
        rows = (enumerate(zip(*pair, strict=True), 1) for pair in pairs)
        return "".join("".join(line(i, *token) + "\n" for i, token in row) + "\n" for row in rows)

    return written


def _numbered(pairs):
    names = sorted({tag for _, tags in pairs for tag in tags})
    rows = [{"tokens": words, "ner_tags": list(map(names.index, tags))} for words, tags in pairs]
    return _parquet(rows, {"ner_tags": {"feature": {"names": names}}})


def _spaced(rows):
    return "".join(" ".join(row) + "\n" for row in rows)


TOKEN_WRITERS = {
    "columns": lambda pairs: {"a.txt": _by_token(lambda i, w, y: f"{w} {y}")(pairs)},
    "tabs": lambda pairs: {"a.txt": _by_token(lambda i, w, y: f"{w}\t{y}")(pairs)},
    "conllu": lambda pairs: {
        "a.conllu": _by_token(lambda i, w, y: "\t".join([str(i), w, "_", y, *"______"]))(pairs)
    },
    "csv": lambda pairs: {
        "a.csv": table(
            [["sentence", "word", "label"]]
            + [[n, *token] for n, pair in enumerate(pairs) for token in zip(*pair, strict=True)]
        )
    },
    "csv lists": lambda pairs: {"a.csv": table([["tokens", "tags"], *pairs])},
    "jsonl": _lines_of(lambda words, tags: {"tokens": words, "labels": tags}),
    "json": _array_of(lambda words, tags: {"tokens": words, "tags": tags}),
    "parquet": _numbered,
    "slashes": lambda pairs: {"a.txt": _spaced(map("/".join, zip(*p, strict=True)) for p in pairs)},
    "parallel": lambda pairs: {
        "seq.in": _spaced(words for words, _ in pairs),
        "seq.out": _spaced(tags for _, tags in pairs),
    },
}


def save(folder, files):
    """Returns the path to name: the first file, or its folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files)).partition("/")[0]


# Tables of readings

_LABEL_SETS = [["rest", "L-turn", "U-turn"], [0, 1, 2], [3.0, 7.0], [False, True]]
_GAP_SHARES = st.sampled_from([0, 0.05])
_CLOCKS = [
    lambda step: step / 50,
    lambda step: [f"12:{s // 60:02}:{s % 60:02}" for s in step],
    lambda step: pd.Timestamp("2024-02-29") + pd.to_timedelta(step, "s"),
]


@st.composite
def tables(draw):
    """A data frame of recordings, with the names of its channels."""
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    lengths = draw(st.lists(st.integers(30, 50), min_size=2, max_size=4))
    step = np.concatenate(list(map(np.arange, lengths)))
    labels = pd.Series(draw(st.sampled_from(_LABEL_SETS)))
    classes = step // 6 % len(labels)
    recording = np.repeat(np.arange(len(lengths)), lengths)
    columns = {"label": labels[classes].reset_index(drop=True)}
    if draw(st.booleans()):
        columns["label"] = columns["label"].astype(object).mask(step % 17 == 3)
    columns["recording"] = [f"take {n}" for n in recording] if draw(st.booleans()) else recording
    if draw(st.booleans()):
        columns["time"] = draw(st.sampled_from(_CLOCKS))(step)
    channels = [f"lead {n}" for n in range(draw(st.integers(1, 3)))]
    for name in channels:
        scale = draw(st.sampled_from([1e-6, 1, 1e4]))
        readings = (classes + random.normal(size=len(step))).round(3) * scale + scale / 7
        columns[name] = np.where(random.random(len(step)) < draw(_GAP_SHARES), np.nan, readings)
    order = draw(st.permutations(list(columns)))
    return pd.DataFrame(columns)[order], [name for name in order if name in channels]
