"""``ldcrf train``."""

import logging
from argparse import Namespace

from torch_ldcrf.cli.settings import config_tree, destination_of


def run(arguments: Namespace) -> int:
    tree = config_tree(arguments)
    destination = destination_of(arguments, tree)
    # A mistake in the settings is reported before the other imports.
    from torch_ldcrf.engine.warm_up import compile_for_training

    compile_for_training()
    from torch_ldcrf.training.run import runs
    from torch_ldcrf.training.run.inputs import Inputs
    from torch_ldcrf.training.tuning.validation import cross_validate_into

    inputs = Inputs.of({}, tree, {}, "the command line")
    if arguments.folds:
        cross_validate_into(destination, inputs.config, arguments.folds)
        return 0
    try:
        runs.run(inputs, destination, verbose=True, distributed=True)
    except runs.Interrupted:
        logging.getLogger(__name__).info("to continue, run the same command with --resume")
        return 130
    return 0
