"""``ldcrf tune``."""

from argparse import Namespace
from typing import Any

from torch_ldcrf.cli.settings import config_tree, destination_of, split_setting
from torch_ldcrf.cli.streams import write_results
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.config_files import SPLITS, parse_value
from torch_ldcrf.training.tuning.tuning import BEST, Search, tune_into
from torch_ldcrf.training.tuning.validation import figures


def _choices(text: str) -> tuple[str, list[Any]]:
    key, listed = split_setting(text, "--search")
    values = parse_value(f"[{listed}]")
    if not values:
        raise LDCRFError(f"--search {text}: expected values, as in l2=0.1,1")
    return key, values if isinstance(values, list) else [
        parse_value(v.strip()) for v in listed.split(",")
    ]


def run(arguments: Namespace) -> None:
    space = dict(map(_choices, arguments.search)) or None
    for key in space or ():
        name = key.rpartition(".")[2]
        if vars(arguments).get(name) is not None and name not in SPLITS:
            raise LDCRFError(f"both a flag and --search set {name}")
    tree = config_tree(arguments)
    destination = destination_of(arguments, tree, "-tune")
    search = Search(tree, space, arguments.folds, arguments.trials)
    for trial in tune_into(destination, search):
        if "test" in trial:
            write_results(f"The best, trained again and scored on test: {figures(trial['test'])}\n")
            continue
        settings = "  ".join(f"{key}={value}" for key, value in trial["settings"].items())
        figure = f"F1 {trial['scores']['f1']:6.2f}  {trial['seconds']:6.1f} s"
        write_results(f"{figure}  {settings or 'as it is'}\n")
    write_results(f"The best config is in {destination.path / BEST}\n")
