"""What each release wrote must still open."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from corpora_for_tests import train, training

from torch_ldcrf import Tagger
from torch_ldcrf.config_files import read_tree, validated
from torch_ldcrf.training.checkpoints import Checkpoints

STORED = Path(__file__).parent / "stored"


def unpickled(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(
    ("load", "name"), [(Tagger.load, "model-v1.safetensors"), (unpickled, "tagger-v1.pickle")]
)
def test_a_model_gives_the_answers_it_gave(load, name):
    tagger, stored = load(STORED / name), json.loads((STORED / "model-v1.json").read_text("utf-8"))
    labels, log_prob, _ = zip(*tagger.decode(stored["sentences"]), strict=True)
    assert list(labels) == stored["labels"]
    assert log_prob == pytest.approx(stored["log_prob"], abs=1e-4)
    assert tagger.triggers


def test_a_pickled_estimator_predicts():
    estimator = unpickled(STORED / "estimator-v1.pickle")
    assert estimator.predict_single([{"word": "Ada"}, {"word": "writes"}]) == ["B-PER", "O"]


def test_a_config_loads():
    assert validated(read_tree(str(STORED / "config-v1.toml")), "stored").model.order == 2


@pytest.mark.parametrize(("version", "done"), [(1, 3), (2, 7)])
def test_a_checkpoint_resumes(caplog, version, done):
    caplog.set_level("INFO")
    problem = {"templates": ["pos[0]"], "chunk_types": ["NP"], "max_iter": 9}
    path = STORED / f"checkpoint-v{version}.safetensors"
    resumed = training(**problem).run(checkpoints=Checkpoints(path, writes=False, resumes=True))
    expected = train(**problem).tagger.model.weights
    torch.testing.assert_close(resumed.tagger.model.weights, expected, atol=1e-2, rtol=1e-2)
    assert f"resuming after iteration {done}" in caplog.text
