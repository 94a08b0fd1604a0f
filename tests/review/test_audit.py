"""``audit``, as a function and as a command."""

import json
from pathlib import Path

import pytest
from corpora_for_tests import as_columns, demo_rows, inputs, labels

from torch_ldcrf import LDCRFError, audit, read

NOTES = Path(__file__).parents[2] / "examples/harbour/notes.jsonl"
SPOILED = [7, 50, 121]


def spoiled_rows():
    """In three sentences, the last noun phrase of one word loses its label."""
    rows = [
        [[f"{word}{number % 3}", "DT", "B-NP"], ["sat", "VB", "B-VP"], ["it", "PR", "B-NP"]]
        for number, word in enumerate(["a", "b", "c", "d", "e"] * 30)
    ]
    for number in SPOILED:
        rows[number][2][2] = "O"
    return rows


def test_the_spoiled_sentences_come_first_with_their_places(ldcrf):
    rows = spoiled_rows()
    Path("a").write_text(as_columns(rows[:100]))
    Path("b").write_text("\n" + as_columns(rows[100:]))
    said = ldcrf("audit", "a", "b", "--top", 5, "--format", "jsonl")
    found = list(map(json.loads, said.out.splitlines()))
    places = sorted((one["sentence"], one["file"], one["line"]) for one in found[:3])
    assert places == [(7, "a", 29), (50, "a", 201), (121, "b", 86)]
    assert (found[0]["given"][2], found[0]["suggested"][2]) == ("O", "B-NP")
    scores = [one["score"] for one in found]
    assert scores == sorted(scores, reverse=True)
    assert scores[2] > 0 > scores[3]
    assert said.err.count("150 sentences") == said.err.count("tokens") == 1

    from_lists = audit(inputs(rows), labels(rows), top=5)
    assert [(s.sentence, s.file, s.line) for s in from_lists] == [
        (one["sentence"], None, None) for one in found
    ]
    assert ldcrf("audit", "a", "b", "--top", 1).out.endswith("it: given O, suggested B-NP\n")


def test_a_label_that_only_one_sentence_has_can_be_the_suspect():
    rows = spoiled_rows()
    rows[9][1][2] = "B-PV"
    assert {s.sentence for s in audit(inputs(rows), labels(rows), top=4)} == {9, *SPOILED}


def test_sentences_of_span_files_have_the_numbers_that_read_gives(tmp_path):
    notes = NOTES.read_text("utf-8")
    wrong = {"text": "All is well. Ada Lund sailed to Bergen.", "label": [[13, 21, "PORT"]]}
    (tmp_path / "a.jsonl").write_text(notes + json.dumps(wrong), "utf-8")
    (worst,) = audit(tmp_path / "a.jsonl", top=1)
    assert (worst.tokens, worst.given) == read(tmp_path / "a.jsonl")[worst.sentence]
    assert (worst.line, worst.suggested[0]) == (61, "B-PERSON")


def test_unknown_labels_are_no_suspects_and_every_sentence_can_be_listed():
    rows = demo_rows()[:30]
    rows[3] = [[*token[:2], "?"] for token in rows[3]]
    found = audit(inputs(rows), labels(rows), top=99, folds=2, unknown_label="?", max_iter=9)
    assert sorted(s.sentence for s in found) == list(range(30))
    assert found[-1].sentence == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"top": 0}, "top must be a whole number of at least 1"),
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"folds": 9}, "cannot make 9 folds of 3 sentences"),
        ({"stats": 2}, "unknown key"),
    ],
)
def test_bad_arguments_are_refused(keys, message):
    with pytest.raises(LDCRFError, match=message):
        audit([["a", "b"]] * 3, [["A", "B"]] * 3, **keys)


@pytest.mark.parametrize("keys", [{}, {"scheme": "BIO", "chunk_types": ["PER"], "decoder": "span"}])
def test_all_the_entities_may_be_in_one_fold(keys):
    tags = [["O", "O"]] * 20 + [["B-PER", "O"]]
    suspects = audit([["a", "b"]] * 20 + [["Ada", "b"]], tags, **keys)
    assert [s.suggested for s in suspects if s.sentence == 20] == [["O", "O"]]
