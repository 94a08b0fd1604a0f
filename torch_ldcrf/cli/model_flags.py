"""Opens the model of ``convert`` or ``inspect``, which need no data and yet have its flags."""

from argparse import Namespace
from pathlib import Path

from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.archives import is_archive
from torch_ldcrf.storage.model_files import model_path, read_model

_FOR_DATA = (
    *("input_format", "label_column", "sentence_column", "text_column", "offsets"),
    *("checked", "max_unpacked_mb", "encoder"),
)


def model_with_flags(arguments: Namespace, has_data: bool, data_flag: str) -> Engine:
    """Refuses the flags that would do nothing. ``data_flag`` is how the command is given data."""
    path = model_path(Path(arguments.model))
    engine = read_model(path, arguments.encoder, arguments.encoding)
    if arguments.encoder is not None and engine.extractor.frozen is None:
        raise LDCRFError(f"{path}: this model reads no encoder's folder, so leave out --encoder")
    # Another tool's model is text in some encoding too.
    for_data = [*_FOR_DATA, "encoding"] if is_archive(path, "model") else _FOR_DATA
    for name in () if has_data else for_data:
        if getattr(arguments, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise LDCRFError(f"{flag} is for reading data. Pass {data_flag}, or leave it out.")
    return engine
