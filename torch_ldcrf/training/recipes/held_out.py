"""The one way to score a model on held-out data, and to let that choose its scale and decoder."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.choices import DECODERS
from torch_ldcrf.config import Config, DecodeConfig
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.labels.labels import LabelRules, LabelSet
from torch_ldcrf.data.sentences import Column, Sentences, concatenated
from torch_ldcrf.decoding.problem import Options, Problem
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.evaluation.scoring import where_known
from torch_ldcrf.evaluation.significance import FEWEST_GROUPS, f1_difference_error
from torch_ldcrf.lattice.host.arrays import factors_of
from torch_ldcrf.lattice.host.lattice import HostLattice
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.data.holdout import Side, spread_runs

CLEAR = 1.65  # standard errors: one-sided, 95%
BY_MARGINALS = "bmp"  # the decoder that gets the most tokens right, if the model is right
DECODER_KEYS = {"decoder", "threshold"}
MOST_TOKENS = 50_000  # of held-out text. More would slow each trial for little gain.
QUICKLY = DecodeConfig(max_steps=300)  # A trial needs the score, not a proof.
_SCALES = (1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.15)
_THRESHOLDS = (0.5, 0.4, 0.3, 0.2, 0.1)
_LEAST_PROBABILITY = 1e-9  # so that one wrong label cannot decide
log = logging.getLogger(__name__)


class Result(NamedTuple):
    scores: dict[str, float]
    by_group: Array  # gold, found and correct chunks

    @property
    def f1(self) -> float:
        return self.scores["f1"]


class Gain(NamedTuple):
    points: float
    error: float

    @classmethod
    def of(cls, new: Result, old: Result) -> "Gain":
        return cls(new.f1 - old.f1, f1_difference_error(old.by_group, new.by_group))

    @property
    def is_clear(self) -> bool:
        return self.points > CLEAR * self.error

    def judge(self, change: str, kept: bool, reason: str = "") -> bool:
        reason = reason or ("it is clearly better" if kept else "it is not clearly better")
        verdict = f"{'chosen' if kept else 'not chosen'}, as {reason}"
        log.info(f"tried {change}: F1 {self.points:+.2f} ± {self.error:.2f}; {verdict}")
        return kept


@dataclass(frozen=True)
class HeldOut:
    """Labelled sentences with a model's scores, so that no choice computes them again."""

    scored: list[tuple[Sentences, HostLattice]]
    labels: LabelSet
    rules: LabelRules
    grouping: Grouping | None = None  # None where no gain is judged by its error

    @classmethod
    def of(cls, engine: Engine, blocks: Iterable[Sentences], rules: LabelRules) -> "HeldOut":
        scored = [pair for block in blocks for pair in engine.lattices(block)]
        return cls(scored, engine.labels, rules, for_errors(block for block, _ in scored))

    def predicted(self, decode: DecodeConfig = QUICKLY) -> list[Column]:
        """Each block's labels."""
        options = Options(decode.max_steps, threshold=decode.threshold)
        decoder = DECODERS[decode.decoder]
        answers = (decoder(Problem(one, options, self.labels.chunking)) for _, one in self.scored)
        return [Column(self.labels.user_names, found.labels) for found in answers]

    def result_of(self, predicted: list[Column]) -> Result:
        tally = Tally(self.labels.scored_as)
        for (block, _), found in zip(self.scored, predicted, strict=True):
            where_known(block, found, self.rules).add_to(tally)
        counts = np.concatenate(tally.by_sentence)
        return Result(tally.scores(), self.grouping.summed(counts) if self.grouping else counts)

    def result(self, decode: DecodeConfig = QUICKLY) -> Result:
        return self.result_of(self.predicted(decode))

    def relabelled(self, labels: list[Column]) -> "HeldOut":
        """With these in place of the gold labels."""
        pairs = zip(self.scored, labels, strict=True)
        return replace(self, scored=[(replace(b, labels=y), lattice) for (b, lattice), y in pairs])

    def finished(self, scale: float, switch_cost: float = 0.0) -> "HeldOut":
        """As it would be after ``finishing.finish``."""

        def changed(lattice: HostLattice) -> HostLattice:
            arrays, graph = lattice.arrays, lattice.graph
            if switch_cost:
                switches = graph.state_label[graph.source] != graph.state_label[graph.target]
                moves = arrays.transitions - np.where(switches, switch_cost, 0)
                arrays = arrays._replace(transitions=moves, factors=factors_of(moves))
            return lattice.with_arrays(arrays.mapped(lambda scores: scores * scale))

        if scale == 1 and not switch_cost:
            return self
        return replace(self, scored=[(block, changed(lattice)) for block, lattice in self.scored])

    def scales_by_fit(self, switch_cost: float = 0.0) -> list[float]:
        """The one whose probabilities fit the labels best comes first."""
        return sorted(_SCALES, key=lambda scale: self.finished(scale, switch_cost)._loss())

    def _loss(self) -> float:
        """The summed negative log-probability of each token's own label."""
        total = 0.0
        for block, lattice in self.scored:
            assert block.labels is not None
            values, ids = self.rules.filtered(block.labels)
            is_gold = np.array([[value == y for y in self.labels.user_names] for value in values])
            chances = (lattice.label_marginals() * is_gold[ids]).sum(1)
            total -= np.log(np.maximum(chances[is_gold[ids].any(1)], _LEAST_PROBABILITY)).sum()
        return float(total)


