"""Features, model and labels together: what is saved, loaded and served."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf import decoding
from torch_ldcrf.data.formats.table import Layout
from torch_ldcrf.data.labels import LabelSet, respell
from torch_ldcrf.data.sentences import Array, Column, Sentences, starts_of
from torch_ldcrf.data.tokens import Token, sentences_from
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.decoding.span import Chunk, chunk_posteriors
from torch_ldcrf.devices import usable_device
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.files import Arrays, read_archive, write_archive
from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.backends import reference
from torch_ldcrf.lattice.scores import Gold, Lattice
from torch_ldcrf.nn import storage
from torch_ldcrf.nn.model import LDCRF
from torch_ldcrf.nn.single_sentence import SingleSentence

FORMAT_VERSION = 1

Texts = Sequence[Sequence[Token]]
Allowed = Sequence[Sequence[str | Sequence[str] | None]]


class Labelling(NamedTuple):
    labels: list[str]
    log_prob: float  # the true log P(labels | x)
    proven: bool  # no labelling is more probable or, in an n-best list, this one holds its rank


class Tagger:
    """A trained model. Get one from ``Tagger.load``.

    Methods take a list of sentences. A token is a tuple with one value per input column, or a
    string if there is only one. ``allowed`` has, for each token, a label, a set of them or None.
    """

    def __init__(
        self,
        extractor: Extractor,
        model: LDCRF,
        labels: LabelSet,
        layout: Layout,
        about: dict[str, Any],
    ) -> None:
        self.model = model
        self._extractor, self._labels, self._layout = extractor, labels, layout
        self._about = about  # the settings it was trained with, and its triggers
        self._chunk_tokens, self._single = model.design.chunk_tokens(), SingleSentence(model)

    @property
    def labels(self) -> list[str]:
        return list(self._labels.outer)

    @property
    def columns(self) -> list[str]:
        """The names of a token's values."""
        return list(self._layout.columns or ())

    @property
    def triggers(self) -> list[tuple[str, float]]:
        """The long-distance features, with the gain or mutual information that selected each."""
        return [(name, score) for name, score in self._about["triggers"]]

    @classmethod
    def load(cls, path: str | PathLike[str], device: str | torch.device = "cpu") -> Tagger:
        target = usable_device(device)
        header, arrays = read_archive(Path(path), "model", FORMAT_VERSION)
        try:
            return _restore(header, arrays, target)
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise LDCRFError(f"{path}: the model file is damaged ({error})") from None

    def save(self, path: str | PathLike[str]) -> None:
        write_archive(Path(path), "model", FORMAT_VERSION, *self._stored())

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (*self._stored(), torch.device("cpu"))

    def tag(
        self,
        sentences: Texts,
        decoder: str | None = None,
        *,
        allowed: Allowed | None = None,
        **options: Any,
    ) -> list[list[str]]:
        """The labels of each sentence. ``docs/decoders.md`` lists the decoders and options."""
        if allowed is not None:
            return [
                found.labels
                for found in self.decode(sentences, decoder, allowed=allowed, **options)
            ]
        block = self._read(sentences)
        if (
            len(block) == 1
            and not options
            and (decoder or self._about["settings"]["decode"]["decoder"]) == "exact"
        ):
            best = self._single.labels(self._extractor.extract(block), block.offsets)
            if best is not None:
                return [Column(self._labels.spoken, best).strings()]
        return block.split(self._predict(block, decoder, options)[0].strings())

    def decode(
        self,
        sentences: Texts,
        decoder: str | None = None,
        *,
        allowed: Allowed | None = None,
        **options: Any,
    ) -> list[Labelling]:
        """Like ``tag``, with each labelling's probability and whether it is proven the best."""
        found: list[Labelling] = []
        name, settings = self._decoder(decoder, options)
        for block, problem, limits in self._problems(self._read(sentences), settings, allowed):
            labels, log_prob, proven = decoding.decode(problem, name, limits)
            found += map(Labelling, self._spell(block, labels), log_prob.tolist(), proven.tolist())
        return found

    def nbest(
        self,
        sentences: Texts,
        n: int = 5,
        *,
        allowed: Allowed | None = None,
        max_steps: int | None = None,
    ) -> list[list[Labelling]]:
        """The ``n`` most probable distinct labellings, or all if there are fewer."""
        found = []
        for block, problem, limits in self._problems(
            self._read(sentences), Options(max_steps), allowed
        ):
            labels, log_prob, proven = decoding.nbest(problem, n, limits)
            by_rank = [
                self._spell(block, row)
                for row in labels[: (log_prob > -np.inf).sum(1).max(initial=0)]
            ]
            for s in range(len(block)):
                ranks = np.flatnonzero(log_prob[s] > -np.inf)
                found.append(
                    [
                        Labelling(by_rank[r][s], float(log_prob[s, r]), bool(proven[s, r]))
                        for r in ranks
                    ]
                )
        return found

    def marginals(self, sentences: Texts) -> list[Array]:
        """For each sentence, ``[tokens, labels]`` probabilities in the order of ``labels``."""
        parts = self._lattices(self._read(sentences))
        return [row for block, lattice in parts for row in block.split(self._marginals(lattice))]

    def log_prob(self, sentences: Texts, labels: Allowed) -> list[float]:
        """log P(labels | x); ``-inf`` if the scheme forbids them. Labels may be sets or None."""
        found: list[float] = []
        for block, problem, limits in self._problems(self._read(sentences), Options(), labels):
            unknown = torch.full(
                (block.tokens,), -1, dtype=torch.int32, device=problem.lattice.device
            )
            found += (-ops.log_mass(problem.lattice, True, Gold(unknown, limits))).tolist()
        return found

    def chunks(
        self, sentences: Texts, labels: Sequence[Sequence[str]] | None = None
    ) -> list[list[Chunk]]:
        """The chunks that ``labels`` spell (by default the model's own), with their confidences."""
        if self._labels.chunking is None:
            raise LDCRFError("this model's labels do not form chunks")
        found = []
        given = self.tag(sentences) if labels is None else labels
        for block, problem, limits in self._problems(self._read(sentences), Options(), given):
            assert limits is not None
            ids = limits.cpu().numpy().argmax(1)
            if self._labels.recoded:
                ids = self._labels.ids_of(
                    respell(Column(self._labels.spoken, ids), block.offsets, "BIOES")
                )
            found += self._chunks(problem.lattice, ids)
        return found

    def sample(
        self, sentences: Texts, n: int = 1, seed: int | None = None
    ) -> list[list[list[str]]]:
        """For each sentence, ``n`` labellings drawn from the model's distribution."""
        if n < 1:
            raise LDCRFError(f"n must be at least 1, got {n}")
        device, found = self.model.weights.device, []  # type: ignore[var-annotated]
        generator = None if seed is None else torch.Generator(device).manual_seed(seed)
        for block, lattice in self._lattices(self._read(sentences)):
            labels = lattice.graph.state_label[
                reference.sample_states(lattice, n, generator).cpu().numpy()
            ]
            found += map(list, zip(*(self._spell(block, row) for row in labels), strict=True))
        return found

    def entropy(self, sentences: Texts) -> list[float]:
        """The entropy of each sentence's hidden path, in nats."""
        parts = self._lattices(self._read(sentences))
        return [value for _, lattice in parts for value in reference.entropy(lattice).tolist()]

    def _read(self, sentences: Texts | Sentences) -> Sentences:
        if isinstance(sentences, Sentences):
            return sentences
        return sentences_from(
            sentences, None if self._layout.format == "crfsuite" else self.columns
        )

    def _decoder(self, name: str | None, options: dict[str, Any]) -> tuple[str, Options]:
        defaults = dict(self._about["settings"]["decode"])
        own = defaults.pop("decoder")
        return name or own, Options(**defaults | options)

    def _lattices(self, block: Sentences) -> Iterator[tuple[Sentences, Lattice]]:
        for part in block.pieces(self._chunk_tokens):
            with torch.no_grad():
                lattice = self.model.forward(
                    self.model.batch(self._extractor.extract(part), part.offsets)
                )
            yield part, lattice

    def _problems(
        self, block: Sentences, options: Options, allowed: Allowed | None = None
    ) -> Iterator[tuple[Sentences, Problem, Tensor | None]]:
        limits, done = None, 0
        if allowed is not None:
            if not np.array_equal(starts_of(list(map(len, allowed))), block.offsets):
                raise LDCRFError("expected one label, set of labels or None for each token")
            cells = [
                (y,) if isinstance(y, str) else tuple(y or ()) for y in chain.from_iterable(allowed)
            ]
            rows = {cell: self._labels.allowed(cell) for cell in set(cells)}
            table = np.array([rows[cell] for cell in cells], bool).reshape(
                -1, len(self._labels.inner)
            )
            limits = torch.from_numpy(table).to(self.model.weights.device)
        for part, lattice in self._lattices(block):
            yield (
                part,
                Problem(lattice, options, self._labels.chunking),
                None if limits is None else limits[done : done + part.tokens],
            )
            done += part.tokens

    def _predict(
        self, block: Sentences, decoder: str | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Column, int]:
        """Labels without the work of their probability, and how many sentences are not proven."""
        name, settings = self._decoder(decoder, options or {})
        run = decoding.decoder_named(name)
        found = [run(problem) for _, problem, _ in self._problems(block, settings)]
        labels = np.concatenate([part.labels for part in found]) if found else np.zeros(0, np.int32)
        return Column(self._labels.spoken, labels), len(block) - int(
            sum(np.count_nonzero(part.proven) for part in found)
        )

    def _spell(self, block: Sentences, labels: Array) -> list[list[str]]:
        return block.split(Column(self._labels.spoken, labels).strings())

    def _marginals(self, lattice: Lattice) -> Array:
        inner = ops.label_marginals(lattice).numpy(force=True).clip(0, 1)
        return (inner @ self._labels.to_outer).clip(0, 1) if self._labels.recoded else inner

    def _chunks(self, lattice: Lattice, labels: Array) -> list[list[Chunk]]:
        rows: list[list[Chunk]] = [[] for _ in range(lattice.size)]
        if (chunking := self._labels.chunking) is not None:
            (start, end, kind), confidence = chunk_posteriors(lattice, chunking, labels)
            owner = np.searchsorted(lattice.offsets, start, side="right") - 1
            base = lattice.offsets[owner]
            fields = (
                a.tolist() for a in (owner, start - base, end - base, kind, confidence.clip(0, 1))
            )
            for row, first, last, number, chance in zip(*fields, strict=True):
                rows[row].append(Chunk(first, last, chunking.types[number], chance))
        return rows

    def _compacted(self) -> Tagger:
        model, used = storage.compacted(self.model)
        return Tagger(self._extractor.subset(used), model, self._labels, self._layout, self._about)

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        (features, names), (model, weights) = self._extractor.stored(), storage.stored(self.model)
        header = {"features": features, "model": model, "about": self._about}
        return header | {
            "labels": asdict(self._labels),
            "layout": asdict(self._layout),
        }, names | weights


def _restore(header: dict[str, Any], arrays: Arrays, device: torch.device) -> Tagger:
    extractor = Extractor.restored(header["features"], arrays)
    model = storage.restored(header["model"], arrays, len(extractor), device)
    return Tagger(
        extractor, model, LabelSet(**header["labels"]), Layout(**header["layout"]), header["about"]
    )
