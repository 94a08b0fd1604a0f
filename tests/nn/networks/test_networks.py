"""A tagger with a network of its own does all that one without does."""

import copy
import json
import os
import pickle
import signal
import subprocess
import sys
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from recordings_for_tests import QUICK, SHAPE, as_csv, tones

from torch_ldcrf import LDCRFError, Tagger, train
from torch_ldcrf.nn.networks import windows
from torch_ldcrf.nn.networks.convolutions import Convolutions
from torch_ldcrf.storage.archives import read_archive, write_archive
from torch_ldcrf.training.fit.monitor import Monitor

X, Y = tones(0)
UNSEEN, GOLD = tones(1)


@pytest.fixture(scope="module")
def sensor():
    return train(X, Y, **QUICK | {"max_iter": 4, "states": 2})


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_a_sequence_scores_the_same_alone_in_a_batch_and_in_windows(levels, monkeypatch):
    network = Convolutions(2, 3, [4] * levels, 0.5).double().eval()
    lengths = [5, 0, 700, 33, 1, 64]
    inputs, offsets = torch.randn(sum(lengths), 2).double(), np.cumsum([0, *lengths])
    alone = [network(part, np.array([0, len(part)])) for part in inputs.split(lengths)]
    torch.testing.assert_close(network(inputs, offsets), torch.cat(alone))
    monkeypatch.setattr(windows, "WINDOW", 32)
    torch.testing.assert_close(network(inputs, offsets), torch.cat(alone))


def test_it_hears_what_a_linear_model_cannot(sensor):
    assert sensor.evaluate(UNSEEN, GOLD).accuracy > 90
    assert train(X, Y, network="none").evaluate(UNSEEN, GOLD).accuracy < 70


def test_the_loss_is_the_probability_that_tagging_gives(sensor):
    loss = sensor.model.loss(sensor.encode(UNSEEN, GOLD)).item()
    assert loss == pytest.approx(-sum(sensor.log_prob(UNSEEN, GOLD)), rel=1e-4)


def test_it_is_the_same_once_saved_pickled_or_copied(sensor, tmp_path):
    expected = sensor.decode(UNSEEN)
    sensor.save(tmp_path / "model")
    assert Tagger.load(tmp_path / "model").decode(UNSEEN) == expected
    assert pickle.loads(pickle.dumps(sensor)).decode(UNSEEN) == expected
    fresh = Tagger.untrained(X, Y, **SHAPE, states=2)
    fresh.model.load_state_dict(sensor.model.state_dict())
    assert fresh.decode(UNSEEN) == expected
    fresh.model = copy.deepcopy(sensor.model).double()
    assert fresh.tag(UNSEEN) == [labelling.labels for labelling in expected]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda header, arrays: arrays.pop("network.first.bias"),
        lambda header, arrays: arrays["network.first.bias"].fill(np.nan),
        lambda header, arrays: header["model"]["network"]["sizes"].update(widths=[10**6] * 3),
        lambda header, arrays: header["model"]["network"].update(name="os:system"),
        lambda header, arrays: header["features"].update(channels=None),
        lambda header, arrays: header["features"]["channels"].update(columns=[0, 9]),
    ],
)
def test_a_damaged_network_is_refused(sensor, tmp_path, spoil):
    sensor.save(path := tmp_path / "model")
    header, arrays = read_archive(path, "model", 99)
    spoil(header, arrays)
    write_archive(path, "model", 7, header, arrays)
    with pytest.raises(LDCRFError, match=r"damaged|unknown network"):
        Tagger.load(path)


def test_a_loop_of_ones_own_trains_it_and_by_default_there_is_none():
    assert Tagger.untrained(X, Y).model.network is None
    tagger = Tagger.untrained(X, Y, network="convolutions")
    optimiser = torch.optim.Adam(tagger.model.parameters(), lr=0.01)
    batch = tagger.encode(X, Y)
    for _ in range(60):
        optimiser.zero_grad()
        tagger.model.loss(batch).backward()
        optimiser.step()
    assert tagger.evaluate(UNSEEN, GOLD).accuracy > 90


def test_dropout_acts_in_training_and_never_in_tagging():
    wide = np.tile(X, 8)
    tagger = Tagger.untrained(wide, Y, network="convolutions")
    batch = tagger.encode(wide, Y)
    assert tagger.model.loss(batch) != tagger.model.loss(batch)
    assert tagger.decode(wide) == tagger.decode(wide)


def test_a_seed_gives_one_model_and_leaves_the_callers_generator_alone():
    before = torch.get_rng_state()
    first, second, other = (train(np.tile(X, 8), Y, **QUICK, seed=s) for s in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first.model.weights, second.model.weights)
    assert not torch.equal(first.model.weights, other.model.weights)


