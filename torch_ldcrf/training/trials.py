"""Lets held-out data choose the settings that the user left open.

Short trials on a sample of the training data share its extracted features. Each changes one key of
the best settings so far, and is kept only if its gain stands out from the noise. They always run on
the CPU of one process, so the choice depends on the data alone.
"""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.config import Config
from torch_ldcrf.evaluation.significance import f1_difference_error
from torch_ldcrf.training.objective import Stalled
from torch_ldcrf.training.trial_runs import Result, Sample, Trial

_FIRST_EPOCHS, _MOST_EPOCHS = 5, 40
_CHEAP_TOKENS = 150_000  # Below this, a longer run costs less than starting the process does.
_STATES_MUST_CUT = 0.02  # of the errors, as they take over twice the time
_SCALES = (1.0, 0.8, 0.65, 0.5, 0.4, 0.3)
_THRESHOLDS = (0.5, 0.4, 0.3, 0.2, 0.1)
log = logging.getLogger(__name__)


class _Gain(NamedTuple):
    points: float
    error: float

    @classmethod
    def of(cls, new: Result, old: Result) -> "_Gain":
        return cls(new.f1 - old.f1, f1_difference_error(old.by_sentence, new.by_sentence))

    def __str__(self) -> str:
        return f"{self.points:+.2f} ± {self.error:.2f}"


def _alternatives(config: Config, sample: Sample) -> Iterator[tuple[str, str, Any]]:
    if sample.survey.scheme == "BIO" and config.model.bioes:
        yield "model", "bioes", False
    if config.train.miss_cost:
        yield "train", "miss_cost", 0.0
    yield "train", "l2", 0.3
    yield "train", "dropout", 0.5
    if len(sample.survey.counts) <= 25:
        yield "model", "states", 2


def _with(config: Config, section: str, **changes: Any) -> Config:
    return config.but(**{section: getattr(config, section).but(**changes)})


def _verdict(change: str, gain: _Gain, kept: bool, reason: str = "") -> bool:
    reason = reason or ("it is better" if kept else "it is not clearly better")
    log.info(f"tried {change}: F1 {gain}; {'chosen' if kept else 'not chosen'}, as {reason}")
    return kept


def _best_keys(config: Config, given: Config, sample: Sample) -> tuple[Trial, Result]:
    best = Trial(config, sample)
    result = best.train_to(_FIRST_EPOCHS)
    log.info(f"trials on {sample}: F1 {result.f1:.2f} after {_FIRST_EPOCHS} epochs")
    for section, key, value in _alternatives(config, sample):
        if key in getattr(given, section).model_fields_set:
            continue
        trial = Trial(_with(best.config, section, **{key: value}), sample)
        gain = _Gain.of(other := trial.train_to(_FIRST_EPOCHS), result)
        kept, reason = gain.points > gain.error, ""
        if kept and key == "states" and gain.points < _STATES_MUST_CUT * (100 - result.f1):
            kept, reason = False, "that does not pay for its time"
        if _verdict(f"{key} = {str(value).lower()}", gain, kept, reason):
            best, result = trial, other
        del trial
    return best, result


def _best_epochs(trial: Trial, result: Result, tokens: int) -> int:
    """Doubles them while that helps. A short run must show that it is better, a dear one too."""
    epochs = _FIRST_EPOCHS
    while epochs < _MOST_EPOCHS:
        gain = _Gain.of(longer := trial.train_to(2 * epochs), result)
        is_dear = tokens > _CHEAP_TOKENS or 2 * epochs == _MOST_EPOCHS
        needed = -gain.error if epochs == _FIRST_EPOCHS else gain.error * is_dear
        if not _verdict(
            f"{2 * epochs} epochs", gain, kept := gain.points >= needed, "it is no worse" * kept
        ):
            break
        epochs, result = 2 * epochs, longer
        if epochs > 2 * _FIRST_EPOCHS and gain.points <= gain.error:
            break
    return epochs


def _best_decoding(trial: Trial, config: Config, given: Config) -> Config:
    if "final_scale" not in given.train.model_fields_set and (
        config.train.margin or config.train.miss_cost
    ):
        scale = _SCALES[int(np.argmin([trial.surprise(scale) for scale in _SCALES]))]
        log.info(f"chose final_scale = {scale}, as its probabilities fit the held-out labels best")
        config = _with(config, "train", final_scale=scale)
    if given.decode.model_fields_set & {"decoder", "threshold"} or not trial.has_chunks:
        return config
    exact = trial.result(config.train.final_scale)
    results = [trial.result(config.train.final_scale, threshold) for threshold in _THRESHOLDS]
    best = int(np.argmax([result.f1 for result in results]))
    gain = _Gain.of(results[best], exact)
    # The best of several is lucky, and span is slower, so it must stand out further.
    if _verdict(
        f"decoder = span, threshold = {_THRESHOLDS[best]}", gain, gain.points > 1.5 * gain.error
    ):
        config = _with(config, "decode", decoder="span", threshold=_THRESHOLDS[best])
    return config


def choose_by_trials(config: Config, given: Config, sample: Sample) -> Config:
    """``config`` has the defaults filled in, and ``given`` only what the user set."""
    try:
        trial, result = _best_keys(config, given, sample)
        epochs = _best_epochs(trial, result, sample.survey.tokens)
    except Stalled:  # The run itself will meet the cause, and report it.
        return config
    config = _best_decoding(trial, trial.config, given)
    return config if given.train.max_iter is not None else _with(config, "train", max_iter=epochs)
