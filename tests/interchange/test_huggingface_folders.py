"""A fine-tuned tagger equals the folder that it is written as, and the other way round."""

import shutil
from pathlib import Path

import pytest
import torch
from encoders_for_tests import KINDS
from fine_tuning_for_tests import GOLD, UNSEEN, X, Y, fine_tuned, notes
from transformers import AutoModelForTokenClassification, AutoTokenizer, pipeline

from torch_ldcrf import LDCRFError, Tagger, train
from torch_ldcrf.huggingface import LDCRFForTokenClassification

LONG = [word for row in notes(2, 60)[0] for word in row]


def assert_equal_answers(tagger, folder, sentences):
    model = AutoModelForTokenClassification.from_pretrained(folder)
    inputs = AutoTokenizer.from_pretrained(folder)(
        sentences, is_split_into_words=True, padding=True, return_tensors="pt"
    )
    words = (inputs.word_ids(row) for row in range(len(sentences)))
    starts = [[w is not None and ids.index(w) == i for i, w in enumerate(ids)] for ids in words]
    found = model.decode("exact", **inputs, word_starts=torch.tensor(starts))
    expected = tagger.decode(sentences, "exact")
    labels = [[model.config.id2label[y] for y in row if y >= 0] for row in found.labels.tolist()]
    assert labels == [answer.labels for answer in expected]
    assert found.log_prob.tolist() == pytest.approx([a.log_prob for a in expected], abs=2e-3)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        *((kind, {}) for kind in KINDS),
        ("bert", {"states_by_label": {"O": 3}}),
        ("bert", {"constraints": False, "templates": []}),
    ],
    ids=str,
)
def test_the_folder_answers_as_the_tagger_does(encoders, ldcrf, kind, keys):
    tagger = fine_tuned(encoders[kind], out="run", **keys)
    ldcrf("convert", "run", "folder")
    assert_equal_answers(tagger, "folder", UNSEEN)
    assert_equal_answers(tagger, "folder", [UNSEEN[0], LONG])
    again = Tagger.load("folder").log_prob([*UNSEEN, LONG], tagger.tag([*UNSEEN, LONG]))
    assert again == pytest.approx([a.log_prob for a in tagger.decode([*UNSEEN, LONG])], abs=2e-3)


def test_the_folder_keeps_the_taggers_decoder(encoders, tmp_path):
    tagger = fine_tuned(encoders["bert"], config={"decode": {"decoder": "span", "threshold": 1}})
    tagger.save(tmp_path / "folder", "huggingface")
    assert tagger.tag(UNSEEN, "exact") != tagger.tag(UNSEEN)
    assert Tagger.load(tmp_path / "folder").tag(UNSEEN) == tagger.tag(UNSEEN)
    find = pipeline("ner", str(tmp_path / "folder"), aggregation_strategy="simple")
    assert [len(find(" ".join(words))) for words in UNSEEN] == [*map(len, tagger.chunks(UNSEEN))]


@pytest.mark.parametrize("kind", ["bert", "roberta"])
def test_a_pipeline_finds_the_words_of_training_in_text_of_any_length(encoders, tmp_path, kind):
    tagger = fine_tuned(encoders[kind])
    tagger.save(tmp_path / "folder", "huggingface")
    find = pipeline("ner", str(tmp_path / "folder"), aggregation_strategy="simple")
    for words in (["M.", "Turner", "1,000", "New", "Haven", "to"], LONG):
        text = " ".join(words)
        found = [(e["entity_group"], text[e["start"] : e["end"]]) for e in find(text)]
        assert found == [
            (c.type, " ".join(words[c.start : c.end])) for c in tagger.chunks([words])[0]
        ]


@pytest.mark.parametrize("states", [1, 2])
def test_a_folder_of_the_class_opens_as_a_tagger_and_starts_a_run(encoders, tmp_path, states):
    names = ["O", "I-PER", "B-PER", "B-LOC", "I-LOC"]
    torch.manual_seed(0)
    model = LDCRFForTokenClassification.from_pretrained(
        encoders["roberta"], id2label=names, states_per_label=states
    )
    for parameter in (*model.head.parameters(), *model.classifier.parameters()):
        torch.nn.init.normal_(parameter)
    model.save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(encoders["roberta"]).save_pretrained(tmp_path)
    assert_equal_answers(Tagger.load(tmp_path), tmp_path, UNSEEN)
    assert_equal_answers(train(X, Y, init_from=tmp_path, max_iter=0), tmp_path, UNSEEN)
    assert train(X, Y, init_from=tmp_path, max_iter=12).evaluate(UNSEEN, GOLD).f1 > 70


@pytest.mark.parametrize("mode", ["finetune", "frozen", "static"])
def test_a_folder_serves_as_an_encoder(encoders, tmp_path, mode):
    first = fine_tuned(encoders["bert"])
    first.save(tmp_path / "folder", "huggingface")
    second = fine_tuned(tmp_path / "folder", encoder_mode=mode, templates=["bias"])
    assert second.evaluate(UNSEEN, GOLD).f1 > 80
    if mode == "finetune":
        fresh = Tagger.untrained(X, Y, encoder=tmp_path / "folder", encoder_mode=mode)
        encoders = (tagger.model.network.encoder.state_dict() for tagger in (fresh, first))
        torch.testing.assert_close(*encoders)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"templates": ["auto"]}, "cannot hold sparse features"),
        ({"order": 2}, "cannot hold order = 2"),
        ({"bioes": True}, "cannot hold bioes"),
        ({"encoder_mode": "static"}, "is for models with a fine-tuned encoder"),
    ],
)
def test_what_the_folder_cannot_hold_is_refused(encoders, ldcrf, keys, cause):
    fine_tuned(encoders["bert"], max_iter=1, out="run", **keys)
    assert cause in ldcrf("convert", "run", "out", "--format", "huggingface", status=1).err
    assert not Path("out").exists()


def test_no_other_folder_is_overwritten(encoders, ldcrf):
    fine_tuned(encoders["bert"], max_iter=1, out="run")
    shutil.copytree("run", "other")
    assert "overwrite an input" in ldcrf("convert", "run", "run", "--overwrite", status=1).err
    assert "something else" in ldcrf("convert", "run", "other", "--overwrite", status=1).err
    ldcrf("convert", "run", "folder")
    assert "this folder exists" in ldcrf("convert", "run", "folder", status=1).err
    ldcrf("convert", "run", "folder", "--overwrite")
    ldcrf("convert", "folder", "back.safetensors")
    assert Tagger.load("back.safetensors").tag(UNSEEN) == Tagger.load("other").tag(UNSEEN)
    Path("folder/model.safetensors").write_bytes(b"cut")
    with pytest.raises(LDCRFError, match="folder"):
        Tagger.load("folder")


def test_inputs_that_windows_cannot_pass_on_are_refused(encoders):
    model = LDCRFForTokenClassification.from_pretrained(encoders["bert"], window=8)
    ids = torch.arange(5, 25)[None]
    assert model(ids, token_type_ids=0 * ids).logits.shape == (1, 20, 2)
    with pytest.raises(LDCRFError, match="token_type_ids cannot go with a row that is longer"):
        model(ids, token_type_ids=ids % 2)
