import json
import logging
from pathlib import Path

import numpy as np
import pytest
import torch
from corpora_for_tests import (
    as_columns,
    demo_rows,
    inputs,
    labels,
    planted_cue,
    run,
    train,
    training,
)
from scipy.optimize import minimize_scalar

from torch_ldcrf import LDCRFError
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.features.trigger_scores import gains, mutual_information
from torch_ldcrf.tagger import engine_of
from torch_ldcrf.training.fit.monitor import Monitor
from torch_ldcrf.training.start import memory


@pytest.fixture
def file(tmp_path):
    def write(rows):
        (path := tmp_path / "data.txt").write_text(as_columns(rows))
        return path

    return write


def test_the_seed_decides_the_model(tmp_path):
    first, again, other = (
        train(states=2, max_iter=5, seed=seed).tagger.model.weights for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(
        first, train(states=2, max_iter=5, seed=1, cache_dir=str(tmp_path)).tagger.model.weights
    )
    assert not list(tmp_path.iterdir())


def test_the_objective_is_the_likelihood_of_what_is_known(file):
    rows = demo_rows()[:30]
    rows[0][0][2], rows[1][1][2] = "?", rows[1][1][2] + "|O"
    tagger, outcome = train(
        file(rows), unknown_label="?", label_separator="|", states=2, bioes=True, max_iter=10
    )
    known = [[None if y == "?" else y.split("|") for y in row] for row in labels(rows)]
    penalty = 0.5 * tagger.model.weights.square().sum().item()
    assert outcome.objective == pytest.approx(
        penalty - sum(tagger.log_prob(inputs(rows), known)), rel=1e-4
    )


def test_a_sentence_weight_counts_like_copies(file):
    rows = demo_rows()[:20]
    copied = train(file(rows + rows[:5] * 2)).outcome.objective
    weighted = [[[w, p, "3" if i < 5 else "1", y] for w, p, y in row] for i, row in enumerate(rows)]
    assert train(file(weighted), weight_column=2).outcome.objective == pytest.approx(
        copied, rel=1e-4
    )


def test_broken_chunks_are_read_as_conlleval_reads_them(file):
    rows = demo_rows()[:20]
    clean = train(file(rows), max_iter=3).outcome.objective
    for row in rows[:8]:
        row[0][2] = row[0][2].replace("B-", "I-")
    assert train(file(rows), max_iter=3).outcome.objective == clean


def test_iob1_is_recognised_and_kept(file):
    rows = [[["a", "I-X"], ["b", "I-X"], ["c", "B-X"], ["d", "O"], ["a", "I-X"]]] * 5
    assert train(file(rows), ["word"], ["word[0]"]).tagger.tag(inputs(rows[:1]), "span") == labels(
        rows[:1]
    )


def test_early_stopping_keeps_the_best_weights():
    class Recorder(Monitor):
        def report(self, step):
            scores.append(step.dev_f1)

    scores = []
    tagger, outcome = run(training(dev_share=0.2, patience=3), Recorder())
    assert outcome.stop_reason == "dev F1 stopped improving"
    assert len(scores) == np.argmax(scores) + 4
    assert torch.equal(
        tagger.model.weights, train(dev_share=0.2, max_iter=len(scores) - 3).tagger.model.weights
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"states": 2},
        {"states": 4, "init_scale": 0.0},
        {"states": 2, "templates": ["bias", "word[-2..2]", "pos[-1..1]"]},
    ],
    ids=str,
)
def test_starting_from_a_model_keeps_its_distribution(tagger, model_file, changes):
    started, sentences = (
        train(init_from=str(model_file), max_iter=0, **changes).tagger,
        inputs(demo_rows("test")),
    )
    for ours, theirs in zip(started.marginals(sentences), tagger.marginals(sentences), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-4)


def test_a_model_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_free_memory", lambda device: 1000)
    with pytest.raises(LDCRFError, match=r"weights.*model\.supported"):
        train()


