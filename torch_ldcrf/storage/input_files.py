"""All the files that a path or a config makes a command read, so that no output replaces one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from torch_ldcrf.data.files.corpora import corpus_file
from torch_ldcrf.data.files.formats.brat import annotations_of, partner_of
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.formats.parallel import labels_beside
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders.folders import is_own_folder

if TYPE_CHECKING:  # An install for tagging alone has no pydantic.
    from torch_ldcrf.config import Config


def files_of_data(paths: Iterable[str]) -> Iterator[str | Path]:
    """With the partners that are read along with them. A folder stands for its data alone."""
    for path in distinct_files(list(paths)):
        if not Path(path).is_dir():
            yield path
            yield from filter(None, [labels_beside(path)])
        for notes in annotations_of(path):
            yield from (notes, partner_of(notes, ".txt"))


def files_of_encoder(name: str) -> list[Path]:
    """Its folder too, because a new file there could take the place of its weights."""
    return [Path(name), *Path(name).glob("*")]


def files_of_model(path: str) -> list[Path]:
    """``path`` is a model's file, or a folder that stands for one."""
    # Scoring a file need not import the engine.
    from torch_ldcrf.storage.model_files import model_path

    file = model_path(Path(path))
    is_pretrained = file == model_path(file.parent) and is_own_folder(file.parent)
    return files_of_encoder(str(file.parent)) if is_pretrained else [file]


def files_of_config(config: Config) -> Iterator[str | Path]:
    """Its data, word lists, template, encoder and the model to start from."""
    data = config.data
    for file in (*data.train, *data.dev, *data.test):
        with suppress(LDCRFError):  # If the file is needed, its reader says what is wrong.
            yield from files_of_data([str(corpus_file(data.corpus, file)) if data.corpus else file])
    yield from files_of_data(data.unlabelled or ())
    yield from data.labels or ()
    yield from config.word_lists.values()
    for model in filter(None, [config.model.template, config.train.init_from]):
        yield from files_of_model(model)  # A model may lend its templates.
    if config.model.encoder:
        yield from files_of_encoder(config.model.encoder)
