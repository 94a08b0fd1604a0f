"""The spaCy component. spaCy must find it by its entry point, so nothing here imports it."""

import pickle
import shutil
from pathlib import Path

import pytest
import spacy

from torch_ldcrf import LDCRFError, train

NOTES = Path(__file__).parents[2] / "examples/harbour/notes.jsonl"
TEXTS = ["Rosa Blom shipped 35t of wool to Nantes.", "", "  Ivo Marsh unloaded 12tn of 😀 timber."]


@pytest.fixture(scope="module")
def harbour():
    return train(NOTES)


@pytest.fixture
def nlp(harbour, tmp_path):
    harbour.save(tmp_path / "model")
    pipeline = spacy.blank("en")
    pipeline.add_pipe("ldcrf", config={"model": str(tmp_path / "model")})
    return pipeline


def entities(docs):
    return [[(e.start_char, e.end_char, e.label_, e.text) for e in doc.ents] for doc in docs]


def test_it_sets_the_taggers_entities_even_inside_a_token(nlp, harbour):
    expected = [[entity[:4] for entity in row] for row in harbour.entities(TEXTS)]
    assert expected[2][1][2:] == ("TONNES", "12")
    assert "12tn" in [token.text for token in nlp.make_doc(TEXTS[2])]
    assert entities(map(nlp, TEXTS)) == expected
    assert entities(nlp.pipe(TEXTS * 4, n_process=2, batch_size=2)) == expected * 4
    assert [doc.text for doc in nlp.pipe(TEXTS)] == TEXTS


def test_a_saved_pipeline_needs_no_other_file(nlp, tmp_path):
    expected = entities(nlp.pipe(TEXTS))
    nlp.to_disk(tmp_path / "pipeline")
    (tmp_path / "model").unlink()
    loaded = spacy.load(tmp_path / "pipeline")
    shutil.rmtree(tmp_path / "pipeline")
    from_bytes = spacy.util.load_model_from_config(loaded.config).from_bytes(loaded.to_bytes())
    for copy in (loaded, from_bytes, pickle.loads(pickle.dumps(loaded))):
        assert entities(copy.pipe(TEXTS)) == expected


def test_earlier_entities_stay_where_ours_leave_room(nlp):
    patterns = [{"label": "GOODS", "pattern": "wool"}, {"label": "FLOWER", "pattern": "Rosa"}]
    nlp.add_pipe("entity_ruler", first=True).add_patterns(patterns)
    assert [e.label_ for e in nlp(TEXTS[0]).ents] == ["PERSON", "TONNES", "GOODS", "PORT"]


def test_a_model_must_be_named():
    with pytest.raises(LDCRFError, match="name the model"):
        spacy.blank("en").add_pipe("ldcrf")
