"""``pycrfsuite.Tagger``: one sequence at a time, in two compiled calls."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from contextlib import closing
from math import exp
from pathlib import Path
from typing import Any

import numpy as np

from torch_ldcrf.compat.pycrfsuite._chain import Chain, score, viterbi
from torch_ldcrf.compat.pycrfsuite._dump import ParsedDump
from torch_ldcrf.compat.pycrfsuite._items import Items, packed_features
from torch_ldcrf.data.in_memory.dict_walker import PackedFeatures, Walker
from torch_ldcrf.data.keys import KeyNumbers, Strings, hash_strings, hashed, number_keys
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.interchange.crfsuite_file import CRFsuiteModel
from torch_ldcrf.interchange.foreign import ForeignFile
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host.arrays import NO_SETS, GoldArrays, ScoreArrays, factors_of
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.native.jit import kernel, pinned
from torch_ldcrf.native.simd import at
from torch_ldcrf.ragged import Array, starts_of

_CLOSED = "the tagger has no open model"


def label_index(labels: Sequence[str], label: str | bytes) -> int:
    name = label.decode() if isinstance(label, bytes) else label
    if name not in labels:
        raise RuntimeError(f"the model has no label {name!r}")
    return labels.index(name)


def check_position(position: int, length: int) -> None:
    if not 0 <= position < length:
        raise ValueError(f"position {position} is outside the current sequence of {length} tokens")


def check_length(yseq: Sequence[str], length: int) -> None:
    if len(yseq) != length:
        raise ValueError(f"the current sequence has {length} tokens, but got {len(yseq)} labels")


@pinned
@kernel
def _tag(
    items: PackedFeatures,
    length: int,
    slots: Array,
    shift: int,
    unused_bits: int,
    rows: Bags,
    transitions: Array,
    pool: Strings,
    ids: Array,
    chain: Chain,
) -> None:
    """Look up one sequence's attributes, score them, and leave the best labels in ``chain``."""
    hash_strings(items.names, pool.starts, pool.keys, pool.powers)
    number_keys(pool.keys[: at(items.starts, length)], 0, slots, shift, unused_bits, 0, -1, ids)
    score(Bags(items.starts, ids, items.values), 0, length, rows, chain)
    viterbi(transitions, length, chain)


class _Opened:
    """A model, with space for the current sequence."""

    def __init__(self, file: ForeignFile) -> None:
        self.file = file
        model = CRFsuiteModel.unpack(file)
        self.labels = model.labels
        keys = hashed(model.attributes).keys
        (numbers := KeyNumbers(len(keys))).add(keys)
        cells = model.states.where(model.states.features.argsort(kind="stable"))
        starts = starts_of(np.bincount(cells.features, minlength=len(keys)))
        self._transitions = model.matrix()
        self._model = *numbers.arrays(), Bags(starts, *cells[1:]), self._transitions
        self.length = 0
        self._walker = Walker()
        self._marginals: list[list[float]] | None = None
        self._allocate(1 << 12, 1 << 6)

    def _allocate(self, features: int, tokens: int) -> None:
        keys, powers = np.empty((2, features), np.uint64)
        self._pool = Strings(np.zeros(0, np.uint8), np.empty(features + 1, np.int64), keys, powers)
        self._ids = np.empty(features, np.int32)
        self._chain = Chain.of(tokens, len(self.labels))

    def set(self, xseq: Any) -> None:
        if (items := self._walker.in_place(xseq)) is None:
            items = packed_features(xseq, self._walker)
        length = len(items.starts) - 1
        if length and not self.labels:
            raise RuntimeError("the model has no labels: it was trained without data")
        if len(items.values) > len(self._ids) or length > len(self._chain.path):
            self._allocate(max(len(items.values), len(self._ids)), 2 * length)
        _tag(items, length, *self._model, self._pool, self._ids, self._chain)
        self.length = length
        self._marginals = None

    def best(self) -> list[str]:
        return list(map(self.labels.__getitem__, self._chain.path[: self.length].tolist()))

    def marginals(self) -> list[list[float]]:
        if self._marginals is None:
            self._marginals = self.lattice().label_marginals().tolist()
        return self._marginals

    def lattice(self) -> HostLattice:
        graph = StateGraph.build([1] * len(self.labels))
        emissions = self._chain.scores[: self.length]
        edges = self._transitions.ravel()[graph.matrix_index]
        unused = np.zeros((self.length, 0)), np.arange(len(edges), dtype=np.int32)
        shared = edges, factors_of(edges), *graph.boundary_scores()
        return HostLattice(
            graph, ScoreArrays(emissions, *unused, *shared, np.array([0, self.length]))
        )


