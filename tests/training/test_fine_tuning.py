"""Runs with ``encoder_mode = "finetune"``."""

import json
import logging
import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import transformers
from encoders_for_tests import KINDS, save_encoder
from fine_tuning_for_tests import GOLD, UNSEEN, X, Y, as_columns, fine_tuned, notes

from torch_ldcrf import LDCRFError, Tagger, train
from torch_ldcrf.nn.networks import transformer
from torch_ldcrf.training import pipeline
from torch_ldcrf.training.data.pieces import Pieces
from torch_ldcrf.training.optimisers import fine_tuning
from torch_ldcrf.training.optimisers.adamw import AdamW
from torch_ldcrf.training.start import memory

HARBOUR = Path(__file__).parents[2] / "examples/harbour/notes.jsonl"


@pytest.fixture
def flags(encoders, ldcrf):
    Path("train.tsv").write_text(as_columns(X, Y))
    return ["--train", "train.tsv", "--encoder", encoders["bert"], "--encoder-mode", "finetune"]


@pytest.fixture
def drawn(monkeypatch):
    """The lengths of the sequences in each update."""
    seen, batch = [], Pieces.batch

    def noting(self, *arguments, **keys):
        seen.append(np.diff((made := batch(self, *arguments, **keys)).offsets).tolist())
        return made

    monkeypatch.setattr(Pieces, "batch", noting)
    return seen


@pytest.mark.parametrize("kind", KINDS)
def test_the_encoder_learns(encoders, kind):
    assert fine_tuned(encoders[kind]).evaluate(UNSEEN, GOLD).f1 > 95


def test_only_a_large_table_of_word_embeddings_stays_as_it_was(encoders, monkeypatch):
    def unchanged():
        after = fine_tuned(encoders["bert"], max_iter=1).model.network.encoder.named_parameters()
        return [name for name, parameter in after if torch.equal(parameter, before[name])]

    before = dict(transformers.AutoModel.from_pretrained(encoders["bert"]).named_parameters())
    assert unchanged() == []
    monkeypatch.setattr(transformer, "_LARGE_TABLE", 1000)
    assert unchanged() == ["embeddings.word_embeddings.weight"]


@pytest.mark.parametrize(
    "keys",
    [
        {"states": 3},
        {"order": 2},
        {"bioes": True},
        {"kind": "memm"},
        {"templates": []},
        {"templates": ["auto"]},
        {"piece_length": 5},
        {"cache_dir": "."},
    ],
    ids=str,
)
def test_it_goes_with_the_other_settings(encoders, ldcrf, keys):
    fine_tuned(encoders["bert"], dev=(X[:20], Y[:20]), out="run", **keys)
    assert Tagger.load("run").evaluate(UNSEEN, GOLD).f1 > 90


def test_partial_labels_are_learned_from(encoders):
    partial = [[y if (i + j) % 4 else "?" for j, y in enumerate(row)] for i, row in enumerate(Y)]
    tagger = fine_tuned(encoders["bert"], X, partial, unknown_label="?")
    assert tagger.evaluate(UNSEEN, GOLD).f1 > 90


