"""The transform ``steps``."""

import numpy as np
import pytest
from recordings_for_tests import thresholds
from sklearn.tree import DecisionTreeClassifier

from torch_ldcrf import LDCRFError, Tagger, train
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.features.steps import learn_cuts


@pytest.mark.parametrize("seed", range(3))
def test_the_cuts_are_those_of_a_decision_tree(seed):
    random = np.random.default_rng(seed)
    readings = random.normal(size=2000).astype(np.float32)
    labels = np.digitize(np.sin(3 * readings) + random.normal(0, 0.4, 2000), [-0.5, 0.5])
    halves = [(readings[p], Column.of(map(str, labels[p]))) for p in np.split(np.arange(2000), 2)]
    tree = DecisionTreeClassifier(max_leaf_nodes=8, min_samples_leaf=5)
    nodes = tree.fit(readings[:, None], labels).tree_
    expected = sorted(nodes.threshold[nodes.feature == 0])
    assert sorted(list(learn_cuts(halves))[:7]) == pytest.approx(expected, abs=1e-6)


def test_a_model_keeps_its_steps_and_tags_one_sequence_like_many(tmp_path):
    tagger = train(*thresholds(0), templates=["*[0]|steps:8"], l2=0.01)
    X, y = thresholds(1, frames=100)
    assert tagger.evaluate(X, y).accuracy > 98
    tagger.save(tmp_path / "model")
    loaded = Tagger.load(tmp_path / "model")
    as_strings = [[tuple(map(str, frame)) for frame in one] for one in X]
    assert [loaded.tag([one])[0] for one in as_strings] == tagger.tag(X)


def test_a_column_that_is_constant_or_missing_has_no_cuts():
    X = np.column_stack([np.ones(40), np.full(40, np.nan), np.arange(40) / 3])
    y = ["a"] * 20 + ["b"] * 20
    assert train(X, y, templates=["*[0]|steps:4"]).tag(X) == [y]


@pytest.mark.parametrize("template", ["word[0]|steps", "word[0]|steps:1", "word[0]|steps:4|lower"])
def test_a_bad_template_is_refused(template):
    with pytest.raises(LDCRFError, match="steps"):
        train(*thresholds(0), templates=[template])
