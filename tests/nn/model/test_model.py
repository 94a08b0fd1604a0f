"""The sparse model against a scorer that works from the names of its weights."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from corpora_for_tests import as_columns, train

from torch_ldcrf.inspection.weights import named_weights
from torch_ldcrf.lattice.scores import Gold
from torch_ldcrf.sparse.wiring import SCOPES
from torch_ldcrf.tagger import engine_of

ROWS = [
    [[w, y] for w, y in zip(ws, ys, strict=True)]
    for ws, ys in [("abc", "XYX"), ("ba", "YY"), ("cabb", "XXYX"), ("a", "Y")]
]


@pytest.fixture(params=[(1, False), (1, True), (2, False), (2, True)], ids=str)
def random_tagger(request, tmp_path):
    order, supported = request.param
    (path := tmp_path / "data").write_text(as_columns(ROWS))
    features = [{"templates": ["word[-1..0]"]} | dict.fromkeys(SCOPES[: 2 * order + 2], 1)]
    tagger = train(
        path,
        ["word"],
        features=features,
        order=order,
        supported=supported,
        states_by_label={"X": 2},
        keep_words=True,
        max_iter=3,
    ).tagger
    tagger.model.weights.normal_()
    return tagger


def test_probabilities_equal_enumeration(random_tagger):
    words, weights = "cab", list(named_weights(engine_of(random_tagger)))
    assert {weight.scope for weight in weights} == set(
        SCOPES[: 2 * random_tagger.model.graph.order + 2]
    )
    mass = dict.fromkeys(itertools.product("XY", repeat=3), 0.0)
    for states in itertools.product(["X.1", "X.2", "Y"], repeat=3):
        labels, score = tuple(state[0] for state in states), 0.0
        for t, (scope, feature, target, value) in itertools.product(range(3), weights):
            fires = feature in (
                None,
                f"word[0]={words[t]}",
                f"word[-1]={words[t - 1] if t else '_B-1'}",
            )
            path = states if scope.startswith("state") else labels
            score += value * (fires and path[max(0, t + 1 - len(target)) : t + 1] == target)
        mass[labels] += math.exp(score)
    (ranked,) = random_tagger.nbest([list(words)], 8)
    found = {tuple(labels): math.exp(log_prob) for labels, log_prob, _ in ranked}
    assert found == pytest.approx({y: m / sum(mass.values()) for y, m in mass.items()}, rel=1e-4)


def test_gradcheck_and_the_kernels_agree_with_torch(random_tagger):
    model, sentences = random_tagger.model, [list("cab"), ["a"], list("bbca")] * 1500
    batch = random_tagger.encode(sentences, [["X"] * len(row) for row in sentences])
    batch = replace(
        batch, gold=Gold(torch.from_numpy(np.arange(batch.tokens, dtype=np.int32) % 3 - 1))
    )
    fast = torch.autograd.grad(model.loss(batch), list(model.parameters()))
    model.double()
    plain = torch.autograd.grad(model.loss(batch), list(model.parameters()))
    torch.testing.assert_close(fast, plain, atol=0.2, rtol=1e-3, check_dtype=False)
    assert torch.autograd.gradcheck(
        lambda *_: model.loss(batch) / 1500, list(model.parameters()), fast_mode=True
    )


def test_the_path_for_one_sentence_agrees_and_follows_the_weights(random_tagger):
    for sentence in itertools.product("abz", repeat=3):
        assert random_tagger.tag([sentence]) == [random_tagger.decode([sentence])[0].labels]
        random_tagger.model.weights.normal_()
