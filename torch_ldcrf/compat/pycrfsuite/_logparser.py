"""Reads a training log in CRFsuite's form, line by line, into numbers and events."""

import re
from fractions import Fraction
from typing import Any, NamedTuple

_ITERATION = re.compile(r"\*{5} (?:Iteration|Epoch) #(\d+) \*{5}")
_LABEL = re.compile(r" {4}(.+): \((\d+), (\d+), (\d+)\) \((\S+), (\S+), (\S+)\)")
_NUMBERS = {
    "Loss": ("loss", float),
    "Feature norm": ("feature_norm", float),
    "Error norm": ("error_norm", float),
    "Active features": ("active_features", int),
    "Line search trials": ("linesearch_trials", int),
    "Line search step": ("linesearch_step", float),
    "Seconds required for this iteration": ("time", float),
}
_SHARES = {"Item accuracy": "item_accuracy", "Instance accuracy": "instance_accuracy"}


class LabelScore(NamedTuple):
    """The rates are None for a label that the held-out data lacks."""

    match: int
    model: int
    ref: int
    precision: float | None
    recall: float | None
    f1: float | None


class TrainLogParser:
    """``iterations`` has a dict for each, and ``last_log`` the lines of the latest event."""

    def __init__(self) -> None:
        self.state: str | None = None
        self.featgen_percent = -2
        self.featgen_num_features: int | None = None
        self.featgen_seconds: float | None = None
        self.training_seconds: float | None = None
        self.storing_seconds: float | None = None
        self.iterations: list[dict[str, Any]] = []
        self.last_iteration: dict[str, Any] | None = None
        self.log: list[str] = []
        self.events: list[tuple[str, int, int]] = []  # each with its range of the log

    @property
    def last_log(self) -> str:
        return "".join(self.log[slice(*self.events[-1][1:])])

    def feed(self, line: str) -> str | None:
        """Returns the event that this line completes, if any."""
        self.log.append(line)
        event = self._read(line)
        if event := event if self.events else "start":
            end = len(self.log)
            if event in ("prepared", "optimization_end"):
                end -= 1  # These two are noticed only at the first line of what follows them.
            self.events.append((event, self.events[-1][2] if self.events else 0, end))
        return event

    def _read(self, line: str) -> str | None:
        title, _, value = line.rstrip("\n").partition(": ")
        state = self.state
        opened = _ITERATION.match(line)
        if state in (None, "STARTING"):
            self.state = "FEATGEN" if title == "Feature generation" else "STARTING"
        elif state == "FEATGEN":
            return self._read_features(title, value)
        elif opened:
            self.state = "ITERATION"
            self.last_iteration = {"num": int(opened[1]), "scores": {}}
            self.iterations.append(self.last_iteration)
            return "prepared" if state == "AFTER_FEATGEN" else None
        elif state == "ITERATION" and title:
            self._read_iteration(line, title, value)
        elif state == "ITERATION" or (state == "AFTER_FEATGEN" and "terminated with error" in line):
            self.state = "AFTER_ITERATION"
            return "iteration" if state == "ITERATION" else "prepare_error"
        elif title == "Total seconds required for training":
            self.training_seconds = float(value)
        elif title == "Storing the model":
            self.state = "STORING"
            return "optimization_end"
        elif state == "STORING" and title == "Seconds required":
            self.storing_seconds = float(value)
        elif state == "STORING" and not title:
            return "end"
        return None

    def _read_features(self, title: str, value: str) -> str | None:
        if title == "." or title.isdecimal():
            self.featgen_percent += 2
            return "featgen_progress"
        if title == "Number of features":
            self.featgen_num_features = int(value)
        elif title == "Seconds required":
            self.state = "AFTER_FEATGEN"
            self.featgen_seconds = float(value)
            return "featgen_end"
        return None

    def _read_iteration(self, line: str, title: str, value: str) -> None:
        found = self.iterations[-1]
        if title in _NUMBERS:
            key, kind = _NUMBERS[title]
            found[key] = kind(value)
        elif title in _SHARES:
            right, total = map(int, re.findall(r"\d+", value)[:2])
            found[_SHARES[title]] = share = Fraction(right, max(total, 1))
            found[f"{_SHARES[title]}_float"] = float(share)
        elif title.startswith("Macro-average"):
            means = map(float, value.strip("()").split(","))
            found.update(zip(("avg_precision", "avg_recall", "avg_f1"), means, strict=True))
        elif label := _LABEL.match(line):
            name, *cells = label.groups()
            rates = (None if "*" in cell else float(cell) for cell in cells[3:])
            found["scores"][name] = LabelScore._make([*map(int, cells[:3]), *rates])
