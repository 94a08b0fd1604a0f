import json
import math
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from corpora_for_tests import demo_rows, inputs, train, training
from safetensors.numpy import save_file

from torch_ldcrf import LDCRFError, Tagger
from torch_ldcrf.config_files import read_tree, validated
from torch_ldcrf.files import read_archive, write_archive
from torch_ldcrf.training.checkpoints import Checkpoints

SENTENCES = inputs(demo_rows("test"))
STORED = Path(__file__).parent / "stored"


def test_saving_and_pickling_change_nothing(tagger, model_file, tmp_path):
    for other in (Tagger.load(model_file), pickle.loads(pickle.dumps(tagger))):
        assert other.decode(SENTENCES) == tagger.decode(SENTENCES)
        other.save(tmp_path / "again")
        assert (tmp_path / "again").read_bytes() == model_file.read_bytes()


def test_one_sentence_at_a_time_equals_a_batch(tagger):
    assert [tagger.tag([sentence])[0] for sentence in SENTENCES] == tagger.tag(SENTENCES)
    assert tagger.tag([]) == []
    assert tagger.decode([[]]) == tagger.nbest([[]])[0] == [([], 0.0, True)]


@pytest.mark.parametrize("bioes", [False, True])
def test_all_probabilities_agree_with_the_full_list_of_labellings(bioes):
    tagger, sentence = (
        train(states=2, chunk_types=["NP"], bioes=bioes, l2=30.0).tagger,
        SENTENCES[0][:4],
    )
    (ranked,) = tagger.nbest([sentence], 100)
    chance = {tuple(found.labels): math.exp(found.log_prob) for found in ranked}
    assert len(chance) == len(ranked) == 34
    assert sum(chance.values()) == pytest.approx(1, abs=1e-4)
    assert np.exp(tagger.log_prob([sentence] * 34, list(chance))) == pytest.approx(
        list(chance.values()), abs=1e-5
    )
    assert tagger.log_prob([sentence], [["I-NP"] * 4]) == [-math.inf]
    expected = [
        [sum(p for y, p in chance.items() if y[t] == label) for label in tagger.labels]
        for t in range(4)
    ]
    assert tagger.marginals([sentence])[0] == pytest.approx(np.array(expected), abs=1e-4)
    ((chunk,),) = tagger.chunks([sentence], [["O", "B-NP", "I-NP", "O"]])
    inside = sum(p for y, p in chance.items() if y[1:3] == ("B-NP", "I-NP") and y[3] != "I-NP")
    assert chunk == (1, 3, "NP", pytest.approx(inside, abs=1e-4))
    drawn = Counter(map(tuple, tagger.sample([sentence], 500, seed=0)[0]))
    assert max(abs(drawn[y] / 500 - p) for y, p in chance.items()) < 0.07
    assert tagger.entropy([sentence])[0] >= -sum(p * math.log(p) for p in chance.values())
    fixed = max((y for y in chance if y[0] == "O" and y[2] != "O"), key=chance.get)
    assert tagger.tag([sentence], allowed=[["O", None, ["B-NP", "I-NP"], None]]) == [list(fixed)]


@pytest.mark.parametrize(
    ("sentences", "message"),
    [(["a b"], "is a string"), ([[("a", "b"), "c"]], "token 1: expected 2 values")],
)
def test_bad_sentences(tagger, sentences, message):
    with pytest.raises(LDCRFError, match=message):
        tagger.tag(sentences)


def test_bad_model_files(model_file, tmp_path):
    (tmp_path / "truncated").write_bytes(model_file.read_bytes()[:-10])
    save_file({"weights": np.zeros(3)}, tmp_path / "foreign")
    header, arrays = read_archive(model_file, "model", 1)
    write_archive(tmp_path / "newer", "model", 99, header, arrays)
    write_archive(
        tmp_path / "damaged", "model", 1, header, arrays | {"weights": arrays["weights"][1:]}
    )
    for name, message in [
        ("truncated", "truncated"),
        ("foreign", "not a torch-ldcrf"),
        ("newer", "Upgrade"),
        ("damaged", "is damaged"),
        ("absent", "no such"),
    ]:
        with pytest.raises(LDCRFError, match=message):
            Tagger.load(tmp_path / name)


def test_a_model_of_format_1_gives_the_answers_it_gave():
    tagger, stored = (
        Tagger.load(STORED / "model-v1.safetensors"),
        json.loads((STORED / "model-v1.json").read_text("utf-8")),
    )
    found = tagger.decode(stored["sentences"])
    assert [labelling.labels for labelling in found] == stored["labels"]
    assert [labelling.log_prob for labelling in found] == pytest.approx(
        stored["log_prob"], abs=1e-4
    )
    assert tagger.triggers


def test_a_config_of_format_1_loads():
    assert validated(read_tree(str(STORED / "config-v1.toml")), "stored").model.order == 2


def test_a_checkpoint_of_format_1_resumes(caplog):
    caplog.set_level("INFO")
    problem = {"templates": ["pos[0]"], "chunk_types": ["NP"], "max_iter": 6}
    resumed = training(**problem).run(
        checkpoints=Checkpoints(STORED / "checkpoint-v1.safetensors", writes=False, resumes=True)
    )
    torch.testing.assert_close(
        resumed.tagger.model.weights, train(**problem).tagger.model.weights, atol=1e-2, rtol=1e-2
    )
    assert "resuming after iteration 3" in caplog.text
