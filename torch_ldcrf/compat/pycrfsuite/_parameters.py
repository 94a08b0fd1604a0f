"""CRFsuite's training parameters. A value has the type of its default."""

import math
from typing import Any, NamedTuple

from torch_ldcrf.errors import LDCRFError, suggest

NO_LIMIT = 2**31 - 1
_ALIASES = {"averaged-perceptron": "ap", "passive-aggressive": "pa"}
_LINE_SEARCHES = ("MoreThuente", "Backtracking", "StrongBacktracking")


class Parameter(NamedTuple):
    default: Any
    help: str


def _iterations(default: int) -> dict[str, Parameter]:
    return {"max_iterations": Parameter(default, "The most iterations or epochs.")}


def _stop_rule(delta: float) -> dict[str, Parameter]:
    return {
        "period": Parameter(10, "Over how many iterations the gain is measured."),
        "delta": Parameter(delta, "Stop once the loss gains less than this share in a period."),
    }


_FEATURES = {
    "feature.minfreq": Parameter(0.0, "How often a feature must occur to get a weight."),
    "feature.possible_states": Parameter(False, "A weight for every attribute with every label."),
    "feature.possible_transitions": Parameter(False, "A weight for every pair of labels."),
}
_L2 = {"c2": Parameter(1.0, "The factor of the L2 term: the sum of the squared weights.")}
_BY_MISTAKES = _iterations(100) | {
    "epsilon": Parameter(0.0, "Stop once the mean loss of a sequence is below this.")
}
_ALGORITHMS = {
    "lbfgs": {
        "c1": Parameter(0.0, "The factor of the L1 term: the sum of the absolute weights."),
        **_L2,
        **_iterations(NO_LIMIT),
        "num_memories": Parameter(6, "How many past steps shape the direction."),
        "epsilon": Parameter(1e-5, "Stop once the gradient is this small beside the weights."),
        **_stop_rule(1e-5),
        "linesearch": Parameter(_LINE_SEARCHES[0], "Every choice gives a backtracking search."),
        "max_linesearch": Parameter(20, "The most trials of one line search."),
    },
    "l2sgd": {
        **_L2,
        **_iterations(1000),
        **_stop_rule(1e-6),
        "calibration.eta": Parameter(0.1, "The first learning rate to try."),
        "calibration.rate": Parameter(2.0, "The factor between the rates that are tried."),
        "calibration.samples": Parameter(1000.0, "On how many sequences they are tried."),
        "calibration.candidates": Parameter(10, "The most rates to try in each direction."),
        "calibration.max_trials": Parameter(20, "The most rates to try in all."),
    },
    "ap": _BY_MISTAKES,
    "pa": {
        "type": Parameter(1, "0 has no slack, 1 is PA-I and 2 is PA-II."),
        "c": Parameter(1.0, "The aggressiveness of PA-I and PA-II."),
        "error_sensitive": Parameter(True, "Ask for a margin that grows with the wrong tokens."),
        "averaging": Parameter(True, "Answer with the mean of the weights over all updates."),
        **_BY_MISTAKES,
    },
    "arow": {
        "variance": Parameter(1.0, "Each weight's variance at the start."),
        "gamma": Parameter(1.0, "The larger, the smaller each update."),
        **_BY_MISTAKES,
    },
}
_ABOVE_ZERO = {
    *("num_memories", "max_linesearch", "c", "variance", "gamma"),
    *(name for name in _ALGORITHMS["l2sgd"] if name.startswith("calibration")),
}


class Parameters:
    def __init__(self, algorithm: str) -> None:
        self.algorithm = _ALIASES.get(name := str(algorithm).lower(), name)
        if self.algorithm not in _ALGORITHMS:
            raise LDCRFError(
                f"algorithm={algorithm!r} is not supported. {suggest(name, _ALGORITHMS)}"
            )
        self._known = _FEATURES | _ALGORITHMS[self.algorithm]
        self.values = {name: parameter.default for name, parameter in self._known.items()}

    def __getitem__(self, name: str) -> Any:
        self.described(name)
        return self.values[name]

    def described(self, name: str) -> Parameter:
        if name not in self._known:
            raise LDCRFError(
                f"the parameter {name!r} is not supported by {self.algorithm}. "
                f"{suggest(str(name), self._known)}"
            )
        return self._known[name]

    def set(self, name: str, value: Any) -> None:
        kind = type(self.described(name).default)
        try:
            self.values[name] = str(value) if kind is str else kind(float(value))
        except (TypeError, ValueError, OverflowError):
            raise LDCRFError(f"{name}: expected a number, got {value!r}") from None

    def check(self) -> None:
        for name, value in self.values.items():
            if isinstance(value, str):
                if value not in _LINE_SEARCHES:
                    raise LDCRFError(
                        f"{name}={value!r} is not supported. {suggest(value, _LINE_SEARCHES)}"
                    )
            elif not 0 <= value < math.inf or (name in _ABOVE_ZERO and not value):
                least = "greater than 0" if name in _ABOVE_ZERO else "0 or greater"
                raise LDCRFError(f"{name} must be {least}, got {value}")
        if self.values.get("type", 0) > 2:
            raise LDCRFError(f"type must be 0, 1 or 2, got {self['type']}")
