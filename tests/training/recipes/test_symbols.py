"""Sequences over a small alphabet: their templates, their decoder, and their near copies."""

import random

import pytest
from corpora_for_tests import demo_pairs

from torch_ldcrf import train
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.near_copies import with_near_copies
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.tagger import engine_of

ACIDS = "ACDEFGHIKLMNPQRSTVWY"


def labelled(alphabet, label_of, count=60, seed=0, length=120):
    rng = random.Random(seed)
    rows = [rng.choices(alphabet, k=length) for _ in range(count)]
    return [(row, [label_of(row, i) for i in range(length)]) for row in rows]


def settings_of(tagger):
    settings = engine_of(tagger).about["settings"]
    return settings["features"][0]["templates"], settings["decode"]["decoder"]


@pytest.mark.parametrize("alphabet", ["ACGT", [f"ev{letter}" for letter in ACIDS]])
def test_a_symbol_seven_places_away_is_seen(alphabet):
    def label_of(row, i):
        return "hot" if i >= 7 and row[i - 7] in alphabet[:2] else "cold"

    tagger = train(labelled(alphabet, label_of))
    assert tagger.evaluate(labelled(alphabet, label_of, 10, seed=1)).f1 > 99.5
    assert settings_of(tagger)[1] == "bmp"


def test_n_grams_are_kept_where_no_single_symbol_tells():
    def label_of(row, i):
        return "same" if i >= 5 and row[i - 5] == row[i - 4] else "other"

    assert train(labelled("ACGT", label_of)).evaluate(labelled("ACGT", label_of, 10, 1)).f1 > 99


def test_bases_in_the_other_case_get_the_same_labels():
    tagger = train(labelled("ACGT", lambda row, i: "hot" if row[i - 1] == "A" else "cold"))
    row = list("GATTACAGATTACA")
    assert tagger.tag([[base.lower() for base in row]]) == tagger.tag([row])


def test_relatives_do_not_pass_n_grams_off_as_useful(caplog):
    """Labels are drawn for each family, so only learning a relative by heart could find them."""
    caplog.set_level("INFO")
    rng = random.Random(0)
    founders = labelled(ACIDS, lambda *_: rng.choice(["helix", "coil"]), count=30, length=60)
    data = [
        ([rng.choice(ACIDS) if rng.random() < 0.05 else acid for acid in row], labels)
        for _ in range(4)
        for row, labels in founders
    ]
    assert settings_of(train(data))[0] == ["bias", "word[-8..8]|lower"]
    [line] = [line for line in caplog.messages if line.startswith("trials on")]
    assert "groups by shared stretches" in line
    assert float(line.split("F1 ")[1].split()[0]) < 56


def test_chains_of_shared_stretches_make_one_group():
    rng = random.Random(0)
    a, b, c, *others = (rng.choices(ACIDS, k=30) for _ in range(20))
    rows = [a, others[0], b + c, c, a + b, *others[1:]]
    block = Sentences([Column.of(s for row in rows for s in row)], starts_of(list(map(len, rows))))
    numbers = with_near_copies(Grouping.of([block], False), [block], 0).numbers
    assert numbers.tolist() == [0, 1, 0, 0, 0, *range(2, 18)]


def test_words_keep_their_templates_and_a_given_decoder_stays():
    templates, decoder = settings_of(train(demo_pairs(), max_iter=1))
    assert ("word[-8..8]|lower" in templates, decoder) == (False, "exact")
    data = labelled("ACGT", lambda row, i: row[i - 1].lower())
    assert settings_of(train(data, decoder="exact"))[1] == "exact"
