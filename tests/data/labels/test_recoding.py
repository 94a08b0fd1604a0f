"""A model with BIOES inside is a distribution over exactly the user's well-formed labellings."""

import itertools
import math

import numpy as np
import pytest
import torch

from torch_ldcrf import Tagger
from torch_ldcrf.data.schemes import TagScheme

WORDS = [list("abcde")] * 2
LABELS = {
    "BIO": [["B-X", "I-X", "B-X", "O", "B-Y"], ["B-Y", "I-Y", "O", "O", "O"]],
    "IOB1": [["I-X", "I-X", "B-X", "O", "I-Y"], ["I-Y", "I-Y", "I-X", "O", "O"]],
    "IO": [["I-X", "I-X", "O", "I-X", "I-Y"], ["I-Y", "I-Y", "I-X", "O", "O"]],
}


@pytest.mark.parametrize("name", LABELS)
def test_probabilities_chunks_and_decoders_agree_with_enumeration(name, tmp_path):
    tagger = Tagger.untrained(WORDS, LABELS[name], templates=["word[0]"], bioes=True)
    tagger.model.weights.normal_()
    tagger.save(tmp_path / "model")
    tagger, sentence = Tagger.load(tmp_path / "model"), [list("abcd")]
    assert tagger.labels == sorted({y for row in LABELS[name] for y in row})
    scheme = TagScheme(tagger.labels, "BIO" if name == "BIO" else "IOB1")
    pairs, first, _ = scheme.rules()
    well_formed = {
        tuple(tagger.labels[i] for i in ids): set(
            zip(*scheme.chunks(np.array(ids), [0, 4]), strict=True)
        )
        for ids in itertools.product(range(len(tagger.labels)), repeat=4)
        if first[ids[0]] and all(pairs[pair] for pair in itertools.pairwise(ids))
    }
    (ranked,) = tagger.nbest(sentence, 1000)
    chance = {tuple(found.labels): math.exp(found.log_prob) for found in ranked}
    assert len(ranked) == len(chance)
    assert set(chance) == set(well_formed)
    for labels, p in chance.items():
        loss = tagger.model.loss(tagger.encode(sentence, [labels]))
        assert torch.exp(-loss).item() == pytest.approx(p, rel=1e-3)
        for start, end, kind, confidence in tagger.chunks(sentence, [labels])[0]:
            chunk = start, end, scheme.types.index(kind)
            assert chunk in well_formed[labels]
            expected = sum(q for y, q in chance.items() if chunk in well_formed[y])
            assert confidence == pytest.approx(expected, abs=1e-4)
    for threshold in (0.01, 0.1, 0.3):
        assert tuple(tagger.tag(sentence, "span", threshold=threshold)[0]) in well_formed


def test_span_spells_adjoining_chunks():
    tagger = Tagger.untrained(WORDS, LABELS["IOB1"], templates=["word[0]"], bioes=True)
    steps = torch.optim.Adam(tagger.model.parameters(), lr=1.0)
    for _ in range(20):
        steps.zero_grad()
        tagger.model.loss(tagger.encode(WORDS[:1], LABELS["IOB1"][:1])).backward()
        steps.step()
    (found,) = tagger.decode(WORDS[:1], "span")
    assert found.labels == LABELS["IOB1"][0]
    assert tagger.tag(WORDS[:1], "span") == LABELS["IOB1"][:1]
