"""Lets held-out data choose the settings that the user left open.

Short trials on a sample of the training data share its extracted features. Each changes one key of
the best settings so far, and is kept only if its gain stands out from the noise. Each runs on the
CPU of one process, so the choice depends on the data alone, however they are shared out.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from torch_ldcrf.config import Config
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.native.threads import run_parts
from torch_ldcrf.sparse.shrinking import best_features, strengths
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.optimisers.task import Stalled
from torch_ldcrf.training.recipes.automatic import WEAK_L2, with_wide_batches
from torch_ldcrf.training.recipes.held_out import (
    CLEAR,
    Gain,
    HeldOut,
    Result,
    with_best_decoding,
)
from torch_ldcrf.training.recipes.text.size_choice import with_best_size
from torch_ldcrf.training.recipes.text.trial_runs import Sample, Trial

_FEWEST_CHUNKS = 1000  # With fewer held out, the noise is larger than what these settings change.
_MOST_LABELS_WITH_STATES = 25  # The cost grows with the square of the states.
_MOST_MISS_COST = 4.0
_STRONG_L2 = 0.3
_FIRST_EPOCHS = 5
_GLANCE_EPOCHS = 2  # On nine data sets, a change that was not ahead by then gained 0.13 at most.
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
    yield "train", "l2", _STRONG_L2 if config.train.l2 < _STRONG_L2 else WEAK_L2
    if config.model.encoder:
        yield "train", "dropout", 0.25
    elif config.train.l2 >= _STRONG_L2:  # Where a stronger prior did not pay, this never did.
        yield "train", "dropout", 0.5
    if len(sample.survey.counts) <= _MOST_LABELS_WITH_STATES:
        yield "model", "states", 2


def _miss_cost(f1: float) -> float:
    """F1 is highest when chunks count from a probability of F1 / 2, which is a shift in log-odds.

    Under a margin, scores are spread about four times as wide. The answer comes in steps of a half.
    """
    shift = math.log((200 - f1) / max(f1, 1))
    return min(round(2 * 4 * shift) / 2, _MOST_MISS_COST)


def _leaning_to_recall(trial: Trial, result: Result, given: Config, sample: Sample) -> Trial:
    cost = _miss_cost(result.f1)
    usual = trial.config.train.miss_cost
    if not usual or cost == usual or "miss_cost" in given.train.model_fields_set:
        return trial
    log.info(f"chose miss_cost = {cost}, as that is how far to lean towards recall at this F1")
    return Trial(trial.config.but_in("train", miss_cost=cost), sample)


def _shared(jobs: list[Callable[[], Any]], workers: Workers) -> list[Any]:
    """Run them side by side, on all the threads of all the workers. The first is worker 0's."""
    own = jobs[workers.rank :: workers.count]
    try:
        results: list[Any] | None = run_parts(lambda index: own[index](), len(own))
    except Stalled:
        results = None
    by_worker = [found for found in workers.gather(results) if found is not None]
    if len(by_worker) < workers.count:
        raise Stalled
    return [by_worker[i % workers.count][i // workers.count] for i in range(len(jobs))]


def _is_hurried(config: Config, sample: Sample) -> bool:
    """Whether trials are judged at a glance first. Word vectors overfit too late for that."""
    return sample.survey.tokens >= _CHEAP_TOKENS and config.model.encoder is None


def _first_result_and_on(trial: Trial) -> Result:
    """It goes on to the next number of epochs, which is needed if no other trial beats it."""
    result = trial.train_to(_FIRST_EPOCHS)
    trial.train_to(2 * _FIRST_EPOCHS)
    return result


def _pays(key: str, gain: Gain, best: Result) -> bool:
    return key != "states" or gain.points >= _STATES_MUST_CUT * (100 - best.f1)


def _challenge(key: str, config: Config, sample: Sample, glance: Result | None) -> Result | Gain:
    """A trial's first result, or its gain over ``glance`` if that is too small to go on with.

    Hidden states gain most in the first epochs, so they must pay by then.
    """
    trial = Trial(config, sample)
    if glance is not None:
        gain = Gain.of(trial.train_to(_GLANCE_EPOCHS), glance)
        if gain.points <= gain.error or not _pays(key, gain, glance):
            return gain
    return trial.train_to(_FIRST_EPOCHS)


def _is_kept(key: str, value: Any, result: Result | Gain, best: Result) -> bool:
    change = f"{key} = {str(value).lower()}"
    if isinstance(result, Gain):
        return result.judge(change, False, f"it is not far ahead after {_GLANCE_EPOCHS} epochs")
    gain = Gain.of(result, best)
    if gain.is_clear and not _pays(key, gain, best):
        return gain.judge(change, False, "that does not pay for its time")
    return gain.judge(change, gain.is_clear)


def _best_keys(best: Trial, given: Config, sample: Sample, workers: Workers) -> Trial:
    """All the changes are tried at once. One is seldom kept, and then the later ones run again."""
    if len(sample.survey.counts) > _MOST_LABELS_WITH_STATES:
        log.info(
            "hidden states were not tried: with this many labels they would not pay for their time"
        )
    settled = given.model.model_fields_set | given.train.model_fields_set
    while changes := [c for c in _alternatives(best.config, sample) if c[1] not in settled]:
        configs = {key: best.config.but_in(part, **{key: value}) for part, key, value in changes}
        glance = None
        if _is_hurried(best.config, sample):
            [glance] = _shared([partial(best.train_to, _GLANCE_EPOCHS)], workers)
        slowest_first = [
            partial(_challenge, k, configs[k], sample, glance) for k in reversed(configs)
        ]
        result, *others = _shared([partial(_first_result_and_on, best), *slowest_first], workers)
        for _, key, value in changes:
            settled.add(key)
            if _is_kept(key, value, others.pop(), result):
                best = Trial(configs[key], sample)
                break
    return best


def _best_epochs(trial: Trial, tokens: int) -> int:
    """Doubles them while that helps. The more it would cost, the surer the gain must be."""
    is_cheap = tokens < _CHEAP_TOKENS
    epochs = _FIRST_EPOCHS
    result = trial.train_to(epochs)
    while epochs < _MOST_EPOCHS:
        gain = Gain.of(longer := trial.train_to(2 * epochs), result)
        if is_cheap and epochs == _FIRST_EPOCHS:
            kept = gain.points >= -CLEAR * gain.error
            reason = "it is not clearly worse" if kept else "it is clearly worse"
        elif epochs == _FIRST_EPOCHS or (is_cheap and epochs < _USUAL_EPOCHS):
            kept = gain.points > 0
            reason = "it is better" if kept else "it is no better"
        else:
            kept = gain.is_clear
            reason = ""
        if not gain.judge(f"{2 * epochs} epochs", kept, reason):
            break
        epochs = 2 * epochs
        result = longer
        if epochs >= (_USUAL_EPOCHS if is_cheap else 0) and not gain.is_clear:
            break  # It has levelled off.
    return epochs


def _best_size(trial: Trial, config: Config, sample: Sample) -> Config:
    if config.train.shrink is not True:
        return config
    scale = config.train.final_scale
    strength = strengths(trial.weights)
    valued = sample.bags.valued_ids()  # Shrinking leaves these as they are.
    strength[valued] = 0

    def scored_with(share: float) -> HeldOut:
        is_kept = best_features(trial.weights.design, strength, share)
        is_kept[valued] = True
        return trial.held_out_with(is_kept).finished(scale)

    return with_best_size(config, trial.held_out.finished(scale), strength, scored_with)


def _revised(trial: Trial, result: Result, given: Config, sample: Sample) -> Config:
    """Only the first worker's answer is whole, as the later choices need the weights."""
    workers = sample.job.data.workers
    chunks = int(result.by_group[:, 0].sum())
    can_tell = chunks >= _FEWEST_CHUNKS
    if can_tell:
        trial = _best_keys(trial, given, sample, workers)
    else:
        log.info(f"{chunks} chunks are too few to compare models, so no others are tried")
    if workers.rank:
        return trial.config
    trial.train_to(_FIRST_EPOCHS)
    epochs = _best_epochs(trial, sample.survey.tokens) if can_tell else _USUAL_EPOCHS
    has_margin = bool(trial.config.train.margin or trial.config.train.miss_cost)
    config = with_best_decoding(trial.config, given, trial.held_out, chooses_scale=has_margin)
    if can_tell:
        config = _best_size(trial, config, sample)
    if given.train.max_iter is None:
        config = config.but_in("train", max_iter=epochs)
    return with_wide_batches(config, given, sample.survey)


def are_worth_keeping(name: str, with_them: Sample, without: Sample) -> bool:
    """Whether some templates are clearly better than none. Every worker gets the same answer."""
    trials = [Trial(sample.job.config, sample) for sample in (with_them, without)]
    with suppress(Stalled):
        jobs: list[Callable[[], Result]] = [partial(t.train_to, 2 * _FIRST_EPOCHS) for t in trials]
        gain = Gain.of(*_shared(jobs, without.job.data.workers))
        return gain.judge(name, gain.is_clear)
    return True


def choose_by_trials(
    config: Config, given: Config, sample: Sample
) -> tuple[Config, Splitter | None]:
    """``config`` has the defaults filled in, and ``given`` only what the user set.

    Every worker must call this, and all get the same answer. If the model needs a splitter, one of
    them learns it, on a thread that the first trial can spare.
    """
    data, (extractor, _) = sample.job.data, sample.featurised
    workers, splitter = data.workers, data.known_splitter
    with suppress(Stalled):  # The run itself will meet the cause, and report it.
        trial = Trial(config, sample)
        first = _GLANCE_EPOCHS if _is_hurried(config, sample) else _FIRST_EPOCHS
        if splitter is None and extractor.takes_words_alone():
            result, splitter = _shared(
                [partial(trial.train_to, first), lambda: data.splitter], workers
            )
        else:
            [result] = _shared([partial(trial.train_to, first)], workers)
        log.info(f"trials on {sample.text}: F1 {result.f1:.2f} after {first} epochs")
        trial = _leaning_to_recall(trial, result, given, sample)  # The first one may now be freed.
        config = _revised(trial, result, given, sample)
    return workers.gather(config)[0], splitter
