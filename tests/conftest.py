import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is imported

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
CORPORA = Path(os.environ["LDCRF_DATA"]).resolve() if os.environ.get("LDCRF_DATA") else None


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def corpora():
    if CORPORA is None or not CORPORA.is_dir():
        pytest.skip("needs real corpora: set LDCRF_DATA to their folder")
    return CORPORA
