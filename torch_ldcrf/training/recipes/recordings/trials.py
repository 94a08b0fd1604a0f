"""Lets held-out recordings choose the model, what it reads, its hidden states and its decoder.

Each candidate gets a short run. The best one is tried again with hidden states and with more
inputs, and its decoder and its confidence are then set on the same held-out frames.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

from torch_ldcrf.choices import READINGS, STEPS
from torch_ldcrf.config import Config
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.native.threads import side_by_side
from torch_ldcrf.training.recipes.held_out import HeldOut
from torch_ldcrf.training.recipes.recordings.candidates import name_of
from torch_ldcrf.training.recipes.recordings.folds import Fold, count_frames, thinned

_SHARE_OF_EPOCHS = 0.3  # is enough to rank the networks
_NETWORK_EPOCHS = 6  # at most
# A linear model's time follows its frames and its features, and it needs few frames.
_LINEAR_FRAMES = 100_000
_LINEAR_ENTRIES = 10_000_000
_FEATURES_PER_TEMPLATE = 4  # on average, as most automatic templates have a range of shifts
_READINGS_AT_ONCE = 50_000_000  # in the trials that run side by side, which bounds their memory
_FAR_BEHIND = 10.0  # points on one fold, which the other folds would hardly make up
_STATES = 3  # a beginning, a middle and an end
_MOST_LABELS_WITH_STATES = 30  # The cost grows with the square of the states.
# Of the shortfall from 100. Another seed can change it by nearly as much, and by less over folds.
_STATES_MUST_CUT = 0.1
_CANDIDATE_MUST_CUT = 0.05  # of it too, to beat a simpler one
# Points, or else this share of the shortfall. With readings beside steps, a network learns sooner,
# but goes on to learn the levels of the people that it sees. A short run flatters it by about this.
_BOTH_MUST_GAIN = 4.0
_BOTH_MUST_CUT = 2 / 3
_LEAST_GAIN = 0.1  # points, for a setting that is less plain than the one before
_SWITCH_COSTS = (2.0, 5.0, 10.0, 20.0)
log = logging.getLogger(__name__)


class _Result(NamedTuple):
    config: Config  # with the decoder and the switch cost that gave the scores
    held_out: HeldOut
    scores: dict[str, float]

    @property
    def merit(self) -> float:
        """Frames count double, as runs are few and their score is noisy."""
        if "segment_f1" not in self.scores:
            return self.scores["f1"]
        return (2 * self.scores["accuracy"] + self.scores["segment_f1"]) / 3

    def __str__(self) -> str:
        figures = f"{self.scores['accuracy']:.1f}% of frames right"
        runs = self.scores.get("segment_f1")
        return figures if runs is None else f"{figures}, segment F1 {runs:.1f}"


def _scored(config: Config, held_out: HeldOut) -> _Result:
    finished = held_out.finished(config.train.final_scale, config.train.switch_cost)
    return _Result(config, held_out, finished.result(config.decode).scores)


def _calibrated(best: _Result) -> _Result:
    """With the scale whose probabilities fit best, among those that cost no accuracy."""
    for scale in best.held_out.scales_by_fit(best.config.train.switch_cost):
        other = _scored(best.config.but_in("train", final_scale=scale), best.held_out)
        if other.merit >= best.merit - _LEAST_GAIN:
            return other
    return best


class Trials(NamedTuple):
    given: Config  # only what the user set, which no trial changes
    folds: list[Fold]
    train: Callable[[Config, list[Sentences]], Engine]
    chooses_inputs: bool

    def _short_run(self, config: Config, fold: Fold) -> HeldOut:
        """The scores that it gives the held-out frames."""
        short = config.but_in("train", switch_cost=0.0, final_scale=1.0, patience=0, cache_dir=None)
        blocks = fold.train
        if config.model.has_network:
            epochs = min(
                _NETWORK_EPOCHS, math.ceil(_SHARE_OF_EPOCHS * (config.train.max_iter or 1))
            )
            short = short.but_in("train", max_iter=epochs)
        else:
            templates = sum(len(group.templates) for group in config.features)
            most = min(_LINEAR_FRAMES, _LINEAR_ENTRIES // (_FEATURES_PER_TEMPLATE * templates))
            blocks = thinned(blocks, count_frames(blocks), most)
        return HeldOut.of(self.train(short, blocks), fold.held_out, config.data.rules())

    def _short_runs(self, configs: list[Config], folds: list[Fold]) -> list[list[HeldOut]]:
        """By config and fold. Each has one thread, so their number has no say in a choice."""
        pairs = list(product(configs, folds))[::-1]  # The slow ones begin first.
        readings = sum(block.tokens * len(block.columns) for block in folds[0].train)
        tasks = [partial(self._short_run, *pair) for pair in pairs]
        at_once = max(_READINGS_AT_ONCE // readings, 1)
        runs = side_by_side(tasks, at_once)[::-1]
        return [runs[first : first + len(folds)] for first in range(0, len(runs), len(folds))]

    def _decoded(self, config: Config, runs: list[HeldOut]) -> _Result:
        """Raises the switch cost while that helps, and then tries the largest marginals."""
        scored = [pair for run in runs for pair in run.scored]
        best = _scored(config, held_out := HeldOut(scored, runs[0].labels, config.data.rules()))
        is_open = "switch_cost" not in self.given.train.model_fields_set
        if is_open and "segment_f1" in best.scores and config.model.transitions == "all":
            for cost in _SWITCH_COSTS:
                other = _scored(config.but_in("train", switch_cost=cost), held_out)
                if other.merit < best.merit:
                    break
                best = other if other.merit > best.merit + _LEAST_GAIN else best
        if "decoder" not in self.given.decode.model_fields_set:
            other = _scored(best.config.but_in("decode", decoder="bmp"), held_out)
            best = other if other.merit > best.merit + _LEAST_GAIN else best
        return best

    def _tried(self, configs: dict[str, Config]) -> dict[str, _Result]:
        """Those that the first fold leaves in the race, scored on every fold."""
        first, later = self.folds[:1], self.folds[1:]
        runs = dict(zip(configs, self._short_runs([*configs.values()], first), strict=True))
        results = {name: self._decoded(configs[name], runs[name]) for name in configs}
        if later:
            lead = max(result.merit for result in results.values())
            for name in [name for name in configs if results[name].merit < lead - _FAR_BEHIND]:
                log.info(f"tried {name}, and gave it up after one turn: {results.pop(name)}")
            more = self._short_runs([configs[name] for name in results], later)
            for name, own in zip(results, more, strict=True):
                results[name] = self._decoded(configs[name], runs[name] + own)
        for name, result in results.items():
            log.info(f"tried {name}: {result}")
        return results

    def _variants(self, plain: Config, best: _Result) -> dict[str, tuple[Config, float]]:
        """Of the best candidate, by name, each with the points that it must gain."""
        found = {}
        shortfall = 100 - best.merit
        if shortfall <= _LEAST_GAIN:
            return {}
        is_open = not self.given.model.model_fields_set & {"states", "states_by_label"}
        if is_open and len(best.held_out.labels.outer) <= _MOST_LABELS_WITH_STATES:
            must_gain = max(_STATES_MUST_CUT * shortfall / len(self.folds) ** 0.5, _LEAST_GAIN)
            latent = plain.but_in("model", states=_STATES)
            found[f"{_STATES} hidden states for each label"] = latent, must_gain
        if self.chooses_inputs and plain.model.has_network:
            both = plain.but_in("model", inputs=[READINGS, STEPS])
            must_gain = max(min(_BOTH_MUST_GAIN, _BOTH_MUST_CUT * shortfall), _LEAST_GAIN)
            found[name_of(both)] = both, must_gain
        return found

    def _best_variant(self, plain: Config, best: _Result) -> _Result:
        if not (variants := self._variants(plain, best)):
            return best
        results = self._tried({name: config for name, (config, _) in variants.items()})
        better = [
            name for name, own in results.items() if own.merit > best.merit + variants[name][1]
        ]
        if not better:
            log.info("kept the plain model, as no variant is clearly better")
            return best
        chosen = max(better, key=lambda name: results[name].merit)
        log.info(f"chose {chosen}, as that is clearly better")
        return results[chosen]

    def choose(self, candidates: dict[str, Config]) -> Config:
        """``candidates`` go from the simplest on."""
        results = self._tried(candidates)
        chosen, *others = results
        for name in others:
            merit = results[chosen].merit
            must_gain = max(_CANDIDATE_MUST_CUT * (100 - merit), _LEAST_GAIN)
            chosen = name if results[name].merit > merit + must_gain else chosen
        best = results[chosen]
        if len(candidates) > 1:
            log.info(f"chose {chosen}, as it is the simplest of those that did best")
        best = self._best_variant(candidates[chosen], best)
        if "final_scale" not in self.given.train.model_fields_set:
            best = _calibrated(best)
        train, decoder = best.config.train, best.config.decode.decoder
        log.info(
            f"chose decoder = {decoder}, switch_cost = {train.switch_cost} and "
            f"final_scale = {train.final_scale}, as they fit the held-out frames best: {best}"
        )
        return best.config
