"""Held-out recordings choose the model."""

import logging
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from recordings_for_tests import as_csv, at_own_levels, thresholds, tones

from torch_ldcrf import Tagger, train
from torch_ldcrf.data.in_memory.tokens import labelled_from
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.native import threads
from torch_ldcrf.training.recipes.recordings import candidates
from torch_ldcrf.training.recipes.recordings import folds as recording_folds
from torch_ldcrf.training.recipes.recordings import trials as recording_trials


@pytest.fixture
def short_trials(monkeypatch):
    monkeypatch.setattr(recording_folds, "_FOLDS_BY_FRAMES", ())
    monkeypatch.setattr(recording_trials, "_NETWORK_EPOCHS", 3)
    monkeypatch.setattr(candidates, "_BATCH_FRAMES", (512, 512))


@pytest.mark.parametrize(("kind", "has_network"), [(tones, True), (thresholds, False)])
def test_the_best_candidate_is_chosen_and_the_config_repeats_it(
    kind, has_network, ldcrf, short_trials
):
    Path("a.csv").write_text(as_csv(*kind(0)))
    said = ldcrf("train", "--train", "a.csv", "--out", "run").err
    assert all(f"tried {name}" in said for name in ("linear", "ranges", "local", "convolutions"))
    model = tomllib.loads(Path("run/config.toml").read_text())["model"]
    assert (model["network"] != "none") == has_network
    assert Tagger.load("run").evaluate(*kind(1)).accuracy > 95
    assert "tried" not in ldcrf("train", "run/config.toml", "--out", "again").err
    assert torch.equal(*(Tagger.load(name).model.weights for name in ("run", "again")))


def test_levels_that_differ_by_recording_are_not_read(short_trials, tmp_path):
    tagger = train(*at_own_levels(0), max_iter=4, out=tmp_path)
    assert (
        "readings" not in tomllib.loads((tmp_path / "config.toml").read_text())["model"]["inputs"]
    )
    X, y = at_own_levels(1)
    assert Tagger.load(tmp_path).evaluate(X, y).accuracy > 90
    assert tagger.tag(X + 30) == tagger.tag(X)


def test_trials_side_by_side_choose_as_one_after_another(
    short_trials, two_threads, monkeypatch, caplog
):
    caplog.set_level(logging.INFO)
    X, y = tones(0)
    X = np.tile(X, 6) + np.random.default_rng(0).normal(0, 0.1, (*X.shape[:2], 12))  # for dropout
    runs = []
    for free in (2, 1):
        monkeypatch.setattr(threads, "_asked_for", lambda: 0)
        monkeypatch.setattr(threads, "free_cores", lambda free=free: free)
        caplog.clear()
        weights = train(X, y, network="convolutions", max_iter=2).model.weights
        runs.append((weights.tolist(), [m for m in caplog.messages if m.startswith("tried")]))
    assert runs[0] == runs[1]


def test_hidden_states_are_chosen_where_they_pay(short_trials, monkeypatch):
    """One label lies on both sides of the other, which takes a linear model two states."""
    monkeypatch.setattr(candidates, "candidates", lambda _, linear, *rest: {"linear": linear})
    random = np.random.default_rng(0)
    levels = np.repeat(random.choice([-3, 0, 0, 3], (8, 20)), 10, axis=1)
    X = levels + random.normal(0, 0.3, levels.shape)
    assert train(X, levels != 0).model.num_states == 6
    assert train(X, levels > 0).model.num_states == 2


def test_keys_that_are_set_win(short_trials, caplog, tmp_path):
    caplog.set_level(logging.INFO)
    keys = {"network": "local", "states": 2, "decoder": "bhp", "switch_cost": 1.0, "max_iter": 1}
    keys |= {"inputs": ["steps"]}
    train(*tones(0), **keys, final_scale=0.9, out=tmp_path)
    assert caplog.text.count("tried") == 1
    config = tomllib.loads((tmp_path / "config.toml").read_text())
    written = config["model"] | config["train"] | config["decode"]
    assert written == written | keys | {"final_scale": 0.9}


@pytest.mark.parametrize("keys", [{"network": "none"}, {"l2": 0.1}, {"algorithm": "lbfgs"}])
def test_without_trials_the_model_is_the_linear_one(keys, caplog):
    caplog.set_level(logging.INFO)
    written_out = {"templates": ["bias", "*[-2..2]|z"], "supported": True, "l2": 0.1}
    expected = train(*tones(0), **written_out, max_iter=100)
    assert torch.equal(train(*tones(0), **keys).model.weights, expected.model.weights)
    assert "tried" not in caplog.text


def folds_of(labels):
    """Each frame's reading is its number, so the folds show where their frames came from."""
    numbers = np.split(np.arange(sum(map(len, labels))) + 0.5, np.cumsum([*map(len, labels)])[:-1])
    blocks = [labelled_from(numbers, labels, ["x"])]
    folds, _ = recording_folds.recording_folds(blocks, None, Survey.of(blocks, LabelRules()))

    def ranges(side):
        rows = (row for block in side for row in block.split(block.readings(block.columns[0])))
        return [(int(row[0]), int(row[-1]) + 1) for row in rows]

    return [tuple(map(ranges, fold)) for fold in folds]


def test_whole_recordings_are_held_out_in_turn():
    whole = [(0, 40), (40, 80), (80, 120)]
    found = folds_of([["a", "b"] * 20] * 3)
    assert found == [([r for r in whole if r != one], [one]) for one in whole]


def test_one_recording_gives_up_a_long_stretch():
    assert folds_of([["a", "b"] * 200])[0] == ([(0, 100), (100, 200), (200, 300)], [(300, 400)])


def test_where_each_label_comes_once_each_gives_up_a_stretch():
    _, held_out = folds_of([np.repeat(list("abcde"), 80).tolist()])[0]
    assert held_out == [(start, start + 20) for start in range(60, 400, 80)]


def test_trials_take_a_bounded_share_of_much_data(monkeypatch):
    monkeypatch.setattr(recording_folds, "_TRAINING_FRAMES", 1000)
    trained, held_out = folds_of([["a", "b"] * 5000])[0]
    assert sum(end - start for start, end in trained + held_out) == 1000
    assert max(end for _, end in trained + held_out) > 8000


def test_a_share_of_one_recording_is_its_end():
    X, y = tones(0, count=1)
    tagger = train(X, y, network="none", dev_share=0.2)
    expected = train(X[:, :240], [y[0][:240]], network="none", dev=(X[:, 240:], [y[0][240:]]))
    assert tagger.metrics["dev"] == expected.metrics["dev"]


def test_a_linear_model_in_pieces_is_one_on_those_pieces():
    X, y = tones(0, count=1)
    in_pieces = train(X, y, piece_length=100)
    expected = train(X.reshape(3, 100, 2), np.reshape(y, (3, 100)))
    torch.testing.assert_close(in_pieces.model.weights, expected.model.weights)
