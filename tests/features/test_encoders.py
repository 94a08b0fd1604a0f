import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from corpora_for_tests import ON_DEMO, demo_rows, labels
from encoders_for_tests import KINDS, save_encoder
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoModel, AutoTokenizer

import torch_ldcrf
from torch_ldcrf import LDCRFError, Tagger
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.data.files.corpora import DEMO
from torch_ldcrf.engine.inputs import sentences_of
from torch_ldcrf.features.encoders.frozen import FrozenVectors
from torch_ldcrf.features.encoders.windows import windows
from torch_ldcrf.tagger import engine_of

X, Y = [[token[0] for token in row] for row in demo_rows()][:150], labels(demo_rows())[:150]
MODES = ["static", "frozen"]


def trained(encoder, mode, **keys):
    """The vectors are all that it has to go by."""
    keys = {"templates": ["bias"], "max_iter": 30, "l2": 0.05} | keys
    return torch_ldcrf.train(X, Y, encoder=encoder, encoder_mode=mode, **keys)


def vectors(tagger, sentence):
    engine = engine_of(tagger)
    rows, ids = engine.extractor.dense.source.vectors(sentences_of(engine, [sentence]))
    return rows[ids]


@pytest.fixture
def encoded(monkeypatch):
    """The number of sentences in each call of the encoder."""
    counts, original = [], FrozenVectors._outputs
    monkeypatch.setattr(
        FrozenVectors,
        "_outputs",
        lambda self, batch: counts.append(len(batch.ids)) or original(self, batch),
    )
    return counts


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", KINDS)
def test_vectors_are_learned_from_and_stored(encoders, kind, mode, tmp_path):
    tagger = trained(encoders[kind], mode, states=2)
    assert tagger.evaluate(X, Y).accuracy > 75
    tagger.save(tmp_path / "model")
    expected = tagger.log_prob(X[:9], Y[:9])
    for copy in Tagger.load(tmp_path / "model"), pickle.loads(pickle.dumps(tagger)):
        assert copy.log_prob(X[:9], Y[:9]) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("keys", [{"states": 2}, {"order": 2}, {"l1": 3.0}])
def test_every_way_to_score_agrees(encoders, mode, keys):
    tagger, some = trained(encoders["bert"], mode, chunk_types=["NP"], **keys), [*X[:6], [], ["x"]]
    found = tagger.tag(some)
    assert [tagger.tag([sentence])[0] for sentence in some] == found
    loss = tagger.model.loss(tagger.encode(some, found)).item()
    assert loss == pytest.approx(-sum(tagger.log_prob(some, found)), abs=0.01)
    assert all(len(tagger.tag(some, decoder)[0]) == len(X[0]) for decoder in DECODERS)
    assert tagger.entities([" ".join(X[0])])[0][0].confidence == pytest.approx(
        tagger.chunks(X[:1])[0][0].confidence, abs=0.01
    )
    with torch.no_grad():
        tagger.model.weights.zero_()
    assert tagger.log_prob([["x"]], [["O"]]) == pytest.approx([np.log(0.5)])


@pytest.mark.parametrize("kind", KINDS)
def test_a_frozen_vector_is_the_mean_over_pieces_and_upper_layers(encoders, kind):
    words = ["The", "unheard-of", "Zürnau", "."]
    inputs = AutoTokenizer.from_pretrained(encoders[kind])(
        words, is_split_into_words=True, return_tensors="pt"
    )
    layers = AutoModel.from_pretrained(encoders[kind])(**inputs, output_hidden_states=True)
    upper = torch.stack(layers.hidden_states[1:]).mean(0)[0].detach()
    expected = [upper[slice(*inputs.word_to_tokens(i))].mean(0).numpy() for i in range(4)]
    tagger = Tagger.untrained(X, Y, encoder=encoders[kind])
    np.testing.assert_allclose(vectors(tagger, words), expected, atol=3e-3)


