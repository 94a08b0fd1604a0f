"""Word lists, patterns and templates beside the automatic features."""

import logging
from pathlib import Path

import pytest

import torch_ldcrf
from torch_ldcrf import Tagger
from torch_ldcrf.storage.config_files import read_tree

LISTED = ["zorb", "quil", "mave", "tosk", "brin"]
PAIRS = [(["took", word, "today"], ["O", "B-DRUG", "O"]) for word in LISTED]
PAIRS += [(["took", word, "today"], ["O"] * 3) for word in ["dalp", "fren", "gosh", "hult"] * 2]


@pytest.fixture(autouse=True)
def _files(ldcrf):
    Path("my drugs.txt").write_text("\n".join([*LISTED, "Wexa"]))
    rows = ("".join(f"{w} {y}\n" for w, y in zip(*pair, strict=True)) for pair in PAIRS * 10)
    Path("train.txt").write_text("\n".join(rows))


def middles(tagger, *words):
    return [row[1] for row in tagger.tag([["took", word, "today"] for word in words])]


def test_a_word_list_joins_the_automatic_features_and_trainer(ldcrf):
    flags = ["--train", "train.txt", "--word-list", "my drugs.txt", "--add-template", "word[3]"]
    ldcrf("train", *flags, "--out", "run")
    sentences = [["took", word, "today"] for word in ("wexa", "yupo")]
    listed, other = Tagger.load("run").log_prob(sentences, [["O"] * 3] * 2)
    assert listed < other - 0.5
    config = read_tree("run/config.toml")
    assert config["train"]["algorithm"] == "adagrad"
    assert {"word[0]|outline", "word[3]"} <= {*config["features"][0]["templates"]}
    ldcrf("train", "run/config.toml", "--out", "again")
    assert (
        Path("again/model.safetensors").read_bytes() == Path("run/model.safetensors").read_bytes()
    )
    ldcrf("train", *flags, "--out", "run", "--resume")
    changed = ldcrf("train", *flags[:-1], "word[4]", "--out", "run", "--resume", status=1)
    assert "the features changed" in changed.err


def test_a_word_list_or_a_pattern_finds_new_words():
    tagger = torch_ldcrf.train(PAIRS * 3, word_lists={"drugs": "my drugs.txt"})
    assert middles(tagger, "wexa", "yupo") == ["B-DRUG", "O"]
    tagger = torch_ldcrf.train(PAIRS * 3, patterns={"drug": "^(zo|qu|ma|to|br|we)"})
    assert middles(tagger, "wexa", "yupo") == ["B-DRUG", "O"]


def test_own_templates_say_what_they_replace(caplog):
    caplog.set_level(logging.INFO)
    lists = {"drugs": "my drugs.txt"}
    for templates, levels in [
        (["word[0]|list:drugs"], ["WARNING"]),
        (["word[0]", "word[0]|list:drugs"], ["INFO"]),
        (["auto", "word[2]|list:drugs"], []),
    ]:
        caplog.clear()
        torch_ldcrf.train(PAIRS, templates=templates, word_lists=lists)
        assert [r.levelname for r in caplog.records if "take the place" in r.message] == levels


def test_idle_lists_and_patterns_are_named(caplog):
    Path("far.txt").write_text("elsewhere\n")
    with pytest.raises(torch_ldcrf.LDCRFError, match="no template uses the word list 'a'"):
        torch_ldcrf.train(PAIRS, templates=["word[0]"], word_lists={"a": "far.txt"})
    torch_ldcrf.train(PAIRS, word_lists={"c": "far.txt"})
    assert "nothing in the word list 'c'" in caplog.text


def test_phrases_are_split_as_the_training_text_is():
    Path("places.txt").write_text("北京\n上海\n广州\n", "utf-8")
    pairs = [([*f"在{city}住"], ["O", "B-LOC", "I-LOC", "O"]) for city in ("北京", "上海")]
    pairs += [([*f"在{word}住"], ["O"] * 4) for word in ("家里", "山下", "这儿")]
    tagger = torch_ldcrf.train(pairs * 5, word_lists={"places": "places.txt"})
    assert [[e.text for e in own] for own in tagger.entities(["在广州住", "在河边住"])] == [
        ["广州"],
        [],
    ]
