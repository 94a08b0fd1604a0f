import subprocess
import sys
import unicodedata
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pycrfsuite as peer
import pytest
from corpora_for_tests import demo_rows, labels
from hypothesis import given
from hypothesis import strategies as st

from torch_ldcrf.compat import pycrfsuite
from torch_ldcrf.native import python_objects

X = [
    [
        {"w": w, "n": len(w) / 5, "up": w.istitle(), "by": {"p": [p, row[i - 1][1]]}}
        for i, (w, p, _) in enumerate(row)
    ]
    for row in demo_rows()[:80]
]
Y = labels(demo_rows()[:80])


def trained(package, path, algorithm="lbfgs", params=None, data=None, holdout=-1):
    trainer = package.Trainer(algorithm, params, verbose=False)
    for number, pair in enumerate(data or zip(X, Y, strict=True)):
        trainer.append(*pair, number % 4)
    trainer.train(str(path), holdout)
    return trainer.logparser


def opened(package, path):
    (tagger := package.Tagger()).open(str(path))
    return tagger


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    trained(peer, path := tmp_path_factory.mktemp("peer") / "model", params={"c1": 0.5})
    return path


NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=5)
VALUES = st.recursive(
    NAMES | st.booleans() | st.floats(-9, 9) | st.integers(-9, 9) | st.lists(NAMES, max_size=3),
    lambda inner: st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=8,
)


@given(st.lists(st.dictionaries(NAMES, VALUES, max_size=4) | st.lists(NAMES), max_size=4))
def test_features_are_spelled_as_there_by_the_kernel_and_without_it(tokens):
    expected = peer.ItemSequence(tokens).items()
    assert pycrfsuite.ItemSequence(tokens).items() == expected
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(python_objects, "IS_USABLE", False)
        assert pycrfsuite.ItemSequence(tokens).items() == expected


def test_unusual_large_and_deep_tokens():
    deep = {"v": np.float32(0.5)}
    for _ in range(12):
        deep = {"k" * 200: deep}
    wide = {f"name {i}": "value" * 9 for i in range(9000)}
    for tokens in ([deep], [wide], [{"a": b"b", b"c": {"d"}}, Counter("aab")], [["a"]] * 900):
        assert pycrfsuite.ItemSequence(tokens).items() == peer.ItemSequence(tokens).items()


@pytest.mark.parametrize("value", [None, float("nan"), 10**400, [["a"]], object()], ids=type)
def test_a_bad_value_is_named(value):
    with pytest.raises(TypeError, match=r"token 1: .*'bad'"):
        pycrfsuite.ItemSequence([{"fine": 1}, {"bad": value}])


def test_tagging_gives_the_same_answers(model):
    ours, theirs = opened(pycrfsuite, model), opened(peer, model)
    assert ours.labels() == theirs.labels()
    for xseq in [*X, [{}] * 3, [], [token for row in X for token in row], peer.ItemSequence(X[0])]:
        assert ours.tag(xseq) == theirs.tag(xseq) == ours.tag()
    assert ours.probability(Y[0]) == pytest.approx(theirs.probability(Y[0]), rel=1e-9)
    for y in ours.labels():
        assert ours.marginal(y, 2) == pytest.approx(theirs.marginal(y, 2), rel=1e-9)


def test_info_and_dump_are_the_same(model, tmp_path):
    ours, theirs = opened(pycrfsuite, model), opened(peer, model)
    assert vars(ours.info()) == vars(theirs.info())
    ours.dump(tmp_path / "ours")
    (tmp_path / "theirs").touch()
    theirs.dump(str(tmp_path / "theirs"))
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "theirs").read_bytes()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda tagger: tagger.marginal("no such", 0),
        lambda tagger: tagger.marginal("O", 99),
        lambda tagger: tagger.probability(["O"]),
        lambda tagger: tagger.probability(["no such"] * len(X[0])),
        lambda tagger: tagger.open("no such file"),
        lambda tagger: tagger.open_inmemory(b"lCRF"),
        lambda tagger: tagger.close() or tagger.labels(),
        lambda tagger: tagger.close() or tagger.info(),
    ],
)
def test_mistakes_raise_the_same_types(model, mistake):
    ours, theirs = opened(pycrfsuite, model), opened(peer, model)
    ours.set(X[0])
    theirs.set(X[0])
    with pytest.raises((ValueError, RuntimeError, OSError)) as expected:
        mistake(theirs)
    with pytest.raises(expected.type):
        mistake(ours)


def test_threads_may_share_a_tagger(model):
    tagger = opened(pycrfsuite, model)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(tagger.tag, X * 20)) == list(map(tagger.tag, X * 20))


