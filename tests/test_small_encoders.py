"""``--shrink`` on a fine-tuned model."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from fine_tuning_for_tests import GOLD, UNSEEN, X, Y, as_columns, fine_tuned
from safetensors.numpy import load_file

from torch_ldcrf import Tagger, train
from torch_ldcrf.engine import small_encoders
from torch_ldcrf.nn.networks.arranged_linear import ArrangedLinear, use_arranged_linears
from torch_ldcrf.sparse.design import NetworkWeights


@pytest.fixture(scope="module")
def whole(encoders, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "model.safetensors"
    fine_tuned(encoders["roberta"]).save(path)
    return path


@pytest.fixture
def small(ldcrf, whole):
    ldcrf("convert", whole, "small", "--shrink")
    return Path("small")


def pretend(monkeypatch, has_bfloat16):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bfloat16, raising=False)


@pytest.fixture(autouse=True)
def _in_float32(monkeypatch):
    pretend(monkeypatch, has_bfloat16=False)


def kinds_of_matrices(path):
    arrays = load_file(path).items()
    return {a.dtype.name for name, a in arrays if name.startswith("network.enc") and a.ndim == 2}


def kinds_in_products(tagger):
    """Of the weights of the encoder's linear layers, as they are while it tags."""
    seen = set()

    def note(module, _):
        if isinstance(module, torch.nn.Linear | ArrangedLinear):
            seen.add(module.weight.dtype)

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        tagger.tag(UNSEEN)
    return seen


def test_it_stores_bytes_and_reports_the_cost(ldcrf, whole):
    Path("test.tsv").write_text(as_columns(UNSEEN, GOLD))
    said = ldcrf("convert", whole, "small", "--shrink", "--test", "test.tsv")
    before, after = (line.split() for line in said.out.splitlines()[1:])
    assert (kinds_of_matrices(whole), kinds_of_matrices("small")) == ({"float32"}, {"int8"})
    assert int(after[2].replace(",", "")) == Path("small").stat().st_size < whole.stat().st_size
    assert float(after[3]) == pytest.approx(
        Tagger.load("small").evaluate(UNSEEN, GOLD).f1, abs=0.01
    )
    assert float(after[3]) == float(before[3]) > 80
    assert "warning" not in said.err
    assert "fine-tuned and shrunk" in ldcrf("inspect", "small").out


def test_each_weight_is_within_half_a_step_of_its_row_and_rounds_only_once():
    rows = np.random.default_rng(0).normal(size=(60, 33)) * 10.0 ** np.arange(-40, 20)[:, None]
    matrix = np.vstack([rows, np.zeros(33)]).astype(np.float32)
    network = NetworkWeights("transformer", {}, {"encoder.w": matrix, "output.weight": matrix})
    rounded = small_encoders.rounded(network).arrays
    steps = np.abs(matrix).max(1, keepdims=True) / 127
    assert (np.abs(rounded["encoder.w"] - matrix) <= 0.501 * steps + 1e-30).all()
    assert rounded["output.weight"] is matrix
    stored = small_encoders.packed({"network.encoder.w": rounded["encoder.w"]})
    assert np.array_equal(
        small_encoders.unpacked(stored)["network.encoder.w"], rounded["encoder.w"]
    )


def test_it_stays_small_and_the_same_through_saving_pickling_and_shrinking(ldcrf, small):
    tagger = Tagger.load(small)
    expected = tagger.decode(UNSEEN)
    assert pickle.loads(pickle.dumps(tagger)).decode(UNSEEN) == expected
    tagger.model.eval()
    tagger.save("again")
    ldcrf("convert", small, "twice", "--shrink")
    for name in ("again", "twice"):
        assert kinds_of_matrices(name) == {"int8"}
        assert Tagger.load(name).decode(UNSEEN) == expected


