import os
from pathlib import Path

import pytest
import torch
from corpora_for_tests import train
from hypothesis import HealthCheck, Phase, settings

from torch_ldcrf.cli import main

os.environ["HF_HUB_OFFLINE"] = "1"  # No test may download a model.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is imported

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=[Phase.explicit, Phase.generate],  # Shrinking a failure could take minutes.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # Idle threads would spin on the cores of other workers.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

CORPORA = Path(os.environ["LDCRF_DATA"]).resolve() if os.environ.get("LDCRF_DATA") else None


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def corpora():
    if CORPORA is None or not CORPORA.is_dir():
        pytest.skip("needs real corpora: set LDCRF_DATA to their folder")
    return CORPORA


@pytest.fixture(scope="session")
def tagger():
    """A latent chunker on the demo corpus."""
    return train(states=2, max_iter=30).tagger


@pytest.fixture(scope="session")
def model_file(tagger, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    tagger.save(path)
    return path


@pytest.fixture(scope="session")
def encoders(tmp_path_factory):
    """Folders with a tiny, random BERT, RoBERTa and DistilBERT."""
    from encoders_for_tests import KINDS, save_encoder

    return {kind: save_encoder(kind, tmp_path_factory.mktemp(kind)) for kind in KINDS}


@pytest.fixture
def ldcrf(capsys, monkeypatch, tmp_path):
    """Runs the command in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = main(list(map(str, arguments)))
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
