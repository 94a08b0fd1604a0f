"""A tagger with the network ``recurrent``: trained apart, mixed, and used as any other."""

import json
import os
import pickle
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from corpora_for_tests import DEMO, as_columns, demo_pairs

from torch_ldcrf import LDCRFError, Tagger, audit, select, train
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.features.word_inputs import WordInputs
from torch_ldcrf.nn.networks import recurrent
from torch_ldcrf.tagger import engine_of
from torch_ldcrf.training.fit.monitor import Monitor

QUICK = {"network": "recurrent", "max_iter": 2}
DATA = demo_pairs()[:120]
UNSEEN = [tokens for tokens, _ in demo_pairs("test")[:30]]


def far_cue(sentences, seed=0):
    """The last word's label follows from the first one's tag, which no template reaches."""
    rng, pairs = random.Random(seed), []
    for _ in range(sentences):
        tags = [rng.choice("UD"), *rng.choices("abc", k=rng.randrange(4, 6)), "e"]
        tokens = [(f"w{rng.randrange(300)}", tag) for tag in tags]
        pairs.append((tokens, ["O"] * (len(tags) - 1) + [f"B-{tags[0]}"]))
    return pairs


def settings_of(tagger):
    return engine_of(tagger).about["settings"]["train"]


@pytest.fixture(scope="module")
def joined():
    return train(DATA, **QUICK)


def test_it_learns_from_a_tag_beyond_the_templates(caplog):
    caplog.set_level("INFO")
    data, test = far_cue(800), far_cue(100, seed=1)
    tagger = train(data, network="recurrent")
    assert train(data).evaluate(test).f1 < 70 < 95 < tagger.evaluate(test).f1
    assert "trying the network on" in caplog.text
    assert settings_of(tagger)["network_share"] > 0


def test_held_out_data_can_leave_the_network_out():
    """The dev data has the other label for each cue, so that the network only does harm."""
    rng = random.Random(0)
    data = far_cue(800)
    other = {"B-U": "B-D", "B-D": "B-U"}
    dev = [(x, [other.get(y, y) for y in labels]) for x, labels in far_cue(300, rng.random())]
    tagger = train(data, dev=dev, network="recurrent")
    assert settings_of(tagger)["network_share"] == 0
    assert tagger.model.network is None


@pytest.mark.parametrize("shape", [{}, {"states": 2}, {"order": 2}])
def test_the_scores_are_the_mix_of_two_halves_that_never_met(shape):
    """Each half is the same at any share, so scores are linear in it and reach the sparse model."""
    keys = QUICK | {"shrink": False, "final_scale": 1.0, "threads": 1} | shape
    alone, some, more = (train(DATA[:40], network_share=s, **keys) for s in (0.0, 0.25, 0.5))
    assert alone.model.network is None
    first, second = (t.model.network.output.weight for t in (some, more))
    torch.testing.assert_close(2 * first, second)
    for name, expected in engine_of(alone).weights().segments.items():
        own = [engine_of(t).weights().segments[name] for t in (some, more)]
        np.testing.assert_allclose(2 * own[0] - own[1], expected, atol=1e-5)
    assert not np.allclose(some.model.transitions["label_pair"].detach(), 0)


def test_a_sentence_has_the_same_scores_in_any_batch(joined, monkeypatch):
    together = joined.marginals([*UNSEEN, []])
    monkeypatch.setattr(recurrent, "_MOST_CELLS", 4)  # Each is then read in stretches.
    for sentence, expected in zip(UNSEEN, together, strict=False):
        np.testing.assert_allclose(joined.marginals([sentence])[0], expected, atol=1e-5)


def test_the_two_directions_equal_a_stock_bidirectional_lstm():
    network = recurrent.Recurrent([3, 3], 2)
    stock = torch.nn.LSTM(network.forwards.input_size, 128, bidirectional=True)
    backwards = {f"{name}_reverse": p for name, p in network.backwards.state_dict().items()}
    stock.load_state_dict(network.forwards.state_dict() | backwards)
    vectors = torch.randn(9, stock.input_size)
    expected = torch.cat([stock(part)[0] for part in vectors.split([5, 3, 1])])
    torch.testing.assert_close(network._states(vectors, np.array([5, 3, 1])), expected)


def test_it_is_the_same_when_stored_and_shows_no_word(tmp_path):
    secret = [([("Zyxwvut", "NNP"), ("left", "VBD")], ["B-NP", "O"])]
    tagger = train(DATA + secret, **QUICK, shrink=False)
    tagger.save(path := tmp_path / "model")
    assert b"yxwvut" not in path.read_bytes()
    for copy in (Tagger.load(path), pickle.loads(pickle.dumps(tagger))):
        assert copy.decode(UNSEEN) == tagger.decode(UNSEEN)
    copy.model = pickle.loads(pickle.dumps(tagger.model))
    assert copy.tag(UNSEEN) == tagger.tag(UNSEEN)


