"""Features, model and labels together: what is saved, loaded and served."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_ldcrf import decoding
from torch_ldcrf.data.formats.table import Layout
from torch_ldcrf.data.labels import LabelSet, respell
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.tokens import Token, sentences_from
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.decoding.span import Chunk, chunk_posteriors
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.files import Arrays, read_archive, write_archive
from torch_ldcrf.lattice.host.arrays import GoldArrays
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.nn import storage
from torch_ldcrf.nn.design import Weights
from torch_ldcrf.nn.host_model import HostModel
from torch_ldcrf.nn.one_sentence import SentenceDecoder
from torch_ldcrf.ragged import Array, starts_of

if TYPE_CHECKING:  # On the CPU, most methods need no torch, so it is imported where it is used.
    import torch

    from torch_ldcrf.lattice.scores import Lattice
    from torch_ldcrf.nn.model import LDCRF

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
        model: LDCRF | Weights,
        labels: LabelSet,
        layout: Layout,
        about: dict[str, Any],
    ) -> None:
        if isinstance(model, Weights):
            self._loaded = model
        else:
            self.model = model
        self._extractor, self._labels, self._layout = extractor, labels, layout
        self._about = about  # the settings it was trained with, and its triggers
        self._design, self._chunk_tokens = model.design, model.design.chunk_tokens()
        self._per_thread = threading.local()

    @cached_property
    def model(self) -> LDCRF:
        """The weights as a torch module."""
        return self._module_on("cpu")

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
    def load(cls, path: str | os.PathLike[str], device: str | torch.device = "cpu") -> Tagger:
        header, arrays = read_archive(Path(path), "model", FORMAT_VERSION)
        try:
            tagger = _restore(header, arrays)
            tagger._host = HostModel(tagger._loaded)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise LDCRFError(f"{path}: the model file is damaged ({error})") from None
        if str(device) != "cpu" or tagger._design.kind == "memm":
            tagger.model = tagger._module_on(device)
        return tagger

    def save(self, path: str | os.PathLike[str]) -> None:
        write_archive(Path(path), "model", FORMAT_VERSION, *self._stored())

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, self._stored()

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
            answers = self.decode(sentences, decoder, allowed=allowed, **options)
            return [found.labels for found in answers]
        is_exact = (
            not options and (decoder or self._about["settings"]["decode"]["decoder"]) == "exact"
        )
        if is_exact and type(sentences) is list and len(sentences) == 1 and self._is_on_host():
            best = self._labels_of_one(sentences[0])
            if best is not None:
                return [list(map(self._labels.spoken.__getitem__, best))]
        block = self._read(sentences)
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
            assert limits is not None
            gold = GoldArrays(np.full(block.tokens, -1, np.int32), limits)
            found += (-problem.lattice.log_mass(True, gold)).tolist()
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
            ids = limits.argmax(1)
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
        import torch

        from torch_ldcrf.lattice.backends.reference import sample_states

        if n < 1:
            raise LDCRFError(f"n must be at least 1, got {n}")
        found: list[list[list[str]]] = []
        device = self.model.weights.device
        generator = None if seed is None else torch.Generator(device).manual_seed(seed)
        for part in self._read(sentences).pieces(self._chunk_tokens):
            states = sample_states(self._tensors(part), n, generator).cpu().numpy()
            rows = (self._spell(part, row) for row in self._design.graph.state_label[states])
            found += map(list, zip(*rows, strict=True))
        return found

    def entropy(self, sentences: Texts) -> list[float]:
        """The entropy of each sentence's hidden path, in nats."""
        from torch_ldcrf.lattice.backends.reference import entropy

        parts = self._read(sentences).pieces(self._chunk_tokens)
        return [value for part in parts for value in entropy(self._tensors(part)).tolist()]

    def _module_on(self, device: str | torch.device) -> LDCRF:
        import torch

        from torch_ldcrf.devices import usable_device
        from torch_ldcrf.nn.model import LDCRF

        with torch.inference_mode(False):
            values = torch.from_numpy(self._loaded.values).to(usable_device(device))
            return LDCRF(self._design, values)

    def _weights(self) -> Weights:
        return self.model.as_arrays() if "model" in vars(self) else self._loaded

    @cached_property
    def _host(self) -> HostModel:
        return HostModel(self._weights())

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

    def _tensors(self, block: Sentences) -> Lattice:
        import torch

        with torch.no_grad():
            batch = self.model.batch(self._extractor.extract(block), block.offsets)
            return self.model.forward(batch)

    def _is_on_host(self) -> bool:
        if self._design.kind == "memm" or "LDCRF_BACKEND" in os.environ:
            return False
        return "model" not in vars(self) or self.model.lives_in(self._host.values)

    def _labels_of_one(self, sentence: Sequence[Token]) -> list[int] | None:
        if type(sentence) not in (list, tuple):
            return None
        own = self._per_thread
        if not vars(own):
            own.extractor = self._extractor.for_one_sentence()
            own.decoder = SentenceDecoder(self._host)
        bags = own.extractor.extract(sentence, len(self._layout.columns or ()))
        return own.decoder.labels(bags or self._extractor.extract(self._read([sentence])))

    def _lattices(self, block: Sentences) -> Iterator[tuple[Sentences, HostLattice]]:
        for part in block.pieces(self._chunk_tokens):
            if self._is_on_host():
                yield part, self._host.lattice(self._extractor.extract(part), part.offsets)
            else:
                from torch_ldcrf.lattice.device import for_decoding

                yield part, for_decoding(self._tensors(part))

    def _problems(
        self, block: Sentences, options: Options, allowed: Allowed | None = None
    ) -> Iterator[tuple[Sentences, Problem, Array | None]]:
        table, done = None if allowed is None else self._allowed_table(block, allowed), 0
        for part, lattice in self._lattices(block):
            limits = None if table is None else table[done : done + part.tokens]
            yield part, Problem(lattice, options, self._labels.chunking), limits
            done += part.tokens

    def _allowed_table(self, block: Sentences, allowed: Allowed) -> Array:
        if not np.array_equal(starts_of(list(map(len, allowed))), block.offsets):
            raise LDCRFError("expected one label, set of labels or None for each token")
        cells = [(y,) if isinstance(y, str) else tuple(y or ()) for y in chain(*allowed)]
        rows = {cell: self._labels.allowed(cell) for cell in set(cells)}
        return np.array([rows[cell] for cell in cells], bool).reshape(-1, len(self._labels.inner))

    def _predict(
        self, block: Sentences, decoder: str | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Column, int]:
        """Labels without the work of their probability, and how many sentences are not proven."""
        name, settings = self._decoder(decoder, options or {})
        run = decoding.decoder_named(name)
        found = [run(problem) for _, problem, _ in self._problems(block, settings)]
        labels = np.concatenate([part.labels for part in found]) if found else np.zeros(0, np.int32)
        proven = sum(np.count_nonzero(part.proven) for part in found)
        return Column(self._labels.spoken, labels), len(block) - int(proven)

    def _spell(self, block: Sentences, labels: Array) -> list[list[str]]:
        return block.split(Column(self._labels.spoken, labels).strings())

    def _marginals(self, lattice: HostLattice) -> Array:
        inner = lattice.label_marginals().clip(0, 1)
        return (inner @ self._labels.to_outer).clip(0, 1) if self._labels.recoded else inner

    def _chunks(self, lattice: HostLattice, labels: Array) -> list[list[Chunk]]:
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
        model, used = storage.compacted(self._weights())
        return Tagger(self._extractor.subset(used), model, self._labels, self._layout, self._about)

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        features, names = self._extractor.stored()
        model, weights = storage.stored(self._weights())
        header = {"features": features, "model": model, "about": self._about}
        header |= {"labels": asdict(self._labels), "layout": asdict(self._layout)}
        return header, names | weights


def _restore(header: dict[str, Any], arrays: Arrays, _device: object = None) -> Tagger:
    """Pickles name this function, and those of version 0.1.0 also pass it a device."""
    extractor = Extractor.restored(header["features"], arrays)
    model = storage.restored(header["model"], arrays, len(extractor))
    labels, layout = LabelSet(**header["labels"]), Layout(**header["layout"])
    return Tagger(extractor, model, labels, layout, header["about"])
