"""The kinds of errors, in the report, in JSON and in what ``--folds`` saves."""

import json
from collections import Counter
from pathlib import Path

import pytest
from corpora_for_tests import as_columns, loose_ends
from hypothesis import given
from hypothesis import strategies as st
from seqeval.metrics.sequence_labeling import get_entities

from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.ragged import starts_of

NOTES = Path(__file__).parents[2] / "examples/harbour/notes.jsonl"
LABELS = st.sampled_from(["O", "O", "B-A", "I-A", "B-B", "I-B"])
OUTPUT = """Ada B-PER B-ORG
Lund I-PER I-ORG
left O B-LOC
Port B-LOC O
Ellen I-LOC B-LOC

Ivo B-PER O
met O O
Rosa B-PER B-ORG
in O O
Oslo B-LOC B-LOC
"""


def plainly_counted(sentences):
    counts = Counter()
    for row in sentences:
        gold, found = (get_entities([pair[side] for pair in row]) for side in (0, 1))
        for kind, first, last in gold:
            touching = [f for f in found if f[1] <= last and first <= f[2]]
            if not touching:
                counts["missed", kind, None] += 1
            elif touching[0][1:] != (first, last):
                counts["wrong_boundary", kind, touching[0][0]] += 1
            elif touching[0][0] != kind:
                counts["wrong_type", kind, touching[0][0]] += 1
        for kind, first, last in found:
            if not any(g[1] <= last and first <= g[2] for g in gold):
                counts["spurious", None, kind] += 1
    return counts


@given(st.lists(st.lists(st.tuples(LABELS, LABELS), min_size=1), min_size=1, max_size=5))
def test_each_gold_chunk_is_right_or_has_one_kind_of_error(sentences):
    tally = Tally("BIO")
    sides = (Column.of(pair[side] for row in sentences for pair in row) for side in (0, 1))
    tally.add(*sides, starts_of(list(map(len, sentences))))
    assert tally.confusions == plainly_counted(sentences)
    gold, _, right = tally.totals
    assert sum(tally.errors().values()) - tally.errors()["spurious"] == gold - right


def test_the_report_and_json_give_the_same_counts(ldcrf):
    Path("out").write_text(OUTPUT)
    assert ldcrf("eval", "out").out.splitlines()[5:] == [
        "errors: missed: 1; spurious: 1; wrong type: 2; wrong boundary: 1",
        "       2 wrong type      PER as ORG",
        "       1 missed          PER",
        "       1 spurious        LOC",
        "       1 wrong boundary  LOC",
    ]
    found = json.loads(ldcrf("eval", "out", "--json").out)
    assert found["errors"] == {"missed": 1, "spurious": 1, "wrong_type": 2, "wrong_boundary": 1}
    assert found["confusions"][:2] == [
        {"error": "wrong_type", "gold": "PER", "predicted": "ORG", "count": 2},
        {"error": "missed", "gold": "PER", "predicted": None, "count": 1},
    ]


def test_the_page_does_not_overwrite_an_input(ldcrf):
    Path("out").write_text(OUTPUT)
    assert "would overwrite an input" in ldcrf("eval", "out", "--html", "./out", status=1).err
    assert Path("out").read_text() == OUTPUT


@pytest.mark.parametrize("has_spans", [False, True])
def test_folds_save_the_predictions_that_they_scored(ldcrf, has_spans):
    Path("data").write_text(NOTES.read_text("utf-8") if has_spans else as_columns(loose_ends(60)))
    ldcrf("train", "--train", "data", "--folds", 3, "--max-iter", 5, "--out", "run")
    rows = Path("run/held_out.jsonl").read_text("utf-8").splitlines()
    lines = Path("data").read_text("utf-8").splitlines()
    records = list(map(json.loads, rows))
    assert len({record["line"] for record in records}) == 60
    starts = [record["text"][:3] if has_spans else record["tokens"][0] for record in records]
    assert all(s in lines[r["line"] - 1] for s, r in zip(starts, records, strict=True))
    folds = json.loads(Path("run/cross_validation.json").read_text())["folds"]
    for number, scores in enumerate(folds, 1):
        own = (row for row, record in zip(rows, records, strict=True) if record["fold"] == number)
        Path("one.jsonl").write_text("\n".join(own), "utf-8")
        found = json.loads(ldcrf("eval", "one.jsonl", "--json").out)
        assert {key: found[key] for key in scores} == pytest.approx(scores)
