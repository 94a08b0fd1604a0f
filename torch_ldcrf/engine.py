"""What works behind a ``Tagger``: from sentences, through features and scores, to the decoders."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_ldcrf import decoding
from torch_ldcrf.choices import DECODERS
from torch_ldcrf.data.formats.excerpt import Layout
from torch_ldcrf.data.labels import LabelRules, LabelSet
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.tokens import Token, flat_tokens, sentences_from
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.decoding.ready import ReadySearch
from torch_ldcrf.decoding.span import Chunk, chunks_by_sequence
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.dict_walker import Walker
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.features.one_sentence import LONGEST
from torch_ldcrf.lattice.host.arrays import Sweep
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse import storage
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.sparse.scorer import Scorer

if TYPE_CHECKING:  # On the CPU, most methods need no torch, so it is imported where it is used.
    from torch_ldcrf.lattice.scores import Lattice
    from torch_ldcrf.nn.model import LDCRF

Texts = Sequence[Sequence[Token]]
Allowed = Sequence[Sequence[str | Sequence[str] | None]]
Emissions = Any  # a tensor or an array [tokens, hidden states], or None


class Engine:
    """The weights are arrays until the module is asked for, and from then on its parameters."""

    def __init__(
        self,
        extractor: Extractor,
        weights: Weights,
        labels: LabelSet,
        layout: Layout,
        about: dict[str, Any],
    ) -> None:
        self.extractor, self.labels, self.layout = extractor, labels, layout
        self.about = about  # the settings it was trained with, and its triggers
        self.design, self._batch_tokens = weights.design, weights.design.batch_tokens()
        self._holder: Weights | LDCRF = weights
        self._scorer: tuple[list[int], Scorer] | None = None
        self._dense_weights: Array | None = None
        self._per_thread = threading.local()
        self._has_checked_input = False

    @property
    def module(self) -> LDCRF:
        if isinstance(self._holder, Weights):
            import torch

            from torch_ldcrf.nn.model import LDCRF

            with torch.inference_mode(False):
                self._holder = LDCRF(self._holder)
        return self._holder

    @module.setter
    def module(self, module: LDCRF) -> None:
        ours = self.module
        if (module.indexer.fingerprint, module.design.sizes()) != (
            ours.indexer.fingerprint,
            ours.design.sizes(),
        ):
            raise LDCRFError("this module belongs to another tagger, with other features or labels")
        self._holder = module

    def weights(self) -> Weights:
        return self._holder if isinstance(self._holder, Weights) else self._holder.as_arrays()

    def scorer(self) -> Scorer | None:
        """None where the scores have to come from the module."""
        holder = self._holder
        addresses = [] if isinstance(holder, Weights) else holder.addresses()
        if addresses is None or self.design.kind == "memm" or "LDCRF_BACKEND" in os.environ:
            return None
        if self._scorer is None or self._scorer[0] != addresses:
            self._scorer = addresses, Scorer(self.weights())
        return self._scorer[1]

    def compacted(self) -> Engine:
        """A copy without the weights that are zero."""
        weights, used = storage.compacted(self.weights())
        return Engine(self.extractor.subset(used), weights, self.labels, self.layout, self.about)

    def rules(self) -> LabelRules:
        """How the labels of the training data were read."""
        return LabelRules.of(self.about["settings"]["data"])

    def decoder(self, name: str | None, options: Mapping[str, Any]) -> tuple[str, Options]:
        """The model's own settings fill in what the caller leaves out."""
        defaults = dict(self.about["settings"]["decode"])
        own = defaults.pop("decoder")
        DECODERS[name or own]
        settings = Options.of({**defaults, **options})
        if (gain := settings.gain) is not None and self.labels.is_translated:
            outer = self.labels.to_outer.argmax(1)
            settings = replace(
                settings, gain=lambda *pair: gain(*(outer[y].tolist() for y in pair))
            )
        return name or own, settings

    def sentences(self, texts: Texts | Sentences) -> Sentences:
        if isinstance(texts, Sentences):
            return texts
        if self.layout.inputs is not None:
            return sentences_from(texts, self.layout.inputs)
        tokens, blank = flat_tokens(texts)
        return replace(blank, attributes=Walker().spelled(tokens, lambda: blank).attributes())

    def check_first_input(self, block: Sentences) -> None:
        """Warn if the model knows almost nothing of it. Later calls must stay quick."""
        if not self._has_checked_input:
            self._has_checked_input = warn_if_foreign(self.extractor, block)

    def spell(self, block: Sentences, labels: Array) -> list[list[str]]:
        return block.split(Column(self.labels.spoken, labels).strings())

    def tensors(
        self, block: Sentences, emissions: Emissions = None
    ) -> Iterator[tuple[Sentences, Lattice]]:
        """The block in pieces, each with its scores on the module's device."""
        import torch

        module = self.module
        self.extractor.run_encoder_on(module.device)
        for part, extra in self._pieces(block, emissions):
            with torch.no_grad():
                batch = module.indexer.batch(self.extractor.extract(part), part.offsets)
                added = None if extra is None else torch.tensor(extra, device=module.device)
                lattice = module.lattice(batch, added)
            yield part, lattice

    def lattices(
        self, block: Sentences, emissions: Emissions = None, sweeps: Sequence[Sweep] = ()
    ) -> Iterator[tuple[Sentences, HostLattice]]:
        """The block in pieces, each as the decoders take it."""
        if (scorer := self.scorer()) is None:
            from torch_ldcrf.lattice.device import for_decoding

            return (
                (part, for_decoding(scores, sweeps))
                for part, scores in self.tensors(block, emissions)
            )
        return (
            (part, self._lattice(scorer, part, extra))
            for part, extra in self._pieces(block, emissions)
        )

    def _lattice(self, scorer: Scorer, block: Sentences, emissions: Array | None) -> HostLattice:
        lattice = scorer.lattice(self.extractor.extract_sparse(block), block.offsets, emissions)
        if self.extractor.dense is not None:
            lattice.arrays.emissions[:] += self._dense_scores(scorer, block)
        return lattice

    def _dense_scores(self, scorer: Scorer, block: Sentences) -> Array:
        assert self.extractor.dense is not None
        # Only a module's weights can change between calls.
        if self._dense_weights is None or not isinstance(self._holder, Weights):
            self._dense_weights = scorer.by_feature(self.extractor.dense_ids)
        self.extractor.run_encoder_on("cpu")
        return self.extractor.dense.scores(block, self._dense_weights)

    def problems(
        self,
        block: Sentences,
        options: Options,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        sweeps: Sequence[Sweep] = (),
    ) -> Iterator[tuple[Sentences, Problem, Array | None]]:
        """The block in pieces, each with the ``[tokens, labels]`` that are allowed in it."""
        flags, done = None if allowed is None else self._allowed_flags(block, allowed), 0
        for part, lattice in self.lattices(block, emissions, sweeps):
            limits = None if flags is None else flags[done : done + part.tokens]
            yield part, Problem(lattice, options, self.labels.chunking), limits
            done += part.tokens

    def predict(
        self,
        block: Sentences,
        decoder: str | None = None,
        options: Mapping[str, Any] | None = None,
        emissions: Emissions = None,
    ) -> tuple[Column, int]:
        """Labels without the work of their probability, and how many sentences are not proven."""
        name, settings = self.decoder(decoder, options or {})
        # A caller's scores may close every path, which only the long way notices.
        run = DECODERS[name] if emissions is None else lambda p: decoding.decode(p, name)
        sweeps = decoding.sweeps_for(name, self.design.graph)
        found = [run(p) for _, p, _ in self.problems(block, settings, None, emissions, sweeps)]
        labels = np.concatenate([part.labels for part in found]) if found else np.zeros(0, np.int32)
        proven = sum(np.count_nonzero(part.proven) for part in found)
        return Column(self.labels.spoken, labels), len(block) - int(proven)

    def chunks(
        self, block: Sentences, labels: Allowed, reader: TagScheme, emissions: Emissions = None
    ) -> list[list[Chunk]]:
        known, found = self.labels, []
        for part, problem, limits in self.problems(block, Options(), labels, emissions):
            assert limits is not None
            ids = limits.argmax(1)
            if known.is_translated:
                ids = known.ids_of(known.as_inner(Column(known.spoken, ids), part.offsets), part)
            found += chunks_by_sequence(problem.lattice, reader, ids)
        return found

    def best_of_one(self, sentence: Sequence[Token]) -> list[str] | None:
        """What ``exact`` gives for one short sentence, or None to leave it to ``predict``."""
        scorer, own = self.scorer(), self._per_thread
        if (
            scorer is None
            or type(sentence) not in (list, tuple)
            or not 0 < len(sentence) <= LONGEST
        ):
            return None
        if not self._has_checked_input:
            self.check_first_input(self.sentences([sentence]))
        if not vars(own):
            own.extractor = self.extractor.for_one_sentence()
            own.search = ReadySearch(scorer.graph, LONGEST)
            own.room, own.scratch = scorer.room(LONGEST), scorer.scratch()
            own.offsets = np.zeros(2, np.int64)
        bags = own.extractor.extract(sentence, len(self.layout.columns or ()))
        bags = bags or self.extractor.extract_sparse(self.sentences([sentence]))
        length = own.offsets[1] = len(sentence)
        scorer.fill(own.room, bags, 0, length, own.scratch)
        if self.extractor.dense is not None:
            own.room[0][:length] += self._dense_scores(scorer, self.sentences([sentence]))
        best = own.search.labels(scorer.score_arrays(own.room, own.offsets), length)
        return best and list(map(self.labels.spoken.__getitem__, best))

    def emission_array(self, emissions: Emissions, tokens: int) -> Array:
        if hasattr(emissions, "detach"):  # NumPy has no bfloat16.
            emissions = (emissions if emissions.itemsize == 8 else emissions.float()).numpy(
                force=True
            )
        if not (isinstance(emissions, np.ndarray) and emissions.dtype.kind == "f"):
            found = getattr(emissions, "dtype", type(emissions).__name__)
            raise LDCRFError(f"expected emissions as a tensor or array of floats, got {found}")
        self.design.check_emissions(emissions.shape, tokens)
        return emissions

    def _pieces(
        self, block: Sentences, emissions: Emissions
    ) -> Iterator[tuple[Sentences, Array | None]]:
        scores, done = None, 0
        if emissions is not None:
            scores = self.emission_array(emissions, block.tokens)
            if not (usable := (scores < np.inf).all(1)).all():
                raise block.error(int(usable.argmin()), "the emissions hold NaN or +inf")
        for part in block.pieces(self._batch_tokens):
            yield part, None if scores is None else scores[done : done + part.tokens]
            done += part.tokens

    def _allowed_flags(self, block: Sentences, allowed: Allowed) -> Array:
        if not np.array_equal(starts_of(list(map(len, allowed))), block.offsets):
            raise LDCRFError("expected one label, set of labels or None for each token")
        cells = [(y,) if isinstance(y, str) else tuple(y or ()) for y in chain(*allowed)]
        rows = {cell: self.labels.allowed(cell) for cell in set(cells)}
        return np.array([rows[cell] for cell in cells], bool).reshape(-1, len(self.labels.inner))
