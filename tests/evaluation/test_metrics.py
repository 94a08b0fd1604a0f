import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest
from seqeval import metrics, scheme

from torch_ldcrf.data.labels.tag_sets import scoring_scheme
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.evaluation.significance import f1_difference_interval, mcnemar
from torch_ldcrf.ragged import starts_of

SCHEMES = {
    "BIO": ("BI", scheme.IOB2),
    "IOB1": ("BI", scheme.IOB1),
    "BIOES": ("BIES", scheme.IOBES),
    "BILOU": ("BILU", scheme.BILOU),
}


def tally_of(gold, found, **options):
    tally = Tally(**options)
    tally.add(
        *(Column.of(y for row in side for y in row) for side in (gold, found)),
        starts_of(list(map(len, gold))),
    )
    return tally


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "strict"), [*((name, True) for name in SCHEMES), ("BIO", False), ("BIOES", False)]
)
@given(data=st.data())
def test_scores_equal_seqeval(name, strict, data):
    tag = st.sampled_from(["O", *(f"{p}-{t}" for p in SCHEMES[name][0] for t in ("X", "Y-Z"))])
    pairs = data.draw(
        st.lists(st.lists(st.tuples(tag, tag) | tag.map(lambda y: (y, y)), min_size=1), min_size=1)
    )
    gold, found = ([[pair[side] for pair in row] for row in pairs] for side in (0, 1))
    ours = tally_of(gold, found, scheme=name, strict=strict).scores()
    options = {"mode": "strict", "scheme": SCHEMES[name][1]} if strict else {}
    for key in ("precision", "recall", "f1"):
        assert ours[key] == pytest.approx(
            100 * getattr(metrics, f"{key}_score")(gold, found, **options)
        )


def test_the_report_is_conllevals_and_then_the_errors():
    assert tally_of(
        [["B-NP", "I-NP", "O", "B-VP"]], [["I-NP", "I-NP", "B-VP", "I-VP"]]
    ).report().split("\n") == [
        "processed 4 tokens with 2 phrases; found: 2 phrases; correct: 1.",
        "accuracy:  25.00%; precision:  50.00%; recall:  50.00%; FB1:  50.00",
        "               NP: precision: 100.00%; recall: 100.00%; FB1: 100.00  1",
        "               VP: precision:   0.00%; recall:   0.00%; FB1:   0.00  1",
        "errors: missed: 0; spurious: 0; wrong type: 0; wrong boundary: 1",
        "       1 wrong boundary  VP",
    ]


def test_plain_tags_are_scored_by_accuracy():
    assert scoring_scheme(["B", "NN", "S", "-LRB-"]) is None
    assert set(
        tally_of([["NN", "NN", "B", "new"]], [["NN", "NN", "B", "NN"]], scheme=None)
        .scores()
        .values()
    ) == {75}


@pytest.mark.parametrize(("a", "b"), [(3, 12), (7, 7), (1200, 1100)])
def test_mcnemar_is_the_binomial_test(a, b):
    assert mcnemar(a, b) == pytest.approx(binomtest(a, a + b).pvalue)


def test_the_bootstrap_matches_the_normal_interval():
    second = np.column_stack([np.ones((400, 2)), np.arange(400) % 2])
    assert f1_difference_interval(second * [1, 1, 0], second) == pytest.approx(
        (45.1, 54.9), abs=0.5
    )
