"""Whatever a user gives is used or refused, and no warning stands beside a wrong result."""

import json
from pathlib import Path

import numpy as np
import pytest

import torch_ldcrf
from torch_ldcrf import LDCRFError, Tagger, audit, read, train
from torch_ldcrf.choices import OPTIMISERS
from torch_ldcrf.key_uses import ignored

DEMO = Path(torch_ldcrf.__file__).parent / "data/demo"
DATA = ["--train", DEMO / "train.txt", "--max-iter", 2]
X = [["Ada", "left", "Oslo"], ["Ivo", "sailed"], ["in", "Hull"]] * 3
y = [["B-PER", "O", "B-LOC"], ["B-PER", "O"], ["O", "B-LOC"]] * 3
OTHER_VALUES = {
    **{"l2": 3.0, "margin": 2.0, "miss_cost": 2.0, "history": 1, "precondition": False},
    **{"cg_diagonal": "hessian", "copies": 1, "batch_size": 2, "learning_rate": 0.003},
}


@pytest.mark.parametrize("algorithm", OPTIMISERS)
def test_a_key_changes_the_model_or_is_refused(algorithm):
    def weights(**keys):
        keys |= {"algorithm": algorithm, "max_iter": 1 if algorithm == "adamw" else 3}
        return train(X, y, templates=["bias", "word[0]"], dropout=0.1, **keys).model.weights

    usual = weights()
    for key, value in OTHER_VALUES.items():
        if ignored([key], algorithm):
            with pytest.raises(LDCRFError, match=f"{algorithm} has no use for {key}"):
                weights(**{key: value})
        else:
            assert not weights(**{key: value}).equal(usual), key


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--set", "threshold=0.3"], "decoder exact has no use for threshold"),
        (["--set", "history=3", "--set", "algorithm=sgd"], "sgd has no use for history"),
        (["--sentence-column", "id"], "sentence_column is for tables"),
        (["--set", "patterns.year='1'", "--set", "features=[{templates='bias'}]"], "the pattern"),
        (["--folds", 2, "--test", "missing.txt"], "missing.txt"),
    ],
)
def test_what_training_would_ignore_is_refused(ldcrf, flags, cause):
    assert cause in ldcrf("train", *DATA, *flags, status=1).err


def test_a_run_that_breaks_down_fails_and_keeps_its_last_weights(tmp_path):
    huge = [[{"x": 1e29}, {"x": -1e29}]] * 4
    with pytest.raises(LDCRFError, match="training broke down"):
        train(huge, [["a", "b"], ["b", "a"]] * 2, algorithm="sgd", out=tmp_path / "run")
    assert Tagger.load(tmp_path / "run").labels == ["a", "b"]


def test_a_runs_own_config_goes_with_another_trainer(ldcrf):
    ldcrf("train", *DATA, "--out", "run")
    ldcrf("train", "run/config.toml", "--set", "algorithm=perceptron", "--out", "other")
    refused = ldcrf("train", "other/config.toml", "--l2", 3, status=1)
    assert "perceptron has no use for l2" in refused.err


@pytest.mark.parametrize("command", [["train", "--states", 3], ["train", "--folds", 2], ["tune"]])
def test_only_a_bare_command_takes_the_demo_corpus(ldcrf, command):
    assert "there is no training data" in ldcrf(*command, status=1).err


def test_the_config_of_data_from_python_has_no_data(ldcrf):
    train(X, y, out="run", max_iter=1)
    assert "no training data" in ldcrf("train", "run/config.toml", status=1).err


@pytest.mark.parametrize("command", [["train", "--folds", 2], ["tune", "--search", "seed=0"]])
def test_test_data_gets_the_score_of_a_plain_run(ldcrf, command):
    flags = [*DATA, "--test", DEMO / "test.txt"]
    ldcrf("train", *flags, "--out", "plain")
    f1 = json.loads(Path("plain/metrics.json").read_text())["test"]["f1"]
    assert f": F1 {f1:.2f}" in next(
        x for x in ldcrf(*command, *flags).out.split("\n") if "test" in x
    )


def searched(ldcrf, *flags):
    ldcrf("tune", *flags, "--out", "search")
    return [
        trial["settings"] for trial in json.loads(Path("search/trials.json").read_text())["trials"]
    ]


