"""Scores settings on held-out data: a dev set, or each of k folds in turn."""

import json
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any, NamedTuple

from torch_ldcrf.config import Config
from torch_ldcrf.data.files.formats.excerpt import PREDICTED
from torch_ldcrf.data.files.formats.records import json_lines
from torch_ldcrf.data.files.text import STDIN
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.devices import usable_device
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import Compared, compare, tally_of
from torch_ldcrf.native.threads import using_threads
from torch_ldcrf.storage.config_files import as_toml
from torch_ldcrf.storage.destination import Destination
from torch_ldcrf.storage.files import write_text
from torch_ldcrf.storage.migrations.folders import own_files
from torch_ldcrf.storage.outputs import FileKind
from torch_ldcrf.storage.own_folder import FolderKind
from torch_ldcrf.training.data.encoders import Encoders
from torch_ldcrf.training.data.holdout import folds_of, sides
from torch_ldcrf.training.data.prepared import prepare
from torch_ldcrf.training.data.splits import Splits, read_files
from torch_ldcrf.training.data.texts import split_anew
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.recipes import recipe_for

HELD_OUT = "held_out.jsonl"  # in the folder of a cross-validation
SUMMARY = "cross_validation.json"
_SUMMARY_FILE = FileKind.by_start("a summary of folds", rb'\{\s*"version": 1,\s*"folds"')
_HELD_OUT_FILE = FileKind.by_start("held-out predictions", rb'\{"file": .*"fold": ')
log = logging.getLogger(__name__)


class Fold(NamedTuple):
    engine: Engine
    held_out: list[Sentences]
    scores: dict[str, float]
    compared: list[Compared]


def checked_files(config: Config) -> Splits:
    for path in config.data.unlabelled or ():
        if path == STDIN or Path(path).is_fifo():
            raise LDCRFError(
                f"{path}: each run reads the unlabelled text anew, so save it as a file"
            )
    return read_files(config).checked(config)


def _scored(
    config: Config, splits: Splits, held_out: Iterable[Sentences], encoders: Encoders
) -> Fold:
    """Features, triggers and all else come from the training side alone."""
    workers = Workers(device=usable_device(config.train.device))
    blocks = list(held_out)
    with using_threads(config.train.threads):
        data = prepare(
            config, splits._replace(test=[*blocks, *(splits.test or ())]), workers, encoders
        )
        recipe = recipe_for(config, data)
        # This keeps the vectors of the held-out sentences too.
        own = data.known_splitter and split_anew(blocks, data.known_splitter, keep=False)
        encoders.dense_inputs(config, data.blocks, own or blocks, workers)
        engine = recipe.train().engine
        compared = list(compare(engine, blocks, config.data.rules()))
    return Fold(engine, blocks, tally_of(engine, compared).scores(), compared)


def validate(
    config: Config, whole: Splits, folds: int | None, encoders: Encoders | None = None
) -> Iterator[Fold]:
    """On each of the folds in turn, or else on the dev data."""
    splits = whole.holding_out(config.data.dev_share)
    encoders = encoders or Encoders()
    if folds is None:
        if splits.dev is None or splits.dev_repeats:
            raise LDCRFError(
                "a search needs --folds, or dev data that is neither training nor test data"
            )
        # The data that scores a run must not choose its settings too.
        dev = splits.dev if config.train.patience else None
        yield _scored(config, splits._replace(dev=dev), splits.dev, encoders)
        return
    grouping = Grouping.of(splits.train, splits.layout.is_of_recordings, folds)
    fold_of = folds_of(grouping, folds)
    log.info(f"the folds divide {grouping}")
    for fold in range(folds):
        train, held_out = sides(splits.train, fold_of == fold)
        yield _scored(config, splits._replace(train=train), held_out, encoders)


