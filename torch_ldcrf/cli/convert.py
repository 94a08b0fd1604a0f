"""``ldcrf convert``."""

import logging
from argparse import Namespace
from pathlib import Path

from tabulate import tabulate

from torch_ldcrf.cli.model_flags import model_with_flags
from torch_ldcrf.cli.streams import layout_from, outputs_for, write_results
from torch_ldcrf.data.files.reading import LabelledFiles
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.small_models import shrunk
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import score
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.storage.model_files import model_path, write_model
from torch_ldcrf.storage.outputs import Outputs

log = logging.getLogger(__name__)


def _format_for(engine: Engine, target: Path, arguments: Namespace) -> str:
    if arguments.shrink and arguments.format == "huggingface":
        raise LDCRFError("a folder for transformers holds full weights, so leave out --shrink")
    if arguments.format:
        return str(arguments.format)
    is_folder = target.is_dir() or not target.suffix
    if is_folder and engine.extractor.is_fine_tuned and not arguments.shrink:
        return "huggingface"
    return "crfsuite" if target.suffix == ".crfsuite" else "ldcrf"


def _check_target(target: Path, outputs: Outputs, overwrite: bool) -> None:
    outputs.refuse_input(model_path(target))
    is_empty_folder = target.is_dir() and not any(target.iterdir())
    if target.exists() and not (overwrite or is_empty_folder):
        kind = "folder" if target.is_dir() else "file"
        raise LDCRFError(f"{target}: this {kind} exists. Pass --overwrite or another name.")


def _smaller(engine: Engine, source: Path, share: float | bool, test: list[Sentences]) -> Engine:
    """The test data also shows which of a model's ready-made features come with values."""
    extractor = engine.extractor
    has_whole_network = extractor.network_input is not None and not extractor.is_fine_tuned
    if has_whole_network and not extractor.has_sparse_features:
        raise LDCRFError(f"{source}: --shrink drops features, and this model has only a network")
    if extractor.is_fine_tuned and not extractor.has_sparse_features and share is not True:
        raise LDCRFError(
            f"{source}: {share} is a share of the features, and this model has only an encoder. "
            "Pass --shrink without a number."
        )
    features = list(map(extractor.extract_sparse, test))
    is_in_doubt = extractor.valued is None and not extractor.is_fine_tuned
    if is_in_doubt and not any((bags.ids >= 0).any() for bags in features):
        raise LDCRFError(
            f"{source}: this model does not say which of its features have values, and shrinking "
            "those would change its labels. Pass --test with labelled data that has its features."
        )
    if not test:
        log.info("to see what shrinking costs, pass labelled data with --test")
    if has_whole_network:
        log.warning("only the features are shrunk. The model's network stays as it is.")
    return shrunk(engine, share, [bags.valued_ids() for bags in features])


def _row(name: str, engine: Engine, path: Path, test: list[Sentences]) -> list[object]:
    size = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))
    scores = score(engine, test, engine.rules()).scores()
    return [name, len(engine.extractor), size, scores["f1"], scores["accuracy"]]


def run(arguments: Namespace) -> None:
    source = model_path(Path(arguments.model))
    target = Path(arguments.out)
    before = after = model_with_flags(arguments, bool(arguments.test), "--test")
    outputs = outputs_for(arguments)
    _check_target(target, outputs, arguments.overwrite)
    name = _format_for(before, target, arguments)
    test = []
    if arguments.test:
        test = list(LabelledFiles(arguments.test, layout_from(arguments), before.layout))
        warn_if_foreign(before.extractor, test[0])
        for block in test:
            before.check_readings(block)
    if arguments.shrink:
        after = _smaller(before, source, arguments.shrink, test)
    write_model(target, after, name, outputs)
    log.info(f"wrote {target} in the format {name}")
    if test:
        header = ["", "features", "bytes", "F1", "accuracy"]
        rows = [_row("before", before, source, test), _row("after", after, target, test)]
        write_results(tabulate(rows, header, "plain", floatfmt=".2f", intfmt=",") + "\n")
