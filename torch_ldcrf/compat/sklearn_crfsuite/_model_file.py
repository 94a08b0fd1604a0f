"""The estimator's ``modelfile``."""

import os
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

from torch_ldcrf.interchange.crfsuite import obstacles
from torch_ldcrf.tagger import Tagger, engine_of


def save(tagger: Tagger, name: str | os.PathLike[str]) -> None:
    """In CRFsuite's format, if that can hold the model and the name does not ask for ours."""
    is_ours = Path(name).suffix == ".safetensors" or obstacles(engine_of(tagger))
    tagger.save(name, "ldcrf" if is_ours else "crfsuite")


def _remove(name: str, process: int) -> None:
    with suppress(OSError):
        if process == os.getpid():  # A forked worker does not own its parent's file.
            os.unlink(name)


class ModelFile:
    """Without a given name, a temporary file is written once its ``name`` is asked for."""

    def __init__(self, tagger: Tagger | None, name: str | None, keep_tempfiles: bool) -> None:
        self.auto = name is None
        self.keep_tempfiles = keep_tempfiles
        self._tagger = tagger
        self._name = name

    @property
    def name(self) -> str | None:
        if self._name is None and self._tagger is not None:
            self.ensure_name()
        return self._name

    def ensure_name(self) -> None:
        if self._name is not None:
            return
        is_ours = self._tagger is not None and obstacles(engine_of(self._tagger))
        handle, name = tempfile.mkstemp(".safetensors" if is_ours else ".crfsuite", "model")
        os.close(handle)
        if not self.keep_tempfiles:
            weakref.finalize(self, _remove, name, os.getpid())
        if self._tagger is not None:
            save(self._tagger, name)
        self._name = name

    def cleanup(self) -> None:
        if self.auto and self._name is not None and not self.keep_tempfiles:
            _remove(self._name, os.getpid())
            self._name = None