def test_an_epoch_takes_every_sentence_once_and_whole_among_those_of_like_length(encoders, drawn):
    long, labels = ([item for row in rows for item in row] for rows in notes(2, 60))
    fine_tuned(encoders["bert"], [*X, long], [*Y, labels], max_iter=1, batch_size=8)
    assert sorted(n for lengths in drawn for n in lengths) == sorted(map(len, [*X, long]))
    spreads = sorted(np.ptp(lengths) for lengths in drawn)
    assert spreads[len(spreads) // 2] <= np.ptp([len(row) for row in X]) / 3


def test_one_endless_sequence_is_trained_on_in_pieces(encoders, drawn, caplog):
    caplog.set_level(logging.INFO)
    long, labels = ([item for row in rows for item in row] for rows in notes(2, 400))
    fine_tuned(encoders["bert"], [long], [labels], max_iter=1)
    assert "training cuts them at 512 tokens" in caplog.text
    assert sum(map(sum, drawn)) == len(long)
    assert len(drawn) > 4


def test_without_dev_data_some_is_held_out_but_no_rare_label(encoders, drawn, caplog):
    caplog.set_level(logging.INFO)
    words, labels = notes(3, 300)
    for number, row in enumerate(labels[::3]):
        row[-1] = f"B-RARE{number // 5}"
    fine_tuned(encoders["bert"], words, labels, max_iter=1)
    assert re.search(r"\d+ of \d+ .*sentences are held out", caplog.text)
    assert 270 < sum(map(len, drawn)) < 300
    drawn.clear()
    fine_tuned(encoders["bert"], words, labels, max_iter=1, patience=0)
    assert sum(map(len, drawn)) == 300


def test_the_last_of_the_best_epochs_is_kept(encoders, monkeypatch):
    scores, weights = iter([50, 70, 70, 60]), []

    def scripted(engine, *_):
        weights.append(engine.module.weights.clone())
        return SimpleNamespace(scores=lambda: {"f1": next(scores)})

    monkeypatch.setattr(pipeline, "score", scripted)
    tagger = fine_tuned(encoders["bert"], dev=(UNSEEN, GOLD), max_iter=4, final_scale=1.0)
    assert [torch.equal(one, tagger.model.weights) for one in weights] == [0, 0, 1, 0]


def test_dev_data_chooses_the_threshold_and_the_config_repeats_the_run(ldcrf, flags):
    # Training labels a third of the ports, so only a low threshold finds those of the dev data.
    kept = [[y if i % 3 == 0 else "O" for y in row] for i, row in enumerate(Y)]
    Path("train.tsv").write_text(as_columns(X, kept))
    Path("dev.tsv").write_text(as_columns(UNSEEN, GOLD))
    more = ["--dev", "dev.tsv", "--max-iter", 6, "--set", "margin=0", "--set", "miss_cost=0"]
    said = ldcrf("train", *flags, *more, "--out", "first").err
    assert re.search(r"epoch 1 of 6, \d+% of the run; about 0:00:\d\d left", said)
    chosen = tomllib.loads(Path("first/config.toml").read_text())["decode"]
    assert chosen["decoder"] == "span"
    assert chosen["threshold"] < 0.5
    first = Tagger.load("first")
    printed = json.loads(Path("first/metrics.json").read_text())["dev"]["f1"]
    assert printed == first.evaluate("dev.tsv").f1 > first.evaluate("dev.tsv", decoder="exact").f1
    ldcrf("train", "first/config.toml", "--out", "second")
    assert Tagger.load("second").decode(UNSEEN) == first.decode(UNSEEN)
    assert ": fine-tuned" in ldcrf("inspect", "first", "dev.tsv").out
    ldcrf("inspect", "first", "dev.tsv", "--html", "page.html")


def test_a_span_file_gives_entities_and_the_score_that_decode_gets(encoders, ldcrf):
    lines = HARBOUR.read_text().splitlines(True)
    Path("a.jsonl").write_text("".join(lines[:50]))
    Path("b.jsonl").write_text("".join(lines[50:]))
    files = ["--train", "a.jsonl", "--test", "b.jsonl", "--out", "run", "--max-iter", 15]
    ldcrf("train", *files, "--encoder", encoders["roberta"], "--encoder-mode", "finetune")
    Path("out.jsonl").write_text(ldcrf("decode", "run", "b.jsonl").out)
    printed = json.loads(Path("run/metrics.json").read_text())["test"]["f1"]
    assert printed == pytest.approx(json.loads(ldcrf("eval", "out.jsonl", "--json").out)["f1"])
    assert printed > 20


@pytest.mark.parametrize("precision", [None, torch.bfloat16, torch.float16])
def test_ctrl_c_inside_an_epoch_saves_and_resumes_to_the_same_model(
    encoders, tmp_path, monkeypatch, precision
):
    monkeypatch.setattr(fine_tuning, "half_precision", lambda _: precision)
    keys = {"dev": (UNSEEN, GOLD), "max_iter": 6}
    unbroken = fine_tuned(encoders["bert"], **keys)
    assert unbroken.metrics["dev"]["f1"] > 80
    update, calls = AdamW._update, []

    def interrupted(self, *arguments):
        calls.append(1)
        if len(calls) == 8:
            signal.raise_signal(signal.SIGINT)
        return update(self, *arguments)

    monkeypatch.setattr(AdamW, "_update", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fine_tuned(encoders["bert"], **keys, out=tmp_path)
    assert len(calls) == 8
    assert len(Tagger.load(tmp_path).tag(UNSEEN)) == len(UNSEEN)
    resumed = fine_tuned(encoders["bert"], **keys, out=tmp_path, resume=True)
    assert len(calls) == 36
    assert resumed.decode(UNSEEN) == unbroken.decode(UNSEEN)
    assert list(tmp_path.glob("events.out.tfevents.*"))


def test_each_fold_starts_from_the_pretrained_encoder(ldcrf, flags):
    # Nothing but memory could tell these labels, and the folds share no sentence.
    draw = np.random.default_rng(0)
    words = [[a, b] for a in "ABCDEFGH" for b in "abcdefgh"]
    Path("train.tsv").write_text(as_columns(words, draw.choice(["x", "y"], (64, 2))))
    said = ldcrf("train", *flags, "--folds", 2, "--max-iter", 25, "--out", "folds").out
    assert max(map(float, re.findall(r"accuracy ([\d.]+)", said))) < 70


def test_a_run_does_not_resume_on_another_encoder(tmp_path):
    fine_tuned(save_encoder("bert", tmp_path / "e"), max_iter=1, out=tmp_path / "run")
    with pytest.raises(LDCRFError, match="the encoder changed"):
        fine_tuned(save_encoder("bert", tmp_path / "e", seed=1), out=tmp_path / "run", resume=True)


def test_two_workers_train_one_model(flags):
    launch = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    # The last update of an epoch has one sentence, so one worker has none.
    more = ["--dev", "train.tsv", "--set", "patience=8", "--out", "run", "--max-iter", "8"]
    more += ["--set", "batch_size=19"]
    command = [sys.executable, *launch, "-m", "torch_ldcrf", "train", *flags, *more]
    subprocess.run(command, check=True, timeout=300, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert Tagger.load("run").evaluate(UNSEEN, GOLD).f1 > 90


@pytest.mark.parametrize("keys", [{}, {"templates": ["auto"], "states": 2}], ids=str)
def test_a_run_goes_on_from_a_fine_tuned_model_also_with_new_labels(encoders, tmp_path, keys):
    first = fine_tuned(encoders["bert"], out=tmp_path, **keys)
    same = train(X, Y, init_from=tmp_path, max_iter=0)
    assert same.log_prob(UNSEEN, GOLD) == pytest.approx(first.log_prob(UNSEEN, GOLD), abs=1e-3)
    more = train([*X, ["x"]], [*Y, ["B-AAA"]], init_from=tmp_path, max_iter=0)
    assert more.tag(UNSEEN) == first.tag(UNSEEN)


def test_other_columns_are_named_in_a_warning_and_word_lists_are_used(encoders, tmp_path, caplog):
    (tmp_path / "ports").write_text("Oslo\n")
    tokens = [[(word, "N") for word in row] for row in X]
    lists = {"word_lists": {"ports": tmp_path / "ports"}}
    tagger = fine_tuned(encoders["bert"], tokens, Y, config=lists, columns=["word", "pos"])
    assert "the encoder reads 'word' alone. To learn from 'pos' too" in caplog.text
    assert any("list:ports" in name for name in tagger._engine.extractor.names())
    assert tagger.entities(["Ada to"])[0][0].text == "Ada"


@pytest.mark.parametrize(
    ("is_uncased", "spelling", "gets_features"),
    [(True, str, True), (True, str.lower, False), (False, str, False)],
)
def test_sparse_features_join_an_encoder_that_cannot_see_the_capitals(
    tmp_path, is_uncased, spelling, gets_features
):
    folder = save_encoder("bert", tmp_path)
    vocabulary = transformers.AutoTokenizer.from_pretrained(folder).get_vocab()
    transformers.BertTokenizer(vocab=vocabulary, do_lower_case=is_uncased).save_pretrained(folder)
    words, labels = notes(4, 3000)
    words = [list(map(spelling, row)) for row in words]
    tagger = Tagger.untrained(words, labels, encoder=folder, encoder_mode="finetune")
    assert tagger._engine.extractor.has_sparse_features is gets_features


def test_a_run_that_does_not_fit_in_memory_is_refused_at_once(encoders, monkeypatch, drawn):
    monkeypatch.setattr(memory, "_free_memory", lambda _: 10**6)
    with pytest.raises(LDCRFError, match="Choose a smaller encoder"):
        fine_tuned(encoders["bert"])
    assert drawn == []


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"encoder": None}, "need an encoder"),
        ({"algorithm": "lbfgs"}, "trained by adamw"),
        ({"network": "local"}, "cannot go with fine-tuning"),
        ({"l1": 1.0}, "l1 needs"),
        ({"X": [[{"a": 1}]], "y": [["O"]]}, "needs words"),
    ],
)
def test_what_cannot_work_is_refused(encoders, keys, cause):
    with pytest.raises(LDCRFError, match=cause):
        fine_tuned(**{"encoder": encoders["bert"]} | keys)


def of_another_kind(kind, encoders, folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoders["bert"])
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=len(tokenizer), intermediate_size=8, **sizes
    )
    transformers.AutoModel.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_an_encoder_that_fails_under_autocast_trains_in_float32(encoders, tmp_path, monkeypatch):
    encoder = of_another_kind("deberta", encoders, tmp_path / "encoder")
    answers = []
    for half in (torch.bfloat16, None):
        monkeypatch.setattr(fine_tuning, "half_precision", lambda _, half=half: half)
        answers.append(fine_tuned(encoder, max_iter=1).decode(UNSEEN))
    assert answers[0] == answers[1]


def test_an_encoder_with_more_state_than_its_parameters_is_refused(encoders, tmp_path):
    with pytest.raises(LDCRFError, match=r"would not open again: .*scaling_factor"):
        fine_tuned(of_another_kind("ibert", encoders, tmp_path / "encoder"))


@pytest.mark.parametrize(("generation", "kind"), [(6, None), (7, torch.half), (9, torch.bfloat16)])
def test_the_precision_follows_the_gpu(monkeypatch, generation, kind):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (generation, 0))
    assert fine_tuning.half_precision(torch.device("cuda")) is kind
