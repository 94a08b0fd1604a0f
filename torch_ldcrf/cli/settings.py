"""From the training flags to a config and a folder."""

import re
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any

from torch_ldcrf.cli.streams import outputs_for
from torch_ldcrf.config import AUTOMATIC
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.config_files import (
    SPLITS,
    Tree,
    changed,
    parse_value,
    read_tree,
    validated,
    with_files,
)
from torch_ldcrf.storage.destination import Destination

_FLAGS = {
    "template": "model.template",
    "encoder": "model.encoder",
    "encoder_mode": "model.encoder_mode",
    "network": "model.network",
    "unlabelled": "data.unlabelled",
    "states": "model.states",
    "l2": "train.l2",
    "max_iter": "train.max_iter",
    "seed": "train.seed",
    "threads": "train.threads",
    "device": "train.device",
    "input_format": "data.format",
    "encoding": "data.encoding",
    "label_column": "data.label_column",
    "sentence_column": "data.sentence_column",
    "group_column": "data.group_column",
    "text_column": "data.text_column",
    "offsets": "data.offsets",
    "checked": "data.checked",
    "labels": "data.labels",
    "frame_rate": "data.frame_rate",
    "background": "data.background",
    "max_unpacked_mb": "data.max_unpacked_mb",
}
_OF_THE_MACHINE = {"train.threads", "train.device"}
_DEMO = {
    "data.corpus": "demo",
    **{f"data.{split}": [f"{split}.txt"] for split in SPLITS},
    "data.columns": ["word", "pos"],
    "model.states": 2,
    "train.algorithm": "lbfgs",
}


def split_setting(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise LDCRFError(f"{flag} expects KEY=VALUE, got {text!r}")
    return key.strip(), value


def _with_more_features(tree: Tree, arguments: Namespace) -> Tree:
    """From ``--word-list`` and ``--add-template``."""
    config = validated(tree, "the command line")
    lists = dict(config.word_lists)
    templates = list(arguments.add_template)
    has_own = bool(config.features or config.model.template)
    for path in arguments.word_list:
        stem = re.sub(r"\W", "_", Path(path).stem)
        names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        name = next(name for name in names if name not in lists)
        lists[name] = path
    if templates:
        group = {
            "templates": templates if has_own else list(dict.fromkeys([AUTOMATIC, *templates]))
        }
        tree = tree | {"features": [*tree.get("features", ()), group]}
    return tree | {"word_lists": lists} if lists else tree


def config_tree(arguments: Namespace) -> Tree:
    """The config file, then the flags, then ``--set``."""
    tree = read_tree(arguments.config) if arguments.config else {}
    flags = vars(arguments)
    tree = with_files(tree, {split: flags[split] for split in SPLITS if flags.get(split)})
    changes: dict[str, Any] = {
        key: flags[flag] for flag, key in _FLAGS.items() if flags.get(flag) is not None
    }
    changes |= {
        key: parse_value(value)
        for key, value in (split_setting(text, "--set") for text in arguments.set)
    }
    tree = _with_more_features(changed(tree, changes), arguments)
    is_bare = not (arguments.config or arguments.add_template or arguments.word_list)
    is_bare &= {*changes} <= _OF_THE_MACHINE and not any(map(flags.get, [*SPLITS, "folds"]))
    return changed(tree, _DEMO) if is_bare and arguments.command == "train" else tree


def _output_folder(arguments: Namespace, suffix: str) -> Path:
    if arguments.out:
        return Path(arguments.out)
    source = arguments.config or (arguments.train or ["demo"])[0]
    name = ("stdin" if source == "-" else Path(source).stem) + suffix
    names = (Path("runs", name if n == 1 else f"{name}-{n}") for n in count(1))
    latest = folder = next(names)
    while folder.exists():
        latest = folder
        folder = next(names)
    return latest if arguments.resume or arguments.overwrite else folder


def destination_of(arguments: Namespace, tree: Tree, suffix: str = "") -> Destination:
    """``suffix`` ends the folder's name, if ``--out`` gives none."""
    outputs = outputs_for(arguments, validated(tree, "the command line"))
    folder = _output_folder(arguments, suffix)
    return Destination(folder, arguments.resume, arguments.overwrite, outputs)
