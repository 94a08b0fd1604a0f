import pickle

import joblib
import numpy as np
import pytest
import sklearn_crfsuite as peer
from corpora_for_tests import demo_rows, labels
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

from torch_ldcrf.compat.sklearn_crfsuite import CRF, metrics, scorers


def features(rows):
    return [
        [
            {
                "word": w,
                "pos": p,
                "long": len(w) > 4,
                "size": len(w) / 9,
                "near": {"pos": row[i - 1][1]},
                "ends": [w[-1], w[-2:]],
            }
            for i, (w, p, _) in enumerate(row)
        ]
        for row in rows
    ]


X, Y, X_TEST, Y_TEST = (
    f(demo_rows(split)) for split in ("train", "test") for f in (features, labels)
)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"c1": 0.2, "c2": 0.1, "all_possible_transitions": True},
        {"c2": 0.3, "all_possible_states": True},
    ],
    ids=str,
)
def test_the_same_optimum_weights_and_answers_as_sklearn_crfsuite(arguments):
    ours, theirs = CRF(**arguments).fit(X, Y), peer.CRF(**arguments, delta=1e-7).fit(X, Y)
    assert ours.objective_ == pytest.approx(theirs.training_log_.last_iteration["loss"], rel=1e-4)
    assert ours.classes_ == theirs.classes_
    assert ours.predict(X_TEST).tolist() == list(map(list, theirs.predict(X_TEST)))
    for mine, other in [
        (ours.state_features_, theirs.state_features_),
        (ours.transition_features_, theirs.transition_features_),
    ]:
        assert max(abs(mine.get(key, 0) - other.get(key, 0)) for key in {*mine, *other}) < 0.05
    mine, other = (crf.predict_marginals_single(X_TEST[0]) for crf in (ours, theirs))
    assert mine[1] == pytest.approx(other[1], abs=0.01)


def test_min_freq_keeps_the_same_features():
    names = [[[f"w={w}", f"p={p}"] for w, p, _ in row] for row in demo_rows()]
    ours, theirs = (kind(min_freq=3).fit(names, Y) for kind in (CRF, peer.CRF))
    assert set(ours.state_features_) == set(theirs.state_features_)
    assert set(ours.transition_features_) == set(theirs.transition_features_)
    assert set(ours.attributes_) == set(theirs.attributes_)


@pytest.mark.parametrize(
    "arguments",
    [{"algorithm": a} for a in ("l2sgd", "ap", "pa")]
    + [{"states_per_label": 2, "decoder": "span"}],
    ids=str,
)
def test_other_trainers_learn(arguments):
    assert CRF(max_iterations=10, **arguments).fit(X, Y).score(X_TEST, Y_TEST) > 0.9


def test_vectors_as_values():
    vectors = np.random.default_rng(0).normal(size=(40, 5, 3))
    x, y = (
        [[{"v": v} for v in row] for row in vectors],
        [["ab"[int(v[1] > 0)] for v in row] for row in vectors],
    )
    crf = CRF(c2=0.01).fit(x, y)
    assert crf.attributes_ == ["v:0", "v:1", "v:2"]
    assert crf.score(x, y) > 0.97


def test_scikit_learn_can_copy_search_and_store_it(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    search = GridSearchCV(
        CRF(max_iterations=15), {"c2": np.array([1e4, 0.1])}, cv=2, scoring=scorers.flat_accuracy
    ).fit(X, Y)
    crf = search.best_estimator_
    assert crf.c2 == 0.1
    assert cross_val_score(clone(crf), X, Y, cv=2).min() > 0.9
    assert not list(tmp_path.iterdir())
    joblib.dump(crf, tmp_path / "crf")
    for other in (pickle.loads(pickle.dumps(crf)), joblib.load(tmp_path / "crf")):
        assert other.predict_single(X_TEST[0]) == crf.predict([X_TEST[0], []])[0]
    with pytest.raises(NotFittedError):
        clone(crf).predict(X)


@pytest.mark.parametrize(
    "arguments",
    [
        {"algorithm": "arow"},
        {"algorithm": "ap", "c1": 1},
        {"linesearch": "Backtracking"},
        {"gamma": 1.0},
        {"c2": -1},
    ],
    ids=str,
)
def test_what_is_not_supported_raises(arguments):
    with pytest.raises(ValueError, match=r"not supported|greater"):
        CRF(**arguments).fit(X, Y)


def test_metrics():
    gold, found = [["a", "b"], ["a"]], [["a", "a"], ["a"]]
    assert metrics.flat_f1_score(gold, found, average="micro", labels=["a"]) == pytest.approx(0.8)
    assert metrics.sequence_accuracy_score(gold, found) == 0.5
    assert "0.80" in metrics.flat_classification_report(gold, found, labels=["a"])
