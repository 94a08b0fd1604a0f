"""The public function ``audit``: the sentences whose labels are most likely wrong.

A model that has not seen a sentence doubts a wrong label, but also a rare one that is right. A
model that has seen it soon learns the rare label, and resists the one that other sentences
contradict. So a token's score is a mean of both kinds of model's log-odds against its label.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.choices import RECURRENT
from torch_ldcrf.config import UNLABELLED_KEYS, USUAL_SHARE, Config, ConfigSource, ConfigValue
from torch_ldcrf.data.corpus import LabelledData, Labels
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.in_memory.tokens import Token, tokens_of
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.devices import usable_device
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError, check_count
from torch_ldcrf.native.threads import using_threads
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.review.doubted_texts import are_disputed, provenances
from torch_ldcrf.training.data.holdout import Side, fold_numbers, folds_of
from torch_ldcrf.training.data.prepared import Prepared, prepare
from torch_ldcrf.training.data.splits import Splits
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.recipes import recipe_for
from torch_ldcrf.training.recipes.automatic import is_automatic
from torch_ldcrf.training.run.inputs import Inputs

_EPOCHS = 5  # The longer a model trains, the more it learns the wrong labels too.
_HELD_OUT_WEIGHT = 0.4  # On four corpora with spoiled chunks, 0.3 to 0.5 found the most.
_LEAST_PROBABILITY = 1e-12  # keeps the log-odds finite
log = logging.getLogger(__name__)


class Suspect(NamedTuple):
    """A sentence whose labels may be wrong.

    Attributes:
        sentence: Its number from 0, through all the files, as in a corpus from ``read``.
        file: The file that has it, or None if the data came from no file.
        line: That of its first token, or None likewise.
        tokens: As ``Tagger.tag`` takes them.
        given: Its labels in the data.
        suggested: The labels from a model that was trained without it.
        score: The log-odds against its most doubtful label. Above 0, another is more probable.
        id: That of its text in the labelling tool or the file, if there is one.
        is_disputed: The people who labelled it disagree.
    """

    sentence: int
    file: str | None
    line: int | None
    tokens: list[Token]
    given: list[str]
    suggested: list[str]
    score: float
    id: str | None = None
    is_disputed: bool = False


class Audited(NamedTuple):
    suspects: list[Suspect]
    blocks: list[Sentences]  # with their texts
    data: Prepared


def audit(
    X: LabelledData | None = None,
    y: Labels | None = None,
    *,
    top: int = 100,
    folds: int = 4,
    config: ConfigSource | None = None,
    **keys: ConfigValue,
) -> list[Suspect]:
    """Find the sentences whose labels are most likely wrong, as ``ldcrf audit`` does.

    Args:
        X: The labelled data, as for ``train``.
        y: The labels of each sentence, if ``X`` is the sentences alone.
        top: How many sentences to list.
        folds: How many models to train, each without its share of the sentences.
        config: A config file, or a dict of the same shape.
        **keys: Any key of a config, as for ``train``.

    Returns:
        The ``top`` sentences: those on which people disagree, and then the worst first. Each has
        ``sentence``, ``file``, ``line``, ``tokens``, ``given``, ``suggested``, ``score``, ``id``
        and ``is_disputed``.

    Raises:
        LDCRFError: The data or a setting is wrong, or there are fewer sentences than folds.

    Examples:
        >>> words = [["Ada", "left", "Oslo"]] * 12
        >>> labels = [["B-PER", "O", "B-LOC"]] * 11 + [["B-PER", "O", "O"]]
        >>> (worst,) = audit(words, labels, top=1)
        >>> worst.sentence, worst.suggested
        (11, ['B-PER', 'O', 'B-LOC'])
    """
    refuse_keys_of_scoring(keys)
    return audited(Inputs.of({"train": (X, y)}, config, keys, "audit"), top, folds).suspects


def audited(inputs: Inputs, top: int, folds: int) -> Audited:
    """What ``audit`` finds, and the data that it is found in."""
    check_count("top", top, 1)
    check_count("folds", folds, 2)
    settings, given, data = _all_the_data(inputs)
    blocks = list(data.blocks)
    rules = data.rules
    offsets = starts_of(np.concatenate([np.diff(block.offsets) for block in blocks]))
    fold_of = _folds(Grouping.of(blocks, data.layout.is_of_recordings, folds), folds)
    folds = int(fold_of.max()) + 1
    odds = np.empty((folds, offsets[-1]), np.float32)
    suggested: dict[int, list[str]] = {}
    with using_threads(settings.train.threads):
        for fold in range(folds):
            log.info(f"training model {fold + 1} of {folds}")
            engine = _trained_on(list(Side(blocks, fold_of != fold)), settings, data)
            odds[fold] = np.concatenate([_odds_against(engine, block, rules) for block in blocks])
            held_out = Side(blocks, fold_of == fold)
            rows = (row for part in held_out for row in engine.predict(part).by_sentence())
            suggested.update(zip(np.flatnonzero(fold_of == fold).tolist(), rows, strict=True))

    by_token = _combined(odds, np.repeat(fold_of, np.diff(offsets)))
    scores = np.maximum.reduceat(by_token, offsets[:-1])
    worst = np.lexsort((-scores, ~np.concatenate(list(map(are_disputed, given)))))[:top].tolist()
    firsts = starts_of(list(map(len, blocks)))
    suspects = []
    for number in worst:
        index = int(firsts.searchsorted(number, "right")) - 1
        one = given[index].select(np.array([number - firsts[index]]))
        suspects.append(_suspect(number, one, rules, suggested[number], float(scores[number])))
    return Audited(suspects, given, data)


def refuse_keys_of_scoring(keys: Iterable[str]) -> None:
    """A config that has them may serve training too, but nobody gives them to an audit alone."""
    for key in keys:
        if key.rpartition(".")[2] in ("dev", "test", "dev_share", "patience"):
            raise LDCRFError(
                f"an audit has no use for {key}. Give it all the files to audit as one."
            )


def _folds(grouping: Grouping, wanted: int) -> Array:
    """Each sentence's. An audit reports no score, so it can make do with few groups."""
    count = len(grouping.numbers)
    if count < wanted:
        raise LDCRFError(f"cannot make {wanted} folds of {count} {grouping.sequence}s")
    if grouping.size < 2:
        return fold_numbers(count, wanted)
    log.info(f"the folds divide {grouping}")
    return folds_of(grouping, min(wanted, grouping.size))