def test_training_it_further_loses_nothing_on_saving(small, monkeypatch):
    tagger = Tagger.load(small)
    tagger.model.loss(tagger.encode(X[:4], Y[:4])).backward()
    torch.optim.SGD(tagger.model.parameters(), 0.01).step()
    tagger.save("further")
    train(X, Y, init_from=small, max_iter=1).save("trained")
    pretend(monkeypatch, has_bfloat16=True)
    assert kinds_of_matrices("further") == kinds_of_matrices("trained") == {"float32"}
    assert Tagger.load("further").decode(UNSEEN) == tagger.decode(UNSEEN)


def test_only_a_shrunk_model_tags_in_bfloat16_and_only_where_the_processor_has_it(
    whole, small, monkeypatch
):
    plain = Tagger.load(small)
    assert kinds_in_products(plain) == {torch.float32}
    pretend(monkeypatch, has_bfloat16=True)
    assert kinds_in_products(Tagger.load(whole)) == {torch.float32}
    quick = Tagger.load(small)
    assert kinds_in_products(quick) == {torch.bfloat16}
    assert quick.tag(UNSEEN) == plain.tag(UNSEEN)
    assert {parameter.dtype for parameter in quick.model.parameters()} == {torch.float32}
    assert quick.decode(UNSEEN) == plain.decode(UNSEEN)


@pytest.mark.parametrize("has_bias", [True, False])
def test_arranged_weights_give_the_usual_products_of_any_view(has_bias):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(37, 70, has_bias)).bfloat16()
    inputs = torch.randn(5, 3, 74).bfloat16().transpose(0, 1)[..., ::2]
    with torch.no_grad():
        expected = network(inputs)
        use_arranged_linears(network)
        torch.testing.assert_close(network(inputs), expected, atol=0.02, rtol=0.01)


def test_a_command_with_an_encoder_ends_in_silence(small):
    Path("test.tsv").write_text(as_columns(UNSEEN, GOLD))
    script = (
        "import atexit, sys; atexit.register(lambda: print('last', file=sys.stderr)); "
        "from torch_ldcrf.cli import run; run('decode')"
    )
    command = [sys.executable, "-c", script, small, "test.tsv"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr.endswith("last\n")


def test_an_encoder_that_fails_in_bfloat16_tags_in_float32(encoders, tmp_path, monkeypatch):
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoders["bert"])
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "intermediate_size": 8}
    config = transformers.FNetConfig(vocab_size=len(tokenizer), **sizes)
    transformers.FNetModel(config).save_pretrained(tmp_path / "encoder")
    tokenizer.save_pretrained(tmp_path / "encoder")
    fine_tuned(str(tmp_path / "encoder"), max_iter=1, shrink=True).save(tmp_path / "small")
    pretend(monkeypatch, has_bfloat16=True)
    assert kinds_in_products(Tagger.load(tmp_path / "small")) == {torch.float32}


def test_the_key_shrinks_features_and_encoder_in_training(encoders, tmp_path):
    features = [{"templates": ["auto"]}]
    tagger = fine_tuned(encoders["bert"], features=features, shrink=0.5, max_iter=2)
    tagger.save(path := tmp_path / "small")
    assert kinds_of_matrices(path) == {"int8"}
    assert load_file(path)["weights"].dtype == np.uint8
    assert Tagger.load(path).decode(UNSEEN) == tagger.decode(UNSEEN)


def test_a_folder_for_transformers_can_be_shrunk_and_made_from_a_shrunk_model(ldcrf, small):
    ldcrf("convert", small, "folder")
    ldcrf("convert", "folder", "again", "--shrink")
    assert kinds_of_matrices("again") == {"int8"}
    assert Tagger.load("again").tag(UNSEEN) == Tagger.load(small).tag(UNSEEN)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [([0.5], "has only an encoder"), (["--format", "huggingface"], "holds full weights")],
)
def test_what_would_not_be_used_is_refused(ldcrf, whole, flags, cause):
    assert cause in ldcrf("convert", whole, "small", "--shrink", *flags, status=1).err
    assert not Path("small").exists()