def test_suspicious_labels(file, caplog):
    with caplog.at_level(logging.WARNING):
        training(file([[["a", "Rest"], ["b", "Rest"], ["c", "rst"]]]), ["word"], ["word[0]"])
    assert "data.txt:3: the label 'rst' occurs only once" in caplog.text
    with pytest.raises(LDCRFError, match="--label-column"):
        training(file([[["O", f"w{i}"] for i in range(3000)]]), ["word"], ["word[0]"])


def test_one_sequence_of_200_000_tokens(file, caplog):
    row = [token for row in demo_rows() for token in row] * 110
    tagger = train(file([row]), chunk_types=["NP"], states=2, max_iter=6).tagger
    (best,) = tagger.decode(inputs([row]))
    assert len(best.labels) == len(row) > 200_000
    assert best.labels.count("B-NP") > 40_000
    assert "put blank lines" in caplog.text


def test_automatic_settings_handle_words_and_numbers(file):
    rng = np.random.default_rng(0)
    rows = [
        [[f"{x:.3f}", "high" if x > 100 else "low"] for x in rng.normal(100, 0.1, 50)]
        for _ in range(8)
    ]
    tagger = train(file(rows), ["x"], None).tagger
    assert tagger.tag([[(99.8,), (100.2,)]]) == [["low", "high"]]


def test_gains_equal_a_direct_maximisation():
    rng = np.random.default_rng(0)
    owner, p, correct = rng.integers(5, size=60), rng.random(60) ** 4, rng.random(60) < 0.6
    for candidate, gain in enumerate(gains(owner, p, correct, 5, 0.025)):
        q, y = p[owner == candidate], correct[owner == candidate]

        def loss(mu, q=q, y=y):
            new = q * np.exp(mu) / (1 - q + q * np.exp(mu))
            return 0.025 * mu**2 - np.log(np.where(y, new / q, (1 - new) / (1 - q))).sum()

        assert gain == pytest.approx(-minimize_scalar(loss, bounds=(-20, 20)).fun, abs=1e-5)


def test_mutual_information():
    assert mutual_information(*np.array([[50, 25], [50, 50], [50, 50]]), 100) == pytest.approx(
        [np.log(2), 0]
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inducer": "crf"},
        {"start": "empty", "per_round": 4},
        {"direction": "none", "pairs": [["word"]]},
    ],
    ids=str,
)
def test_induction_finds_a_planted_cue(file, options):
    tagger = train(
        file(planted_cue(200)), ["word"], ["bias", "word[-2..2]"], triggers=options, states=2
    ).tagger
    assert "start" in options or "=return" in tagger.triggers[0][0]
    rows = planted_cue(30, seed=1)
    for decoder in DECODERS:
        assert tagger.tag(inputs(rows), decoder) == labels(rows)


def test_an_empty_start_keeps_only_what_it_induced(file, ldcrf):
    path, triggers = file(planted_cue(200)), {"start": "empty", "rounds": 2, "per_round": 4}
    induced, every = (
        len(engine_of(train(path, ["word"], ["word[-2..2]"], triggers=keys).tagger).extractor)
        for keys in (triggers, triggers | {"keep_local": True})
    )
    assert induced <= 8 < 100 < every
    flags = "train", "--train", path, "--max-iter", 1, "--out", "run", "--set", "start=empty"
    ldcrf(*flags)
    identity = json.loads(Path("run/run.json").read_text())
    del identity["triggers.keep_local"]  # A run that lacks this key kept them all.
    Path("run/run.json").write_text(json.dumps(identity | {"version": 1}))
    assert "triggers.keep_local changed" in ldcrf(*flags, "--resume", status=1).err


def test_mutual_information_selects_words_that_go_together(file):
    rows = [
        [[first, "O"], *row[1:-1], [last, "O"]]
        for row in planted_cue(100)
        for first, last in [("if", "then"), ("x", "y")]
    ]
    tagger = train(
        file(rows),
        ["word"],
        ["word[0]"],
        triggers={"method": "mutual_information", "direction": "before"},
    ).tagger
    assert {name.partition("=")[2] for name, _ in tagger.triggers[:2]} == {"if then", "x y"}
