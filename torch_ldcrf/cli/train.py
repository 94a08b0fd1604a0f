"""``ldcrf train``."""

import logging
from argparse import Namespace

from torch_ldcrf.cli.settings import config_tree, output_folder
from torch_ldcrf.config_files import validated


def run(arguments: Namespace) -> int:
    tree = config_tree(arguments)
    folder = output_folder(arguments)
    # A mistake in the settings is reported before the wait for torch.
    from torch_ldcrf.warm_up import compile_for_training

    compile_for_training()
    from torch_ldcrf.api import train
    from torch_ldcrf.training.runs import Interrupted
    from torch_ldcrf.training.search.validation import cross_validate_into
    from torch_ldcrf.training.start.earlier import with_earlier_templates

    reuse = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    if arguments.folds:
        config = with_earlier_templates(validated(tree, "the command line"))
        cross_validate_into(folder, config, arguments.folds, any(reuse.values()))
        return 0
    try:
        train(config=tree, out=folder, verbose=True, distributed=True, **reuse)
    except Interrupted:
        logging.getLogger(__name__).info("to continue, run the same command with --resume")
        return 130
    return 0
