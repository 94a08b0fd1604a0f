"""Recognises the folders of ``LDCRFForTokenClassification``, without ``transformers``."""

import json
from pathlib import Path

from torch_ldcrf.errors import LDCRFError

FORMAT_VERSION = 2  # 2 added the buffer ``words.cuts`` and the key ``window``
MODEL_TYPE = "ldcrf"
CONFIG = "config.json"
WEIGHTS = "model.safetensors"


def is_own_folder(path: Path) -> bool:
    try:
        return bool(json.loads((path / CONFIG).read_bytes())["model_type"] == MODEL_TYPE)
    except (OSError, KeyError, TypeError, ValueError):
        return False


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise LDCRFError(f"this model has the format {version}. Upgrade torch-ldcrf.")
