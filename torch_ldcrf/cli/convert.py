"""``ldcrf convert``."""

import logging
from argparse import Namespace
from pathlib import Path

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.model_files import model_path
from torch_ldcrf.tagger import Tagger

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    source = model_path(Path(arguments.model))
    target = Path(arguments.out)
    tagger = Tagger.load(source, encoding=arguments.encoding)
    if target.exists() and target.samefile(source):
        raise LDCRFError(f"{target}: this is the model to convert. Name another file to write.")
    if target.exists() and not arguments.overwrite:
        raise LDCRFError(f"{target}: this file exists. Pass --overwrite or another name.")
    name = arguments.format or ("crfsuite" if target.suffix == ".crfsuite" else "ldcrf")
    tagger.save(target, name)
    log.info(f"wrote {target} in the format {name}")
