"""Each rule that leaves a column out, beside a column that is like it and must stay."""

import logging
import random

import pytest
from layouts_for_tests import table

from torch_ldcrf import read

SENTENCES, LENGTH = 6, 8
POSITIONS = [(s, t) for s in range(SENTENCES) for t in range(LENGTH)]
TAGS = ["B-PER", "I-PER", "I-PER", "O", "B-LOC", "I-LOC", "O", "O"]


def noise(s, t):
    return f"{random.Random(LENGTH * s + t).uniform(-3, 3):.3f}"


def word(s, t):
    return f"w{'abcdefgh'[t]}{s}"


@pytest.fixture
def left_out(tmp_path, caplog):
    """What is said of a column beside words or readings, or None if it is an input."""
    caplog.set_level(logging.INFO)

    def of(name, value, beside):
        path = tmp_path / ("a.csv" if name else "a.txt")
        rows = [[value(s, t), beside(s, t), TAGS[t]] for s, t in POSITIONS]
        if name:
            rows = [
                [s, row[1], row[0], row[2]] for (s, _), row in zip(POSITIONS, rows, strict=True)
            ]
            path.write_text(table([["sentence", "x", name, "label"], *rows]))
        else:
            lines = ["\t".join(map(str, row)) + "\n" for row in rows]
            ends = ["\n" if t == LENGTH - 1 else "" for _, t in POSITIONS]
            path.write_text("".join(map(str.__add__, lines, ends)))
        columns = read(path).columns
        said = [r.message.partition("(")[2].partition(")")[0] for r in caplog.records]
        assert len(columns) == 2 - len(said)
        return said[0] if said else None

    return of


@pytest.mark.parametrize(
    ("name", "value", "beside", "expected"),
    [
        (None, lambda s, t: t + 1, word, "an index"),
        ("idx", lambda s, t: t, noise, "an index"),
        ("floor", lambda s, t: t, noise, None),
        (None, lambda s, t: t * t + t, word, "offsets"),
        ("start", lambda s, t: t * t + t, noise, "offsets"),
        ("height", lambda s, t: t * t + t, noise, None),
        ("time", lambda s, t: t * t / 7, noise, "a clock"),
        ("time", noise, noise, None),
        ("when", lambda s, t: 1.7e9 + t * t / 4, noise, "a clock"),
        ("when", lambda s, t: f"2024-05-0{s + 1} 10:0{t}", noise, "a clock"),
        (None, lambda s, t: t / 4, noise, "a clock"),
        (None, lambda s, t: t * t / 4, noise, None),
        (None, lambda s, t: f"doc{s}", word, "an id"),
        ("user_id", lambda s, t: f"u{s}", word, "an id"),
        ("genre", lambda s, t: f"g{s}", word, None),
        ("notes", lambda s, t: "check" if t == 2 else "", word, "notes"),
        ("notes", lambda s, t: "CDEFGAB"[t % 7], word, None),
        ("fine", lambda s, t: TAGS[t].replace("R", "RSON"), word, "a second gold label"),
        (
            "tag_id",
            lambda s, t: 9 - 2 * sorted({*TAGS}).index(TAGS[t]),
            word,
            "a second gold label",
        ),
        ("chunk", lambda s, t: "B-NP" if t in (0, 3, 6) else "O", word, None),
    ],
)
def test_what_is_left_out_and_what_stays(left_out, name, value, beside, expected):
    assert left_out(name, value, beside) == expected


def test_the_last_input_is_never_left_out(tmp_path):
    rows = [["idx", "start", "label"], *([t, t * t, TAGS[t]] for t in range(LENGTH))]
    (tmp_path / "a.csv").write_text(table(rows))
    assert read(tmp_path / "a.csv").columns == ["idx", "start"]


def test_a_column_that_is_named_stays(tmp_path):
    rows = [["idx", "word", "label"], *([t, word(0, t), TAGS[t]] for t in range(LENGTH))]
    (tmp_path / "a.csv").write_text(table(rows))
    assert read(tmp_path / "a.csv").columns == ["word"]
    assert read(tmp_path / "a.csv", columns=["word", "idx"]).sentences[0][1] == ("wb0", "1")
