"""What is shown of a model is what it computes with."""

import itertools
from html.parser import HTMLParser

import numpy as np
import pytest

import torch_ldcrf
from torch_ldcrf.engine.inputs import sentences_of
from torch_ldcrf.inspection.hidden_states import analyse_states
from torch_ldcrf.inspection.model_report import html_page, sections
from torch_ldcrf.inspection.transitions import colours, heat_map, state_names, transition_matrix
from torch_ldcrf.inspection.weights import named_weights
from torch_ldcrf.tagger import engine_of

HOSTILE = "<script>\x1b[2J"
X = [["Ivo", "Lund", "left"], ["left", HOSTILE], ["Ivo", "left"]]
Y = [["B-<i>", "I-<i>", "O"], ["O", "B-<i>"], ["B-<i>", "O"]]


def trained(**keys):
    return torch_ldcrf.train(X, Y, templates=["word[0]"], max_iter=10, state_min_count=1, **keys)


def test_named_weights_and_transitions_give_the_models_probabilities():
    tagger = trained(states=2, keep_words=True)
    engine, words = engine_of(tagger), ["Ivo", "Lund", "left", "Ivo"]
    names = state_names(engine.design.graph, engine.labels.inner)
    weights = {(w.feature, *w.target): w.value for w in named_weights(engine) if w.feature}
    matrix = np.nan_to_num(transition_matrix(engine.weights()), nan=-np.inf)

    def label_of(state):
        return names[state].rpartition(".")[0]

    def emission(word, state):
        return sum(weights.get((f"word[0]={word}", y), 0) for y in (label_of(state), names[state]))

    mass = {}
    for path in itertools.product(range(len(names)), repeat=len(words)):
        score = sum(map(emission, words, path)) + sum(
            matrix[a, b] for a, b in itertools.pairwise(path)
        )
        labels = tuple(map(label_of, path))
        mass[labels] = mass.get(labels, 0) + (np.exp(score) if labels[0] != "I-<i>" else 0)
    for best in tagger.nbest([words], 5)[0]:
        expected = mass[tuple(best.labels)] / sum(mass.values())
        assert np.exp(best.log_prob) == pytest.approx(expected, rel=1e-3)


def test_top_keeps_the_strongest_named_features_of_each_target():
    engine = engine_of(trained())
    every = [weight for weight in named_weights(engine) if "=" in (weight.feature or "")]
    strongest = [max((w for w in every if w.target == (y,)), key=lambda w: w.value) for y in Y[0]]
    assert sorted(w for w in named_weights(engine, 1) if w.feature) == sorted(strongest)


def test_forbidden_transitions_are_grey_and_signs_have_their_colours():
    engine = engine_of(trained())
    matrix, labels = transition_matrix(engine.weights()), engine.labels.inner
    assert np.argwhere(np.isnan(matrix)).tolist() == [[labels.index("O"), labels.index("I-<i>")]]
    (red, blue), (white, grey) = colours(np.array([[2, -2], [0, np.nan]])).tolist()
    assert (np.argmax(red), np.argmax(blue), white) == (0, 2, [255] * 3)
    assert grey[0] == grey[1] == grey[2] < 255
    picture = heat_map(np.array([[2, -2], [0, np.nan]]), ["from", "to"])
    assert picture.getpixel((picture.width - 1, picture.height - 60)) == tuple(blue)


def test_the_shares_of_states_count_every_token():
    engine = engine_of(trained(l2=0.01))
    analysis = analyse_states(engine, [sentences_of(engine, X[:1]), sentences_of(engine, X[1:])], 1)
    found = {s.name: (round(7 * s.share), s.share_of_label, s.words) for s in analysis.states}
    assert found["O"] == (3, 1, [("left", "", 1)])
    assert found["B-<i>"] == (3, 1, [("Ivo", "", 1)])
    assert [[word for word, _ in row] for row in analysis.examples] == X


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_the_page_shows_users_text_as_text():
    engine = engine_of(trained(states=2, keep_words=True))
    analysis = analyse_states(engine, [sentences_of(engine, X)], 5)
    page = Page(html_page(HOSTILE, engine, sections(engine, 1234, analysis, 5), analysis))
    assert not page.tags & {"script", "i"}
    assert "\x1b" not in page.text
    for shown in ("<script>", "B-<i>.2", "1,234 bytes", "6 hidden states", "word[0]=left (+"):
        assert shown in page.text
