"""Features, model and labels together: what is trained, saved, loaded and served."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from torch_ldcrf import decoding
from torch_ldcrf.data.corpus import LabelledData, Labels, Paths, labelled_blocks
from torch_ldcrf.data.in_memory.given import texts_of
from torch_ldcrf.data.in_memory.tokens import Token, tokens_of
from torch_ldcrf.data.raw.spans import Entity
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.decoding.problem import DecoderOptions
from torch_ldcrf.decoding.segments import Segment, segments_of
from torch_ldcrf.decoding.span import Chunk
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.entities import find_chunks, find_entities
from torch_ldcrf.engine.inputs import (
    Allowed,
    Emissions,
    Texts,
    sentences_of,
    split_raw,
    splitter_of,
    with_emissions,
)
from torch_ldcrf.engine.one_sentence import best_of_one
from torch_ldcrf.engine.search import Labelling
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import Evaluation, score
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.lattice.host.arrays import GoldArrays
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage import model_files
from torch_ldcrf.storage.files import Arrays

if TYPE_CHECKING:  # On the CPU, most methods need no torch, so it is imported where it is used.
    import torch

    from torch_ldcrf.config import ConfigSource, ConfigValue
    from torch_ldcrf.nn.model.batch import Batch
    from torch_ldcrf.nn.model.model import LDCRF


class Tagger:
    """A model with its features. Get one from ``train``, ``Tagger.load`` or ``Tagger.untrained``.

    Methods take a list of sentences, and a sentence is a list of tokens. A token is a string, or
    a tuple with a value for each of ``columns``. For a model that was trained on feature dicts, a
    token is such a dict.

    A recording takes the place of a sentence, as ``[frames, channels]`` or, with one channel,
    ``[frames]``. It may be a NumPy array, a tensor, a series or a data frame. Several come in a
    list, or stacked in one of those. A data frame is read as its CSV file would be. Readings in
    another unit than in training raise an ``LDCRFError``, and so does a channel with none.

    Args:
        engine: The internal model, which those three functions supply.
        metrics: What to show as ``metrics``.

    Attributes:
        metrics: After ``train``, what a run's ``metrics.json`` holds. Otherwise it is empty.

    Examples:
        The examples of the methods all use this tagger.

        >>> from torch_ldcrf import train
        >>> X = [["Ada", "left", "Oslo"], ["Ivo", "Lund", "sailed"]]
        >>> y = [["B-PER", "O", "B-LOC"], ["B-PER", "I-PER", "O"]]
        >>> tagger = train(X, y)
        >>> tagger.labels
        ['B-LOC', 'B-PER', 'I-PER', 'O']
    """

    def __init__(self, engine: Engine, metrics: Mapping[str, object] | None = None) -> None:
        self._engine = engine
        self.metrics: dict[str, Any] = dict(metrics or {})

    @classmethod
    def untrained(
        cls,
        X: LabelledData | None = None,
        y: Labels | None = None,
        *,
        config: ConfigSource | None = None,
        **keys: ConfigValue,
    ) -> Tagger:
        """Make the tagger that ``train`` would start from, to train in a loop of your own.

        Args:
            X: The training data, as for ``train``. It gives the features and the labels.
            y: The labels of each sentence, if ``X`` is the sentences alone.
            config: A config file, or a dict of the same shape.
            **keys: Any key of a config, as for ``train``. ``docs/reference/keys.md`` lists them.

        Returns:
            A tagger whose weights are zero, but for the noise that sets hidden states apart.

        Raises:
            LDCRFError: The data or a setting is wrong.

        Examples:
            >>> fresh = Tagger.untrained(X, y, states=2)
            >>> optimiser = torch.optim.Adam(fresh.model.parameters(), lr=0.1)
            >>> for _ in range(10):
            ...     optimiser.zero_grad()
            ...     fresh.model.loss(fresh.encode(X, y)).backward()
            ...     optimiser.step()
            >>> fresh.tag(X) == y
            True
        """
        from torch_ldcrf.training.run.untrained import untrained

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
        """Open a model of ours, or one of CRFsuite, CRF++ or Wapiti. No code in the file is run.

        Args:
            path: The model's file, or the folder of a run or of ``LDCRFForTokenClassification``.
            device: Where ``model`` and any encoder are, such as ``"cuda"``. Until ``model`` is
                asked for, sparse features are scored on the CPU, which is faster at that.
            encoder: Where a frozen encoder is now, if not where training found it.
            encoding: That of the text that another tool trained on, if it was not UTF-8.

        Returns:
            The tagger.

        Raises:
            LDCRFError: The file is missing, damaged or from a later release, or the device is
                not there.

        Examples:
            >>> tagger.save("names.safetensors")
            >>> Tagger.load("names.safetensors").tag([["Ada", "sailed"]])
            [['B-PER', 'O']]
        """
        encoder_folder = None if encoder is None else os.fspath(encoder)
        engine = model_files.read_model(Path(path), encoder_folder, encoding)
        if str(device) != "cpu":
            from torch_ldcrf.engine.devices import usable_device

            logging.getLogger(__name__).info(engine.place_on(usable_device(device)))
        return cls(engine)

    def save(self, path: str | os.PathLike[str], format: str = "ldcrf") -> None:
        """Write the model as it is now to one file. Loading it gives the same weights, in float32.

        Args:
            path: The file to write. If it exists, it must be a model, and keeps its permissions.
            format: ``"ldcrf"``, ``"crfsuite"`` for a model that CRFsuite can express, or
                ``"huggingface"`` for a fine-tuned one. That writes a folder, which
                ``LDCRFForTokenClassification`` opens.

        Raises:
            LDCRFError: The file cannot be written or is something else than a model, a weight is
                not finite, or the format cannot hold the model.
        """
        model_files.write_model(Path(path), self._engine, format)

    def __reduce__(self) -> tuple[Any, ...]:
        # A subclass, such as a drop-in's, comes back as a plain tagger.
        return object.__new__, (Tagger,), model_files.pickled(self._engine)

    def __setstate__(self, model_file: bytes) -> None:
        Tagger.__init__(self, model_files.unpickled(model_file))

    @property
    def model(self) -> LDCRF:
        """The weights as a torch module. Whatever happens to it, the tagger follows."""
        return self._engine.module

    @model.setter
    def model(self, module: torch.nn.Module) -> None:
        self._engine.held.replace(module)

    @property
    def labels(self) -> list[str]:
        """The labels that the model can answer with, in sorted order."""
        return list(self._engine.labels.outer)

    @property
    def columns(self) -> list[str]:
        """The names of a token's values."""
        return list(self._engine.layout.columns or ())

    @property
    def triggers(self) -> list[tuple[str, float]]:
        """The long-distance features, with the gain or mutual information that selected each."""
        return [(name, score) for name, score in self._engine.about["triggers"]]

    def tag(
        self,
        sentences: Texts,
        decoder: str | None = None,
        *,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        **options: Unpack[DecoderOptions],
    ) -> list[list[str]]:
        """Label sentences.

        Args:
            sentences: A list of sentences, each a list of tokens.
            decoder: A name from ``docs/decoders.md``. By default it is the model's own, which is
                usually ``"exact"``.
            allowed: To fix some labels in advance, give each token of each sentence a label, a
                set of labels, or None for any. The answer is the best that agrees with them.
            emissions: ``[tokens, model.num_states]`` scores to add to those of the features.
                The rows follow the tokens, sentence after sentence, with no padding.
            **options: ``max_steps``, ``alpha``, ``threshold``, ``candidates`` and ``gain``, for
                the decoders that use them.

        Returns:
            For each sentence, the label of each token.

        Raises:
            LDCRFError: A token does not fit ``columns``, a name is unknown, or no labelling
                agrees with ``allowed``.

        Examples:
            >>> tagger.tag([["Ivo", "left", "Oslo"]])
            [['B-PER', 'O', 'B-LOC']]
            >>> tagger.tag([["Ivo", "left", "Oslo"]], allowed=[[None, None, "B-PER"]])
            [['B-PER', 'O', 'B-PER']]
        """
        engine = self._engine
        is_plain = not options and emissions is None and allowed is None
        if is_plain and type(sentences) is list and len(sentences) == 1:
            is_exact = (decoder or engine.about["settings"]["decode"]["decoder"]) == "exact"
            best = best_of_one(engine, sentences[0]) if is_exact else None
            if best is not None:
                return [best]
        block = sentences_of(engine, sentences, emissions, allowed)
        return engine.predict(block, decoder, options).by_sentence()

    def entities(
        self, texts: Iterable[str], decoder: str | None = None, **options: Unpack[DecoderOptions]
    ) -> list[list[Entity]]:
        """Find the entities in raw text, which is split as the training text was.

        Args:
            texts: Strings of any length, such as lines or whole documents. A data frame stands for
                its column of texts.
            decoder: As for ``tag``.
            **options: The decoder's options, as for ``tag``.

        Returns:
            For each text, its entities in order. Each has ``start``, ``end``, ``type``, ``text``
            and ``confidence``, and its text is ``text[start:end]`` of the string as given.

        Raises:
            LDCRFError: ``texts`` is not a list of strings, or the model needs more than words.

        Examples:
            >>> [entity[:4] for entity in tagger.entities(["Ada left Oslo"])[0]]
            [(0, 3, 'PER', 'Ada'), (9, 13, 'LOC', 'Oslo')]
        """
        if hasattr(texts, "to_numpy"):
            texts = texts_of(texts, self._engine.layout)
        return find_entities(self._engine, texts, decoder, options)

    def split(self, text: str) -> list[list[Token]]:
        """Cut raw text into sentences and tokens, as ``entities`` does.

        Args:
            text: One string of any length.

        Returns:
            Its sentences, ready for ``tag``, ``marginals`` and the other methods that take tokens.
            Tokens are spelled as the training data spells them, such as ``-LRB-`` for ``(``.

        Raises:
            LDCRFError: ``text`` is not a string, or the model needs more than words.

        Examples:
            >>> tagger.split("Ada left Oslo, and sailed.")
            [['Ada', 'left', 'Oslo', ',', 'and', 'sailed', '.']]
            >>> tagger.tag(tagger.split("Ada left Oslo"))
            [['B-PER', 'O', 'B-LOC']]
        """
        if not isinstance(text, str):
            raise LDCRFError(f"expected one string, got {type(text).__name__}")
        block, _ = split_raw(self._engine.layout, [text], splitter_of(self._engine))
        return block.split(tokens_of(block))

    def segments(
        self,
        recordings: Texts,
        decoder: str | None = None,
        *,
        emissions: Emissions = None,
        **options: Unpack[DecoderOptions],
    ) -> list[list[Segment]]:
        """Label recordings, and give the runs of one label in each.

        Args:
            recordings: As ``sentences`` for ``tag``.
            decoder: As for ``tag``.
            emissions: As for ``tag``.
            **options: The decoder's options, as for ``tag``.

        Returns:
            For each recording, its runs in order, with ``start``, ``end``, ``label`` and
            ``confidence``. They count frames, and each ends where the next starts.

        Raises:
            LDCRFError: As for ``tag``.

        Examples:
            >>> signal = [[0.1, 0.2, 0.1, 5.1, 5.3, 0.2]]
            >>> sensor = train(signal, [["rest"] * 3 + ["move"] * 2 + ["rest"]])
            >>> [run[:3] for run in sensor.segments(signal)[0]]
            [(0, 3, 'rest'), (3, 5, 'move'), (5, 6, 'rest')]
        """
        engine = self._engine
        block = sentences_of(engine, recordings, emissions)
        found = []
        for search in engine.searches(block, decoder, options):
            found += segments_of(search.problem.lattice, engine.labels, search.answers().labels)
        return found

    def evaluate(
        self,
        X: LabelledData,
        y: Labels | None = None,
        *,
        labels: Paths | None = None,
        decoder: str | None = None,
        emissions: Emissions = None,
        **options: Unpack[DecoderOptions],
    ) -> Evaluation:
        """Score the model on labelled data, as ``ldcrf decode`` and then ``ldcrf eval`` would.

        Texts with character spans are split as ``entities`` splits them, and scored by characters.

        Args:
            X: Paths, a corpus from ``read``, or pairs of a sentence and its labels. With ``y``,
                it is the sentences alone.
            y: The labels of each sentence.
            labels: Label files, if ``X`` is paths of signals. The model's ``background`` holds,
                and so does its ``frame_rate`` for a recording with no clock.
            decoder: As for ``tag``.
            emissions: As for ``tag``. Its rows belong to the tokens of a corpus, so with it those
                tokens are kept, also where they come from character spans.
            **options: The decoder's options, as for ``tag``.

        Returns:
            A dict with ``accuracy``, ``precision``, ``recall`` and ``f1`` in percent, the counts
            behind them, and the same by type under ``types``. The keys are attributes too.
            ``errors`` counts each kind of error, and ``confusions`` has the commonest ones. Where
            labels come in runs, it has ``segment_f1``. For recordings, it has ``kappa``, and all
            counts of frames by gold and predicted label under ``confusion_table``. Printing it
            gives ``ldcrf eval``'s report.

        Raises:
            LDCRFError: The data cannot be read, or lacks the model's columns.

        Examples:
            >>> scores = tagger.evaluate([["Ada", "left", "Oslo"]], [["B-PER", "O", "O"]])
            >>> scores.precision, scores.recall
            (50.0, 100.0)
        """
        engine = self._engine
        blocks, rules = labelled_blocks(X, y, engine.layout, engine.rules(), labels=labels)
        for block in blocks:
            engine.check_readings(block)
        if blocks:
            warn_if_foreign(engine.extractor, blocks[0])
        blocks = blocks if emissions is None else with_emissions(engine, blocks, emissions)
        return Evaluation.of(score(engine, blocks, rules, decoder, options))

    def encode(self, X: LabelledData, y: Labels | None = None) -> Batch:
        """Turn labelled sentences into a batch for ``model.loss``.

        Features that the model lacks are left out. The method can be a ``DataLoader``'s
        ``collate_fn``.

        Args:
            X: As for ``evaluate``.
            y: The labels of each sentence, if ``X`` is the sentences alone.

        Returns:
            A batch, which has ``len``, ``tokens`` and ``to(device)``. It serves only this tagger
            and copies of it.

        Raises:
            LDCRFError: A token does not fit ``columns``, or the model lacks a label.

        Examples:
            >>> tagger.encode(X, y)
            Batch(sentences=2, tokens=6)
        """
        from torch_ldcrf.training.data.parts import Part

        engine = self._engine
        blocks, rules = labelled_blocks(X, y, engine.layout, engine.rules())
        engine.extractor.run_encoder_on(engine.module.device)
        constraints = engine.design.graph.constraints
        parts = []
        for block in blocks:
            bags = engine.extractor.extract(block)
            part = Part.of(block, bags, engine.labels, rules, constraints)
            parts.append(part._replace(inputs=engine.extractor.extract_for_network(block)))
        whole = Part.merged(parts, len(engine.labels.inner))
        batch = engine.module.indexer.batch(whole.bags, whole.offsets, trainable=True)
        batch.identity = engine.module.identity
        return batch.with_inputs(whole.inputs).labelled(whole.labels, whole.sets, whole.weights)

    def decode(
        self,
        sentences: Texts,
        decoder: str | None = None,
        *,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        **options: Unpack[DecoderOptions],
    ) -> list[Labelling]:
        """Label sentences, and say how probable each answer is.

        Args:
            sentences: As for ``tag``.
            decoder: As for ``tag``.
            allowed: As for ``tag``. The probability is still measured against all labellings, so
                it can be small.
            emissions: As for ``tag``.
            **options: The decoder's options, as for ``tag``.

        Returns:
            For each sentence, its ``labels``, their ``log_prob``, and whether they are ``proven``
            the most probable.

        Raises:
            LDCRFError: As for ``tag``.

        Examples:
            >>> (best,) = tagger.decode([["Ada", "left", "Oslo"]])
            >>> best.labels, math.exp(best.log_prob) > 0.5, best.proven
            (['B-PER', 'O', 'B-LOC'], True, True)
        """
        block = sentences_of(self._engine, sentences, emissions, allowed)
        searches = self._engine.searches(block, decoder, options)
        return [best for search in searches for best in search.best()]

    def nbest(
        self,
        sentences: Texts,
        n: int = 5,
        *,
        allowed: Allowed | None = None,
        emissions: Emissions = None,
        max_steps: int | None = None,
    ) -> list[list[Labelling]]:
        """Find the most probable distinct labellings.

        Args:
            sentences: As for ``tag``.
            n: How many to find for each sentence.
            allowed: As for ``tag``.
            emissions: As for ``tag``.
            max_steps: The bound of the search. A labelling that it cuts short is not ``proven``.

        Returns:
            For each sentence, ``n`` answers as ``decode`` gives them, best first. There are fewer
            if the sentence has fewer labellings.

        Raises:
            LDCRFError: ``n`` is below 1, or as for ``tag``.

        Examples:
            >>> first, second = tagger.nbest([["Ada", "left"]], 2)[0]
            >>> first.labels, first.log_prob > second.log_prob
            (['B-PER', 'O'], True)
        """
        block = sentences_of(self._engine, sentences, emissions, allowed)
        sweeps = decoding.sweeps_for(None, self._engine.design.graph)
        searches = self._engine.searches(block, "exact", {"max_steps": max_steps}, *sweeps)
        return [ranks for search in searches for ranks in search.ranked(n)]

    def marginals(self, sentences: Texts, *, emissions: Emissions = None) -> list[Array]:
        """Find the probability of each label at each token.

        Args:
            sentences: As for ``tag``.
            emissions: As for ``tag``.

        Returns:
            For each sentence, a ``[tokens, labels]`` array, in the order of ``labels``.

        Raises:
            LDCRFError: A token does not fit ``columns``.

        Examples:
            >>> (table,) = tagger.marginals([["Ada", "left"]])
            >>> table.shape, tagger.labels[table[0].argmax()]
            ((2, 4), 'B-PER')
        """
        block = sentences_of(self._engine, sentences, emissions)
        return block.split(self._engine.all_marginals(block)) if len(block) else []

    def log_prob(
        self, sentences: Texts, labels: Allowed, *, emissions: Emissions = None
    ) -> list[float]:
        """Find the probability of given labels.

        Args:
            sentences: As for ``tag``.
            labels: For each token, a label, a set of labels, or None for any.
            emissions: As for ``tag``.

        Returns:
            For each sentence, the log of the summed probability of the labellings that agree with
            ``labels``. It is ``-inf`` if the tag scheme forbids them all.

        Raises:
            LDCRFError: The model lacks a label, or ``labels`` has another shape than the tokens.

        Examples:
            >>> tagger.log_prob([["Ada", "left"]], [["O", "I-PER"]])
            [-inf]
        """
        block = sentences_of(self._engine, sentences, emissions, labels)
        found: list[float] = []
        for piece, lattice in self._engine.lattices(block):
            assert piece.allowed is not None
            gold = GoldArrays(np.full(piece.tokens, -1, np.int32), piece.allowed)
            found += (-lattice.log_mass(True, gold)).tolist()
        return found

    def chunks(
        self, sentences: Texts, labels: Allowed | None = None, *, emissions: Emissions = None
    ) -> list[list[Chunk]]:
        """Group labelled tokens into chunks, and find the probability of each.

        Args:
            sentences: As for ``tag``.
            labels: The labels that spell the chunks. By default they are those of ``tag``.
            emissions: As for ``tag``.

        Returns:
            For each sentence, chunks with ``start``, ``end``, ``type`` and ``confidence``. They
            count tokens, and ``end`` is one past the last.

        Raises:
            LDCRFError: The model's labels form no chunks, or it lacks one of ``labels``.

        Examples:
            >>> [chunk[:3] for chunk in tagger.chunks([["Ivo", "Lund", "sailed"]])[0]]
            [(0, 2, 'PER')]
        """
        engine = self._engine
        if engine.labels.chunking is None:
            raise LDCRFError("this model's labels do not form chunks")
        block = sentences_of(engine, sentences, emissions)
        labels = engine.predict(block).by_sentence() if labels is None else labels
        return find_chunks(engine, block, labels)

    def sample(
        self, sentences: Texts, n: int = 1, seed: int | None = None, *, emissions: Emissions = None
    ) -> list[list[list[str]]]:
        """Draw labellings from the model's distribution.

        Args:
            sentences: As for ``tag``.
            n: How many to draw for each sentence.
            seed: Makes the draw repeatable. By default torch's own generator is used.
            emissions: As for ``tag``.

        Returns:
            For each sentence, ``n`` lists of labels.

        Raises:
            LDCRFError: ``n`` is below 1, or a token does not fit ``columns``.
        """
        import torch

        from torch_ldcrf.lattice.backends.reference import sample_states

        if n < 1:
            raise LDCRFError(f"n must be at least 1, got {n}")
        engine = self._engine
        generator = None if seed is None else torch.Generator(self.model.device).manual_seed(seed)
        found: list[list[list[str]]] = []
        for piece, lattice in engine.tensors(sentences_of(engine, sentences, emissions)):
            states = sample_states(lattice, n, generator).cpu().numpy()
            labels = lattice.graph.state_label[states]
            draws = (piece.split(Column(engine.labels.user_names, ids).strings()) for ids in labels)
            found += map(list, zip(*draws, strict=True))
        return found

    def entropy(self, sentences: Texts, *, emissions: Emissions = None) -> list[float]:
        """Measure how unsure the model is of each sentence.

        Args:
            sentences: As for ``tag``.
            emissions: As for ``tag``.

        Returns:
            The entropy of each sentence's hidden path, in nats. With one state for each label,
            that is the entropy of its labelling.

        Raises:
            LDCRFError: A token does not fit ``columns``.
        """
        from torch_ldcrf.lattice.backends.reference import entropy

        pieces = self._engine.tensors(sentences_of(self._engine, sentences, emissions))
        return [value for _, lattice in pieces for value in entropy(lattice).tolist()]


def engine_of(tagger: Tagger) -> Engine:
    """For the package's own modules."""
    return tagger._engine


def _restore(header: dict[str, Any], arrays: Arrays, _device: object = None) -> Tagger:
    """Only old pickles name this function, and the oldest also pass it a device."""
    return Tagger(model_files.restored(header, arrays))
