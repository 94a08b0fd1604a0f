"""Files, the head and the scorer agree on what labels mean."""

import json
from pathlib import Path

import pytest
import torch
from corpora_for_tests import as_columns
from hypothesis import given
from hypothesis import strategies as st
from layouts_for_tests import NAMES, TAGS, TEXTS, WORDS

import torch_ldcrf
from torch_ldcrf import LDCRFError, LDCRFHead
from torch_ldcrf.data.labels.tag_sets import guess_scheme

ENTITIES = sum(len(spans) for _, spans in TEXTS)
SPELLINGS = {
    "bare": lambda y, is_last: y[2:] or y,
    "underscore": lambda y, is_last: y.replace("-", "_"),
    "suffix": lambda y, is_last: y if y == "O" else f"{y[2:]}-{y[0]}",
    "lower case": lambda y, is_last: y if y == "O" else y.lower(),
    "grobid": lambda y, is_last: "I-" * (y[0] == "B") + f"<{y[2:] or 'other'}>",
    "no E": lambda y, is_last: f"S{y[1:]}" if y[0] == "B" and is_last else y,
    "no S": lambda y, is_last: f"E{y[1:]}" if y[0] == "I" and is_last else y,
}


def spelled(name):
    return [
        [SPELLINGS[name](y, after[0] != "I") for y, after in zip(row, [*row[1:], "O"], strict=True)]
        for row in TAGS
    ]


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_has_the_same_chunks(name, ldcrf):
    labels = spelled(name)
    tagger = torch_ldcrf.train(WORDS, labels, l2=0.01)
    assert tagger.tag(WORDS) == labels
    assert set(tagger.labels) == {y for row in labels for y in row}
    assert sum(map(len, tagger.chunks(WORDS))) == ENTITIES
    guessed = [[labels[0][2], labels[0][2], *labels[0][2:]], *labels[1:]]  # One name is missed.
    rows = [zip(*three, strict=True) for three in zip(WORDS, labels, guessed, strict=True)]
    Path("out").write_text(as_columns(rows), "utf-8")
    scores = json.loads(ldcrf("eval", "out", "--json").out)
    assert (scores["precision"], scores["recall"]) == (100, pytest.approx(100 - 100 / ENTITIES))


@pytest.mark.parametrize(
    ("labels", "scheme"),
    [
        (["NN", "VB", "S", "B"], None),
        ({"O": 3, "N": 40, "V": 30}, None),
        ({"O": 80, "PERSON": 9}, "IO"),
        (["O", "B-X", "I-X", "PAD"], "BIO"),
        (["O", "B-X", "I-X", "S-X"], "B-I-S"),
        (["B", "M", "E", "S"], "BMES"),
    ],
)
def test_schemes_are_told_from_names(labels, scheme):
    assert guess_scheme(labels) == scheme


def test_numbers_with_names_are_chunks():
    numbers = [[str(NAMES.index(y)) for y in row] for row in TAGS]
    tagger = torch_ldcrf.train(WORDS, numbers, label_names=NAMES, l2=0.01)
    assert tagger.tag(WORDS) == TAGS
    assert sum(map(len, tagger.chunks(WORDS))) == ENTITIES


def test_a_filler_is_outside_chunks_and_the_rules_stay(caplog):
    tagger = torch_ldcrf.train([[*w, "_"] for w in WORDS], [[*y, "PAD"] for y in TAGS])
    assert "'PAD': read as outside every chunk" in caplog.text
    assert tagger.log_prob([["a", "b"]], [["PAD", "I-PER"]]) == [-float("inf")]


def test_the_head_says_when_it_does_not_enforce_rules(caplog):
    LDCRFHead(labels=["O", "B-X", "I-X", "PAD"])
    assert "Pass constraints='BIO'" in caplog.text
    head = LDCRFHead(labels=["O", "B_X", "I_X", "PAD"], constraints="BIO")
    assert head.decode(torch.tensor([[[0.0, 1, 9, 0]]])).labels.tolist() == [[1]]
    with pytest.raises(LDCRFError, match="ends chunks with E"):
        LDCRFHead(labels=["O", "B-X", "I-X"], constraints="BIOES")


@given(
    st.lists(
        st.lists(st.sampled_from(["O", "B-X", "I-X", "E-X", "S-X", "I-Y", "PAD"]), min_size=1),
        min_size=1,
        max_size=3,
    )
)
def test_a_model_has_no_label_that_its_data_lacked(labels):
    tagger = torch_ldcrf.Tagger.untrained(labels, labels, templates=["bias"])
    assert set(tagger.labels) <= {y for row in labels for y in row}
