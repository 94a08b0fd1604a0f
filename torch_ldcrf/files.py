"""Writing files so that a crash or a full disk leaves the old one whole, and tensor archives."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from torch_ldcrf.errors import LDCRFError

Arrays = dict[str, NDArray[Any]]
_HEADER_KEY = "torch_ldcrf"  # one key only, since safetensors writes several in random order


@contextmanager
def replacing(path: Path, shared: bool = False) -> Iterator[Path]:
    """Yield a temporary path, and move it over ``path`` once it is safely on disk.

    If other processes may write the file at the same time, it is ``shared``, and each takes a name
    of its own. Otherwise the name is fixed, so that the next run removes what a killed one left.
    """
    own_mark = f".{os.urandom(8).hex()}" if shared else ""
    partial = path.with_name(f".{path.name}{own_mark}.partial")
    try:
        partial.touch()
        mode = partial.stat().st_mode
        yield partial
        partial.chmod(mode)  # safetensors would leave the file readable by its owner alone
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except (OSError, SafetensorError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LDCRFError(f"{path}: cannot write: {cause}. Earlier files are unchanged.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LDCRFError(f"{path}: cannot make this folder: {error.strerror}") from None


def write_text(path: Path, text: str, shared: bool = False) -> None:
    with replacing(path, shared) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(data)


def write_archive(path: Path, kind: str, version: int, header: Any, arrays: Arrays) -> None:
    described = json.dumps({"kind": kind, "version": version, "header": header}, sort_keys=True)
    with replacing(path) as partial:
        save_file(
            {k: v.copy() if not v.flags.c_contiguous else v for k, v in arrays.items()},
            partial,
            {_HEADER_KEY: described},
        )


def read_archive(path: Path, kind: str, newest: int) -> tuple[Any, Arrays]:
    if not path.is_file():
        raise LDCRFError(
            f"{path}: {'is a folder, not a' if path.is_dir() else 'no such'} {kind} file"
        )
    try:
        with safe_open(path, "np") as archive:
            described = json.loads((archive.metadata() or {})[_HEADER_KEY])
            if described["kind"] != kind:
                raise LDCRFError(f"{path}: this is a {described['kind']} file, not a {kind} file")
            if described["version"] > newest:
                raise LDCRFError(
                    f"{path}: {kind} format {described['version']} is newer than this release "
                    f"reads ({newest}). Upgrade torch-ldcrf."
                )
            return described["header"], {key: archive.get_tensor(key) for key in archive.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError):
        raise LDCRFError(f"{path}: not a torch-ldcrf {kind} file, or a truncated one") from None
    except OSError as error:
        raise LDCRFError(f"{path}: cannot read: {error.strerror or error}") from None
