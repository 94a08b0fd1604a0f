"""From sentences to features, scores, lattices and labels. Start at ``Engine.predict``."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_ldcrf import decoding
from torch_ldcrf.data.labels.labels import LabelRules, LabelSet
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.engine.held_weights import HeldWeights
from torch_ldcrf.engine.identity import identity_of
from torch_ldcrf.engine.search import Search
from torch_ldcrf.engine.small_encoders import AS_BYTES
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.features.units import refuse_other_units
from torch_ldcrf.key_uses import refuse_ignored_options
from torch_ldcrf.lattice.host.arrays import Sweep
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.native.threads import on_free_cores
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse import storage
from torch_ldcrf.sparse.design import Weights

if TYPE_CHECKING:  # On the CPU, most methods need no torch, so it is imported where it is used.
    from torch_ldcrf.lattice.scores import Lattice
    from torch_ldcrf.nn.model.model import LDCRF


class Prediction(NamedTuple):
    labels: Column  # of all the tokens
    unproven: int  # how many sentences' labels are not proven the most probable
    block: Sentences

    def by_sentence(self) -> list[list[str]]:
        return self.block.split(self.labels.strings())


class Engine:
    """A model's features, weights and labels.

    Attributes:
        layout: How the training data was laid out, and how raw text is split.
        about: The settings that it was trained with, and its triggers.
    """

    def __init__(
        self,
        extractor: Extractor,
        weights: Weights | LDCRF,
        labels: LabelSet,
        layout: Layout,
        about: dict[str, Any],
    ) -> None:
        self.extractor = extractor
        self.labels = labels
        self.layout = layout
        self.about = about
        self.design = weights.design
        identify = partial(identity_of, self.design, extractor, labels.inner)
        self.held = HeldWeights(weights, identify, is_rounded=AS_BYTES in about)
        self.per_thread = threading.local()  # the arrays that ``best_of_one`` keeps
        self.has_checked_input = False
        self._batch_tokens = weights.design.batch_tokens()

    def predict(
        self, block: Sentences, decoder: str | None = None, options: Mapping[str, Any] | None = None
    ) -> Prediction:
        """The labels of sentences, without the work of finding their probability."""
        found = [search.labels() for search in self.searches(block, decoder, options or {})]
        ids = np.concatenate([np.zeros(0, np.int32), *(piece.labels for piece in found)])
        proven = sum(int(np.count_nonzero(piece.proven)) for piece in found)
        return Prediction(Column(self.labels.user_names, ids), len(block) - proven, block)

    def searches(
        self, block: Sentences, decoder: str | None, options: Mapping[str, Any], *more: Sweep
    ) -> Iterator[Search]:
        """The block in pieces, ready to decode. The caller may read ``more`` of the lattice."""
        name, settings = self.decoder(decoder, options)
        sweeps = dict.fromkeys([*decoding.sweeps_for(name, self.design.graph), *more])
        for piece, lattice in self.lattices(block, list(sweeps)):
            problem = Problem(lattice, settings, self.labels.chunking)
            yield Search(piece, problem, name, self.labels.user_names)

    def lattices(
        self, block: Sentences, sweeps: Sequence[Sweep] = ()
    ) -> Iterator[tuple[Sentences, HostLattice]]:
        """Runs of sentences whose scores fit in the cache, each with those scores."""
        scorer = self.held.scorer()
        if scorer is None:
            from torch_ldcrf.lattice.device import for_decoding

            yield from ((piece, for_decoding(own, sweeps)) for piece, own in self.tensors(block))
            return
        for piece in block.pieces(self._batch_tokens):
            features = self.extractor.extract_sparse(piece)
            lattice = scorer.lattice(features, piece.offsets, piece.emissions)
            if self.extractor.dense is not None:
                lattice.arrays.emissions[:] += self.held.dense_scores(self.extractor, scorer, piece)
            yield piece, lattice

    def tensors(self, block: Sentences) -> Iterator[tuple[Sentences, Lattice]]:
        """The same from the module, on its device."""
        import torch

        module = self.held.tagging_module()
        self.extractor.run_encoder_on(module.device)
        for piece in block.pieces(self._batch_tokens):
            with torch.no_grad(), on_free_cores():
                batch = module.indexer.batch(self.extractor.extract(piece), piece.offsets)
                batch = batch.with_inputs(self.extractor.extract_for_network(piece))
                added = piece.emissions
                emissions = None if added is None else torch.tensor(added, device=module.device)
                lattice = module.lattice(batch, emissions)
            yield piece, lattice

    def decoder(self, name: str | None, options: Mapping[str, Any]) -> tuple[str, Options]:
        """The decoder and its options. The model's own fill in what the caller leaves out."""
        defaults = dict(self.about["settings"]["decode"])
        own_name = defaults.pop("decoder")
        name = name or own_name
        settings = Options.of({**defaults, **options})
        refuse_ignored_options(options, name)
        gain = settings.gain
        if gain is not None and self.labels.is_translated:
            outer = self.labels.to_outer.argmax(1)
            settings = replace(
                settings, gain=lambda a, b: gain(outer[a].tolist(), outer[b].tolist())
            )
        return name, settings

    def all_marginals(self, block: Sentences) -> Array:
        """``[tokens, labels]``, for the user's labels. The block must have a sentence."""
        tables = (lattice.label_marginals().clip(0, 1) for _, lattice in self.lattices(block))
        if self.labels.is_translated:
            tables = ((table @ self.labels.to_outer).clip(0, 1) for table in tables)
        return np.concatenate(list(tables))

    def check_input(self, block: Sentences) -> None:
        """Refuse readings that are foreign to the model, and warn once of words that are."""
        self.check_readings(block)
        if not self.has_checked_input:
            self.has_checked_input = warn_if_foreign(self.extractor, block)

    def check_readings(self, block: Sentences) -> None:
        def tag(recording: Sentences) -> Array:
            return self.predict(recording, "bhp").labels.ids

        if self.extractor.ranges:
            refuse_other_units(block, self.extractor.ranges, self.layout.channel_names, tag)

    @property
    def module(self) -> LDCRF:
        return self.held.module()

    def weights(self) -> Weights:
        return self.held.arrays()

    def place_on(self, device: str) -> str:
        """Give a device the module and any encoder. Returns what then runs where, in words."""
        if self.held.move_to(device):
            return f"tagging finds the scores on {device}, and searches on the CPU"
        encoder = "" if self.extractor.frozen is None else f", and the encoder runs on {device}"
        return f"tagging sums the features on the CPU, which is faster at that{encoder}"

    def compacted(self) -> Engine:
        """A copy without the weights that are zero."""
        weights, used = storage.compacted(self.weights())
        return Engine(self.extractor.subset(used), weights, self.labels, self.layout, self.about)

    def rules(self) -> LabelRules:
        """How the labels of the training data were read."""
        return LabelRules.of(self.about["settings"]["data"])
