"""Lets held-out data choose the settings that the user left open.

Short trials on a sample of the training data share its extracted features. Each changes one key of
the best settings so far, and is kept only if its gain stands out from the noise. They always run on
the CPU of one process, so the choice depends on the data alone.
"""

import logging
import math
from collections.abc import Iterator
from typing import Any

from torch_ldcrf.config import Config
from torch_ldcrf.training.fit.objective import Stalled
from torch_ldcrf.training.search.decoding_choice import (
    CLEAR,
    Gain,
    Result,
    best_scale,
    with_best_decoder,
)
from torch_ldcrf.training.search.trial_runs import Sample, Trial

_FEWEST_CHUNKS = 1000  # With fewer held out, the noise is larger than what these settings change.
_MOST_LABELS_WITH_STATES = 25  # The cost grows with the square of the states.
_MOST_MISS_COST = 4.0
_FIRST_EPOCHS = 5
_USUAL_EPOCHS = 20
_MOST_EPOCHS = 40
_CHEAP_TOKENS = 150_000  # Below this, a longer run costs less than starting the process does.
_STATES_MUST_CUT = 0.02  # of the errors, as they take over twice the time
log = logging.getLogger(__name__)


def _alternatives(config: Config, sample: Sample) -> Iterator[tuple[str, str, Any]]:
    if config.model.bioes:
        yield "model", "bioes", False
    if config.train.miss_cost > 1:
        yield "train", "miss_cost", 0.0
    yield "train", "l2", 0.3
    yield "train", "dropout", 0.25 if config.model.encoder else 0.5
    if len(sample.survey.counts) <= _MOST_LABELS_WITH_STATES:
        yield "model", "states", 2
    else:
        log.info(
            "hidden states were not tried: with this many labels they would not pay for their time"
        )


def _with(config: Config, section: str, **changes: Any) -> Config:
    return config.but(**{section: getattr(config, section).but(**changes)})


def _miss_cost(f1: float) -> float:
    """F1 is highest when chunks count from a probability of F1 / 2, which is a shift in log-odds.

    Under a margin, scores are spread about four times as wide. The answer comes in steps of a half.
    """
    shift = math.log((200 - f1) / max(f1, 1))
    return min(round(2 * 4 * shift) / 2, _MOST_MISS_COST)


def _leaning_to_recall(
    trial: Trial, result: Result, given: Config, sample: Sample
) -> tuple[Trial, Result]:
    cost = _miss_cost(result.f1)
    usual = trial.config.train.miss_cost
    if not usual or cost == usual or "miss_cost" in given.train.model_fields_set:
        return trial, result
    log.info(f"chose miss_cost = {cost}, as that is how far to lean towards recall at this F1")
    trial = Trial(_with(trial.config, "train", miss_cost=cost), sample)
    return trial, trial.train_to(_FIRST_EPOCHS)


def _best_keys(best: Trial, result: Result, given: Config, sample: Sample) -> tuple[Trial, Result]:
    for section, key, value in _alternatives(best.config, sample):
        if key in getattr(given, section).model_fields_set:
            continue
        trial = Trial(_with(best.config, section, **{key: value}), sample)
        gain = Gain.of(other := trial.train_to(_FIRST_EPOCHS), result)
        kept = gain.is_clear
        reason = ""
        if kept and key == "states" and gain.points < _STATES_MUST_CUT * (100 - result.f1):
            kept = False
            reason = "that does not pay for its time"
        if gain.judge(f"{key} = {str(value).lower()}", kept, reason):
            best = trial
            result = other
        del trial  # before the next one takes as much memory
    return best, result


def _best_epochs(trial: Trial, result: Result, tokens: int) -> int:
    """Doubles them while that helps. The more it would cost, the surer the gain must be."""
    epochs = _FIRST_EPOCHS
    while epochs < _MOST_EPOCHS:
        gain = Gain.of(longer := trial.train_to(2 * epochs), result)
        if epochs == _FIRST_EPOCHS:
            kept = gain.points >= -CLEAR * gain.error
            reason = "it is not clearly worse" if kept else "it is clearly worse"
        elif epochs < _USUAL_EPOCHS and tokens < _CHEAP_TOKENS:
            kept = gain.points > 0
            reason = "it is better" if gain.points > 0 else "it is no better"
        else:
            kept = gain.is_clear
            reason = ""
        if not gain.judge(f"{2 * epochs} epochs", kept, reason):
            break
        epochs = 2 * epochs
        result = longer
        if epochs >= (_USUAL_EPOCHS if tokens < _CHEAP_TOKENS else 0) and not gain.is_clear:
            break  # It has levelled off.
    return epochs


def _best_decoding(trial: Trial, config: Config, given: Config) -> Config:
    has_margin = config.train.margin or config.train.miss_cost
    if has_margin and "final_scale" not in given.train.model_fields_set:
        config = _with(config, "train", final_scale=best_scale(trial.held_out))
    return with_best_decoder(config, given, trial.held_out, config.train.final_scale)


def choose_by_trials(config: Config, given: Config, sample: Sample) -> Config:
    """``config`` has the defaults filled in, and ``given`` only what the user set."""
    try:
        trial = Trial(config, sample)
        result = trial.train_to(_FIRST_EPOCHS)
        epochs = _USUAL_EPOCHS
        log.info(f"trials on {sample}: F1 {result.f1:.2f} after {_FIRST_EPOCHS} epochs")
        trial, result = _leaning_to_recall(trial, result, given, sample)
        if (chunks := int(result.by_sentence[:, 0].sum())) < _FEWEST_CHUNKS:
            log.info(f"{chunks} chunks are too few to compare models, so no others are tried")
        else:
            trial, result = _best_keys(trial, result, given, sample)
            epochs = _best_epochs(trial, result, sample.survey.tokens)
    except Stalled:  # The run itself will meet the cause, and report it.
        return config
    config = _best_decoding(trial, trial.config, given)
    return config if given.train.max_iter is not None else _with(config, "train", max_iter=epochs)
