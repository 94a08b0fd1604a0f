import os
import pickle
import subprocess
import sys
import weakref

import joblib
import numpy as np
import pycrfsuite
import pytest
import sklearn_crfsuite as peer
from corpora_for_tests import demo_rows, labels
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

from torch_ldcrf import Tagger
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
    [{"algorithm": a} for a in ("l2sgd", "ap", "pa", "arow")]
    + [{"states_per_label": 2, "decoder": "span"}],
    ids=str,
)
def test_other_trainers_learn(arguments):
    assert CRF(max_iterations=10, **arguments).fit(X, Y).score(X_TEST, Y_TEST) > 0.9


@pytest.mark.parametrize("kind", [np.array, list])
def test_vectors_as_values(kind):
    vectors = np.random.default_rng(0).normal(size=(40, 5, 3))
    x, y = (
        [[{"v": kind(v)} for v in row] for row in vectors],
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
        {"algorithm": "sgd"},
        {"algorithm": "ap", "c1": 1},
        {"linesearch": "Guess"},
        {"gamma": 1.0},
        {"c2": -1},
    ],
    ids=str,
)
def test_what_is_not_supported_raises(arguments):
    with pytest.raises(ValueError, match=r"not supported|greater"):
        CRF(**arguments).fit(X, Y)


@pytest.fixture(scope="module")
def fitted():
    return CRF(max_iterations=15).fit(X, Y, X_TEST, Y_TEST)


def test_generators_are_never_held_whole():
    class Token(dict):
        __hash__ = object.__hash__
        __eq__ = object.__eq__

    alive, most = weakref.WeakSet(), []

    def lazily():
        for row in X:
            alive.update(tokens := list(map(Token, row)))
            most.append(len(alive))
            yield tokens

    crf = CRF(max_iterations=5).fit(lazily(), iter(Y))
    assert crf.predict(lazily()).tolist() == crf.predict(X).tolist()
    assert max(most) <= 3 * max(map(len, X))


def test_equal_lengths_give_a_matrix_whose_rows_are_lists(fitted):
    found = fitted.predict([X[0][:3], pycrfsuite.ItemSequence(X[1][:3])])
    assert found[:, 1].tolist() == [Y[0][1], Y[1][1]]
    assert list(found) == [found[0], found[-1]] == [Y[0][:3], Y[1][:3]]
    assert (found == [Y[0][:3], Y[1][:3]]).all(1).tolist() == [True, True]
    assert pickle.loads(pickle.dumps(found)).shape == (2, 3)


def test_the_tagger_answers_in_both_ways(fitted):
    ours, theirs = fitted.tagger_, pycrfsuite.Tagger()
    theirs.open(fitted.modelfile.name)
    assert isinstance(ours, Tagger)
    assert (ours.labels(), ours.labels) == (theirs.labels(), sorted(theirs.labels()))
    assert ours.tag(X_TEST) == list(map(theirs.tag, X_TEST))
    for xseq in ([["pos:DT"], ["pos:NN"]], X_TEST[0]):
        assert ours.tag(xseq) == theirs.tag(xseq) == ours.tag()
    assert ours.marginal("O", 1) == pytest.approx(theirs.marginal("O", 1), abs=1e-5)
    assert ours.probability(Y_TEST[0]) == pytest.approx(theirs.probability(Y_TEST[0]), abs=1e-5)
    assert ours.info().transitions == theirs.info().transitions
    assert fitted.size_ == os.path.getsize(fitted.modelfile.name)


def test_the_log_survives_pickling_and_the_temporary_file_goes(fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    assert len(copy.training_log_.iterations) == copy.n_iter_ == 15
    accuracy = copy.training_log_.last_iteration["item_accuracy_float"]
    assert accuracy == pytest.approx(copy.score(X_TEST, Y_TEST))
    name = copy.modelfile.name
    assert name != fitted.modelfile.name
    del copy
    assert not os.path.exists(name)


@pytest.mark.parametrize(("states", "start"), [(1, True), (2, False)])
def test_model_filename_has_crfsuites_format_if_it_can(tmp_path, states, start):
    crf = CRF(model_filename=tmp_path / "m", states_per_label=states, max_iterations=9).fit(X, Y)
    assert (tmp_path / "m").read_bytes().startswith(b"lCRF") == start
    other = CRF(model_filename=tmp_path / "m")
    assert (other.classes_, list(other.predict(X))) == (crf.classes_, list(crf.predict(X)))


def test_other_trainer_classes_and_verbose(capsys):
    crf = CRF(trainer_cls=pycrfsuite.Trainer, max_iterations=9).fit(X, Y)
    assert list(crf.predict(X)) == list(peer.CRF(max_iterations=9).fit(X, Y).predict(X))
    CRF(verbose=True, max_iterations=2).fit(X, Y, X_TEST, Y_TEST)
    out = capsys.readouterr().out
    assert "Iter 2" in out
    assert "Support" in out


@pytest.mark.parametrize("without_original", [False, True])
def test_eli5_explains_the_weights(fitted, without_original):
    code = f"""
import importlib.machinery, pickle, sys
if {without_original}:
    find = importlib.machinery.PathFinder.find_spec
    hidden = lambda name, *rest: None if name == "sklearn_crfsuite" else find(name, *rest)
    importlib.machinery.PathFinder.find_spec = hidden
crf = pickle.load(sys.stdin.buffer)
import eli5
print(eli5.format_as_text(eli5.explain_weights(crf)))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fitted), capture_output=True
    )
    assert b"y='B-NP' top features" in done.stdout, done.stderr


def test_metrics():
    gold, found = [["a", "b"], ["a"]], [["a", "a"], ["a"]]
    assert metrics.flat_f1_score(gold, found, average="micro", labels=["a"]) == pytest.approx(0.8)
    assert metrics.sequence_accuracy_score(gold, found) == 0.5
    assert "0.80" in metrics.flat_classification_report(gold, found, labels=["a"])