class Tagger:
    """Tags with a model in CRFsuite's format.

    ``marginal`` and ``probability`` are about the current sequence, which is the last one that was
    given to ``tag`` or ``set``.
    """

    _opened: _Opened | None
    _lock: threading.Lock  # python-crfsuite's calls hold the GIL, so threads may share a tagger.

    def __new__(cls, *_: Any, **__: Any) -> Tagger:
        """A subclass need not call ``__init__``."""
        self = super().__new__(cls)
        self._opened = None
        self._lock = threading.Lock()
        return self

    def open(self, name: str | os.PathLike[str]) -> closing[Tagger]:
        """Open a model file.

        Args:
            name: Its path.

        Returns:
            A context manager, which closes the model at the end of a ``with`` statement.

        Raises:
            ValueError: It is no model of CRFsuite.
        """
        path = os.fsdecode(name)
        self._opened = _Opened(ForeignFile(path, Path(path).read_bytes()))
        return closing(self)

    def open_inmemory(self, value: bytes) -> closing[Tagger]:
        """Open a model that has been read already.

        Args:
            value: The bytes of its file.

        Returns:
            A context manager, which closes the model at the end of a ``with`` statement.

        Raises:
            ValueError: It is no model of CRFsuite.
        """
        self._opened = _Opened(ForeignFile("the model in memory", bytes(memoryview(value))))
        return closing(self)

    def close(self) -> None:
        """Close the model."""
        self._opened = None

    def labels(self) -> list[str]:
        """List the labels.

        Returns:
            Their names, in the model's own order.

        Raises:
            ValueError: No model is open.
        """
        return list(self._model().labels)

    def set(self, xseq: Items) -> None:
        """Make a sequence the current one.

        Args:
            xseq: A sequence of tokens, each a dict or a list of features, or an ``ItemSequence``.

        Raises:
            ValueError: No model is open.
        """
        with self._lock:
            self._model().set(xseq)

    def tag(self, xseq: Items | None = None) -> list[str]:
        """Label a sequence, which becomes the current one.

        Args:
            xseq: A sequence of tokens, each a dict or a list of features, or an ``ItemSequence``.
                By default it is the current one.

        Returns:
            The most probable labels.

        Raises:
            ValueError: No model is open.
        """
        with self._lock:
            model = self._model()
            if xseq is not None:
                model.set(xseq)
            return model.best()

    def probability(self, yseq: Sequence[str]) -> float:
        """Find the probability of a labelling of the current sequence.

        Args:
            yseq: The label of each token.

        Returns:
            A number from 0 to 1.

        Raises:
            ValueError: The labels are too few or too many.
        """
        with self._lock:
            model = self._model()
            check_length(yseq := list(yseq), model.length)
            if not yseq:
                return 0.0
            gold = np.array([label_index(model.labels, label) for label in yseq], np.int32)
            return exp(-model.lattice().log_mass(True, GoldArrays(gold, NO_SETS))[0])

    def marginal(self, y: str, pos: int) -> float:
        """Find the probability of one label at one token of the current sequence.

        Args:
            y: The label.
            pos: The token, from 0.

        Returns:
            A number from 0 to 1.
        """
        with self._lock:
            model = self._model()
            check_position(pos, model.length)
            return model.marginals()[pos][label_index(model.labels, y)]

    def info(self) -> ParsedDump:
        """Describe the model.

        Returns:
            Its ``header``, ``labels``, ``attributes``, ``transitions`` and ``state_features``.
        """
        return ParsedDump.of(self._model(RuntimeError).file)

    def dump(self, filename: str | os.PathLike[str] | None = None) -> None:
        """Write the model as text.

        Args:
            filename: Where to write it. By default it goes to standard output.

        Raises:
            ValueError: The file cannot be written, or holds something else than a dump.
        """
        self.info().write(filename)

    def _model(self, error: type[Exception] = ValueError) -> _Opened:
        if (opened := self._opened) is None:
            raise error(_CLOSED)
        return opened
