"""``read``, ``train`` and ``evaluate`` against the command."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from corpora_for_tests import TEMPLATES, as_columns, demo_rows, inputs, labels

from torch_ldcrf import LDCRFError, Tagger, read, train
from torch_ldcrf.data.files import reading
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.data.in_memory.tokens import labelled_from
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.training.data.splits import Splits
from torch_ldcrf.training.fit.monitor import Monitor

TRAIN, DEV, TEST = (DEMO / f"{name}.txt" for name in ("train", "dev", "test"))
X, Y = inputs(demo_rows()), labels(demo_rows())
QUICK = {"columns": ["word", "pos"], "templates": TEMPLATES, "max_iter": 8}


@pytest.mark.parametrize(
    ("name", "text", "sentences", "columns"),
    [
        ("a.txt", "Ada B-X\nran O\n", ["Ada", "ran"], ["word"]),
        ("a.txt", "Ada N B-X\nran V O\n", [("Ada", "N"), ("ran", "V")], ["word", "c1"]),
        ("a.csv", "sentence,token,tag\n1,Ada,B-X\n1,ran,O\n", ["Ada", "ran"], ["token"]),
        ("a.jsonl", '{"tokens": ["Ada", "ran"], "tags": ["B-X", "O"]}', ["Ada", "ran"], ["tokens"]),
        ("a.crfsuite", "B-X\ta\ta:2\nO\tb:0.5\n", [{"a": 3}, {"b": 0.5}], []),
    ],
)
def test_read_gives_what_train_and_tag_take(tmp_path, name, text, sentences, columns):
    (tmp_path / name).write_text(text)
    corpus = read(tmp_path / name)
    assert (corpus.sentences, corpus.labels, corpus.columns) == (
        [sentences],
        [["B-X", "O"]],
        columns,
    )
    assert list(corpus) == corpus[:] == [(sentences, ["B-X", "O"])]
    for tagger in (train(corpus), train(corpus.sentences, corpus.labels), train(corpus[:])):
        assert tagger.tag(corpus.sentences) == corpus.labels
        assert tagger.evaluate(corpus).f1 == 100


@pytest.mark.parametrize(
    ("described", "keys", "flags"),
    [
        ({}, {}, []),
        (
            {"chunk_types": ("NP",)},
            {"states": np.int64(2)},
            ["--set", "chunk_types=NP", "--states", 2],
        ),
        (
            {},
            {"label_column": 1, "dev_share": 0.3},
            ["--label-column", 1, "--set", "dev_share=0.3"],
        ),
    ],
    ids=str,
)
def test_train_gives_the_commands_model_and_writes_nothing(ldcrf, capsys, described, keys, flags):
    tagger = train(read(TRAIN, **described), seed=1, l1=None, **keys)
    assert (os.listdir(), capsys.readouterr().out) == ([], "")
    tagger.save("ours")
    ldcrf("train", "--train", TRAIN, "--seed", 1, "--out", "run", *flags)
    assert Path("ours").read_bytes() == Path("run/model.safetensors").read_bytes()


def test_every_form_of_data_gives_one_model_and_one_score():
    rows = demo_rows("dev")
    first, *others = (
        train(read(TRAIN), dev=read(DEV), **QUICK),
        train(TRAIN, dev=[DEV], **QUICK),
        train(config={"data": {"train": TRAIN, "dev": DEV}}, **QUICK),
        train(iter([[], *X]), iter([[], *Y]), dev=(inputs(rows), labels(rows)), **QUICK),
        train(
            [np.array(row) for row in X], [np.array(row) for row in Y], dev=read(DEV)[:], **QUICK
        ),
    )
    for other in others:
        assert torch.equal(other.model.weights, first.model.weights)
        assert other.metrics["dev"] == first.metrics["dev"]


def test_out_holds_a_run_that_the_command_repeats(ldcrf):
    tagger = train(read(TRAIN, chunk_types=["NP"]), test=read(TEST), out="run", **QUICK)
    assert json.loads(Path("run/metrics.json").read_text()) == {"version": 1} | tagger.metrics
    ldcrf("train", "run/config.toml", "--out", "again")
    assert torch.equal(Tagger.load("again/model.safetensors").model.weights, tagger.model.weights)
    with pytest.raises(LDCRFError, match="holds another run"):
        train(X, Y, out="run")
    with pytest.raises(LDCRFError, match="cannot make this folder"):
        train(X, Y, out="run/config.toml/inside")


def test_evaluate_is_ldcrf_eval(ldcrf, tagger, model_file):
    Path("tagged").write_text(ldcrf("decode", model_file, TEST, "--decoder", "bmp").out)
    scores = tagger.evaluate(read(TEST), decoder="bmp")
    assert scores == json.loads(ldcrf("eval", "tagged", "--json").out)
    assert f"{scores}\n" == scores.report + "\n" == ldcrf("eval", "tagged").out
    only = tagger.evaluate(read(TEST, chunk_types="NP"), decoder="bmp")
    assert only.f1 == scores["types"]["NP"]["f1"] != scores.f1


def test_a_corpus_is_matched_to_the_models_columns(tagger, tmp_path):
    swapped = [[[pos, word, y] for word, pos, y in row] for row in demo_rows("test")]
    (path := tmp_path / "swapped").write_text(as_columns(swapped))
    assert tagger.evaluate(read(path, columns=["pos", "word"])) == tagger.evaluate(read(TEST))
    path.write_text("a O\n")
    with pytest.raises(LDCRFError, match=r"swapped: .*\(word\).*\(word, pos\)"):
        tagger.evaluate(read(path))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: train([["a"], ["b", "c"]], [["O"], ["O"]]), "sentence 1, token 1: 2 tokens but 1"),
        (lambda: train([["a"]], [["O"], ["O"]]), "X has 1 sentences, but y has 2"),
        (lambda: train([["a"], ["b", "c"]], [["O"], ["O", 1]]), "sentence 1, token 1: .*got 1"),
        (lambda: train([["a"], ["b"]], [["O"], [""]]), "sentence 1, token 0"),
        (lambda: train([["a", None]], [["O", "O"]]), "sentence 0, token 1"),
        (lambda: train([[("a", "b"), ("c", None)]], [["O", "O"]]), "token 1: a value is None"),
        (
            lambda: train([[("a", "b")], [("c",)]], [["O"], ["O"]]),
            "sentence 1, token 0: expected 2",
        ),
        (lambda: train([[{"a": 1}, {"a": np.nan}]], [["O", "O"]]), "token 1: feature 'a'"),
        (
            lambda: train([[{"a": 1}], [{"a": None}]], [["O"], ["O"]]),
            "sentence 1, token 0: feature",
        ),
        (lambda: train([[{"a": 1}, 7]], [["O", "O"]]), "token 1: expected a dict"),
        (
            lambda: train([[], ["1", "x"]], [[], ["O", "O"]], templates="word[0]|z"),
            "sentence 1, token 1",
        ),
        (lambda: train(["a b"], [["O", "O"]]), "sentence 0: .*a string"),
        (lambda: train([["a"], None], [["O"], ["O"]]), "sentence 1: .*NoneType"),
        (lambda: train([["a", "b"]], ["OO"]), "labels of sentence 0"),
        (lambda: train([["a", "b"]]), "found no labels"),
        (lambda: train([], []), "no labelled tokens"),
        (lambda: train(), "no training data"),
        (lambda: train(3), "got int"),
        (lambda: train(X, Y, dev=([["a"]], [["O"]])), "dev sentence 0, token 0"),
        (lambda: train(X, Y, dev=read(DEV), dev_share=0.1), "not both"),
        (lambda: train(read(TRAIN), Y), "its own labels"),
        (lambda: train(X, Y, stats=2), "Did you mean 'model.states'"),
        (lambda: train(X, Y, states="2"), "model.states"),
        (lambda: train(X, Y, resume=True), "needs out"),
        (lambda: train(X, Y, device=torch.device("cuda:99")), "no such CUDA GPU"),
        (lambda: read(TRAIN, colums=["a"]), "Did you mean 'columns'"),
        (lambda: read("absent.txt"), "absent.txt: cannot read"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(LDCRFError, match=message):
        call()


@pytest.mark.parametrize("algorithm", ["lbfgs", "adagrad"])
def test_the_callers_modes_neither_matter_nor_change(algorithm):
    keys = QUICK | {"algorithm": algorithm, "states": 2, "threads": 3}
    state = torch.get_num_threads(), torch.get_rng_state().tolist()
    expected = train(X, Y, **keys).model.weights
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            assert torch.equal(train(X, Y, **keys).model.weights, expected)
    finally:
        torch.set_default_dtype(torch.float32)
    assert (torch.get_num_threads(), torch.get_rng_state().tolist()) == state


def test_untrained_is_where_train_starts():
    keys = {"states": 2, "seed": 3}
    start, stopped = (
        Tagger.untrained(X, Y, **keys),
        train(X, Y, max_iter=0, final_scale=1.0, **keys),
    )
    assert start.log_prob(X, Y) == pytest.approx(stopped.log_prob(X, Y), abs=1e-3)
    assert start.model.transitions["state_pair"].std() > 0.05


def interrupted(monkeypatch, **keys):
    with monkeypatch.context() as patch:
        patch.setattr(
            Monitor, "report", lambda _, s: s.iteration == 3 and signal.raise_signal(signal.SIGINT)
        )
        with pytest.raises(KeyboardInterrupt):
            train(X, Y, **keys)


def test_ctrl_c_saves_and_then_reaches_the_caller(monkeypatch, tmp_path):
    interrupted(monkeypatch, out=tmp_path, **QUICK)
    resumed = train(X, Y, out=tmp_path, resume=True, **QUICK)
    assert torch.equal(resumed.model.weights, train(X, Y, **QUICK).model.weights)


@pytest.mark.parametrize("share", [1e-9, 0.01, 0.1, 0.15, 0.2, 0.3, 0.4, 0.45, 0.5])
@pytest.mark.parametrize("count", [2, 37, 219, 5000])
def test_dev_share_is_the_share_that_is_held_out(share, count):
    words = [[str(number)] for number in range(count)]
    blocks = [labelled_from(words, [["O"]] * count, ["word"])]
    sides = Splits(blocks, None, None, Layout()).holding_out(share)[:2]
    kept, held_out = ([int(w) for b in side for w in b.columns[0].strings()] for side in sides)
    assert sorted(kept + held_out) == list(range(count))
    assert len(held_out) == pytest.approx(max(1, share * count), abs=0.5 + 0.031 * share * count)
    assert len(held_out) < 10 or min(held_out) < count / 4 < 3 * count / 4 < max(held_out)


@pytest.mark.parametrize(
    ("command", "reads"),
    [
        (["train", "--folds", 3], 1),
        (["tune", "--search", "l2=0.1,1,10"], 1),
        (["tune", "--search", "l2=0.1,1", "--search", "dev_share=0.1,0.3"], 1),
        (["tune", "--search", "l2=0.1,1", "--folds", 2], 1),
        (["tune", "--search", "l2=0.1,1", "--search", "label_column=1", "--dev", DEV], 4),
    ],
    ids=str,
)
def test_trials_share_one_reading_of_the_files(ldcrf, monkeypatch, command, reads):
    real, opened = reading.Source, []
    monkeypatch.setattr(reading, "Source", lambda *a, **k: opened.append(1) or real(*a, **k))
    ldcrf(*command, "--train", TRAIN, "--max-iter", 1)
    assert len(opened) == reads


@pytest.mark.parametrize("trained_on", ["caf\u00e9", "cafe\u0301"])
def test_accents_match_however_feature_dicts_and_files_spell_them(tmp_path, trained_on):
    (path := tmp_path / "a.crfsuite").write_text(
        f"A\tw\\:{trained_on}\n\nO\tw\\:x\n\nO\tw\\:y\n", "utf-8"
    )
    rows = [[{"w": word}] for word in (trained_on, "x", "y")]
    for tagger in (train(path, l2=0.01), train(rows, [["A"], ["O"], ["O"]], l2=0.01)):
        for word in ("caf\u00e9", "cafe\u0301"):
            tokens = [{"w": word}, [f"w:{word}"], {"w": [word]}, {"w": word.encode()}]
            assert min(tagger.log_prob([[token] for token in tokens], [["A"]] * 4)) > -0.2


def test_a_file_without_inputs_still_has_a_token_for_each_label(tmp_path):
    (tmp_path / "a.csv").write_text("sentence,tag\n1,B-X\n1,O\n")
    assert read(tmp_path / "a.csv")[:] == [([(), ()], ["B-X", "O"])]