def for_errors(blocks: Iterable[Sentences]) -> Grouping:
    """The groups whose spread gives a gain its error. Too few would show none, so sentences do."""
    grouping = Grouping.of(blocks, are_recordings=False)
    if grouping.size >= FEWEST_GROUPS:
        return grouping
    return grouping._replace(numbers=np.arange(len(grouping.numbers)), by=None)


def sample_of_dev(dev: Iterable[Sentences]) -> Sentences:
    count = sum(map(len, dev))
    tokens = sum(block.tokens for block in dev)
    wanted = min(count, int(MOST_TOKENS / tokens * count) + 1)
    return concatenated(Side(dev, spread_runs(count, wanted)))


def for_trials_of(config: Config) -> DecodeConfig:
    """Marginals can change which settings are best. The other decoders hardly do."""
    return QUICKLY.but(decoder=BY_MARGINALS) if config.decode.decoder == BY_MARGINALS else QUICKLY


def with_best_scale(config: Config, held_out: HeldOut) -> Config:
    scale = held_out.scales_by_fit()[0]
    log.info(f"chose final_scale = {scale}, as its probabilities fit the held-out labels best")
    return config.but_in("train", final_scale=scale)


def _with_best_for_tokens(config: Config, held_out: HeldOut) -> Config:
    """Where labels form no chunks, each token is scored alone."""
    other = "exact" if config.decode.decoder == BY_MARGINALS else BY_MARGINALS
    gain = Gain.of(*map(held_out.result, [QUICKLY.but(decoder=other), for_trials_of(config)]))
    is_kept = gain.judge(f"decoder = {other}", gain.is_clear)
    return config.but_in("decode", decoder=other) if is_kept else config


def with_best_decoder(config: Config, given: Config, held_out: HeldOut) -> Config:
    """``given`` has only what the user set."""
    if given.decode.model_fields_set & DECODER_KEYS:
        return config
    if held_out.labels.scheme is None:
        return config if given.decode.max_steps else _with_best_for_tokens(config, held_out)
    if "O" not in held_out.labels.inner:
        return config
    results = [held_out.result(QUICKLY.but(decoder="span", threshold=t)) for t in _THRESHOLDS]
    best = int(np.argmax([result.f1 for result in results]))
    gain = Gain.of(results[best], held_out.result())
    # Whoever waits for an encoder or a network will also wait for the slower decoder.
    is_slow = config.model.encoder is not None or bool(config.train.network_share)
    kept = gain.is_clear or (is_slow and gain.points > gain.error / 2)
    reason = "it is better" if kept and not gain.is_clear else ""
    if not gain.judge(f"decoder = span, threshold = {_THRESHOLDS[best]}", kept, reason):
        return config
    return config.but_in("decode", decoder="span", threshold=_THRESHOLDS[best])


def with_best_decoding(
    config: Config, given: Config, held_out: HeldOut, chooses_scale: bool = True
) -> Config:
    """The scale and then the decoder, where the user left them open. ``held_out`` is unscaled."""
    if chooses_scale and "final_scale" not in given.train.model_fields_set:
        config = with_best_scale(config, held_out)
    return with_best_decoder(config, given, held_out.finished(config.train.final_scale))
