"""Features, model and labels together: what is trained, saved, loaded and served."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_ldcrf import decoding, model_files
from torch_ldcrf.data.corpus import Corpus, labelled_blocks
from torch_ldcrf.data.raw.spans import Entity
from torch_ldcrf.decoding.problem import Options
from torch_ldcrf.decoding.span import Chunk
from torch_ldcrf.engine import Allowed, Emissions, Engine, Texts
from torch_ldcrf.entities import find_entities
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import Evaluation, score
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.files import Arrays
from torch_ldcrf.lattice.host.arrays import GoldArrays
from torch_ldcrf.ragged import Array

if TYPE_CHECKING:  # On the CPU, most methods need no torch, so it is imported where it is used.
    import torch

    from torch_ldcrf.nn.batch import Batch
    from torch_ldcrf.nn.model import LDCRF

Labels = Sequence[Sequence[str]]


class Labelling(NamedTuple):
    labels: list[str]
    log_prob: float  # the true log P(labels | x)
    proven: bool  # no labelling is more probable or, in an n-best list, this one holds its rank


class Tagger:
    """A model with its features. Get one from ``train``, ``Tagger.load`` or ``Tagger.untrained``.

    Methods take a list of sentences. A token is a tuple with one value per input column, or a
    string if there is only one. ``allowed`` has, for each token, a label, a set of them or None.
    ``emissions`` are ``[tokens, model.num_states]`` scores to add to those of the features.

    Attributes:
        metrics: After ``train``, what a run's ``metrics.json`` holds. Otherwise empty.
    """

    def __init__(self, engine: Engine, metrics: Mapping[str, Any] | None = None) -> None:
        self._engine, self.metrics = engine, dict(metrics or {})

    @classmethod
    def untrained(
        cls, X: Any = None, y: Labels | None = None, *, config: Any = None, **keys: Any
    ) -> Tagger:
        """The tagger that ``train`` starts from with these keys, for a loop of your own."""
        from torch_ldcrf.training.pipeline import untrained

        return cls(untrained(X, y, config, keys))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        device: str | torch.device = "cpu",
        *,
        encoder: str | os.PathLike[str] | None = None,
        encoding: str | None = None,
    ) -> Tagger:
        """Open a model of ours, or one of CRFsuite, CRF++ or Wapiti.

        Args:
            encoder: Where a frozen encoder is now, if not where training found it.
            encoding: Of the text that another tool trained on, if not UTF-8.
        """
        place = None if encoder is None else os.fspath(encoder)
        engine = model_files.read_model(Path(path), place, encoding)
        if str(device) != "cpu":
            from torch_ldcrf.devices import usable_device

            engine.module.to(usable_device(device))
        return cls(engine)

    def save(self, path: str | os.PathLike[str], format: str = "ldcrf") -> None:
        """Write the parameters as they are now, in float32. The other format is ``crfsuite``."""
        model_files.write_model(Path(path), self._engine, format)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, model_files.stored(self._engine)

    @property
    def model(self) -> LDCRF:
        """The weights as a torch module. Whatever happens to it, the tagger follows."""
        return self._engine.module

    @model.setter
    def model(self, module: torch.nn.Module) -> None:
        # A wrapper, such as DistributedDataParallel or torch.compile's, holds the module itself.
        inside = [m for m in module.modules() if type(m) is type(self._engine.module)]
        if len(inside) != 1:
            raise LDCRFError(f"expected an LDCRF, got {type(module).__name__}")
        self._engine.module = inside[0]

    @property
    def labels(self) -> list[str]:
        return list(self._engine.labels.outer)

    @property
    def columns(self) -> list[str]:
        """The names of a token's values."""
        return list(self._engine.layout.columns or ())

    @property
    def triggers(self) -> list[tuple[str, float]]:
        """The long-distance features, with the gain or mutual information that selected each."""
        return [(name, score) for name, score in self._engine.about["triggers"]]

    def encode(self, X: Any, y: Labels | None = None) -> Batch:
        """A batch for ``model.loss``, from sentences and their labels, a corpus or files.

        ``X`` may also be pairs of a sentence and its labels, as a ``DataLoader`` collates them.
        """
        from torch_ldcrf.training.parts import Part

        engine = self._engine
        blocks, rules = labelled_blocks(X, y, engine.layout, engine.rules())
        engine.extractor.run_encoder_on(engine.module.device)
        constraints = engine.design.graph.constraints
        parts = [
            Part.of(block, engine.extractor.extract(block), engine.labels, rules, constraints)
            for block in blocks
        ]
        whole = Part.merged(parts, len(engine.labels.inner))
        batch = engine.module.indexer.batch(whole.bags, whole.offsets, trainable=True)
        return batch.labelled(whole.labels, whole.sets, whole.weights)

    def evaluate(
        self,
        X: Any,
        y: Labels | None = None,
        *,
        decoder: str | None = None,
        emissions: Emissions = None,
        **options: Any,
    ) -> Evaluation:
        """The scores of ``ldcrf eval`` on labelled data: files, or as it is given to ``encode``.

        Texts with spans are split as ``entities`` splits them, and scored by characters. With
        ``emissions``, whose rows belong to the tokens of a corpus, those tokens are kept.
        """
        blocks, rules = labelled_blocks(X, y, self._engine.layout, self._engine.rules())
        for block in blocks[:1]:
            warn_if_foreign(self._engine.extractor, block)
        return Evaluation.of(score(self._engine, blocks, rules, decoder, options, emissions))

    def tag(
        self,
        sentences: Texts,
        decoder: str | None = None,
        *,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        **options: Any,
    ) -> list[list[str]]:
        """The labels of each sentence. ``docs/decoders.md`` lists the decoders and options."""
        engine = self._engine
        if allowed is not None:
            found = self.decode(sentences, decoder, allowed=allowed, emissions=emissions, **options)
            return [labelling.labels for labelling in found]
        if type(sentences) is list and len(sentences) == 1 and not options and emissions is None:
            is_exact = (decoder or engine.about["settings"]["decode"]["decoder"]) == "exact"
            if is_exact and (best := engine.best_of_one(sentences[0])) is not None:
                return [best]
        block = self._sentences(sentences)
        return block.split(engine.predict(block, decoder, options, emissions)[0].strings())

    def entities(
        self, texts: Iterable[str], decoder: str | None = None, **options: Any
    ) -> list[list[Entity]]:
        """The entities in each string of raw text, which is split as the training text was.

        Each has ``start``, ``end``, ``type``, ``text`` and ``confidence``, and its text is
        ``text[start:end]`` of the string as given.
        """
        return find_entities(self._engine, texts, decoder, options)

    def decode(
        self,
        sentences: Texts,
        decoder: str | None = None,
        *,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        **options: Any,
    ) -> list[Labelling]:
        """Like ``tag``, with each labelling's probability and whether it is proven the best."""
        engine, found = self._engine, list[Labelling]()
        (name, settings), block = engine.decoder(decoder, options), self._sentences(sentences)
        sweeps = decoding.sweeps_for(name, engine.design.graph)
        for part, problem, limits in engine.problems(block, settings, allowed, emissions, sweeps):
            labels, log_prob, proven = decoding.decode(problem, name, limits)
            found += map(Labelling, engine.spell(part, labels), log_prob.tolist(), proven.tolist())
        return found

    def nbest(
        self,
        sentences: Texts,
        n: int = 5,
        *,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        max_steps: int | None = None,
    ) -> list[list[Labelling]]:
        """The ``n`` most probable distinct labellings, or all if there are fewer."""
        engine, block, found = self._engine, self._sentences(sentences), []
        options, sweeps = Options(max_steps), decoding.sweeps_for(None, engine.design.graph)
        for part, problem, limits in engine.problems(block, options, allowed, emissions, sweeps):
            labels, log_prob, proven = decoding.nbest(problem, n, limits)
            exists = log_prob > -np.inf
            by_rank = [engine.spell(part, row) for row in labels[: exists.sum(1).max(initial=0)]]
            found += [
                [
                    Labelling(by_rank[r][s], float(log_prob[s, r]), bool(proven[s, r]))
                    for r in np.flatnonzero(exists[s])
                ]
                for s in range(len(part))
            ]
        return found

    def marginals(self, sentences: Texts, *, emissions: Emissions = None) -> list[Array]:
        """For each sentence, ``[tokens, labels]`` probabilities in the order of ``labels``."""
        labels, found = self._engine.labels, []
        for part, lattice in self._engine.lattices(self._sentences(sentences), emissions):
            inner = lattice.label_marginals().clip(0, 1)
            found += part.split(
                (inner @ labels.to_outer).clip(0, 1) if labels.is_translated else inner
            )
        return found

    def log_prob(
        self, sentences: Texts, labels: Allowed, *, emissions: Emissions = None
    ) -> list[float]:
        """log P(labels | x); ``-inf`` if the scheme forbids them. Labels may be sets or None."""
        block, found = self._sentences(sentences), list[float]()
        for part, problem, limits in self._engine.problems(block, Options(), labels, emissions):
            assert limits is not None
            gold = GoldArrays(np.full(part.tokens, -1, np.int32), limits)
            found += (-problem.lattice.log_mass(True, gold)).tolist()
        return found

    def chunks(
        self, sentences: Texts, labels: Labels | None = None, *, emissions: Emissions = None
    ) -> list[list[Chunk]]:
        """The chunks that ``labels`` spell (by default the model's own), with their confidences."""
        if (chunking := self._engine.labels.chunking) is None:
            raise LDCRFError("this model's labels do not form chunks")
        block = self._sentences(sentences)
        given = self.tag(block, emissions=emissions) if labels is None else labels
        return self._engine.chunks(block, given, chunking, emissions)

    def sample(
        self, sentences: Texts, n: int = 1, seed: int | None = None, *, emissions: Emissions = None
    ) -> list[list[list[str]]]:
        """For each sentence, ``n`` labellings drawn from the model's distribution."""
        import torch

        from torch_ldcrf.lattice.backends.reference import sample_states

        if n < 1:
            raise LDCRFError(f"n must be at least 1, got {n}")
        engine, found = self._engine, list[list[list[str]]]()
        generator = None if seed is None else torch.Generator(self.model.device).manual_seed(seed)
        for part, lattice in engine.tensors(self._sentences(sentences), emissions):
            states = sample_states(lattice, n, generator).cpu().numpy()
            rows = (engine.spell(part, row) for row in lattice.graph.state_label[states])
            found += map(list, zip(*rows, strict=True))
        return found

    def entropy(self, sentences: Texts, *, emissions: Emissions = None) -> list[float]:
        """The entropy of each sentence's hidden path, in nats."""
        from torch_ldcrf.lattice.backends.reference import entropy

        parts = self._engine.tensors(self._sentences(sentences), emissions)
        return [value for _, lattice in parts for value in entropy(lattice).tolist()]

    def _sentences(self, sentences: Any) -> Any:
        if isinstance(sentences, Corpus):
            raise LDCRFError("expected sentences, got a corpus. Pass its .sentences.")
        block = self._engine.sentences(sentences)
        if block is not sentences:  # The command checks each of its files itself.
            self._engine.check_first_input(block)
        return block


def engine_of(tagger: Tagger) -> Engine:
    """For the package's own modules."""
    return tagger._engine


def _restore(header: dict[str, Any], arrays: Arrays, _device: object = None) -> Tagger:
    """Pickles name this function, and those of version 0.1.0 also pass it a device."""
    return Tagger(model_files.restored(header, arrays))
