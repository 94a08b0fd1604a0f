"""A tagger as it is stored, in a model file or a pickle."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torch_ldcrf.data.formats.excerpt import Layout
from torch_ldcrf.data.labels import LabelSet
from torch_ldcrf.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.files import Arrays, read_archive, write_archive
from torch_ldcrf.sparse import storage

FORMAT_VERSION = 2  # 1 cannot recode IOB1 labels


def stored(engine: Engine) -> tuple[dict[str, Any], Arrays]:
    features, names = engine.extractor.stored()
    model, weights = storage.stored(engine.weights())
    header = {"features": features, "model": model, "about": engine.about}
    header |= {"labels": asdict(engine.labels), "layout": asdict(engine.layout)}
    return header, names | weights


def restored(header: dict[str, Any], arrays: Arrays) -> Engine:
    extractor = Extractor.restored(header["features"], arrays)
    weights = storage.restored(header["model"], arrays, len(extractor))
    labels, layout = LabelSet(**header["labels"]), Layout(**header["layout"])
    return Engine(extractor, weights, labels, layout, header["about"])


def write_model(path: Path, engine: Engine) -> None:
    header, arrays = stored(engine)
    if not np.isfinite(arrays["weights"]).all():
        raise LDCRFError(f"{path}: not written, because some weights are not finite")
    # A model that needs nothing new stays open to the releases that read only version 1.
    version = FORMAT_VERSION if engine.labels.recoded and engine.labels.scheme == "IOB1" else 1
    write_archive(path, "model", version, header, arrays)


def read_model(path: Path) -> Engine:
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    try:
        engine = restored(header, arrays)
        engine.scorer()  # This checks the tables against the states.
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise LDCRFError(f"{path}: the model file is damaged ({error})") from None
    return engine
