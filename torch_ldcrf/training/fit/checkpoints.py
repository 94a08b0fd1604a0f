"""Checkpoints: the optimiser's and the loop's state, as a tree of arrays and JSON values."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage.archives import read_archive, write_archive
from torch_ldcrf.storage.files import Arrays

Place = Callable[[Array], Any]  # gives an array the form of the trainer's weights
FORMAT_VERSION = 3  # 1 has no scaling, and 2 no checksum
_RUN_SHARE = 0.04  # of a run's time, at most, goes into checkpoints
_SHORTEST_INTERVAL = 1.0  # seconds
_ASSUMED_BYTES_PER_SECOND = 150e6  # a slow disk, until the first checkpoint has been timed


def _pack(node: Any, arrays: Arrays) -> Any:
    node = node.numpy(force=True) if hasattr(node, "numpy") else node
    if isinstance(node, np.ndarray):
        arrays[str(len(arrays))] = node
        return {"tensor": str(len(arrays) - 1)}
    if isinstance(node, dict):
        return {"dict": {key: _pack(value, arrays) for key, value in node.items()}}
    return [_pack(item, arrays) for item in node] if isinstance(node, list) else node


def _unpack(node: Any, arrays: Arrays, place: Place) -> Any:
    if isinstance(node, dict) and "tensor" in node:
        return place(arrays.pop(node["tensor"]))
    if isinstance(node, dict):
        return {key: _unpack(value, arrays, place) for key, value in node["dict"].items()}
    return [_unpack(item, arrays, place) for item in node] if isinstance(node, list) else node


class Checkpoints:
    """Spaces checkpoints by how long the last one took, to keep their cost under 5% of the run."""

    def __init__(self, path: Path, writes: bool, resumes: bool) -> None:
        self.path = path
        self.writes = writes
        self.resumes = resumes
        self._last = time.monotonic()
        self._seconds = 0.0

    def is_due(self, size: int) -> bool:
        cost = self._seconds or size / _ASSUMED_BYTES_PER_SECOND
        return self.writes and time.monotonic() - self._last > max(
            cost / _RUN_SHARE, _SHORTEST_INTERVAL
        )

    def save(self, state: Any) -> None:
        if self.writes:
            began = time.monotonic()
            arrays: Arrays = {}
            write_archive(self.path, "checkpoint", FORMAT_VERSION, _pack(state, arrays), arrays)
            self._last = time.monotonic()
            self._seconds = self._last - began

    def load(self, place: Place = np.asarray) -> Any:
        if not (self.resumes and self.path.exists()):
            return None
        try:
            return _unpack(*read_archive(self.path, "checkpoint", FORMAT_VERSION), place)
        except LDCRFError as error:
            cause = str(error).removesuffix(".")
            raise LDCRFError(f"{cause}. To train from the start, use --overwrite.") from None
