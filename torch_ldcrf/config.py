"""The typed settings of a training run. ``docs/configs.md`` explains each key."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from torch_ldcrf.choices import DECODERS, ENCODER_MODES, LABELLED_FORMATS, OPTIMISERS, SCHEMES
from torch_ldcrf.data.files.formats.excerpt import Layout
from torch_ldcrf.data.labels.labels import LabelRules

ConfigValue = str | float | bool | os.PathLike[str] | Collection[object] | None
ConfigSource = str | os.PathLike[str] | Mapping[str, object]  # a file, or a dict of its shape

AUTOMATIC = "auto"  # among templates, it stands for those that a run with no settings would get


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return pattern


Strings = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Positive = Annotated[int, Field(ge=1, lt=2**31)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, lt=1)]
States = Annotated[int, Field(ge=1, le=8192)]


def _one_of(*names: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"input should be one of {', '.join(map(repr, names))}")
        return name

    return AfterValidator(check)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def but(self, **changes: Any) -> Any:
        return self.model_copy(update=changes)

    def by_default(self, **defaults: Any) -> Any:
        """Fill in the keys that the user did not set."""
        return self.but(**{k: v for k, v in defaults.items() if k not in self.model_fields_set})


class DataConfig(Section):
    corpus: str | None = None
    train: Strings = []
    dev: Strings = []
    test: Strings = []
    dev_share: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    format: Annotated[str, _one_of(*LABELLED_FORMATS)] | None = None
    encoding: str | None = None
    columns: Strings | None = None
    label_column: int | str | None = None
    sentence_column: str | None = None
    weight_column: int | str | None = None
    label_names: Strings | None = None
    max_unpacked_mb: Positive | None = None
    scheme: Annotated[str, _one_of("auto", "none", *SCHEMES)] = "auto"
    chunk_types: Strings | None = None
    unknown_label: str | None = None
    label_separator: Annotated[str, Field(min_length=1)] | None = None

    def layout(self) -> Layout:
        return Layout(**self.model_dump(include=set(Layout.__dataclass_fields__)))

    def rules(self) -> LabelRules:
        return LabelRules.of(vars(self))


class ModelConfig(Section):
    kind: Literal["crf", "memm", "maxent"] = "crf"
    states: States = 1
    states_by_label: dict[str, States] = {}
    order: Literal[1, 2] = 1
    bioes: bool = False
    constraints: bool = True
    supported: bool = False
    transitions: Literal["all", "seen", "none"] = "all"
    template: str | None = None
    min_count: Positive = 1
    min_support: Positive = 1
    state_min_count: Count = 5
    encoder: Annotated[str, Field(min_length=1)] | None = None
    encoder_mode: Annotated[str, _one_of(*ENCODER_MODES)] | None = None
    encoder_revision: str | None = None


class FeatureGroup(Section):
    """Each number is how often a feature must occur to get that kind of weight; 0 is never."""

    templates: Strings
    label: Count | None = None
    state: Count | None = None
    label_pair: Count = 0
    state_pair: Count = 0
    label_triple: Count = 0
    state_triple: Count = 0


class TriggerConfig(Section):
    method: Literal["induction", "mutual_information"] = "induction"
    pairs: list[Annotated[Strings, Field(min_length=1, max_length=2)]] | None = None
    direction: Literal["both", "before", "after", "none"] = "both"
    inducer: Literal["maxent", "crf"] = "maxent"
    start: Literal["local", "empty"] = "local"
    keep_local: bool = False
    rounds: Positive = 5
    per_round: Positive = 200
    min_gain: Amount = 1.0
    inducer_iter: Positive = 30
    inducer_l2: Amount | None = None
    min_information: Amount = 1e-4


class TrainConfig(Section):
    algorithm: Annotated[str, _one_of(*OPTIMISERS)] = "lbfgs"
    l2: Amount = 0.5
    state_l2: Amount | None = None
    l1: Amount = 0.0
    max_iter: Count | None = None
    tolerance: Amount | None = None
    period: Positive = 10
    history: Annotated[int, Field(ge=1, le=100)] = 6
    precondition: bool = True
    cg_diagonal: Literal["counts", "hessian"] = "counts"
    dropout: Share = 0.0
    rare_dropout: Amount = 0.0
    margin: Annotated[float, Field(ge=0, le=100)] = 0.0
    miss_cost: Annotated[float, Field(ge=0, le=100)] = 0.0
    final_scale: Annotated[float, Field(gt=0, le=100)] = 1.0
    copies: Annotated[int, Field(ge=1, le=100)] = 3
    batch_size: Positive = 32
    learning_rate: Annotated[float, Field(gt=0)] | None = None
    state_rate: Annotated[float, Field(ge=0.001, le=1)] = 1.0
    init_scale: Amount = 0.2
    init_from: str | None = None
    patience: Count = 0
    eval_every: Positive | None = None
    seed: Count = 0
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    device: str = "cpu"
    cache_dir: str | None = None
    checkpoints: bool = True


class Stage(Section):
    """A smaller model that is trained first. What is left out is as in the run itself."""

    max_iter: Positive = 50
    min_count: Positive = 1
    l2: Amount | None = None
    states: States | None = None
    order: Literal[1, 2] | None = None


class DecodeConfig(Section):
    decoder: Annotated[str, _one_of(*DECODERS)] = "exact"
    threshold: Annotated[float, Field(ge=0.001, le=1)] = 0.5
    max_steps: Positive | None = None


class Config(Section):
    version: Literal[1] = 1
    data: DataConfig = DataConfig()
    model: ModelConfig = ModelConfig()
    features: list[FeatureGroup] = []
    patterns: dict[str, Annotated[str, AfterValidator(_compiles)]] = {}
    word_lists: dict[str, str] = {}
    triggers: TriggerConfig | None = None
    train: TrainConfig = TrainConfig()
    stages: list[Stage] = []
    decode: DecodeConfig = DecodeConfig()

    def layout(self) -> Layout:
        """Columns are left out only where that cannot change what a template points at."""
        texts = [text for group in self.features for text in group.templates]
        texts += [
            f"{term}[" for pair in (self.triggers and self.triggers.pairs) or () for term in pair
        ]
        names_columns = any(re.search(r"(?<!\bword)(?<!\*)\[", text) for text in texts)
        return replace(self.data.layout(), leaves_out=not (self.model.template or names_columns))

    def portable(self) -> dict[str, Any]:
        """The settings that shape a model, without the paths and resources of one machine."""
        local = {
            "data": {"train", "dev", "test", "encoding", "max_unpacked_mb"},
            "model": {"template"},
            "word_lists": True,
            "train": {"init_from", "threads", "device", "cache_dir", "checkpoints"},
        }
        return self.model_dump(exclude=local, exclude_none=True)  # type: ignore[arg-type]
