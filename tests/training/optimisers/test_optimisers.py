import itertools

import pycrfsuite
import pytest
import torch
from corpora_for_tests import as_columns, demo_rows, inputs, labels, run, train, training

from torch_ldcrf import LDCRFError
from torch_ldcrf.choices import OPTIMISERS
from torch_ldcrf.key_uses import ignored
from torch_ldcrf.training import pipeline
from torch_ldcrf.training.fit.checkpoints import Checkpoints
from torch_ldcrf.training.optimisers.hessian_diagonal import hessian_diagonal
from torch_ldcrf.training.optimisers.objective import Objective


def accuracy(tagger):
    rows = demo_rows("test")
    pairs = [
        p
        for found, gold in zip(tagger.tag(inputs(rows)), labels(rows), strict=True)
        for p in zip(found, gold, strict=True)
    ]
    return sum(a == b for a, b in pairs) / len(pairs)


@pytest.mark.parametrize(("l1", "supported"), [(0.0, False), (0.0, True), (0.3, True)])
def test_the_optimum_is_crfsuites(tmp_path, l1, supported):
    complete = {
        "feature.possible_states": not supported,
        "feature.possible_transitions": not supported,
    }
    peer = pycrfsuite.Trainer(verbose=False, params={"c1": l1, "c2": 0.5, "delta": 1e-8} | complete)
    for row in demo_rows():
        peer.append(
            [[f"w={word}", f"p={pos}"] for word, pos, _ in row], [token[2] for token in row]
        )
    peer.train(str(tmp_path / "peer"))
    shape = {
        "supported": supported,
        "transitions": "seen" if supported else "all",
        "constraints": False,
    }
    tagger, outcome = train(templates=["word[0]", "pos[0]"], l1=l1, **shape)
    assert outcome.stop_reason == "converged"
    assert outcome.objective == pytest.approx(peer.logparser.last_iteration["loss"], rel=1e-4)
    assert len(tagger.model.weights) == pytest.approx(
        peer.logparser.last_iteration["active_features"], abs=5 * bool(l1)
    )


def test_the_np_optimum_on_conll2000(corpora):
    words = ["bias", "word[-2..2]", "word[-1..0] word[0..1]"]
    tags = ["pos[-2..2]", "pos[-2..1] pos[-1..2]", "pos[-2..0] pos[-1..1] pos[0..2]"]
    outcome = train(
        corpora / "conll2000/train.txt",
        templates=words + tags,
        chunk_types=["NP"],
        constraints=False,
    ).outcome
    assert outcome.objective == pytest.approx(4035.5, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["lean_lbfgs", "cg", "preconditioned_cg", "mixed_cg", "gis"])
def test_batch_trainers_reach_one_optimum(tmp_path, algorithm):
    (path := tmp_path / "short").write_text(as_columns([row[:3] for row in demo_rows()[:40]]))
    problem = {"templates": ["pos[0]"], "l2": 2.0, "tolerance": 1e-6}
    assert train(path, **problem, algorithm=algorithm).outcome.objective == pytest.approx(
        train(path, **problem).outcome.objective, rel=1e-4
    )


@pytest.mark.parametrize("algorithm", ["sgd", "adagrad", "adam"])
def test_stochastic_trainers_approach_the_optimum(algorithm):
    found = train(algorithm=algorithm, max_iter=40, batch_size=16).outcome.objective
    assert found == pytest.approx(train().outcome.objective, rel=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"algorithm": "perceptron", "batch_size": 4, "max_iter": 5},
        {"algorithm": "passive_aggressive", "batch_size": 4, "max_iter": 5},
        {"kind": "memm"},
        {"kind": "maxent"},
        {"bioes": True, "order": 2},
        {"states": 3, "dropout": 0.1, "rare_dropout": 2.0},
    ],
    ids=str,
)
def test_other_models_learn(changes):
    assert accuracy(train(**{"max_iter": 25} | changes).tagger) > 0.92


