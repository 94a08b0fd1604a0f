import json
import pickle
import unicodedata
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts_for_tests import TAGS, TEXTS, WORDS

import torch_ldcrf
from torch_ldcrf import LDCRFError, Tagger
from torch_ldcrf.data.raw.documents import tokens_in
from torch_ldcrf.data.raw.sentence_ends import split_texts
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.tagger import engine_of

TYPED, SPANS = map(list, zip(*TEXTS, strict=True))


@pytest.fixture(scope="module")
def names():
    return torch_ldcrf.train(WORDS, TAGS, l2=0.01, states=2)


def alternating(lines):
    """A model in which every token is an entity."""
    sentences = [line.split() for line in lines]
    labels = [["B-X", "B-Y"] * len(row) for row in sentences]
    labels = [row[: len(words)] for row, words in zip(labels, sentences, strict=True)]
    return Tagger.untrained(sentences, labels, templates=["word[0]"])


def places(found):
    return [[list(entity[:3]) for entity in own] for own in found]


def test_entities_are_those_of_the_gold_tokens(names, tmp_path):
    names.save(tmp_path / "model")
    for tagger in names, Tagger.load(tmp_path / "model"), pickle.loads(pickle.dumps(names)):
        assert places(found := tagger.entities(iter(TYPED))) == SPANS
    expected = [chunk.confidence for row in names.chunks(WORDS) for chunk in row]
    assert [e.confidence for own in found for e in own] == pytest.approx(expected, abs=1e-5)


def test_places_are_in_the_callers_string_before_normalising(names):
    text = "\ufeff  " + unicodedata.normalize("NFD", "\r\n\r\n".join(TYPED))
    found = names.entities([text, "", " "])
    assert [text[e.start : e.end] for e in found[0]] == [
        unicodedata.normalize("NFD", one[a:b]) for one, spans in TEXTS for a, b, _ in spans
    ]
    assert found[1:] == [[], []]


EVERY_TOKEN = [["It is n't -LRB- so -RRB- ."] * 9, ["北 京 很 大 。"] * 9]


@pytest.mark.parametrize("lines", EVERY_TOKEN)
def test_offsets_cut_out_the_entity_of_any_text(lines):
    tagger = alternating(lines)

    @given(st.lists(st.text() | st.text("aZ9.'’-#@:/( \n\u0301\u200dİß北😀\"", max_size=30)))
    def check(texts):
        for text, found in zip(texts, tagger.entities(texts), strict=True):
            assert all(text[e.start : e.end] == e.text != "" for e in found)
            assert all(a.end <= b.start for a, b in pairwise(found))
            kept = "".join(entity.text for entity in found)
            assert [*filter(str.isalnum, kept)] == [*filter(str.isalnum, text)]

    check()


@pytest.mark.parametrize(
    ("training", "typed", "expected"),
    [
        ("We ca n't see Al 's dog .", "Don't pat Bo's cat.", "Do n't pat Bo 's cat ."),
        ("We can't see Al's dog .", "Don't pat Bo's cat.", "Don't pat Bo's cat ."),
        ("a well-known fact .", "an ice-cold tea.", "an ice-cold tea ."),
        ("a well - known fact .", "an ice-cold tea.", "an ice - cold tea ."),
        ("See approx. ten men .", "Dr. Li has approx. 3.5 kg.", "Dr. Li has approx. 3.5 kg ."),
        ("hi @al , see #this !", "@bo_2: #yes (http://a.example/b?c=1)", None),
        ("Il voit l' eau .", "Vois l'arbre.", "Vois l' arbre ."),
        ("It -LRB- so -RRB- .", "Yes (no).", "Yes -LRB- no -RRB- ."),
        ("北 京 很 大 。", "上海也大。", "上 海 也 大 。"),
    ],
)
def test_text_is_split_as_the_training_text_was(training, typed, expected):
    splitter = engine_of(alternating([training] * 20)).layout.splitter
    expected = expected or "@bo_2 : #yes ( http://a.example/b?c=1 )"
    assert tokens_in([typed], splitter).words.strings() == expected.split()


def test_a_document_is_cut_into_sentences():
    text = 'Mr. Li left the U.S. in May. "Why?" he asked. Nobody knew!\nA heading\n\nThe end'
    tokens, offsets, _ = split_texts([text], Splitter())
    firsts = [tokens.as_typed()[i] for i in offsets[:-1]]
    assert firsts == ["Mr.", '"', "Nobody", "A", "The"]


def test_decode_writes_spans_that_train_reads_back(names, ldcrf):
    names.save("model")
    Path("typed.txt").write_text("\n".join(TYPED), "utf-8")
    Path("a.jsonl").write_text(ldcrf("decode", "model", "typed.txt", "--format", "jsonl").out)
    records = list(map(json.loads, Path("a.jsonl").read_text().splitlines()))
    assert [(r["text"], r["label"]) for r in records] == TEXTS
    assert torch_ldcrf.read("a.jsonl", checked="all").labels == TAGS


def test_text_that_is_split_already_keeps_its_tokens(names, ldcrf):
    names.save("model")
    Path("split.txt").write_text("Odile met ice-cold and/or Oslo , then left .\n")
    assert len(ldcrf("decode", "model", "split.txt").out.split()) == 9
    assert len(ldcrf("decode", "model", "split.txt", "--tokens", "model").out.split()) > 9


def test_what_cannot_be_tagged_is_named(names, tagger):
    with pytest.raises(LDCRFError, match="needs the columns word, pos"):
        tagger.entities(["Hello."])
    with pytest.raises(LDCRFError, match="expected a list of strings, got str"):
        names.entities("Hello.")
    with pytest.raises(LDCRFError, match="text 1: expected a string, got float"):
        names.entities(["Hello.", float("nan")])


def test_text_without_an_end_is_cut_between_entities():
    words = ["Ada", "Lund", "Berg", "then", "left", "Port", "Ellen"]
    tags = ["B-PER", "I-PER", "I-PER", "O", "O", "B-LOC", "I-LOC"]
    tagger = torch_ldcrf.train([words * 2] * 4, [tags * 2] * 4, max_iter=20)
    text = " ".join(words * 4000)
    assert [len(sentence) <= 10_000 for sentence in tagger.split(text)] == [True] * 3
    found = [entity.text for entity in tagger.entities([text])[0]]
    assert found == ["Ada Lund Berg", "Port Ellen"] * 4000


def test_no_such_cut_divides_a_training_span(tmp_path):
    record = {"text": "a " * 12_000, "label": [[2 * 4000, 2 * 11_000 - 1, "X"]]}
    (path := tmp_path / "a.jsonl").write_text(json.dumps(record))
    (_, tags), *_ = torch_ldcrf.read(path)
    assert tags.count("I-X") == 6999
