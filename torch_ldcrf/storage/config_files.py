"""Configs as TOML: reading, changing by key, reporting mistakes and writing."""

import copy
import os
import re
import reprlib
import tomllib
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np
import tomli_w
from pydantic import ValidationError

from torch_ldcrf.config import Config, DataConfig, Section
from torch_ldcrf.data.files.corpora import corpus_file
from torch_ldcrf.data.files.nesting import MAX_NESTING, TOO_DEEP, is_too_deep
from torch_ldcrf.data.files.text import read_text
from torch_ldcrf.data.files.unpacking import STDIN
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.key_uses import CHOOSING_KEYS, ignored

Tree = dict[str, Any]
SPLITS = ("train", "dev", "test")
_PATHS = ["model.template", "train.init_from", "train.cache_dir"]
# A run's config lists every key, whether its trainer reads it or not. None reads all of these.
_LISTED_BY_A_RUN = {"history", "cg_diagonal", "batch_size"}
_MOST_CHARACTERS = 1_000_000  # Real configs have a few thousand, and TOML is slow to parse.
# Each part of a key is a table, and parsing takes time in the square of their number.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}"""
)
_ENDLESS_NUMBER = re.compile(r"(?<![\da-f_])[\da-f_]{1000}", re.I)  # Python cannot print some.
_SHOWN = reprlib.Repr()  # shortens a wrong value for its message
_SHOWN.maxstring = _SHOWN.maxother = 200


def _keys_at(*location: str | int) -> list[str]:
    """Those of the section that stands there in a config. Anything else has none."""
    section: Any = Config
    for name in (part for part in location if isinstance(part, str)):
        kind = section.model_fields[name].annotation if name in section.model_fields else None
        kinds = [
            k for k in (kind, *get_args(kind)) if isinstance(k, type) and issubclass(k, Section)
        ]
        if not kinds:
            return []
        section = kinds[0]
    return list(section.model_fields)


def _homes(key: str) -> list[str]:
    names = sorted(Config.model_fields.keys() - {"features", "stages"})
    return [f"{name}.{key}" for name in names if key in _keys_at(name)]


def _explain(problem: Any) -> str:
    location = problem["loc"]
    key = ".".join(map(str, location))
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] != "extra_forbidden":
        cause = problem["msg"].removeprefix("Value error, ")
        return f"{key}: {cause[0].lower()}{cause[1:]}, got {_SHOWN.repr(problem['input'])}"
    known = _keys_at(*location[:-1]) or _keys_at()
    hint = suggest(location[-1], known)
    if homes := _homes(location[-1]):
        hint = f"Did you mean {homes[0]!r}?"
    elif len(location) == 1:
        keys = [k for name in known for k in _keys_at(name)]
        nearest = re.fullmatch(r"Did you mean '(.*)'\?", suggest(location[-1], known + keys))
        if nearest and nearest[1] not in known:
            hint = f"Did you mean {(_homes(nearest[1]) or [nearest[1]])[0]!r}?"
    return f"unknown key {key!r}. {hint}"


def validated(tree: Tree, origin: str, text: str = "") -> Config:
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        problem = max(error.errors(), key=lambda p: p["type"] == "extra_forbidden")
        names = [str(part) for part in problem["loc"] if isinstance(part, str)]
        position = 0
        for name in names:
            found = re.compile(rf"^[ \t]*\[*{re.escape(name)}\b", re.M).search(text, position)
            position = found.start() if found else position
        line = f":{text.count(chr(10), 0, position) + 1}" if text else ""
        raise LDCRFError(f"{origin}{line}: {_explain(problem)}") from None


def _parsed(text: str, origin: str) -> Tree:
    """Raises ``TOMLDecodeError`` for what is no TOML, and our own error for what passes a limit."""
    if _DEEP_KEY.search(text):
        raise LDCRFError(f"{origin}: {TOO_DEEP}")
    if _ENDLESS_NUMBER.search(text):
        raise LDCRFError(f"{origin}: a number has too many digits")
    try:
        tree = tomllib.loads(text)
    except RecursionError:
        raise LDCRFError(f"{origin}: {TOO_DEEP}") from None
    if is_too_deep(tree):
        raise LDCRFError(f"{origin}: {TOO_DEEP}")
    return tree