def test_a_search_begins_with_the_run_as_it_is_and_keeps_what_is_set(ldcrf):
    points = searched(ldcrf, *DATA, "--states", 1)
    assert points == [{}, *({"train.l2": l2} for l2 in (0.03, 0.1, 0.3, 1.0))]


def test_the_grid_for_recordings_keeps_the_network(ldcrf, monkeypatch):
    monkeypatch.setattr("torch_ldcrf.training.recipes.recordings.trials._NETWORK_EPOCHS", 1)
    rows = (f"{n // 100},{np.sin(n / 8):.3f},{int(np.sin(n / 8) > 0)}\n" for n in range(700))
    Path("a.csv").write_text("recording,x,label\n" + "".join(rows))
    points = searched(ldcrf, "--train", "a.csv", "--states", 1, "--max-iter", 1)
    assert points == [{}, {"model.network": "local"}, {"model.network": "convolutions"}]


def test_decoders_refuse_options_that_they_ignore(ldcrf, tagger, model_file):
    with pytest.raises(LDCRFError, match="bmp has no use for max_steps"):
        tagger.tag([[("a", "DT")]], decoder="bmp", max_steps=3)
    for flags, cause in [(["--alpha", 0.5], "no use for alpha"), (["--tokens", "model"], "plain")]:
        assert cause in ldcrf("decode", model_file, DEMO / "test.txt", *flags, status=1).err


def test_keywords_that_nothing_would_read_are_refused():
    with pytest.raises(LDCRFError, match="no use for l2"):
        Tagger.untrained(X, y, l2=0.1)
    with pytest.raises(LDCRFError, match="no use for dev_share"):
        audit(X, y, dev_share=0.2)


def test_swapped_columns_are_refused(tagger):
    sentences = [[token[::-1] for token in own] for own in read(DEMO / "test.txt").sentences]
    labels = read(DEMO / "test.txt").labels
    with pytest.raises(LDCRFError, match="columns 0 and 1 seem to be swapped"):
        tagger.evaluate(sentences, labels)


def test_labels_that_differ_by_case_need_a_key():
    mixed = [["B-PER", "O", "B-per"], *y[1:]]
    with pytest.raises(LDCRFError, match="sentence 0, token 2: the labels 'B-PER' and 'B-per'"):
        train(X, mixed)
    assert "B-per" in train(X, mixed, labels_differ_by_case=True, max_iter=1).labels


def test_offsets_in_doubt_need_a_key(ldcrf):
    Path("a.jsonl").write_text(json.dumps({"text": "🙂我住在北京市里", "label": [[5, 7, "LOC"]]}))
    with pytest.raises(LDCRFError, match="--offsets code-points or utf-16"):
        read("a.jsonl")
    for offsets, first in [("utf-16", "北"), ("code-points", "京")]:
        [(words, labels)] = read("a.jsonl", offsets=offsets)
        assert words[labels.index("B-LOC")] == first


def test_a_binary_file_is_called_one(ldcrf):
    Path("a.mat").write_bytes(b"MATLAB 5.0\xff\x81" + bytes(range(256)))
    assert "binary file" in ldcrf("train", "--train", "a.mat", status=1).err


@pytest.mark.parametrize("change", [["--set", "state_l2=50"], ["--dev", DEMO / "test.txt"]])
def test_resuming_refuses_what_is_new(ldcrf, change):
    flags = [*DATA, "--states", 2, "--set", "patience=5", "--out", "run"]
    ldcrf("train", *flags, "--dev", DEMO / "dev.txt")
    dev = [] if "--dev" in change else ["--dev", DEMO / "dev.txt"]
    assert "cannot resume" in ldcrf("train", *flags, *dev, *change, "--resume", status=1).err


def test_stages_leave_the_cost_of_a_switch_to_the_run():
    def transitions(cost):
        keys = {"max_iter": 0, "switch_cost": cost, "stages": [{"max_iter": 2}]}
        return train(X, y, templates=["word[0]"], **keys).model.transitions["label_pair"]

    assert (transitions(5.0) - transitions(0.0)).min().item() == pytest.approx(-5, abs=0.01)
