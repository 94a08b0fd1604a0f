"""What each release wrote must still open."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from corpora_for_tests import run, train, training

import torch_ldcrf
from torch_ldcrf import LDCRFError, Tagger
from torch_ldcrf.compat import pycrfsuite
from torch_ldcrf.storage.config_files import read_tree, validated
from torch_ldcrf.training.fit.checkpoints import Checkpoints

STORED = Path(__file__).parent / "stored"
MODULES = json.loads((STORED / "modules-v1.json").read_text("utf-8"))


def scores_and_labels():
    return torch.tensor(MODULES["emissions"]), torch.tensor(MODULES["labels"])


def unpickled(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(
    ("load", "name"),
    [
        (Tagger.load, "model-v1.safetensors"),
        (unpickled, "tagger-v1.pickle"),
        (unpickled, "tagger-v2.pickle"),
    ],
)
def test_a_model_gives_the_answers_it_gave(load, name):
    tagger, stored = load(STORED / name), json.loads((STORED / "model-v1.json").read_text("utf-8"))
    labels, log_prob, _ = zip(*tagger.decode(stored["sentences"]), strict=True)
    assert list(labels) == stored["labels"]
    assert log_prob == pytest.approx(stored["log_prob"], abs=1e-4)
    assert tagger.triggers


def test_a_pickled_estimator_predicts():
    estimator = unpickled(STORED / "estimator-v1.pickle")
    assert estimator.predict_single([{"word": "Ada"}, {"word": "writes"}]) == ["B-PER", "O"]


@pytest.mark.parametrize("name", ["head-v1.pickle", "head-v2.pickle"])
def test_a_pickled_head_keeps_its_weights_and_rules(name):
    head, emissions, labels = unpickled(STORED / name), *scores_and_labels()
    assert head.loss(emissions, labels).item() == pytest.approx(MODULES["head"]["loss"])
    assert head.decode(emissions).labels.tolist() == MODULES["head"]["decoded"]
    chunks = [[list(chunk[:3]) for chunk in row] for row in head.chunks(emissions, labels)]
    assert chunks == MODULES["head"]["chunks"]


def test_a_pickled_drop_in_layer_keeps_its_weights():
    layer, emissions, labels = unpickled(STORED / "layer-v1.pickle"), *scores_and_labels()
    assert layer(emissions, labels).item() == pytest.approx(MODULES["layer"]["log_likelihood"])
    assert layer.decode(emissions) == MODULES["layer"]["decoded"]


@pytest.mark.parametrize(
    "name",
    [
        "module-v1.pickle",
        "module-v2.pickle",
        "module-v4.pickle",
        "state-dict-v1.pt",
        "state-dict-v2.pt",
    ],
)
def test_a_used_module_keeps_its_parameters(name):
    """It was cast and then halved, so its parameters differ from those of the model file."""
    tagger, stored = Tagger.load(STORED / "module-v1.safetensors"), MODULES["module"]
    if name.endswith(".pickle"):
        tagger.model = unpickled(STORED / name)
    else:
        tagger.model.load_state_dict(torch.load(STORED / name))
    labels, log_prob, _ = zip(*tagger.decode(stored["sentences"]), strict=True)
    assert list(labels) == stored["labels"]
    assert log_prob == pytest.approx(stored["log_prob"], abs=1e-4)


def test_a_model_with_decomposed_feature_names_still_tells_them_apart():
    estimator = unpickled(STORED / "decomposed-estimator-v1.pickle")
    words = ["cafe\u0301", "th\u00e9", "the\u0301"]
    assert [estimator.predict_single([{"w": word}]) for word in words] == [["A"], ["B"], ["C"]]


def test_a_config_loads():
    assert validated(read_tree(str(STORED / "config-v1.toml")), "stored").model.order == 2


@pytest.mark.parametrize(("version", "done"), [(1, 3), (2, 7), (3, 7)])
def test_a_checkpoint_resumes(caplog, version, done):
    caplog.set_level("INFO")
    problem = {"templates": ["pos[0]"], "chunk_types": ["NP"], "max_iter": 9}
    path = STORED / f"checkpoint-v{version}.safetensors"
    resumed = run(training(**problem), checkpoints=Checkpoints(path, writes=False, resumes=True))
    expected = train(**problem).tagger.model.weights
    torch.testing.assert_close(resumed.tagger.model.weights, expected, atol=1e-2, rtol=1e-2)
    assert f"resuming after iteration {done}" in caplog.text


def test_a_model_that_recodes_iob1_loads():
    tagger = Tagger.load(STORED / "model-v2.safetensors")
    assert tagger.tag([list("abcde")]) == [["I-X", "I-X", "B-X", "O", "I-Y"]]


def test_a_model_keeps_its_way_to_split_text():
    found = Tagger.load(STORED / "model-v3.safetensors").entities(["(Ada's) well-off."])
    assert [entity[:3] for entity in found[0]] == [(1, 6, "X"), (8, 12, "Y")]


def test_a_model_without_a_splitter_takes_raw_text():
    found = Tagger.load(STORED / "model-v2.safetensors").entities(["a b c d e"])
    assert [entity.text for entity in found[0]] == ["a b", "c", "e"]


@pytest.mark.parametrize(
    ("mode", "expected"), [("static", [-0.0656, -0.0697]), ("frozen", [-0.0701, -0.0574])]
)
def test_a_model_with_word_vectors_gives_the_answers_it_gave(mode, expected):
    tagger = Tagger.load(STORED / f"model-v4-{mode}.safetensors", encoder=STORED / "encoder")
    found = tagger.log_prob([["a", "bb", "c"], ["c", "ab"]], [["B-X", "I-X", "O"], ["O", "B-X"]])
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_model_from_wapiti_keeps_its_view_of_bytes_and_borders():
    tagger, words = Tagger.load(STORED / "model-v5.safetensors"), [("É", "DT"), ("café", "NN")]
    assert tagger.log_prob([words], [["B-NP", "I-NP"]]) == pytest.approx([-0.0614], abs=1e-4)


def test_a_saved_hugging_face_model_gives_the_loss_it_gave():
    from torch_ldcrf.huggingface import LDCRFForTokenClassification

    torch.use_deterministic_algorithms(True)  # Unwritten memory is then not zero.
    try:
        model = LDCRFForTokenClassification.from_pretrained(STORED / "huggingface-v1")
    finally:
        torch.use_deterministic_algorithms(False)
    assert not model.words.cuts.any()
    model.load_state_dict({k: v for k, v in model.state_dict().items() if k != "words.cuts"})
    ids, starts = torch.tensor([[2, 5, 9, 6, 3]]), torch.tensor([[0, 1, 0, 1, 0]]).bool()
    loss = model(ids, labels=torch.tensor([[-100, 1, -100, 2, -100]])).loss
    assert loss.item() == pytest.approx(0.8027, abs=1e-3)
    assert torch.equal(model.emissions(input_ids=ids)[1], starts)
    taught = LDCRFForTokenClassification.from_pretrained(STORED / "huggingface-v2")
    assert taught.emissions(input_ids=ids)[1].tolist() == [[False, True, True, True, False]]


def test_a_run_with_no_settings_resumes_with_those_that_were_chosen_then(ldcrf):
    shutil.copytree(STORED / "run-v1", "run")
    Path("train.txt").write_text("a B-X\nb I-X\nc O\n\nc O\nb B-X\n\n" * 60)
    log = ldcrf("train", "--train", "train.txt", "--out", "run", "--resume").err
    assert "resuming after iteration 3" in log
    assert "reached max_iter after 20 iterations" in log
    settings = read_tree("run/config.toml")["train"]
    assert (settings["dropout"], settings["margin"]) == (0.3, 0)
    assert Tagger.load("run/model.safetensors").tag([list("cb")]) == [["O", "B-X"]]


def test_each_model_splits_raw_text_as_it_did():
    text = "Take 20mg\u200f now.\nAsk Ivo\nLund."
    found = {
        version: [
            e.text
            for e in Tagger.load(STORED / f"spans-v{version}.safetensors").entities([text])[0]
        ]
        for version in (5, 6)
    }
    assert found == {5: ["20mg\u200f"], 6: ["20", "Ivo\nLund"]}


@pytest.mark.parametrize("module", [None, "module-v3.pickle"])
def test_a_model_with_a_network_and_steps_gives_the_answer_it_gave(module):
    tagger = Tagger.load(STORED / "model-v7.safetensors")
    stored = json.loads((STORED / "model-v7.json").read_text("utf-8"))
    if module is not None:
        tagger.model.weights.zero_()
        tagger.model = unpickled(STORED / module)
    ((labels, log_prob, _),) = tagger.decode([stored["recording"]])
    assert (labels, log_prob) == (stored["labels"], pytest.approx(stored["log_prob"], abs=1e-4))


@pytest.mark.parametrize(
    ("folder", "data"), [("run-on-spans-v1", "spans.jsonl"), ("run-on-a-table-v1", "table.csv")]
)
def test_an_older_run_whose_data_is_now_read_otherwise_starts_again(ldcrf, folder, data):
    shutil.copytree(STORED / folder, "run")
    flags = ["--train", STORED / data, "--out", "run", "--resume", "--max-iter", 6]
    said = ldcrf("train", *flags).err
    assert "an earlier release read it otherwise" in said
    assert "iteration 1 " in said
    assert Tagger.load("run").labels


@pytest.mark.parametrize(
    ("folder", "data", "flags"),
    [("run-on-readings-v1", "readings.csv", ["--l2", 50]), ("run-v1", "spans.txt", [])],
)
def test_an_older_run_still_refuses_other_settings_and_other_text(ldcrf, folder, data, flags):
    shutil.copytree(STORED / folder, "run")
    shutil.copy(STORED / "readings.csv", ".")
    Path("spans.txt").write_text("d B-X\nc O\n\n" * 120)
    said = ldcrf("train", "--train", data, "--out", "run", "--resume", *flags, status=1).err
    assert "cannot resume" in said


def test_a_run_of_todays_version_resumes(ldcrf):
    shutil.copytree(STORED / "run-v2", "run")
    flags = ["--train", STORED / "readings.csv", "--out", "run", "--resume", "--max-iter", 6]
    said = ldcrf("train", *flags).err
    assert "after 6 iterations" in said
    assert "earlier release" not in said
    assert "your templates" not in said


@pytest.mark.parametrize("name", ["model-v7-finetune", "model-v10-finetune-shrunk"])
def test_a_fine_tuned_model_gives_the_answer_it_gave(name):
    stored = json.loads((STORED / f"{name}.json").read_text("utf-8"))
    tagger = Tagger.load(STORED / f"{name}.safetensors")
    tagger.model.eval()  # Once it is asked for, a shrunk one tags in float32 on any processor.
    ((labels, log_prob, _),) = tagger.decode([stored["sentence"]])
    assert (labels, log_prob) == (stored["labels"], pytest.approx(stored["log_prob"], abs=1e-4))


@pytest.mark.parametrize(
    "name",
    [
        "compat.pycrfsuite._logparser:TrainLogParser",
        "data.raw.spans:Entity",
        "data.sentences:Attributes",
        "decoding.segments:Segment",
        "decoding.span:Chunk",
        "evaluation.scoring:Evaluation",
        "huggingface.config:LDCRFConfig",
        "huggingface.model:LDCRFForTokenClassification",
        "huggingface.word_starts:WordStarts",
        "nn.head.head:Decoded",
        "nn.model.batch:Batch",
        "nn.networks.convolutions:Local",
        "nn.networks.quick_dropout:QuickDropout",
        "nn.networks.transformer:Transformer",
        "nn.networks.transformer:_Output",
        "nn.words.word_starts:WordStarts",
        "tagger:Labelling",
    ],
)
def test_a_class_that_no_stored_pickle_has_answers_to_the_name_that_users_pickles_have(name):
    module, kind = name.split(":")
    assert pickle.loads(f"ctorch_ldcrf.{module}\n{kind}\n.".encode()).__name__ == kind


def test_a_pickled_hugging_face_model_of_version_1_gains_what_it_lacks():
    from torch_ldcrf.huggingface import LDCRFForTokenClassification

    model = LDCRFForTokenClassification.from_pretrained(STORED / "huggingface-v1")
    del model.words.cuts, model.config.window
    opened = pickle.loads(pickle.dumps(model))
    ids, labels = torch.tensor([[2, 5, 9, 6, 3]]), torch.tensor([[-100, 1, -100, 2, -100]])
    assert opened(ids, labels=labels).loss.item() == pytest.approx(0.8027, abs=1e-3)
    assert not opened.words.cuts.any()


def test_a_pickled_trainer_and_its_items_train():
    trainer, items = (unpickled(STORED / f"{name}-v1.pickle") for name in ("trainer", "items"))
    trainer.append(items, ["A", "B"])
    trainer.train("model")
    tagger = pycrfsuite.Tagger()
    tagger.open("model")
    assert (items.items(), tagger.tag(items)) == ([{"w:a": 1}, {"w:b": 1}], ["A", "B"])


def test_a_pickled_corpus_of_spans_is_that_of_its_file():
    corpus = unpickled(STORED / "corpus-of-spans-v1.pickle")
    assert list(corpus) == list(torch_ldcrf.read(STORED / "spans.jsonl"))
    assert torch_ldcrf.train(corpus).evaluate(corpus).f1 == 100


def test_a_shrunk_model_gives_the_answer_it_gave():
    stored = json.loads((STORED / "model-v8.json").read_text("utf-8"))
    ((labels, log_prob, _),) = Tagger.load(STORED / "model-v8.safetensors").decode(
        [stored["sentence"]]
    )
    assert (labels, log_prob) == (stored["labels"], pytest.approx(stored["log_prob"], abs=1e-4))


def test_an_older_run_on_readings_resumes_and_then_knows_its_data(ldcrf):
    shutil.copytree(STORED / "run-on-readings-v1", "run")
    text = (STORED / "readings.csv").read_text("utf-8")
    Path("a.csv").write_text(text)
    flags = ["train", "--train", "a.csv", "--max-iter", 3]
    assert "after 3 iterations" in ldcrf(*flags, "--out", "run", "--resume").err
    ldcrf(*flags, "--out", "new")
    header, first, *rest = text.splitlines()
    Path("a.csv").write_text("\n".join([header, first.replace(".", ".9"), *rest]))
    said = ldcrf(*flags, "--out", "new", "--resume", "--max-iter", 6, status=1).err
    assert "the training data changed" in said


def test_a_model_keeps_the_roles_and_ranges_of_its_columns():
    tagger = Tagger.load(STORED / "model-v9.safetensors")
    stored = json.loads((STORED / "model-v9.json").read_text("utf-8"))
    frame = pd.read_csv(STORED / "readings.csv")
    labels, log_prob, _ = zip(*tagger.decode(frame), strict=True)
    assert list(map("".join, labels)) == stored["labels"]
    assert log_prob == pytest.approx(stored["log_prob"], abs=1e-3)
    with pytest.raises(LDCRFError, match="the channel 'x' has the range"):
        tagger.tag(frame.assign(x=frame["x"] + 273))


def test_a_pickled_corpus_of_readings_trains_as_its_file_does():
    corpus, path = unpickled(STORED / "corpus-v1.pickle"), STORED / "readings.csv"
    found, expected = (torch_ldcrf.train(data).model.weights for data in (corpus, path))
    torch.testing.assert_close(found, expected)


def test_a_model_finds_rare_words_by_their_keys():
    tagger = Tagger.load(STORED / "model-v10.safetensors")
    found = tagger.entities(["We met Qu+arn and Zofia/Lund and Other."])[0]
    assert [(entity.text, entity.type) for entity in found] == [
        ("Qu+arn", "X"),
        ("Zofia/Lund", "Y"),
    ]


def test_an_older_model_shows_its_features_with_values_by_their_names(ldcrf):
    ldcrf("convert", STORED / "model-v9.safetensors", "small", "--shrink", 0.01)
    whole, small = (
        {line for line in ldcrf("inspect", path, "--dump").out.splitlines() if "|z\t" in line}
        for path in (STORED / "model-v9.safetensors", "small")
    )
    assert whole == small != set()
