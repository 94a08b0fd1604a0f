"""Where training reports: nowhere, or to the terminal and TensorBoard."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torch_ldcrf.errors import printable
from torch_ldcrf.inspection.transitions import heat_map, state_names, transition_matrix
from torch_ldcrf.training.fit.progress import ProgressBar
from torch_ldcrf.training.optimisers.task import Task

_ITERATIONS_PER_PICTURE = 100  # Drawing the transitions takes longer than many iterations.


class Step(NamedTuple):
    iteration: int
    objective: float
    gradient_norm: float
    dev_f1: float | None


class Monitor:
    """Reports nothing."""

    @contextmanager
    def watching(self, task: Task, done: int, limit: int) -> Iterator[None]:
        yield

    def advance(self, iterations: float) -> None:
        """Called within a long iteration, with how many are done so far."""

    def report(self, step: Step) -> None:
        pass

    @contextmanager
    def encoding(self, tokens: int) -> Iterator[Callable[[int], object]]:
        """Yields a function that counts the tokens that an encoder has read."""
        yield lambda count: None


class ConsoleMonitor(Monitor):
    """A progress bar on a terminal, and plain lines in a log."""

    @contextmanager
    def encoding(self, tokens: int) -> Iterator[Callable[[int], object]]:
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            bar.show_time_left(done, f"encoding: {done:,} of {tokens:,} tokens")

        with ProgressBar(tokens) as bar:
            bar.show(0, f"encoding: {tokens:,} tokens")
            yield advance

    @contextmanager
    def watching(self, task: Task, done: int, limit: int) -> Iterator[None]:
        self.began = time.monotonic()
        self._limit = limit
        with ProgressBar(limit, done) as self._bar:
            yield

    def advance(self, iterations: float) -> None:
        epoch = f"epoch {int(iterations) + 1} of {self._limit}"
        line = f"{epoch}, {iterations / self._limit:.0%} of the run"
        self._bar.show_time_left(iterations, line)

    def report(self, step: Step) -> None:
        line = (
            f"iteration {step.iteration}  loss {step.objective:.2f}  gradient "
            f"{step.gradient_norm:.3g}  {time.monotonic() - self.began:.1f} s"
        )
        dev = "" if step.dev_f1 is None else f"  dev F1 {step.dev_f1:.2f}"
        self._bar.show(step.iteration, line, dev)


@dataclass
class EventMonitor(Monitor):
    """Writes TensorBoard events, and passes all on to another monitor."""

    _begin: Callable[[], Path]  # gives the events' file, once training is sure to start
    _inner: Monitor
    _settings: str  # as TOML
    _labels: list[str]

    @contextmanager
    def watching(self, task: Task, done: int, limit: int) -> Iterator[None]:
        from torch_ldcrf.training.fit.events import Events

        self._events = Events(self._begin(), first_step=done + 1)
        self._task = task
        self._last = done
        self.began = time.monotonic()
        # Indented, the text is a code block, in which Markdown and HTML mean nothing.
        self._events.text(
            "settings", "\n".join("    " + printable(line) for line in self._settings.split("\n"))
        )
        try:
            with self._inner.watching(task, done, limit):
                yield
            self._draw()
        finally:
            self._events.close()

    def advance(self, iterations: float) -> None:
        self._inner.advance(iterations)

    def report(self, step: Step) -> None:
        self._inner.report(step)
        scalars = {
            "train/loss": step.objective,
            "train/gradient_norm": step.gradient_norm,
            "train/seconds": time.monotonic() - self.began,
        }
        self._events.scalars(
            scalars | ({} if step.dev_f1 is None else {"dev/f1": step.dev_f1}), step.iteration
        )
        self._last = step.iteration
        if step.iteration % _ITERATIONS_PER_PICTURE == 0:
            self._draw()

    def _draw(self) -> None:
        names = state_names(self._task.design.graph, self._labels)
        self._events.image(
            "transitions", heat_map(transition_matrix(self._task.arrays()), names), self._last
        )
