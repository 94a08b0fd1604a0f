"""Training with no settings: what held-out data decides, and what must not decide anything."""

import random
from pathlib import Path

import numpy as np
import pytest
from corpora_for_tests import as_columns, loose_ends

from torch_ldcrf import read, train
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.evaluation.significance import f1_difference_error, f1_difference_interval
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.storage.config_files import read_tree
from torch_ldcrf.storage.files import replacing, write_text
from torch_ldcrf.tagger import engine_of
from torch_ldcrf.training.recipes import automatic, symbols
from torch_ldcrf.training.recipes.text import trials


def pairs(rows):
    return [([word for word, _ in row], [label for _, label in row]) for row in rows]


def chosen(tagger):
    settings = engine_of(tagger).about["settings"]
    return settings["model"] | settings["train"] | settings["decode"]


def remembered_cue(sentences):
    """A cue, too far back for any feature, decides the label. A hidden state of O can carry it."""
    rng, rows = random.Random(0), []
    for _ in range(sentences):
        rows.append(row := [])
        for cue in rng.choices(["up", "down"], k=4):
            row += [[cue, "O"], *[["so", "O"]] * 2, ["it", "B-X" if cue == "up" else "B-Y"]]
            row += [["and", "O"]]
    return rows


@pytest.fixture(autouse=True)
def _as_words(monkeypatch):
    """These corpora have so few words that they would count as symbols."""
    monkeypatch.setattr(symbols, "_MOST_SYMBOLS", 0)


@pytest.fixture
def log(caplog):
    caplog.set_level("INFO")
    return caplog


def test_hidden_states_are_chosen_only_where_they_pay(log):
    assert chosen(train(pairs(remembered_cue(1200))))["states"] == 2
    assert chosen(train(pairs(loose_ends(1600))))["states"] == 1
    verdicts = [line for line in log.messages if line.startswith("tried states = 2: F1")]
    assert [line.split("; ")[1] for line in verdicts] == [
        "chosen, as it is clearly better",
        "not chosen, as it is not clearly better",
    ]


def test_a_large_run_gives_up_the_trials_that_are_not_ahead_at_a_glance(log, monkeypatch):
    monkeypatch.setattr(trials, "_CHEAP_TOKENS", 10_000)
    settings = chosen(train(pairs(remembered_cue(1200))))
    verdicts = dict(line.split(": F1") for line in log.messages if line.startswith("tried"))
    assert verdicts["tried l2 = 0.3"].endswith("it is not far ahead after 2 epochs")
    assert verdicts["tried states = 2"].endswith("chosen, as it is clearly better")
    assert (settings["states"], settings["max_iter"]) == (2, 5)


def test_a_key_that_the_user_set_is_not_tried(log):
    data, test = pairs(remembered_cue(1200)), pairs(remembered_cue(50))
    forced = train(data, states=1, l2=0.01, decoder="exact")
    assert "tried miss_cost" in log.text
    assert not any(f"tried {key}" in log.text for key in ("states", "l2", "decoder"))
    assert forced.evaluate(test).f1 < 80 < 99 < train(data).evaluate(test).f1


def test_dev_data_decides_when_it_is_given_and_features_are_extracted_once(log, monkeypatch):
    other = {"B-X": "B-Y", "B-Y": "B-X", "O": "O"}
    dev = [[[word, other[label]] for word, label in row] for row in remembered_cue(300)]
    real, learnt = Extractor.learn, []
    monkeypatch.setattr(Extractor, "learn", lambda e, b: learnt.append(len(b)) or real(e, b))
    assert chosen(train(pairs(remembered_cue(1200)), dev=pairs(dev)))["states"] == 1
    assert "of the dev data" in log.text
    assert sum(learnt) == 1200


def test_a_low_threshold_is_chosen_where_chunks_are_often_missed():
    rng = random.Random(0)
    rows = [
        [[f"w{rng.randrange(9)}", "B-X" if rng.random() < 0.2 else "O"] for _ in range(20)]
        for _ in range(900)
    ]
    settings = chosen(train(pairs(rows)))
    assert settings["decoder"] == "span"
    assert settings["threshold"] <= 0.2


def test_the_harder_the_task_the_more_a_missed_chunk_costs():
    easy = [
        [[word, "O" if label == "I-X" else label] for word, label in row]
        for row in loose_ends(1600)
    ]
    costs = [
        chosen(train(pairs(rows), bioes=False))["miss_cost"] for rows in (easy, remembered_cue(900))
    ]
    assert costs == [0, 4]
    assert chosen(train(pairs(easy), miss_cost=2.0))["miss_cost"] == 2


def test_few_chunks_leave_the_defaults(log):
    rows = [[*row[:2], *[["x", "O"]] * 30] for row in loose_ends(500)]
    assert chosen(train(pairs(rows)))["l2"] == 0.05
    assert "too few to compare" in log.text


def test_max_iter_changes_only_itself_and_a_written_config_repeats_the_run(ldcrf):
    Path("data").write_text(as_columns(loose_ends(1600)))
    ldcrf("train", "--train", "data", "--out", "free")
    ldcrf("train", "--train", "data", "--out", "short", "--max-iter", 2)
    free, short = (read_tree(f"{run}/config.toml") for run in ("free", "short"))
    assert short == free | {"train": free["train"] | {"max_iter": 2}}
    limit = free["train"]["max_iter"]
    resumed = ldcrf("train", "--train", "data", "--out", "short", "--resume", "--max-iter", limit)
    repeated = ldcrf("train", "free/config.toml", "--out", "again")
    assert "tried" not in resumed.err + repeated.err
    models = {Path(run, "model.safetensors").read_bytes() for run in ("free", "short", "again")}
    assert len(models) == 1


def test_a_placeholder_column_gets_no_features(log):
    corpus = read(DEMO / "train.txt")
    train([[(w, "-", p) for w, p in row] for row in corpus.sentences], corpus.labels, max_iter=1)
    assert "c2[" in log.text
    assert "c1[" not in log.text


def test_the_standard_error_matches_the_bootstrap():
    rng = np.random.default_rng(0)
    gold = rng.integers(5, size=2000)
    first, second = (
        np.column_stack([gold, gold + rng.integers(2, size=2000), rng.binomial(gold, 0.8)])
        for _ in "ab"
    )
    low, high = f1_difference_interval(first, second)
    assert f1_difference_error(first, second) == pytest.approx((high - low) / 3.92, rel=0.08)


def test_two_writers_of_one_download_do_not_meet(tmp_path):
    with replacing(tmp_path / "corpus", shared=True) as partial:
        partial.write_text("whole")
        write_text(tmp_path / "corpus", "whole", shared=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_the_trials_choose_the_same_on_any_number_of_threads(two_threads, log):
    """Hidden states win here, so some trials run a second time."""
    said = []
    for threads in (1, 2):
        log.clear()
        weights = train(pairs(remembered_cue(1200)), threads=threads).model.weights
        said.append(([line for line in log.messages if "F1" in line], weights.tolist()))
    assert said[0] == said[1]


def test_a_large_plain_run_gets_wide_batches(monkeypatch):
    monkeypatch.setattr(automatic, "_TOKENS_FOR_WIDE_BATCHES", 10_000)
    monkeypatch.setattr(automatic, "_UPDATES_IN_A_RUN", 100)
    data = pairs(loose_ends(1600))
    cases = [{}, {"batch_size": 8}, {"states": 2}]
    sizes = [chosen(train(data, max_iter=5, **keys))["batch_size"] for keys in cases]
    assert sizes == [80, 8, 32]
