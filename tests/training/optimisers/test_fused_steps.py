"""The compiled step against autograd, which is also what runs on other devices."""

import numpy as np
import pytest
import torch
from corpora_for_tests import as_columns, demo_pairs, demo_rows, train, training

from torch_ldcrf.native import threads
from torch_ldcrf.training import pipeline
from torch_ldcrf.training.optimisers.fused.steps import FusedSteps
from torch_ldcrf.training.optimisers.fused.updates import ADAGRAD, ADAGRAD_FLOOR, ADAM, SGD
from torch_ldcrf.training.optimisers.objective import Objective
from torch_ldcrf.training.optimisers.tensor_steps import TensorSteps

PAIRS = [{"templates": ["word[0]"]}, {"templates": ["pos[0]"], "label_pair": 1, "state_pair": 9}]
MODELS = {
    "plain": {},
    "latent": {"states": 2, "bioes": True, "state_l2": 3.0},
    "supported": {"supported": True, "transitions": "seen", "states": 2},
    "pairs": {"features": PAIRS, "states_by_label": {"O": 3}},
    "second order": {"order": 2, "states": 2, "chunk_types": ["NP"]},
    "slow states": {"states": 2, "state_rate": 0.25},
    "maxent": {"kind": "maxent"},
    "costs": {"margin": 2.0, "miss_cost": 1.0, "states": 2, "order": 2, "chunk_types": ["NP"]},
    "dropout": {"dropout": 0.3, "rare_dropout": 1.0, "min_count": 3},
    "partial labels": {"unknown_label": "B-PP", "margin": 1.0},
    "values and weights": {"templates": ["bias", "pos[0] size[-1..1]|z"]},
}


@pytest.fixture
def objective_for(tmp_path):
    rows = [
        [[w, p, str(len(w)), str(i % 3), y] for w, p, y in row] for i, row in enumerate(demo_rows())
    ]
    (path := tmp_path / "data").write_text(as_columns(rows[:70]))

    def build(spread=0.3, **changes):
        job = training(path, ["word", "pos", "size"], weight_column=3, **changes).job
        engine, data = pipeline.start(job)
        engine.module.weights.normal_(std=spread)
        return Objective(engine.module, data, job.config.train)

    return build


def stepped(steps, objective, kind, batches, rate=0.1):
    start = objective.model.weights.clone()
    weights, moments = torch.empty_like(start), torch.zeros(kind, len(start))
    (stepper := steps(objective, kind)).write(0, start.numpy())
    sums = stepper.run(objective.data.parts[0], batches, rate, 7)
    for slot, vector in enumerate([weights, *moments]):
        stepper.read(slot, vector.numpy())
    objective.model.weights.copy_(start)
    return weights, moments, sums


@pytest.mark.parametrize("spread", [0.3, 15.0], ids=["mild", "underflowing"])
@pytest.mark.parametrize("model", MODELS)
def test_one_step_follows_the_gradient_of_autograd(objective_for, model, spread):
    objective, sentences = (
        objective_for(spread, **MODELS[model] | {"l2": 0.0, "state_l2": 0.0}),
        np.arange(37),
    )
    module, (part,) = objective.model, objective.data.parts
    loss = objective.loss(part.batch(module, sentences, dropout=objective.dropout, seed=7))
    gradient = objective.gradient
    loss.backward()
    weights, (squares,), (found, _) = stepped(FusedSteps, objective, ADAGRAD, [sentences], 1.0)
    slope = (module.weights - weights) * (squares + ADAGRAD_FLOOR).sqrt()
    for name, segment in module.segments(slope).items():
        segment /= objective.rates[name]
    assert gradient.abs().max() > 1
    assert found == pytest.approx(loss.item(), rel=1e-5)
    torch.testing.assert_close(slope, gradient, atol=3e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", [SGD, ADAGRAD, ADAM])
@pytest.mark.parametrize("model", MODELS)
def test_the_steps_on_tensors_match_the_fused_ones(objective_for, model, kind):
    objective = objective_for(**MODELS[model])
    batches = np.split(np.random.default_rng(0).permutation(70), [20, 21, 55])
    fused, plain = (
        stepped(steps, objective, kind, batches, 0.02) for steps in (FusedSteps, TensorSteps)
    )
    assert (fused[0] - objective.model.weights).abs().max() > 0.01
    torch.testing.assert_close(fused, plain, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("algorithm", ["sgd", "adagrad", "adam"])
def test_a_whole_run_on_tensors_gives_the_same_model(monkeypatch, algorithm):
    keys = {"algorithm": algorithm, "max_iter": 3, "states": 2, "dropout": 0.2}
    sentences = [sentence for sentence, _ in demo_pairs("test")]
    fused = np.concatenate(train(**keys).tagger.marginals(sentences))
    monkeypatch.setattr(FusedSteps, "serves", lambda *_: False)
    assert np.concatenate(train(**keys).tagger.marginals(sentences)) == pytest.approx(
        fused, abs=2e-3
    )


def test_any_number_of_threads_gives_the_same_weights(monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    found = []
    for count in (1, 2, 5, 20):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        keys = {"algorithm": "adagrad", "max_iter": 3, "batch_size": 40, "states": 2}
        found.append(train(**keys, dropout=0.2).tagger.model.weights)
    assert all(torch.equal(found[0], weights) for weights in found[1:])


@pytest.mark.parametrize("algorithm", ["lbfgs", "adagrad"])
def test_costs_push_wrong_labels_down_and_the_scale_undoes_some_of_it(algorithm):
    def entropy(**keys):
        tagger = train(algorithm=algorithm, max_iter=15, **keys).tagger
        return sum(tagger.entropy([[tuple(token[:2]) for token in row] for row in demo_rows()]))

    assert entropy(margin=3.0) < entropy() / 2 < entropy(margin=3.0, final_scale=0.4)


def test_a_miss_cost_raises_recall():
    keys = {"algorithm": "adagrad", "templates": ["bias", "word[0]"], "chunk_types": ["VP"]}
    plain, eager = (
        train(**keys, miss_cost=cost).tagger.evaluate(demo_pairs("test")) for cost in (0.0, 4.0)
    )
    assert eager.recall > plain.recall + 5