@given(st.integers(1, 400), st.integers(4, 60))
def test_windows_keep_each_piece_once_and_with_context(count, room):
    found = windows(count, room)
    assert [i for w in found for i in range(w.first, w.last)] == list(range(count))
    assert all(w.end - w.begin <= room and w.begin <= w.first < w.last <= w.end for w in found)
    assert all(w.first - w.begin >= room // 8 for w in found[1:])


@pytest.mark.parametrize("kind", KINDS)
def test_no_token_of_a_long_or_odd_sequence_is_lost(encoders, kind):
    tagger = Tagger.untrained(X, Y, encoder=encoders[kind])
    words = [w for row in X[:60] for w in row] + ["\u200b", "", "[SEP]", "x" * 5000, "\ud800"]
    found, changed = (vectors(tagger, [*words[:300], mark, *words[301:]]) for mark in "%&")
    assert len(found) == len(words)
    assert np.abs(found - changed).max(1).argmax() == 300


def test_vectors_are_computed_once_for_all_trials_and_kept_on_disk(encoders, encoded, ldcrf):
    flags = ["--encoder", encoders["bert"], "--max-iter", 2]
    ldcrf("tune", *ON_DEMO, *flags, "--search", "l2=0.1,1", "--out", "search")
    distinct = {tuple(t[0] for t in row) for s in ("train", "dev") for row in demo_rows(s)}
    assert sum(encoded) == len(distinct)
    flags += ["--set", "cache_dir=cache", "--train", DEMO / "train.txt"]
    Path("cache").mkdir()
    assert "encoding: " in ldcrf("train", *flags, "--out", "first").err
    encoded.clear()
    ldcrf("train", *flags, "--out", "second")
    assert encoded == []
    (stored,) = Path("cache").glob("*/*.npy")
    stored.write_bytes(stored.read_bytes()[:500])
    ldcrf("train", *flags, "--out", "third")
    models = {Path(run, "model.safetensors").read_bytes() for run in ("first", "second", "third")}
    assert len(models) == 1
    assert "frozen inputs" in ldcrf("inspect", "first", DEMO / "dev.txt").out


def test_a_static_model_needs_no_encoder_and_no_torch(encoders, tmp_path):
    shutil.copytree(encoders["roberta"], tmp_path / "encoder")
    (tagger := trained(tmp_path / "encoder", "static")).save(tmp_path / "model")
    shutil.rmtree(tmp_path / "encoder")
    code = (
        "import sys; from torch_ldcrf import Tagger;"
        f"found = Tagger.load(sys.argv[1]).tag({X[:2]});"
        "print(found, {'torch', 'transformers'} & {*sys.modules})"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "model"], text=True)
    assert printed == f"{tagger.tag(X[:2])} set()\n"


def test_a_frozen_model_refuses_other_weights_and_follows_a_move(encoders, tmp_path):
    shutil.copytree(encoders["bert"], place := tmp_path / "encoder")
    (tagger := trained(place, "frozen")).save(tmp_path / "model")
    place.rename(tmp_path / "moved")
    assert Tagger.load(tmp_path / "model", encoder=tmp_path / "moved").tag(X[:3]) == tagger.tag(
        X[:3]
    )
    save_encoder("bert", place, seed=1)
    with pytest.raises(LDCRFError, match="has other weights"):
        Tagger.load(tmp_path / "model").tag(X[:3])


def test_what_cannot_be_loaded_gives_one_line(encoders, ldcrf, monkeypatch):
    def error(*flags):
        return ldcrf("train", *ON_DEMO, "--out", "run", *flags, status=1).err.splitlines()[-1]

    assert "no such folder" in error("--encoder", "./not/a/folder")
    assert "pass --encoder" in error("--encoder-mode", "static")
    shutil.copytree(encoders["bert"], "custom")
    Path("custom/code.py").write_text("open('ran', 'w')")
    own = {"model_type": "x", "auto_map": {"AutoConfig": "code.C", "AutoModel": "code.M"}}
    Path("custom/config.json").write_text(json.dumps(own))
    assert "never run" in error("--encoder", "custom")
    assert not Path("ran").exists()
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "pip install 'transformers>=5'" in error("--encoder", encoders["bert"])