def read_tree(path: str) -> Tree:
    """The keys that a file sets, checked, with its relative paths taken from its own folder."""
    text = read_text(path, _MOST_CHARACTERS)
    try:
        tree = _parsed(text, path)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        hint = " Put Windows paths in single quotes." if re.search("scape|hex", str(error)) else ""
        raise LDCRFError(
            f"{path}:{line[1] if line else text.count(chr(10)) + 1}: not valid TOML: {error}.{hint}"
        ) from None
    tree = _anchored(validated(tree, path, text).model_dump(exclude_unset=True), Path(path).parent)
    is_of_a_run = _LISTED_BY_A_RUN.issubset(tree.get("train", ()))
    return without_ignored(tree, CHOOSING_KEYS) if is_of_a_run else tree


def without_ignored(tree: Tree, sections: Iterable[str], but: Container[str] = ()) -> Tree:
    """Without the keys of some sections that their trainer or decoder does not read."""
    for name in sections:
        section = tree.get(name)
        if isinstance(section, dict) and isinstance(
            reader := section.get(CHOOSING_KEYS[name]), str
        ):
            idle = [key for key in ignored(section, reader) if key not in but]
            tree = tree | {name: {key: value for key, value in section.items() if key not in idle}}
    return tree


def _anchored(tree: Tree, folder: Path) -> Tree:
    def anchor(path: str) -> str:
        return path if path == STDIN else os.path.abspath(folder / os.path.expanduser(path))

    data = tree.get("data", {})
    for split in {*SPLITS} & set(() if data.get("corpus") else data):
        data[split] = list(map(anchor, data[split]))
    for key in filter(data.get, ["labels", "unlabelled"]):
        data[key] = list(map(anchor, data[key]))
    for section, key in (name.split(".") for name in _PATHS):
        if tree.get(section, {}).get(key):
            tree[section][key] = anchor(tree[section][key])
    if (encoder := tree.get("model", {}).get("encoder")) and os.path.isdir(anchor(encoder)):
        tree["model"]["encoder"] = anchor(encoder)
    for name, path in tree.get("word_lists", {}).items():
        tree["word_lists"][name] = anchor(path)
    return tree


def parse_value(text: str) -> Any:
    """A TOML value or, failing that, the text itself."""
    try:
        return _parsed(f"value = {text}", "the command line")["value"]
    except tomllib.TOMLDecodeError:
        return text


def changed(tree: Tree, changes: Mapping[str, Any]) -> Tree:
    """Set dotted keys, such as ``train.l2`` or ``features.0.state``. A unique last part will do.

    Another trainer or decoder takes the earlier one's own keys away with it.
    """
    if any(key.count(".") >= MAX_NESTING for key in changes):
        raise LDCRFError(f"the config: {TOO_DEEP}")
    tree = copy.deepcopy(tree)
    for key, value in changes.items():
        homes = [] if key in Config.model_fields and isinstance(value, dict | list) else _homes(key)
        *parents, last = (homes[0] if len(homes) == 1 else key).split(".")
        node: Any = tree
        try:
            for name in parents:
                node = node[int(name)] if isinstance(node, list) else node.setdefault(name, {})
            node[last] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise LDCRFError(f"cannot set {key!r}: the config has no such table") from None
    names = {key.rpartition(".")[2] for key in changes}
    return without_ignored(
        tree, [name for name, key in CHOOSING_KEYS.items() if key in names], names
    )


def with_files(tree: Tree, files: Mapping[str, list[str]]) -> Tree:
    """Put other files in place of a config's train, dev or test data."""
    data = dict(tree.get("data", {}))
    if files and (corpus := data.pop("corpus", None)):  # The new files are not in that corpus.
        own = validated({"data": data}, "config").data
        for split in {*SPLITS} - {*files}:
            data[split] = [str(corpus_file(corpus, file)) for file in getattr(own, split)]
    return tree | {"data": data | dict(files) | ({"dev_share": 0.0} if "dev" in files else {})}


def as_toml(config: Config, only_set: bool = False) -> str:
    """With absolute paths, so that the text means the same in any folder."""
    tree = config.model_dump(exclude_none=True, exclude_unset=only_set)
    return tomli_w.dumps({"version": config.version} | _anchored(tree, Path()))


def files_of(data: DataConfig, split: str) -> list[str]:
    files: list[str] = getattr(data, split)
    return [str(corpus_file(data.corpus, file)) for file in files] if data.corpus else files


def as_in_toml(value: Any, depth: int = 0) -> Any:
    """A value from Python, as TOML would give it. A key that is None is left unset."""
    if depth > MAX_NESTING:
        raise LDCRFError(f"the config: {TOO_DEEP}")
    if isinstance(value, Mapping):
        return {key: as_in_toml(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | set | frozenset):
        items = value if isinstance(value, Sequence) else sorted(value)
        return [as_in_toml(item, depth + 1) for item in items]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if type(value).__name__ == "device" else value
