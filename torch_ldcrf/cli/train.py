"""``ldcrf train``."""

import logging
from argparse import Namespace

from torch_ldcrf.cli.settings import config_tree, output_folder
from torch_ldcrf.config_files import validated


def run(arguments: Namespace) -> int:
    config, folder = validated(config_tree(arguments), "the command line"), output_folder(arguments)
    # A mistake in the settings is reported before the wait for torch.
    from torch_ldcrf.cli.first_run import compile_side_by_side
    from torch_ldcrf.training.loop import INTERRUPTED
    from torch_ldcrf.training.run_folder import train_into
    from torch_ldcrf.training.validation import cross_validate_into

    if arguments.owns_process:
        compile_side_by_side()
    if arguments.folds:
        cross_validate_into(
            folder, config, arguments.folds, arguments.resume or arguments.overwrite
        )
        return 0
    metrics = train_into(folder, config, arguments.resume, arguments.overwrite)
    if metrics["stop_reason"] != INTERRUPTED:
        return 0
    logging.getLogger(__name__).info("to continue, run the same command with --resume")
    return 130