def test_the_memm_is_normalised_at_each_step():
    tagger = train(kind="memm", max_iter=5).tagger
    sentence = inputs(demo_rows("test"))[0]
    # The next token's features reach one position back, but nothing later can.
    whole, start = tagger.marginals([sentence, sentence[:4]])
    assert whole[:3] == pytest.approx(start[:3], abs=1e-5)


@pytest.mark.parametrize("algorithm", ["gis", "perceptron", "passive_aggressive"])
def test_trainers_that_cannot_serve_a_latent_model_say_so(algorithm):
    with pytest.raises(LDCRFError, match=f"{algorithm} cannot train a latent model"):
        train(algorithm=algorithm, states=2)


@pytest.mark.parametrize(
    "changes",
    [
        # The rates of adamw follow max_iter, so test_networks.py interrupts it instead.
        *({"algorithm": name} for name in OPTIMISERS if name != "adamw"),
        {"l1": 0.1},
        {"states": 2, "dropout": 0.1},
    ],
    ids=str,
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, changes):
    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: True)
    checkpoints = Checkpoints(tmp_path / "checkpoint", writes=True, resumes=True)
    if not ignored(["history"], changes.get("algorithm", "lbfgs")):
        changes = changes | {"history": 2}
    for done in (6, 8, 10):  # L-BFGS rescales after 6.
        resumed = run(training(max_iter=done, **changes), checkpoints=checkpoints)
        assert len(checkpoints.load()["progress"]["values"]) == done
    unbroken = train(max_iter=10, **changes)
    assert torch.equal(resumed.tagger.model.weights, unbroken.tagger.model.weights)


@pytest.mark.parametrize("algorithm", ["lbfgs", "lean_lbfgs", "cg"])
@pytest.mark.parametrize(("broken", "reason"), [(float("nan"), "not finite"), (1e9, "line search")])
def test_a_broken_loss_keeps_the_last_good_weights(monkeypatch, algorithm, broken, reason):
    real, calls = Objective.loss_and_gradient, itertools.count(1)
    monkeypatch.setattr(
        Objective,
        "loss_and_gradient",
        lambda self: real(self) + (broken if next(calls) > 6 else 0),
    )
    tagger, outcome = train(algorithm=algorithm)
    monkeypatch.undo()
    assert reason in outcome.stop_reason
    assert outcome.objective < 1e5
    assert tagger.model.weights.isfinite().all()
    assert accuracy(tagger) > 0.6


@pytest.mark.parametrize("supported", [False, True])
def test_the_hessians_diagonal_is_exact_where_tokens_are_independent(tmp_path, supported):
    rows = [[[str(value), "ab"[value > 1]]] for value in (0.5, -1.5, 2.0, 3.0, 1.25)]
    (tmp_path / "data").write_text(as_columns(rows))
    keys = {"supported": supported, "transitions": "none"}
    job = training(tmp_path / "data", ["x"], ["bias", "x[0]|number"], **keys).job
    engine, data = pipeline.start(job)
    objective, weights = (
        Objective(engine.module, data, job.config.train),
        engine.module.weights,
    )
    weights.normal_()
    expected, found = [], hessian_diagonal(objective)
    for place in range(len(weights)):
        slopes = []
        for step in (0.01, -0.02):
            weights[place] += step
            objective.loss_and_gradient()
            slopes.append(objective.gradient[place].item())
        weights[place] += 0.01
        expected.append((slopes[0] - slopes[1]) / 0.02)
    assert found.tolist() == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("shape", [{}, {"order": 2, "features__0__label_pair": 2}], ids=str)
def test_cg_with_the_hessians_diagonal_reaches_the_optimum(shape):
    ours = train(algorithm="mixed_cg", cg_diagonal="hessian", **shape).outcome
    assert ours.objective == pytest.approx(train(**shape).outcome.objective, rel=1e-3)
