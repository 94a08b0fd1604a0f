"""A tagger as it is stored, in a model file or a pickle."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from torch_ldcrf.choices import MODEL_FORMATS
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.layout import Layout, Role
from torch_ldcrf.data.raw.provenance import Control
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.engine import small_encoders
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.small_encoders import AS_BYTES
from torch_ldcrf.engine.small_models import STEP
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.features.encoders.folders import is_own_folder
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.interchange import crfsuite, read_foreign
from torch_ldcrf.interchange.crfsuite_file import MAGIC
from torch_ldcrf.lattice.graph import graph_of
from torch_ldcrf.sparse import packing, storage
from torch_ldcrf.sparse.scorer import Scorer
from torch_ldcrf.storage.archives import (
    archive_bytes,
    is_archive,
    read_archive,
    read_archive_bytes,
    write_archive,
)
from torch_ldcrf.storage.files import Arrays, write_bytes
from torch_ldcrf.storage.migrations.models import upgraded
from torch_ldcrf.storage.outputs import FileKind, Outputs

FORMAT_VERSION = 10  # docs/internals.md says what each version adds
RUN_MODEL = "model.safetensors"  # in a run's folder
_PICKLE = "the tagger's pickle"
_OF_ONE_READING = (
    "max_unpacked_mb",
    "leaves_out",
    "pinned",
    "is_labelled",
    "is_answered",
    "tokens",
    "prefers_spans",
    "inherited",
    "group_column",
    "offsets",
    "checked",
    "labels",
    "model_labels",
)


def stored(engine: Engine) -> tuple[dict[str, Any], Arrays]:
    features, names = engine.extractor.stored()
    model, weights = storage.stored(engine.weights())
    header = {"features": features, "model": model, "about": engine.about}
    keys = (field.name for field in fields(Layout) if field.name not in _OF_ONE_READING)
    layout = {key: getattr(engine.layout, key) for key in keys}
    layout["roles"] = {name: str(role) for name, role in (engine.layout.roles or {}).items()}
    layout["splitter"] = engine.layout.splitter and engine.layout.splitter.stored()
    header |= {"labels": asdict(engine.labels), "layout": layout}
    return header, names | weights


def restored(header: dict[str, Any], arrays: Arrays) -> Engine:
    header, arrays = upgraded(header, arrays)
    if "packing" in header:
        arrays = packing.unpacked(header["packing"], arrays)
    if AS_BYTES in header["about"]:
        arrays = small_encoders.unpacked(arrays)
    extractor = Extractor.restored(header["features"], arrays)
    weights = storage.restored(header["model"], arrays, len(extractor))
    labels = LabelSet(**header["labels"])
    roles = {name: Role(role) for name, role in header["layout"]["roles"].items()}
    splitter = header["layout"]["splitter"] and Splitter.restored(header["layout"]["splitter"])
    controls = [
        Control(*own[:3])._replace(types=tuple(own[3])) for own in header["layout"]["controls"]
    ]
    layout = Layout(
        **header["layout"] | {"roles": roles, "splitter": splitter, "controls": controls}
    )
    return Engine(extractor, weights, labels, layout, header["about"])


def _contents(name: object, engine: Engine) -> tuple[dict[str, Any], Arrays]:
    header, arrays = stored(engine)
    if not storage.are_finite(arrays):
        raise LDCRFError(f"{name}: not written, because some weights are not finite")
    if STEP in engine.about:
        header["packing"], arrays = packing.packed(arrays, engine.about[STEP])
    if AS_BYTES in engine.about:
        if (small := small_encoders.packed(arrays)) is not None:
            return header, small
        header["about"] = {key: value for key, value in engine.about.items() if key != AS_BYTES}
    return header, arrays


def _is_model(path: Path) -> bool:
    """In either format that is written as one file, since the drop-ins choose between them."""
    with path.open("rb") as file:
        return crfsuite.recognises(file.read(len(MAGIC))) or is_archive(path, "model")


MODEL_FILE = FileKind("a model of torch-ldcrf or CRFsuite", _is_model)


def write_model(
    path: Path, engine: Engine, format: str = "ldcrf", outputs: Outputs | None = None
) -> None:
    """``outputs`` knows the inputs of the command, if it has any."""
    outputs = outputs or Outputs()
    if format not in MODEL_FORMATS:
        raise LDCRFError(f"unknown model format {format!r}. {suggest(str(format), MODEL_FORMATS)}")
    header, arrays = _contents(path, engine)
    if format == "huggingface":
        from torch_ldcrf.interchange.huggingface import write_folder  # It imports torch.

        return write_folder(path, engine, outputs)
    path = outputs.file(path, MODEL_FILE)
    if format == "crfsuite":
        return write_bytes(path, crfsuite.exported(engine).pack())
    write_archive(path, "model", FORMAT_VERSION, header, arrays)


def pickled(engine: Engine) -> bytes:
    """What ``write_model`` would write."""
    return archive_bytes("model", FORMAT_VERSION, *_contents(_PICKLE, engine))


def unpickled(data: bytes) -> Engine:
    return restored(*read_archive_bytes(_PICKLE, data, "model", FORMAT_VERSION))


def model_path(path: Path) -> Path:
    """A run's folder stands for its model."""
    return path / RUN_MODEL if (path / RUN_MODEL).is_file() else path


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except LDCRFError as error:
        raise LDCRFError(f"{path}: {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, SafetensorError) as error:
        raise LDCRFError(f"{path}: the model file is damaged ({error})") from None


def _check_parts(engine: Engine) -> None:
    """Raise ``ValueError`` or the like if they do not fit together. A scorer checks the tables."""
    valued = engine.extractor.valued
    if valued is not None and ((valued < 0) | (valued >= len(engine.extractor))).any():
        raise ValueError("a feature with values is not among the features")
    network = engine.weights().network
    given = engine.extractor.network_input
    if network is None and given is None:
        engine.held.scorer()
    elif network and given and given.fits(network.sizes, len(engine.layout.columns or ())):
        Scorer(engine.weights())
        engine.held.tagging_module()
    else:
        raise ValueError("the network does not fit its input")


def read_model(path: Path, encoder: str | None = None, encoding: str | None = None) -> Engine:
    """``encoding`` is that of the text in another tool's model."""
    path = model_path(path)
    if path.name == RUN_MODEL and is_own_folder(path.parent):
        from torch_ldcrf.interchange.huggingface import read_folder  # It imports torch.

        with _naming_damage(path.parent):
            return read_folder(path.parent)
    if path.is_file() and (foreign := read_foreign(path, encoding)):
        return foreign
    if path.is_dir():
        raise LDCRFError(f"{path}: is a folder, not a model file, and it has no {RUN_MODEL}")
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    with _naming_damage(path):
        engine = restored(header, arrays)
        _check_parts(engine)
    if engine.extractor.frozen is not None:
        engine.extractor.frozen.location = encoder
    return engine


def read_decoding(path: Path) -> tuple[str, bool]:
    """The decoder of a model in our format, and whether it has hidden states. It runs no kernel."""
    header, _ = read_archive(model_path(path), "model", FORMAT_VERSION)
    graph = graph_of(json.dumps(header["model"]["graph"]))
    return header["about"]["settings"]["decode"]["decoder"], graph.is_latent