def test_tagging_imports_no_torch(model):
    code = (
        "import sys; from torch_ldcrf.compat import pycrfsuite; t = pycrfsuite.Tagger();"
        f"t.open({str(model)!r}); t.marginal(t.tag([{{'w': 'a'}}])[0], 0);"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd", "averaged-perceptron", "pa", "arow"])
def test_parameters_are_the_same(algorithm):
    ours, theirs = pycrfsuite.Trainer(algorithm), peer.Trainer(algorithm)
    assert ours.get_params() == theirs.get_params()
    assert all(map(ours.help, theirs.params()))
    with pytest.raises(ValueError, match="c3"):
        ours.set("c3", 1)


def test_the_same_optimum_log_and_held_out_scores(tmp_path):
    ours, theirs = (trained(p, tmp_path / p.__name__, holdout=1) for p in (pycrfsuite, peer))
    assert ours.featgen_num_features == theirs.featgen_num_features
    assert [e[0] for e in ours.events if e[0] != "iteration"] == [
        e[0] for e in theirs.events if e[0] != "iteration"
    ]
    assert ours.last_iteration.keys() == theirs.last_iteration.keys()
    for key in ("loss", "feature_norm", "avg_f1", "item_accuracy", "instance_accuracy"):
        assert ours.last_iteration[key] == pytest.approx(theirs.last_iteration[key], rel=1e-3)
    assert ours.last_iteration["scores"] == theirs.last_iteration["scores"]
    taggers = [opened(peer, tmp_path / package.__name__) for package in (pycrfsuite, peer)]
    assert taggers[0].labels() == taggers[1].labels()
    assert list(map(taggers[0].tag, X)) == list(map(taggers[1].tag, X))
    reread = pycrfsuite._logparser.TrainLogParser()
    for line in theirs.log:
        reread.feed(line)
    assert (reread.events, reread.iterations) == (theirs.events, theirs.iterations)


@pytest.mark.parametrize(
    ("algorithm", "params"),
    [
        ("ap", {}),
        ("pa", {"c": 0.01}),
        ("pa", {"type": 0, "averaging": False}),
        ("pa", {"type": 2, "error_sensitive": False, "feature.possible_states": True}),
        ("arow", {"variance": 0.5, "gamma": 2}),
    ],
    ids=str,
)
def test_on_one_sequence_the_trainers_by_mistakes_give_the_same_weights(
    tmp_path, algorithm, params
):
    """With one there is no order to draw, and with its labels sorted, ties fall the same way."""
    rng = np.random.default_rng(0)
    data = [
        ([dict(zip("uvwx", rng.random(4), strict=True)) for _ in range(12)], list("abcabbcacbba"))
    ]
    weights = []
    for package in (pycrfsuite, peer):
        trained(package, tmp_path / "m", algorithm, params | {"max_iterations": 6}, data)
        info = opened(peer, tmp_path / "m").info()
        weights.append({k: w for k, w in (info.state_features | info.transitions).items() if w})
    assert weights[0] == pytest.approx(weights[1], abs=1e-5)


def test_sgd_gets_near_the_optimum_and_epsilon_stops_early():
    best = trained(peer, "").last_iteration["loss"]
    assert trained(pycrfsuite, "", "l2sgd").last_iteration["loss"] < 1.03 * best
    early = trained(pycrfsuite, "", params={"epsilon": 0.5}).iterations
    assert [i["error_norm"] <= 0.5 * max(1, i["feature_norm"]) for i in early][-2:] == [False, True]


def test_names_are_written_as_they_were_given(tmp_path):
    names = ["é", unicodedata.normalize("NFD", "é"), "\x02x"]
    data = [([[name]], [label]) for name, label in zip(names, "abc", strict=True)]
    trained(pycrfsuite, tmp_path / "m", data=data)
    for package in (peer, pycrfsuite):
        assert [opened(package, tmp_path / "m").tag(x) for x, _ in data] == [y for _, y in data]


def test_callbacks_no_data_and_a_folder_that_is_missing(tmp_path, capsys):
    class Quiet(pycrfsuite.Trainer):
        def on_iteration(self, log, info):
            seen.append(info["num"])

    seen, trainer = [], Quiet(params={"max_iterations": 3})
    trainer.train(tmp_path / "empty")
    assert opened(peer, tmp_path / "empty").labels() == []
    trainer.append(X[0], Y[0])
    with pytest.raises(pycrfsuite.CRFSuiteError, match="cannot write"):
        trainer.train(tmp_path / "no" / "model")
    assert seen == [1, 2, 3]
    assert "Loss" not in capsys.readouterr().out
    with pytest.raises(ValueError, match="sentence 1, token 1"):
        trainer.append(X[0], ["O"])
