"""What a run gives to a device. Torch's ``meta`` stands for one that must get no work."""

import logging

import pytest
from corpora_for_tests import DEMO

from torch_ldcrf import Tagger, read, train
from torch_ldcrf.features.encoders import pretrained


@pytest.fixture
def idle_device(monkeypatch, caplog):
    for module in ("training.run.runs", "engine.devices"):
        monkeypatch.setattr(f"torch_ldcrf.{module}.usable_device", str)
    caplog.set_level(logging.INFO, "torch_ldcrf")
    return "meta"


@pytest.mark.parametrize(
    "keys",
    [
        {"algorithm": "adagrad", "states": 2, "stages": [{"states": 1, "max_iter": 1}]},
        {"algorithm": "sgd"},
        {"algorithm": "perceptron"},
    ],
)
def test_mini_batches_stay_on_the_cpu_and_the_run_says_so(keys, idle_device, caplog):
    data = DEMO / "dev.txt"
    expected = train(data, max_iter=2, **keys)
    found = train(data, max_iter=2, device=idle_device, **keys)
    assert found.metrics["objective"] == expected.metrics["objective"]
    assert f"{keys['algorithm']} runs on the CPU" in caplog.text
    assert next(found.model.parameters()).is_meta


def test_sparse_features_are_summed_on_the_cpu(tagger, model_file, idle_device, caplog):
    sentences = read(DEMO / "test.txt").sentences
    loaded = Tagger.load(model_file, idle_device)
    assert loaded.tag(sentences) == tagger.tag(sentences)
    assert "sums the features on the CPU" in caplog.text
    assert next(loaded.model.parameters()).is_meta


def test_no_encoder_is_set_to_fetch_kernels(encoders, tmp_path):
    from torch_ldcrf.huggingface import LDCRFForTokenClassification

    encoder = encoders["bert"]
    tuned = Tagger.untrained([["Ada"]], [["B-X"]], encoder=encoder, encoder_mode="finetune")
    tuned.save(tmp_path / "model")
    fresh = LDCRFForTokenClassification.from_pretrained(encoder, id2label=["O", "B-X"])
    fresh.save_pretrained(tmp_path / "folder")
    for model in [
        pretrained.load(str(encoder)).network,
        tuned.model,
        Tagger.load(tmp_path / "model").model,
        fresh,
        LDCRFForTokenClassification.from_pretrained(tmp_path / "folder"),
    ]:
        assert {m.use_kernels for m in model.modules() if hasattr(m, "use_kernels")} == {False}