def test_an_interrupted_run_resumes_to_the_same_model(tmp_path, monkeypatch):
    keys = QUICK | {"max_iter": 3, "switch_cost": 2.0, "final_scale": 0.5}
    wide = np.tile(X, 8)
    keys["dev"] = (np.tile(UNSEEN, 8), GOLD)
    unbroken = train(wide, Y, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "report", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            train(wide, Y, **keys, out=tmp_path)
    resumed = train(wide, Y, **keys, out=tmp_path, resume=True)
    assert torch.equal(resumed.model.weights, unbroken.model.weights)
    assert list(tmp_path.glob("events.out.tfevents.*"))


def test_two_workers_share_one_recording_and_follow_one_process(tmp_path):
    (data := tmp_path / "a.csv").write_text(as_csv(*tones(0, count=1, frames=1200)))
    flags = ["--train", data, "--out", tmp_path / "run", "--max-iter", "1", "--set", "batch_size=4"]
    flags += ["--set", "network=local", "--set", "features=[{templates=['bias']}]"]
    launch = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    command = [sys.executable, *launch, "-m", "torch_ldcrf", "train", *flags]
    subprocess.run(command, check=True, timeout=200, env=os.environ | {"OMP_NUM_THREADS": "1"})
    together = json.loads((tmp_path / "run/metrics.json").read_text())["objective"]
    alone = train(data, **QUICK | {"network": "local", "max_iter": 1})
    assert together == pytest.approx(alone.metrics["objective"], rel=1e-3)


@pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")
def test_the_paths_of_a_device_give_the_same_loss_and_gradient(monkeypatch):
    from benchmarks.device_counter import counting

    def gradients(tagger):
        tagger.model.loss(tagger.encode(*few)).backward()
        return [parameter.grad for parameter in tagger.model.parameters()]

    few = [X[0, :9], X[1, :5]], [Y[0][:9], Y[1][:5]]
    on_cpu, on_device = (Tagger.untrained(X, Y, **SHAPE, states=2) for _ in range(2))
    expected = gradients(on_cpu)
    with counting() as costs:
        costs.place(*on_device.model.parameters())
        monkeypatch.setenv("LDCRF_BACKEND", "cuda")
        found = gradients(on_device)
    assert costs.launches
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_device=False)


def test_a_run_can_start_from_another_ones_network(sensor, tmp_path):
    sensor.save(path := tmp_path / "model")
    assert train(UNSEEN, GOLD, init_from=path, max_iter=0).decode(X) == sensor.decode(X)
    with pytest.raises(LDCRFError, match="has the network 'convolutions'"):
        train(X, Y, init_from=path, network="none")


def test_pieces_may_begin_inside_a_chunk_and_labels_may_be_unknown():
    chunks = [
        [
            "O" if y == "low" else "I-X" if t and row[t - 1] == y else "B-X"
            for t, y in enumerate(row)
        ]
        for row in Y
    ]
    chunks[0][50:60] = ["?"] * 10
    keys = QUICK | {"piece_length": 50, "unknown_label": "?", "max_iter": 4}
    tagger = train(X, chunks, **keys)
    assert tagger.metrics["stop_reason"] == "reached max_iter"
    assert tagger.evaluate(X, chunks).accuracy > 85


def test_a_column_of_ids_is_served_by_sparse_features():
    ids = np.random.default_rng(0).choice(list("abcdef"), (4, 100))
    rows = [list(zip(one[:100, 1], own, strict=True)) for one, own in zip(X, ids, strict=True)]
    labels = np.where(np.isin(ids, list("ace")), "odd", "even")
    tagger = train(rows, labels, network="local", max_iter=6)
    assert tagger.evaluate(rows, labels).accuracy > 95


def test_the_switch_cost_and_the_scale_change_the_scores_as_they_say():
    plain, changed = (
        train(X, Y, **QUICK, **keys) for keys in ({}, {"switch_cost": 3.0, "final_scale": 0.5})
    )

    def log_odds(tagger):
        options = [["low"] * 4, ["low", "high", "high", "low"]]
        steady, switching = tagger.log_prob([X[0, :4]] * 2, options)
        return steady - switching

    assert log_odds(changed) == pytest.approx(0.5 * (log_odds(plain) + 2 * 3), abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: train([["a", "b"]], [["X", "Y"]], network="local"), "is for recordings"),
        (
            lambda: train(X, Y, network="lstm"),
            "one of 'none', 'recurrent', 'local', 'convolutions'",
        ),
        (lambda: train(X, Y, **QUICK, algorithm="lbfgs"), "trained by adamw"),
        (lambda: train(X, Y, **QUICK, channels=["c2"]), "no column 'c2'"),
        (lambda: train(X, Y, **QUICK, kind="maxent"), "cannot go with a network"),
        (lambda: train(X, Y, channels=["c1"]), "Name one in model.network"),
        (lambda: train(X, Y, **QUICK, switch_cost=1.0, transitions="none"), "every pair"),
    ],
)
def test_settings_that_cannot_be_used_are_refused(call, message):
    with pytest.raises(LDCRFError, match=message):
        call()


def test_segments_are_the_runs_of_tag_with_their_mean_marginals(sensor):
    recordings = [UNSEEN[0], UNSEEN[1, :0], UNSEEN[2, :77]]
    answers = sensor.segments(recordings), sensor.tag(recordings), sensor.marginals(recordings)
    for runs, labels, table in zip(*answers, strict=True):
        assert [run.label for run in runs for _ in range(run.start, run.end)] == labels
        assert all(a.label != b.label for a, b in pairwise(runs))
        for start, end, label, confidence in runs:
            mean = table[start:end, sensor.labels.index(label)].mean()
            assert confidence == pytest.approx(mean, abs=1e-5)


def test_train_evaluate_and_eval_give_one_score(ldcrf):
    Path("a.csv").write_text(as_csv(X, Y))
    Path("b.csv").write_text(as_csv(UNSEEN, GOLD))
    tagger = train("a.csv", test="b.csv", out="run", **QUICK)
    Path("out.csv").write_text(ldcrf("decode", "run", "b.csv").out)
    scores = json.loads(ldcrf("eval", "out.csv", "--json").out)
    assert scores == tagger.evaluate(UNSEEN, GOLD)
    assert scores["segment_f1"] == tagger.metrics["test"]["segment_f1"] > 0
    assert f"segment_f1: {scores['segment_f1']:6.2f}" in ldcrf("eval", "out.csv").out