def scores_on_test(config: Config, whole: Splits, encoders: Encoders) -> dict[str, float] | None:
    """Those of a run on all the training data, if there is test data."""
    if whole.test is None:
        return None
    return _scored(config, whole.holding_out(config.data.dev_share), whole.test, encoders).scores


def figures(scores: dict[str, float]) -> str:
    return f"F1 {scores['f1']:.2f}  accuracy {scores['accuracy']:.2f}"


def mean_scores(rows: list[dict[str, float]]) -> dict[str, float]:
    shared = (key for key in rows[0] if all(key in row for row in rows))
    return {key: fmean(row[key] for row in rows) for key in shared}


def _quoting(text: str, spans: list[Span]) -> list[dict[str, Any]]:
    """Their own words show a reader how the spans count characters."""
    return [{"start": a, "end": b, "label": kind, "text": text[a:b]} for a, b, kind in spans]


def _records(compared: Compared, fold: int) -> Iterator[dict[str, Any]]:
    """As ``ldcrf eval`` reads them, each with its place in the training data."""
    block = compared.sentences
    if compared.spans is not None:
        for line, text, gold, found in zip(compared.text_lines, *compared.spans, strict=True):
            place = {"file": block.source, "line": line, "fold": fold}
            yield place | {"text": text, "label": _quoting(text, gold), PREDICTED: found}
        return
    assert block.labels is not None
    assert block.lines is not None
    lists = (block.split(c.strings()) for c in (block.words, block.labels, compared.found))
    for tokens, labels, found, lines in zip(*lists, block.split(block.lines), strict=True):
        if tokens:
            place = {"file": block.source, "line": int(lines[0]), "fold": fold}
            yield place | {"tokens": tokens, "labels": labels, PREDICTED: found}


_FOLDS = FolderKind(
    "cross-validation",
    {SUMMARY: None, HELD_OUT: _HELD_OUT_FILE},
    lambda path: own_files(path, _SUMMARY_FILE, [SUMMARY, HELD_OUT]),
)


def _refuse_other_settings(path: Path, config: Config, folds: int) -> None:
    """Folds keep no checkpoints, so resuming repeats them. It must not replace other results."""
    try:
        earlier = json.loads(path.read_text("utf-8"))
        is_same = earlier["config"] == as_toml(config) and len(earlier["folds"]) == folds
    except (KeyError, TypeError, ValueError):
        raise LDCRFError(f"{path}: the file is damaged. Use --overwrite.") from None
    if not is_same:
        raise LDCRFError(
            f"{path.parent}: cannot resume, because the config or the folds changed. "
            "Use another --out, or --overwrite."
        )


def cross_validate_into(destination: Destination, config: Config, folds: int) -> None:
    folder = destination.reading([config]).open(_FOLDS)
    if destination.resume and folder.holds(SUMMARY):
        _refuse_other_settings(folder.path / SUMMARY, config, folds)
    rows = []
    records = []
    splits, encoders = checked_files(config), Encoders()
    for number, fold in enumerate(validate(config, splits, folds, encoders), 1):
        rows.append(fold.scores)
        records += [record for part in fold.compared for record in _records(part, number)]
        print(f"fold {number}: {figures(fold.scores)}", flush=True)
    mean = mean_scores(rows)
    spread = pstdev(row["f1"] for row in rows)
    print(f"mean: F1 {mean['f1']:.2f} ± {spread:.2f}  accuracy {mean['accuracy']:.2f}")
    records.sort(key=lambda record: (record["file"], record["line"]))
    summary = {"version": 1, "folds": rows, "mean": mean, "config": as_toml(config)}
    if test := scores_on_test(config, splits, encoders):
        summary["test"] = test
        print(f"test, after training on all folds: {figures(test)}")
    write_text(folder.stage(HELD_OUT), json_lines(records))
    write_text(folder.stage(SUMMARY), json.dumps(summary, indent=1))
    folder.publish(SUMMARY)
    log.info(f"wrote the held-out predictions to {folder.path / HELD_OUT}, for ldcrf eval")
