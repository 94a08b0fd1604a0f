"""``ldcrf convert``."""

import logging
from argparse import Namespace
from pathlib import Path

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.model_files import model_path
from torch_ldcrf.tagger import Tagger, engine_of

log = logging.getLogger(__name__)


def _usual_format(tagger: Tagger, target: Path) -> str:
    is_folder = target.is_dir() or not target.suffix
    if is_folder and engine_of(tagger).extractor.pieces is not None:
        return "huggingface"
    return "crfsuite" if target.suffix == ".crfsuite" else "ldcrf"


def run(arguments: Namespace) -> None:
    source = model_path(Path(arguments.model))
    target = Path(arguments.out)
    tagger = Tagger.load(source, encoding=arguments.encoding)
    if target.exists() and model_path(target).samefile(source):
        raise LDCRFError(f"{target}: this is the model to convert. Name another file to write.")
    is_empty_folder = target.is_dir() and not any(target.iterdir())
    if target.exists() and not (arguments.overwrite or is_empty_folder):
        kind = "folder" if target.is_dir() else "file"
        raise LDCRFError(f"{target}: this {kind} exists. Pass --overwrite or another name.")
    name = arguments.format or _usual_format(tagger, target)
    tagger.save(target, name)
    log.info(f"wrote {target} in the format {name}")
