"""Loss against time for the trainers and for the latent model, on CoNLL-2000 noun phrases."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import ROOT, f1_of, template_config, train
from benchmarks.measuring import header, row
from torch_ldcrf.training.fit.monitor import Monitor, Step
from torch_ldcrf.training.optimisers.task import Task

ITERATIONS = {
    "lbfgs": 150,
    "lean_lbfgs": 150,
    "cg": 70,
    "preconditioned_cg": 70,
    "mixed_cg": 70,
    "gis": 50,
    "sgd": 12,
    "adagrad": 12,
    "adam": 12,
}


class Curve(Monitor):
    @contextmanager
    def watching(self, task: Task, done: int, limit: int) -> Iterator[None]:
        self.began = time.perf_counter()
        self.points = list[tuple[float, float]]()
        yield

    def report(self, step: Step) -> None:
        self.points.append((time.perf_counter() - self.began, step.objective))


def main() -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    runs: list[tuple[str, list[Any], dict[str, Any]]] = [
        *(
            (name, [left, right] if name == "lbfgs" else [left], {"algorithm": name, "max_iter": n})
            for name, n in ITERATIONS.items()
        ),
        ("lbfgs, 4 states", [right], {"states": 4}),
    ]
    header("trainer", "iterations", "seconds", "loss", "test F1")
    for name, axes, changes in runs:
        config = template_config(**changes)
        curve = Curve()
        (engine, outcome, _), splits, _ = train(config, curve)
        row(
            name,
            outcome.iterations,
            round(curve.points[-1][0], 1),
            round(outcome.objective),
            f1_of(engine, splits.test, config),
        )
        for axis in axes:
            axis.semilogy(*zip(*curve.points, strict=True), label=name)
    for axis, title in [(left, "Trainers of the CRF"), (right, "CRF and latent model")]:
        axis.set(title=title, xlabel="seconds", ylabel="loss with prior")
        axis.legend(ncols=2)
    figure.savefig(ROOT / "docs/images/trainers.png", dpi=80)


if __name__ == "__main__":
    main()