def _all_the_data(inputs: Inputs) -> tuple[Config, list[Sentences], Prepared]:
    """This checks the data, warns of odd labels, and fills in the settings."""
    config = inputs.config
    if config.data.dev or config.data.test or config.data.dev_share or config.train.patience:
        log.info("the config's dev and test data are for training, and are not audited")
        data = config.data.but(dev=[], test=[], dev_share=0.0)
        config = config.but(data=data, train=config.train.but(patience=0))
    if config.data.unlabelled or config.train.teaching or inputs.unlabelled is not None:
        log.info("the unlabelled text is for training, and an audit does not learn from it")
        config = config.but_in("data", **dict.fromkeys(UNLABELLED_KEYS))
        config = config.but_in("train", teaching=None)
    splits = inputs._replace(config=config, unlabelled=None).read()
    workers = Workers(device=usable_device(config.train.device))
    # Without their texts, the sentences keep the numbers that ``read`` gives.
    given = list(splits.train)
    blocks = [replace(block, passages=None) for block in given]
    whole = prepare(config, splits._replace(train=blocks), workers)
    filled = recipe_for(config, whole).job.config
    return _for_auditing(filled, config, is_automatic(config, splits.layout)), given, whole


def _for_auditing(filled: Config, given: Config, is_ours: bool) -> Config:
    changes: dict[str, object] = {"shrink": False}
    if filled.model.network == RECURRENT:
        changes["network_share"] = USUAL_SHARE
    elif is_ours and filled.train.algorithm == "adagrad":
        changes["max_iter"] = _EPOCHS
    open_keys = {k: v for k, v in changes.items() if k not in given.train.model_fields_set}
    return filled.but_in("train", **open_keys)


@contextmanager
def _quietly() -> Iterator[None]:
    """All the data has been described already. Trouble in training is still reported."""
    with ExitStack() as stack:
        for part, level in [("data", logging.ERROR), ("training", logging.WARNING)]:
            logger = logging.getLogger(f"torch_ldcrf.{part}")
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(max(level, logger.getEffectiveLevel()))
        yield


def _for_labels_of(blocks: list[Sentences], config: Config) -> Config:
    """The settings fit all the data, whose chunks may all be in the fold that is left out."""
    rules = config.data.rules()
    values = {y for block in blocks if block.labels for y in rules.filtered(block.labels).values}
    if any(y != "O" for value in values for y in rules.options(value)):
        return config
    data = config.data.but(scheme="none", chunk_types=None)
    decode = config.decode.but(decoder="exact")
    return config.but(data=data, model=config.model.but(bioes=False), decode=decode)


def _trained_on(blocks: list[Sentences], config: Config, whole: Prepared) -> Engine:
    try:
        with _quietly():
            config = _for_labels_of(blocks, config)
            part = Splits(blocks, None, None, whole.layout)
            data = prepare(config, part, whole.workers, whole.encoders)
            return recipe_for(config, data).train().engine
    except LDCRFError as error:
        raise LDCRFError(f"with a fold of the data left out: {error}") from None


def _odds_against(engine: Engine, block: Sentences, rules: LabelRules) -> Array:
    """``[tokens]``: log P(best other label) - log P(given label), or NaN if it lacks the label."""
    assert block.labels is not None
    values, ids = block.labels
    options = map(rules.options, values)  # A token without a label has none, and allows any.
    by_value = np.array([[y in own or not own for y in engine.labels.outer] for own in options])
    is_given = by_value[ids]
    marginals = engine.all_marginals(block)
    given, rival = (marginals * is_given).sum(1), (marginals * ~is_given).max(1)
    odds = np.log(np.maximum(rival, _LEAST_PROBABILITY) / np.maximum(given, _LEAST_PROBABILITY))
    return np.where(is_given.any(1), odds, np.nan)


def _combined(odds: Array, fold_of_token: Array) -> Array:
    """Those that have seen a label always know it. If the other does not, they decide alone."""
    held_out = odds[fold_of_token, np.arange(len(fold_of_token))]
    has_seen = np.arange(len(odds))[:, None] != fold_of_token
    seen = np.nan_to_num(odds).mean(0, where=has_seen)
    held_out = np.where(np.isnan(held_out), seen, held_out)
    return _HELD_OUT_WEIGHT * held_out + (1 - _HELD_OUT_WEIGHT) * seen


def _suspect(
    number: int, one: Sentences, rules: LabelRules, suggested: list[str], score: float
) -> Suspect:
    assert one.labels is not None
    file, line = (None, None) if one.lines is None else (one.source, int(one.lines[0]))
    given = rules.filtered(one.labels).strings()
    known = provenances(one)[0].id, bool(are_disputed(one)[0])
    return Suspect(number, file, line, tokens_of(one), given, suggested, score, *known)
