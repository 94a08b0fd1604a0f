import json

import numpy as np
import pytest
from corpora_for_tests import ON_DEMO, demo_rows, inputs, train, training

from torch_ldcrf import LDCRFError
from torch_ldcrf.inspection.weights import named_weights
from torch_ldcrf.storage.config_files import changed
from torch_ldcrf.tagger import engine_of

SENTENCES = inputs(demo_rows("test"))


def test_a_stage_is_the_smaller_run_that_it_describes():
    stage = {"states": 2, "order": 1, "min_count": 20, "l2": 2.0, "max_iter": 8}
    staged = train(states=2, order=2, l2=0.01, max_iter=0, stages=[stage]).tagger
    alone = train(**stage).tagger
    ours, expected = (np.concatenate(t.marginals(SENTENCES)) for t in (staged, alone))
    np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_split_states_keep_the_distribution_until_noise_parts_them():
    keys = {"states": 4, "max_iter": 0, "stages": [{"states": 1, "max_iter": 8}]}
    expected = np.concatenate(train(max_iter=8).tagger.marginals(SENTENCES))
    quiet, noisy = (train(init_scale=scale, **keys).tagger for scale in (0.0, 0.2))
    np.testing.assert_allclose(np.concatenate(quiet.marginals(SENTENCES)), expected, atol=1e-4)
    assert {w.scope for w in named_weights(engine_of(quiet))} == {"label", "label_pair"}
    assert "state" in {w.scope for w in named_weights(engine_of(noisy))}


def test_stages_give_an_online_trainer_a_better_start():
    plain, staged = (
        train(algorithm="adagrad", max_iter=1, stages=stages).outcome.objective
        for stages in ([], [{"max_iter": 3}])
    )
    assert staged < plain / 2


def test_short_keys_still_mean_the_run_itself():
    assert changed({}, {"states": 2, "l2": 1}) == {"model": {"states": 2}, "train": {"l2": 1}}


def test_stages_cannot_go_with_another_start(model_file):
    with pytest.raises(LDCRFError, match="init_from"):
        training(stages=[{}], init_from=str(model_file))


def test_a_run_does_not_resume_under_other_stages(ldcrf):
    flags = "train", *ON_DEMO, "--max-iter", 2, "--out", "run", "--set"
    ldcrf(*flags, "stages=[{max_iter=2}]")
    ldcrf("train", "run/config.toml", "--out", "again")
    assert "stages changed" in ldcrf(*flags, "stages=[]", "--resume", status=1).err
    with open("run/metrics.json") as first, open("again/metrics.json") as second:
        assert json.load(first)["objective"] == json.load(second)["objective"]


def test_a_stage_without_weights_is_refused():
    with pytest.raises(LDCRFError, match="stage 1 has no weights"):
        train(transitions="none", stages=[{"min_count": 10**6}])


def test_state_rate_shortens_the_states_steps_alone():
    def first_steps(rate):
        start, moved = (train(states=2, max_iter=n, state_rate=rate).tagger.model for n in (0, 1))
        return [
            (moved.transitions[scope] - start.transitions[scope]).norm().item()
            for scope in ("state_pair", "label_pair")
        ]

    (slow, labels_then), (usual, labels_now) = first_steps(0.1), first_steps(1.0)
    assert slow / labels_then == pytest.approx(0.1 * usual / labels_now, rel=1e-2)
