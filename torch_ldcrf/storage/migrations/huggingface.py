"""Hugging Face models of version 1, as folders, state dicts or pickles."""

from typing import Any

MISSING_WEIGHTS = ["words.cuts"]
MISSING_SETTINGS = {"window": None, "decoding": None}


def add_cuts(buffers: dict[str, Any], prefix: str = "") -> None:
    """To those of a ``WordStarts``, which has then learned of no word that no space shows."""
    if (joins := buffers.get(f"{prefix}joins")) is not None:
        buffers.setdefault(f"{prefix}cuts", joins.new_zeros(joins.shape))