@pytest.mark.parametrize("decoder", ["exact", "bhp", "bmp", "mbr", "span"])
def test_every_decoder_gives_the_labels_their_own_probability(joined, decoder):
    found = joined.decode(UNSEEN, decoder=decoder)
    expected = joined.log_prob(UNSEEN, [one.labels for one in found])
    assert [one.log_prob for one in found] == pytest.approx(expected, abs=1e-3)


def test_raw_text_partial_labels_and_the_commands(ldcrf):
    rows = [
        [[w, y if i % 4 else "?"] for i, ((w, _), y) in enumerate(zip(*pair, strict=True))]
        for pair in DATA
    ]
    Path("data").write_text(as_columns(rows))
    flags = "--network", "recurrent", "--max-iter", 2, "--set", "unknown_label=?"
    flags += "--set", "network_share=0.5"  # So short a trial may leave the network out.
    ldcrf("train", "--train", "data", "--out", "run", *flags)
    assert list(Path("run").glob("events.out.tfevents.*"))
    tagger = Tagger.load("run")
    assert "?" not in tagger.labels
    assert tagger.entities([" ".join(word for word, _ in UNSEEN[0]) + " ☃\ud800"])[0]
    assert "recurrent, over word, with" in ldcrf("inspect", "run").out
    assert len(select(tagger, [[w for w, _ in s] for s in UNSEEN], top=3)) == 3
    assert audit(DATA[:40], folds=2, top=2, **QUICK)
    ldcrf("train", "run/config.toml", "--out", "again")
    assert len({Path(run, "model.safetensors").read_bytes() for run in ("run", "again")}) == 1


@pytest.mark.parametrize("pause", ["advance", "report"])
def test_an_interrupted_run_resumes_to_the_same_model(pause, joined, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, pause, lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            train(DATA, **QUICK, out=tmp_path)
    resumed = train(DATA, **QUICK, out=tmp_path, resume=True)
    assert torch.equal(resumed.model.weights, joined.model.weights)


def test_a_run_starts_from_the_mix_of_an_earlier_one(tmp_path):
    first = train(DATA, **QUICK, shrink=False)
    first.save(path := tmp_path / "model")
    second = train(DATA, init_from=path, max_iter=0, final_scale=1.0, shrink=False)
    np.testing.assert_allclose(second.marginals(UNSEEN)[0], first.marginals(UNSEEN)[0], atol=1e-4)
    with pytest.raises(LDCRFError, match="reads the columns word, c1"):
        train([([w for w, _ in x], y) for x, y in DATA], init_from=path)


def test_a_loop_of_the_callers_own_trains_every_parameter():
    tagger = Tagger.untrained(DATA, network="recurrent")
    tagger.model.loss(tagger.encode(DATA[:8])).backward()
    assert all(p.grad.any() for p in tagger.model.parameters())
    other = Tagger.untrained(DATA[:60], network="recurrent")
    with pytest.raises((LDCRFError, RuntimeError)):
        other.model.load_state_dict(tagger.model.state_dict())


def test_two_workers_follow_one_process(tmp_path):
    flags = ["--train", DEMO / "dev.txt", "--out", tmp_path / "run", "--max-iter", "2"]
    launch = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
    command = [sys.executable, *launch, "-m", "torch_ldcrf", "train", *flags, "--network=recurrent"]
    subprocess.run(command, check=True, timeout=200, env=os.environ | {"OMP_NUM_THREADS": "1"})
    together = json.loads((tmp_path / "run/metrics.json").read_text())["objective"]
    alone = train(DEMO / "dev.txt", **QUICK)
    assert together == pytest.approx(alone.metrics["objective"], rel=0.05)


@pytest.mark.parametrize(
    ("data", "keys", "cause"),
    [
        (DATA, {"algorithm": "lbfgs"}, "trained by sgd, adagrad or adam"),
        (DATA, {"kind": "memm"}, "needs model.kind = crf"),
        (DATA, {"network": "none", "network_share": 0.5}, "is for model.network = recurrent"),
        ([([{"a": 1.0}], ["x"]), ([{"b": 1.0}], ["y"])], {}, "has ready-made features"),
        ([(np.random.default_rng(0).normal(size=(50, 2)), ["x", "y"] * 25)], {}, "has recordings"),
    ],
)
def test_what_cannot_go_with_it_is_refused(data, keys, cause):
    with pytest.raises(LDCRFError, match=cause):
        train(data, **QUICK | keys)


def test_stored_weights_keep_their_meaning():
    """A stored network is too large to keep in the tests, so these weights follow a formula."""
    words = ["Ada", "left", "Kristiansand-by-sea", "in", "1999", "2000"]
    block = Sentences([Column.of(words * 3), Column.of("NVNPCC" * 3)], np.array([0, 6, 12, 18]))
    inputs = WordInputs.measured([block], [0, 1], [])
    network = recurrent.Recurrent(inputs.sizes, 2)
    with torch.no_grad():
        for name, p in network.named_parameters():
            p.copy_((torch.arange(p.numel()).double() * len(name)).sin().view_as(p) / 4)
        scores = network(torch.from_numpy(inputs.of(block)), block.offsets)
    as_released = [-0.00130, 0.04245]
    assert scores[:2, 0].tolist() == pytest.approx(as_released, abs=1e-4)
