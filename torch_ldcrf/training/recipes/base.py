"""What a recipe is. A kind of run overrides ``suits``, and whichever other steps differ for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from torch_ldcrf.choices import RECURRENT
from torch_ldcrf.config import Config
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.native.autograd import outside_inference_mode
from torch_ldcrf.native.memory import release_free_memory
from torch_ldcrf.native.threads import on_free_cores
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.fit.checkpoints import Checkpoints
from torch_ldcrf.training.fit.loop import INTERRUPTED, Outcome, catching_signals
from torch_ldcrf.training.fit.monitor import Monitor
from torch_ldcrf.training.pipeline import Job, finished, fit, start
from torch_ldcrf.training.recipes.automatic import expanded, is_automatic
from torch_ldcrf.training.start.origin import Origin

Grid = dict[str, list[Any]]  # the values to try, by key


class Trained(NamedTuple):
    engine: Engine
    outcome: Outcome
    config: Config  # with all that was chosen


@dataclass(frozen=True)
class Recipe:
    """Its steps come in the order of a run. Keys that the user has set always win."""

    given: Config  # only what the user has set, or a resumed run has chosen
    data: Prepared
    origin: Origin

    @classmethod
    def starting_from(cls, given: Config, earlier: Engine) -> Config:
        """With the keys that a model to start from implies, if it is of this kind."""
        return given

    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        """Whether this is the recipe for a run."""
        raise NotImplementedError

    @classmethod
    def resuming(cls, given: Config, resumed: Config, data: Prepared) -> Config:
        """Every key of the resumed run counts as given, so ``finish`` then finds none open."""
        has_its_columns = {*(resumed.layout().pinned or ())} <= {"*", *(data.layout.columns or ())}
        is_open = is_automatic(given, data.layout)
        if not (is_open and has_its_columns and _was_expanded_from(resumed, given)):
            return given
        kept = resumed.portable()
        names = ("model", "train", "decode")
        sections = {name: getattr(given, name).by_default(**kept[name]) for name in names}
        return given.but(features=resumed.features, **sections)

    def defaults(self) -> Config:
        """``given``, with the open keys filled in by rule."""
        return self.given

    def job_for(self, config: Config) -> Job:
        """Where a recipe adds a network or a trainer of its own."""
        return Job(config, self.data, self.origin)

    @cached_property
    def job(self) -> Job:
        """The run as it would be without trials."""
        return self.job_for(self.defaults())

    def check(self) -> None:
        """Refuse settings that cannot work, before any time is spent."""
        config, survey = self.job.config, self.data.survey
        self.job.plan, self.job.optimiser  # noqa: B018  # Making these checks them.
        for key in ("channels", "inputs"):
            if getattr(config.model, key) and not config.model.has_network:
                raise LDCRFError(
                    f"model.{key} are what a network for recordings reads. "
                    "Name one in model.network."
                )
        if config.train.network_share is not None and config.model.network != RECURRENT:
            raise LDCRFError(f"train.network_share is for model.network = {RECURRENT}")
        if config.stages and config.train.init_from:
            raise LDCRFError("stages and train.init_from both give a run its start. Set one.")
        if config.train.patience and self.data.dev is None and not config.model.fine_tunes:
            raise LDCRFError("train.patience needs dev data: pass --dev or set data.dev_share")
        if config.decode.decoder == "span" and (survey.scheme is None or "O" not in survey.counts):
            raise LDCRFError("decode.decoder = span needs chunk labels such as B-X, I-X and O")

    def choose(self) -> Job:
        """``job``, revised on held-out data. Every worker calls this, and gets the same answer."""
        return self.job

    def grid(self) -> Grid:
        """What ``tune`` tries beside the run as it is. Keys that the user has set are left out."""
        states = {"model.states": [1, 2, 4]} if self.job.optimiser.serves_latent else {}
        return {**states, "train.l2": [0.03, 0.1, 0.3, 1.0]}

    def describe(self, config: Config) -> list[str]:
        """Lines that tell the user what was chosen, if the features were left to the recipe."""
        return []

    def finish(self, job: Job, engine: Engine) -> Config:
        """What is chosen on the trained model, which this may change."""
        return job.config

    @outside_inference_mode()
    def train(
        self,
        job: Job | None = None,
        monitor: Monitor | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> Trained:
        """The whole run. ``job`` is what ``choose`` gave, if the caller has asked it already."""
        job = job or self.choose()
        for line in self.describe(job.config) if is_automatic(self.given, self.data.layout) else ():
            job.say(line)
        release_free_memory()
        job.optimiser  # noqa: B018  # If this imports torch, its threads have yet to be set.
        with on_free_cores():
            started = start(job)
        release_free_memory()
        outcome = fit(job, started, monitor or Monitor(), checkpoints)
        if outcome.stop_reason != INTERRUPTED:
            with catching_signals(checkpoints is not None):  # The model is about to be saved.
                job = replace(job, config=self.finish(job, started.engine))
            started.engine.about["settings"] = job.config.portable()
        release_free_memory()
        return Trained(finished(job, started), outcome, job.config)


def _was_expanded_from(filled: Config, given: Config) -> bool:
    """Whether a run's stored config has the features of ``given``, with the automatic ones."""
    own = expanded(given, [])
    has_same_file = bool(filled.model.template) == bool(given.model.template)
    if len(own) != len(filled.features) or not has_same_file:
        return False
    return all(
        {*ours.templates} <= {*theirs.templates}
        and vars(ours.but(templates=theirs.templates)) == vars(theirs)
        for ours, theirs in zip(own, filled.features, strict=True)
    )
