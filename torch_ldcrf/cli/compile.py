"""``ldcrf compile``."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from torch_ldcrf import warm_up
from torch_ldcrf.api import compile_for_training
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.native.cache import folders, writable_folder

log = logging.getLogger(__name__)


@contextmanager
def _quietly() -> Iterator[None]:
    """The jobs train models on a few made-up words, of which there is nothing to tell."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def run(arguments: Namespace) -> None:
    folder = writable_folder()
    if folder is None:
        raise LDCRFError(
            f"cannot write to {' or '.join(map(str, folders()))}. "
            "Set NUMBA_CACHE_DIR to a folder for the kernels."
        )
    compile_for_training()
    jobs = {"tagging": warm_up.tagging}
    if find_spec("torch"):
        jobs = {"training": warm_up.training, "the head": warm_up.head} | jobs
    else:
        log.info("torch is not installed, so training and the head are left out")
    for name, job in jobs.items():
        log.info(f"compiling for {name}")
        with _quietly():
            job()
    log.info(f"the kernels are in {folder}")
