"""From the arguments of ``train`` and ``Tagger.untrained`` to a config and its data."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.config import Config, DataConfig
from torch_ldcrf.data.corpus import Corpus, labelled_blocks, origin_of, paths_in
from torch_ldcrf.data.in_memory.given import listed, training_block
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.config_files import as_in_toml, changed, read_tree, validated, with_files
from torch_ldcrf.training.data.splits import Splits, read_files
from torch_ldcrf.training.data.unlabelled import files_or_items
from torch_ldcrf.training.start.origin import with_earlier_templates


class Inputs(NamedTuple):
    config: Config
    given: dict[str, tuple[Any, Any]]  # by split: X, which may be a corpus, and y
    unlabelled: Any = None  # texts or sentences. The config has any files.

    @classmethod
    def of(
        cls, data: Mapping[str, Any], config: Any, keys: Mapping[str, Any], caller: str
    ) -> Inputs:
        """The config, then the keys that a training corpus was read with, then the keywords."""
        if not (config is None or isinstance(config, Mapping | str | os.PathLike)):
            raise LDCRFError(f"expected config as a path or a dict, got {type(config).__name__}")
        tree = as_in_toml(config or {})
        tree = read_tree(tree) if isinstance(tree, str) else tree
        files = {}
        given = dict[str, tuple[Any, Any]]()
        for split, (X, y) in data.items():
            if isinstance(X, Corpus):
                source, described = origin_of(X)
                files[split] = list(source.paths)
                given[split] = (X, y)
                tree = changed(
                    tree, {f"data.{k}": v for k, v in described.items() if split == "train"}
                )
            elif y is None and (paths := paths_in(X)):
                files[split] = paths
            elif X is not None or y is not None:
                files[split] = []
                given[split] = (X, y)
        keys = dict(keys)
        unlabelled = keys.pop("unlabelled", None)
        if unlabelled is not None:
            keys["data.unlabelled"], unlabelled = files_or_items(unlabelled)
        changes = as_in_toml(keys)
        if "templates" in changes:
            if "features" in changes:
                raise LDCRFError("pass templates or features, not both")
            changes["features"] = [{"templates": changes.pop("templates")}]
        settings = validated(changed(with_files(tree, files), changes), caller)
        for split, (X, y) in given.items():
            if not isinstance(X, Corpus):
                given[split] = listed(X, y, "" if split == "train" else split)
        return cls(with_earlier_templates(settings), given, unlabelled)

    def read(self) -> Splits:
        """All the data, before any share of it is held out."""
        data = self.config.data
        first = self._training_data()
        unread: dict[str, list[str]] = {split: [] for split in self.given if split != "train"}
        splits = read_files(self.config.but(data=data.but(**unread)), first)
        for split in unread:
            blocks, _ = labelled_blocks(*self.given[split], splits.layout, data.rules(), split)
            splits = splits._replace(**{split: _filled(blocks, split)})  # type: ignore[arg-type]
        return splits._replace(unlabelled=self.unlabelled).checked(self.config)

    def _training_data(self) -> Splits | None:
        """None if it has to be read: a corpus does, too, if the config describes it otherwise."""
        data = self.config.data
        X, y = self.given.get("train", (None, None))
        if X is None:
            return None
        if not isinstance(X, Corpus):
            block, layout = training_block(X, y, self.config.layout())
            return Splits(_filled([block], "training"), None, None, layout)
        files, described = origin_of(X)
        if y is None and self._reads_otherwise(files.layout, DataConfig(**described)):
            return None
        blocks, _ = labelled_blocks(X, y, files.layout, data.rules())
        return Splits(_filled(blocks, "training"), None, None, files.layout)

    def _reads_otherwise(self, found: Layout, described: DataConfig) -> bool:
        """Whether the config needs other columns than a corpus has, or in another form."""
        wanted = self.config.layout()
        needs_more = found.width is not None and not wanted.leaves_out
        needs_more |= not {*(wanted.pinned or ())} <= {"*", *(found.columns or ())}
        needs_more |= wanted.keeps_spelling and bool(found.channels)
        return needs_more or described.layout() != self.config.data.layout()


def _filled(blocks: list[Sentences], name: str) -> list[Sentences]:
    """Without empty sentences, which no file has."""
    if not any(block.tokens for block in blocks):
        raise LDCRFError(f"the {name} data has no labelled tokens")
    lengths = (np.diff(block.offsets) for block in blocks)
    return [
        b if n.all() else b.select(np.flatnonzero(n)) for b, n in zip(blocks, lengths, strict=True)
    ]
