"""What the readers of other tools' models share: the file, and making an engine of weights."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.files.formats.excerpt import usual_names
from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.keys import joined
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.labels.tag_sets import guess_scheme
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.templates import Template, columns_read
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import Design, Shape, Weights

MAX_LABELS = 2000  # This and the next keep a damaged file from filling the memory.
MAX_COLUMNS = 10_000
LARGEST_WEIGHT = 1e15  # Sums of these stay finite in float32.
IMPORTED = "imported_from"  # in ``Engine.about``


@dataclass(frozen=True)
class ForeignFile:
    name: str
    data: bytes
    encoding: str | None = None

    def __post_init__(self) -> None:
        try:
            if "a:\n".encode(self.encoding or "utf-8")[-3:] != b"a:\n":
                raise LookupError
        except LookupError:
            raise self.error(f"{self.encoding!r} is no encoding of such a model") from None

    def error(self, cause: str, line: int | None = None) -> LDCRFError:
        return LDCRFError(f"{self.name}:{line}: {cause}" if line else f"{self.name}: {cause}")

    def damaged(self, cause: str, line: int | None = None) -> LDCRFError:
        return self.error(f"the model is truncated or damaged: {cause}", line)

    def lines(self) -> bytes:
        """The text, without what an editor may have added at its start or to its line ends."""
        text = self.data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
        text = text if b"\n" in text else text.replace(b"\r", b"\n")
        if b" \n" in text or b"\t\n" in text:
            return b"\n".join(line.rstrip(b" \t") for line in text.split(b"\n"))
        return text

    def text(self, data: bytes) -> str:
        """UTF-8 if it is that, unless an encoding was named."""
        try:
            return data.decode(self.encoding or "utf-8")
        except UnicodeError:
            raise self.error(
                f"its text is not {self.encoding or 'UTF-8'}. Name the encoding that it was "
                "trained in with --encoding, such as euc-jp, gbk or cp1252."
            ) from None

    def check_labels(self, labels: Sequence[str]) -> None:
        if len(labels) > MAX_LABELS:
            raise self.error(f"it has {len(labels):,} labels, and the limit is {MAX_LABELS:,}")
        if len(set(labels)) < len(labels):
            raise self.damaged("a label is listed twice")

    def check_weights(self, weights: Array) -> None:
        if not (np.abs(weights) < LARGEST_WEIGHT).all():
            raise self.damaged("a weight is too large, or no number")


class Cells(NamedTuple):
    """Weights by feature, and by label or by ``previous * labels + label``."""

    features: Array
    columns: Array
    weights: Array

    @classmethod
    def none(cls) -> Cells:
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    def where(self, kept: Array) -> Cells:
        return Cells(*(array[kept] for array in self))


class ForeignModel(NamedTuple):
    """A first-order chain with one state a label, and no rules about which may follow which."""

    tool: str
    labels: list[str]
    names: list[str]  # of the features
    singles: Cells
    pairs: Cells
    transitions: Array  # [labels * labels]
    templates: Sequence[Template] = ()  # none if tokens bring their own features
    kind: str = "crf"

    def engine(self, file: ForeignFile) -> Engine:
        if not self.labels:
            raise file.error("the model has no labels")
        model = self._with_constants_as_transitions()
        used = np.union1d(model.singles.features, model.pairs.features)
        names = [self.names[feature] for feature in used.tolist()]
        names = _composed_where_free(names) if self.templates else names
        if self.templates and "" in names:
            raise file.damaged("a feature has no name")
        # The templates of these tools read no numbers. Ready-made features may have any values.
        valued = np.zeros(0, np.int32) if self.templates else None
        extractor = Extractor(self.templates, names=joined(names), valued=valued)
        if len(extractor) < len(names):
            raise file.damaged("a feature is listed twice")
        count = len(self.labels)
        tables = {}
        segments = {}
        for scope, cells, width in [
            ("label", model.singles, count),
            ("label_pair", model.pairs, count**2),
        ]:
            if len(cells.weights):
                cells = cells._replace(features=used.searchsorted(cells.features))
                tables[scope], segments[f"tables.{scope}"] = _table(cells, width)
        shared = {"label_pair": np.arange(count**2)}
        segments["transitions.label_pair"] = model.transitions.astype(np.float32)
        graph = StateGraph.build([1] * count)
        design = Design(graph, len(names), tables, shared, frozenset(), self.kind)
        labels = LabelSet(self.labels, guess_scheme(self.labels), repaired=False)
        # These tools run Viterbi, which also settles ties as they do.
        about = {"settings": {"data": {}, "decode": {"decoder": "bhp"}}, "triggers": []}
        layout = self._layout(extractor, file.encoding)
        return Engine(
            extractor, Weights(design, segments), labels, layout, about | {IMPORTED: self.tool}
        )

    def _with_constants_as_transitions(self) -> ForeignModel:
        """A template that reads no token, such as ``B``, gives every pair the same scores."""
        constants = [template[0] for template in self.templates if len(template) == 1]
        uses = np.zeros(len(self.names))
        if wanted := set(constants):
            for feature, name in enumerate(self.names):
                if name in wanted:
                    uses[feature] = constants.count(name)
        shared = self.pairs.where(is_shared := uses[self.pairs.features] > 0)
        weights = shared.weights * uses[shared.features]
        transitions = self.transitions + np.bincount(shared.columns, weights, len(self.transitions))
        return self._replace(pairs=self.pairs.where(~is_shared), transitions=transitions)

    def _layout(self, extractor: Extractor, encoding: str | None) -> Layout:
        if not self.templates:
            return Layout("crfsuite", encoding, [])
        splitter = Splitter() if extractor.takes_words_alone() else None
        names = usual_names(columns_read(self.templates))
        return Layout("columns", encoding, names, splitter=splitter, takes_first=True)


def _composed_where_free(names: list[str]) -> list[str]:
    """The text that we read is composed, so it would never find another spelling."""
    taken = set(names)
    for index, name in enumerate(names):
        if (usual := composed(name)) not in taken:
            taken.add(usual)
            names[index] = usual
    return names


def _table(cells: Cells, width: int) -> tuple[Shape, Array]:
    features, rows = np.unique(cells.features, return_inverse=True)
    indices = rows * width + cells.columns
    features = features.astype(np.int32)
    if 2 * len(indices) > len(features) * width:
        weights = np.bincount(indices, cells.weights, len(features) * width)
        return Shape(features, width), weights.astype(np.float32)
    indices, repeats = np.unique(indices, return_inverse=True)
    support = Bags(starts_of(np.bincount(indices // width)), (indices % width).astype(np.int32))
    return Shape(features, width, support), np.bincount(repeats, cells.weights).astype(np.float32)
