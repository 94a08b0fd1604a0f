"""The perceptron and passive-aggressive updates, against a plain loop over all labellings."""

import itertools
import math
from collections import Counter

import pytest

import torch_ldcrf
from torch_ldcrf import LDCRFError, Tagger

WORDS, TAGS = ["a", "b", "a", "c", "b"], ["X", "Y", "Y", "X", "Z"]
LABELLINGS = list(itertools.product("XYZ", repeat=len(WORDS)))
KEYS = {"templates": ["word[0]", "word[-1]"]}


def features(labels):
    before = ["", *WORDS]
    return Counter(
        [("own", w, y) for w, y in zip(WORDS, labels, strict=True)]
        + [("before", w, y) for w, y in zip(before, labels, strict=False)]
        + [("step", *pair) for pair in itertools.pairwise(labels)]
    )


def score(weights, labels):
    return sum(weights[name] * count for name, count in features(labels).items())


def relative_scores(tagger):
    found = tagger.log_prob([WORDS] * len(LABELLINGS), LABELLINGS)
    return [value - found[0] for value in found]


@pytest.mark.parametrize("epochs", [1, 2, 5])
@pytest.mark.parametrize(
    ("algorithm", "cap"),
    [("perceptron", 1), ("passive_aggressive", 1), ("passive_aggressive", 0.05)],
)
def test_the_model_is_the_mean_of_the_textbooks_weights(tmp_path, algorithm, cap, epochs):
    # Weights of zero would tie all labellings, so the run starts from a model that has none.
    start = torch_ldcrf.train(
        [WORDS] * 3, [list("ZZXYX"), list("YXZZY"), list("XZYZZ")], max_iter=3, l2=0, **KEYS
    )
    start.save(tmp_path / "start")
    at_start = dict(zip(LABELLINGS, relative_scores(start), strict=True))
    weights, total = Counter(), Counter()
    for _ in range(epochs):
        scores = {labels: at_start[labels] + score(weights, labels) for labels in LABELLINGS}
        best = max(scores, key=scores.get)
        change = features(TAGS)
        change.subtract(features(best))
        if errors := sum(a != b for a, b in zip(best, TAGS, strict=True)):
            wanted = scores[best] - scores[tuple(TAGS)] + math.sqrt(errors)
            squares = sum(value**2 for value in change.values())
            step = 1 if algorithm == "perceptron" else min(cap, wanted / squares)
            weights.update({name: step * value for name, value in change.items()})
        total.update({name: value / epochs for name, value in weights.items()})
    expected = [at_start[y] + score(total, y) - score(total, LABELLINGS[0]) for y in LABELLINGS]
    keys = {"algorithm": algorithm, "max_iter": epochs, "tolerance": 0}
    keys["learning_rate"] = None if algorithm == "perceptron" else cap
    tagger = torch_ldcrf.train([WORDS], [TAGS], init_from=tmp_path / "start", **keys, **KEYS)
    assert relative_scores(tagger) == pytest.approx(expected, abs=2e-3)
    assert relative_scores(Tagger.load(tmp_path / "start")) != pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("keys", [{"kind": "memm"}, {"unknown_label": "Z"}])
def test_it_needs_a_crf_and_full_labels(keys):
    with pytest.raises(LDCRFError, match="perceptron needs a CRF and full labels"):
        torch_ldcrf.train([WORDS], [TAGS], algorithm="perceptron", **keys)
