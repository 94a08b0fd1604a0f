"""The typed settings of a training run. ``docs/reference/keys.md`` is generated from here."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from torch_ldcrf.choices import (
    CHECKED,
    DECODERS,
    ENCODER_MODES,
    FINE_TUNING,
    FORMATS,
    LABELLED_FORMATS,
    NETWORK_INPUTS,
    NO_NETWORK,
    OFFSETS,
    OPTIMISERS,
    RECORDING_NETWORKS,
    RECURRENT,
    SCHEMES,
)
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.errors import LDCRFError

ConfigValue = str | float | bool | os.PathLike[str] | Collection[object] | None
ConfigSource = str | os.PathLike[str] | Mapping[str, object]  # a file, or a dict of its shape

UNLABELLED_KEYS = ("unlabelled", "unlabelled_format", "unlabelled_encoding", "unlabelled_column")
AUTOMATIC = "auto"  # among templates, it stands for those that a run with no settings would get
USUAL_SHARE = 0.6  # of a network. It is over a half, as a margin spreads the features' scores.


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return pattern


def _share_or_switch(value: Any) -> Any:
    if not (isinstance(value, bool) or (isinstance(value, int | float) and 0 < value <= 1)):
        raise ValueError("input should be true, false, or a share above 0 and at most 1")
    return value


def _number_as_label(value: Any) -> Any:
    return str(value) if type(value) is int else value


# The upper bounds only keep absurd values away from the kernels' 32-bit numbers.
_ONE_OR_MORE = BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
Strings = Annotated[list[str], _ONE_OR_MORE]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Positive = Annotated[int, Field(ge=1, lt=2**31)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, lt=1)]
States = Annotated[int, Field(ge=1, le=8192)]


def _one_of(*names: str) -> Any:
    """A string that is one of these. ``Literal`` would need them written out again."""

    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"input should be one of {', '.join(map(repr, names))}")
        return name

    vars(check)["choices"] = names  # for the reference page
    return AfterValidator(check)


Inputs = Annotated[list[Annotated[str, _one_of(*NETWORK_INPUTS)]], _ONE_OR_MORE]


def _key(default: Any, description: str) -> Any:
    """The default ``...`` makes the key required."""
    return Field(default, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def but(self, **changes: Any) -> Any:
        """A copy with other values."""
        return self.model_copy(update=changes)

    def by_default(self, **defaults: Any) -> Any:
        """Fill in the keys that the user did not set."""
        return self.but(**{k: v for k, v in defaults.items() if k not in self.model_fields_set})


class DataConfig(Section):
    """Where the data is, and how to read it."""

    corpus: str | None = _key(
        None,
        "The name of a public corpus. The files below are then that corpus's, and are downloaded "
        "if needed.",
    )
    train: Strings = _key([], "The labelled files to train on. `-` is standard input.")
    dev: Strings = _key([], "Files to score while training, and to choose settings on.")
    test: Strings = _key([], "Files to score once, at the end.")
    unlabelled: Strings | None = _key(
        None, "Files of raw text or tokens without labels, to learn from too."
    )
    unlabelled_format: Annotated[str, _one_of(*FORMATS)] | None = _key(
        None, "The format of those. By default it is found from each file."
    )
    unlabelled_encoding: str | None = _key(None, "Their encoding, if it is not `encoding`.")
    unlabelled_column: str | None = _key(None, "Their column or field of texts.")
    labels: Strings | None = _key(
        None, "Files that label the recordings of all three, each matched by its stem or a column."
    )
    frame_rate: Annotated[float, Field(ge=1e-9, le=1e9)] | None = _key(
        None, "The frames in a second. By default a recording's clock shows it."
    )
    background: Annotated[str, BeforeValidator(_number_as_label), Field(min_length=1)] | None = (
        _key(
            None,
            "The label of frames that no interval of `labels` covers. By default they are unknown.",
        )
    )
    dev_share: Annotated[float, Field(ge=0, le=0.5)] = _key(
        0.0, "The share of the training sentences to hold out, in runs, in place of `dev`."
    )
    format: Annotated[str, _one_of(*LABELLED_FORMATS)] | None = _key(
        None, "The format of the files. By default it is found from each file."
    )
    encoding: str | None = _key(
        None, "A legacy code page, such as `cp1252`. UTF-8 and UTF-16 need none."
    )
    columns: Strings | None = _key(
        None,
        'The input columns, by name. In a file with no header it names them in order, and `"-"`'
        " drops one.",
    )
    label_column: int | str | None = _key(
        None,
        "The column of labels, by name or by number from 0. In a file of spans, it is their key "
        "or control.",
    )
    sentence_column: str | None = _key(
        None,
        "The CSV column that numbers the sentences or recordings. By default its name or its"
        " runs show it.",
    )
    group_column: str | None = _key(
        None,
        "The column or field that names the subjects or documents, which are held out whole. By "
        "default its name shows it. With `none`, only copies stay together.",
    )
    text_column: str | None = _key(
        None,
        "The column or field of the text, beside spans. By default its name or length shows it.",
    )
    offsets: Annotated[str, _one_of(*OFFSETS)] | None = _key(
        None,
        "How spans count characters. `-lf` counts CRLF as one, and `-nfc` composes accents. By "
        "default the words show it.",
    )
    checked: Annotated[str, _one_of(*CHECKED)] | None = _key(
        None,
        "Which texts from doccano, BRAT or `decode` somebody has checked: `all`, or only the "
        "`changed` ones. By default it is all but long runs of unchanged ones at a file's ends.",
    )
    weight_column: int | str | None = _key(
        None, "The column with each sentence's weight, which is read from its first token."
    )
    label_names: Strings | None = _key(
        None, "The names of labels that are given as numbers, in order from 0."
    )
    max_unpacked_mb: Positive | None = _key(
        None,
        "The most that a gzip or Parquet file may unpack to. By default it is 250 MB, or 100 "
        "times the file.",
    )
    scheme: Annotated[str, _one_of("auto", "none", *SCHEMES)] = _key(
        "auto",
        "The tag scheme. `auto` finds it from the labels, and `none` means that they form no "
        "chunks.",
    )
    chunk_types: Strings | None = _key(
        None, "The types of chunk to keep. Others become `O`, in training and in scoring."
    )
    unknown_label: Annotated[str, BeforeValidator(_number_as_label)] | None = _key(
        None, "A label that stands for any label, such as `?`. In recordings, `-1` is the default."
    )
    label_separator: Annotated[str, Field(min_length=1)] | None = _key(
        None, "What joins a set of possible labels in one cell, such as a comma."
    )
    labels_differ_by_case: bool = _key(
        False, "Labels such as `NP` and `Np` are different ones, and no slip."
    )

    def layout(self) -> Layout:
        if self.background is not None and not self.labels:
            raise LDCRFError("data.background is for label files. Name them with --labels.")
        keys = self.model_dump(include=set(Layout.__dataclass_fields__))
        return Layout(text_key=self.text_column, **keys)

    def rules(self) -> LabelRules:
        return LabelRules.of(vars(self))


class ModelConfig(Section):
    """The shape of the model."""

    kind: Literal["crf", "memm", "maxent"] = _key(
        "crf",
        "`crf` normalises whole sequences, `memm` each step, and `maxent` labels each token alone.",
    )
    states: States = _key(
        1, "The hidden states of each label. With 1, the model is an ordinary CRF."
    )
    states_by_label: dict[str, States] = _key(
        {}, "Other counts for single labels, as in `{ O = 6 }`."
    )
    order: Literal[1, 2] = _key(
        1, "2 also scores triples of labels, with pairs and single labels as back-off."
    )
    bioes: bool = _key(
        False, "Use BIOES inside a model of BIO or IOB1 data. All output keeps the data's scheme."
    )
    constraints: bool = _key(
        True, "Forbid ill-formed tag sequences, and repair training labels as conlleval reads them."
    )
    supported: bool = _key(
        False, "Give a feature weights only for the labels that it was seen with."
    )
    transitions: Literal["all", "seen", "none"] = _key(
        "all", "Which pairs of labels get a weight: all, those that were seen, or none."
    )
    template: str | None = _key(
        None, "A template file of CRF++ or Wapiti, alone or beside `[[features]]`."
    )
    min_count: Positive = _key(1, "How often a feature must occur to get a weight for each label.")
    min_support: Positive = _key(
        1,
        "How often a feature or a transition must be seen with a label, under `supported` or "
        "`seen`.",
    )
    state_min_count: Count = _key(
        5, "How often a feature must occur to get a weight for each hidden state. 0 is never."
    )
    keep_words: bool = _key(
        False,
        "Keep the text of every feature. By default, one that a template makes only from words "
        "of fewer than three sentences is stored by its key alone.",
    )
    network: Annotated[str, _one_of(NO_NETWORK, RECURRENT, *RECORDING_NETWORKS)] | None = _key(
        None,
        "A network whose scores are added to the features'. `recurrent` is for text, which has "
        "none by default. The others are for recordings, where trials choose.",
    )
    channels: Annotated[Strings, Field(min_length=1)] | None = _key(
        None, "The columns that the network reads. By default they are those that hold numbers."
    )
    inputs: Annotated[Inputs, Field(min_length=1, max_length=len(NETWORK_INPUTS))] | None = _key(
        None,
        "What the network reads of each channel: any of `readings`, `centred` and `steps`. By "
        "default trials choose, and without trials it is the readings.",
    )
    encoder: Annotated[str, Field(min_length=1)] | None = _key(
        None, "A pretrained encoder, by name or folder, which reads the first column."
    )
    encoder_mode: Annotated[str, _one_of(*ENCODER_MODES)] | None = _key(
        None,
        "`frozen`, the default, reads each word in its sentence. `static` reads it alone, which "
        "is faster. `finetune` trains the encoder too, which is the most accurate and the slowest.",
    )
    encoder_revision: str | None = _key(
        None, "The encoder's revision on the hub. By default it is the latest."
    )

    @property
    def has_network(self) -> bool:
        """Whether it names a network for recordings."""
        return self.network in RECORDING_NETWORKS

    @property
    def fine_tunes(self) -> bool:
        return self.encoder_mode == FINE_TUNING

    @property
    def has_word_vectors(self) -> bool:
        """Whether an encoder gives features, and is not trained itself."""
        return self.encoder is not None and not self.fine_tunes


class FeatureGroup(Section):
    """A group of templates.

    Each number is how often a feature must occur to get that kind of weight, and 0 is never.
    """

    templates: Strings = _key(
        ..., "Templates such as `word[-1]|lower`. `auto` stands for the automatic ones."
    )
    label: Count | None = _key(
        None, "For a weight on each label. By default it is `model.min_count`."
    )
    state: Count | None = _key(
        None,
        "For a weight on each hidden state, which is added to its label's. By default it is "
        "`model.state_min_count`.",
    )
    label_pair: Count = _key(0, "For a weight on each pair of labels.")
    state_pair: Count = _key(0, "For a weight on each pair of hidden states.")
    label_triple: Count = _key(
        0, "For a weight on each triple of labels. It needs `model.order = 2`."
    )
    state_triple: Count = _key(
        0, "For a weight on each triple of hidden states. It needs `model.order = 2`."
    )


class TriggerConfig(Section):
    """Long-distance features, as in Jeong and Lee (2006). An empty section switches them on."""

    method: Literal["induction", "mutual_information"] = _key(
        "induction",
        "How triggers are selected: by the gain that each would bring, or by mutual information.",
    )
    pairs: list[Annotated[Strings, Field(min_length=1, max_length=2)]] | None = _key(
        None,
        "The distant cue and the token's own value, as terms such as `word|lower`. A cue may "
        "stand alone.",
    )
    direction: Literal["both", "before", "after", "none"] = _key(
        "both",
        "Where cues stand. `both` makes separate features for the two sides, and `none` one for "
        "either.",
    )
    inducer: Literal["maxent", "crf"] = _key("maxent", "The model that measures the gains.")
    start: Literal["local", "empty"] = _key(
        "local", "Whether that model starts with the local features, or must induce those too."
    )
    keep_local: bool = _key(
        False, "After an `empty` start, keep all local features, and not only the induced ones."
    )
    rounds: Positive = _key(5, "The rounds of induction.")
    per_round: Positive = _key(200, "The most triggers that one round adds.")
    min_gain: Amount = _key(1.0, "The least gain in log-likelihood for which a trigger is added.")
    inducer_iter: Positive = _key(30, "The iterations of the inducer in each round.")
    inducer_l2: Amount | None = _key(
        None,
        "The inducer's prior, by default `train.l2`. A stronger one leaves more mistakes to learn"
        " from.",
    )
    min_information: Amount = _key(0.0001, "The least mutual information for which a pair is kept.")


class TrainConfig(Section):
    """The trainer. A run with no features of its own chooses some of these from the data."""

    algorithm: Annotated[str, _one_of(*OPTIMISERS)] = _key("lbfgs", "The optimiser.")
    l2: Amount = _key(
        0.5,
        "Adds this many times the squared weights to the loss, which is summed over the sentences.",
    )
    state_l2: Amount | None = _key(
        None, "The same for the weights of hidden states. By default it is `l2`."
    )
    l1: Amount = _key(
        0.0, "Adds this many times the absolute weights, which makes many of them zero."
    )
    max_iter: Count | None = _key(
        None, "The most iterations or epochs. By default it is 1,000 iterations, or 20 epochs."
    )
    tolerance: Amount | None = _key(
        None,
        "Stop when `period` iterations gain less than this share. By default it is 1e-5, or 1e-2 "
        "with hidden states.",
    )
    period: Positive = _key(10, "The iterations over which `tolerance` is measured.")
    history: Annotated[int, Field(ge=1, le=100)] = _key(6, "The steps that L-BFGS remembers.")
    precondition: bool = _key(
        True, "Rescale the weights for L-BFGS, which shortens its way to the same optimum."
    )
    cg_diagonal: Literal["counts", "hessian"] = _key(
        "counts", "What preconditions conjugate gradient."
    )
    dropout: Share = _key(0.0, "The chance that a feature is dropped where it occurs.")
    rare_dropout: Amount = _key(
        0.0,
        "With this value r, a feature seen n times is dropped with a chance of at least r / (r + "
        "n).",
    )
    margin: Annotated[float, Field(ge=0, le=100)] = _key(
        0.0,
        "What every wrong label's score is raised by while training.",
    )
    miss_cost: Annotated[float, Field(ge=0, le=100)] = _key(
        0.0,
        "What a wrong `O`'s score is raised by as well, which favours recall.",
    )
    teaching: bool | None = _key(
        None,
        "Whether the model learns from `data.unlabelled`, as a teacher labels it. By default "
        "held-out labels decide.",
    )
    network_share: Share | None = _key(
        None,
        "The share of the scores that the network `recurrent` gives. By default held-out data "
        "chooses it. With 0, the model has no network.",
    )
    switch_cost: Annotated[float, Field(ge=0, le=40)] = _key(
        0.0,
        "Taken from every transition between two different labels after training, which makes "
        "runs longer.",
    )
    final_scale: Annotated[float, Field(gt=0, le=100)] = _key(
        1.0,
        "Multiplies the trained weights. Below 1, it undoes the overconfidence that a margin "
        "gives.",
    )
    shrink: Annotated[bool | float, BeforeValidator(_share_or_switch)] = _key(
        False,
        "The share of the features to keep after training, with their weights rounded to a byte, "
        "as a fine-tuned encoder's then are too. "
        "`true`, the default with the automatic features, chooses the share.",
    )
    copies: Annotated[int, Field(ge=1, le=100)] = _key(
        3, "The fixed draws of dropout that a batch trainer averages over."
    )
    batch_size: Positive = _key(32, "The sentences or pieces in an online trainer's update.")
    piece_length: Annotated[int, Field(ge=2, lt=2**31)] | None = _key(
        None,
        "Longer sequences are trained on in pieces of this many tokens. By default only `adamw` "
        "takes pieces.",
    )
    learning_rate: Annotated[float, Field(gt=0)] | None = _key(
        None, "The step size of an online trainer, or of a network. Each has its own default."
    )
    state_rate: Annotated[float, Field(ge=0.001, le=1)] = _key(
        1.0,
        "The share of the usual step that hidden states' weights take, to keep what stages gave "
        "them.",
    )
    init_scale: Amount = _key(
        0.2, "The size of the noise that sets hidden states apart at the start."
    )
    init_from: str | None = _key(
        None,
        "A model to start from: one of ours, a folder of `LDCRFForTokenClassification`, or one of "
        "CRFsuite, CRF++ or Wapiti.",
    )
    patience: Count = _key(
        0,
        "Stop after so many iterations without a better dev F1, and keep the best model. 0 is "
        "never.",
    )
    eval_every: Positive | None = _key(
        None, "The iterations between scores on the dev data. By default it is 10, or 1 epoch."
    )
    seed: Count = _key(
        0,
        "The same seed and `threads` give the same model. For `sgd`, `adagrad` and `adam`, any"
        " thread count does.",
    )
    threads: Annotated[int, Field(ge=1, le=1024)] | None = _key(
        None, "The CPU threads. By default they are as many as other programs leave cores free."
    )
    device: str = _key("cpu", "`cpu`, `cuda` or `cuda:N`.")
    cache_dir: str | None = _key(
        None, "A folder for the featurised data, when that does not fit in memory."
    )
    checkpoints: bool = _key(
        True, "Write checkpoints to the run's folder, so that the run can be resumed."
    )


class Stage(Section):
    """A smaller model that is trained first. What is left out is as in the run itself."""

    max_iter: Positive = _key(50, "Its iterations or epochs.")
    min_count: Positive = _key(1, "Features that are rarer than this are left out.")
    l2: Amount | None = _key(None, "Its prior, for labels and hidden states alike.")
    states: States | None = _key(
        None,
        "The most hidden states of a label. A label that later gains states splits its old ones.",
    )
    order: Literal[1, 2] | None = _key(None, "The highest order.")


class DecodeConfig(Section):
    """The decoder that the model uses unless a caller names another."""

    decoder: Annotated[str, _one_of(*DECODERS)] = _key("exact", "Its name.")
    threshold: Annotated[float, Field(ge=0.001, le=1)] = _key(
        0.5, "The probability from which the decoder `span` keeps a chunk."
    )
    max_steps: Positive | None = _key(
        None, "The bound of a search. Each decoder has its own default."
    )


class Config(Section):
    """A whole config."""

    version: Literal[1] = _key(1, "The version of the config's format.")
    data: DataConfig = _key(DataConfig(), "Where the data is, and how to read it.")
    model: ModelConfig = _key(ModelConfig(), "The shape of the model.")
    features: list[FeatureGroup] = _key(
        [], "Groups of feature templates. Without any, they are chosen from the data."
    )
    patterns: dict[str, Annotated[str, AfterValidator(_compiles)]] = _key(
        {}, "Python regular expressions by name, for the transforms `match` and `test`."
    )
    word_lists: dict[str, str] = _key(
        {}, "Files of phrases by name, with one phrase to a line, for the transform `list`."
    )
    triggers: TriggerConfig | None = _key(None, "Long-distance features.")
    train: TrainConfig = _key(TrainConfig(), "The trainer.")
    stages: list[Stage] = _key([], "Smaller models that are trained first, in order.")
    decode: DecodeConfig = _key(DecodeConfig(), "The model's own decoder.")

    @property
    def asks_for_automatic(self) -> bool:
        """Whether a group of features has the template ``auto``."""
        return any(AUTOMATIC in group.templates for group in self.features)

    def but_in(self, section: str, **changes: Any) -> Config:
        """With some keys of one section changed."""
        return self.but(**{section: getattr(self, section).but(**changes)})

    def by_default_in(self, section: str, **defaults: Any) -> Config:
        """The same, for those of the keys that are not set."""
        return self.but(**{section: getattr(self, section).by_default(**defaults)})

    def layout(self) -> Layout:
        """Columns are left out only where that cannot change what a template points at."""
        texts = [text for group in self.features for text in group.templates]
        texts += [
            f"{term}[" for pair in (self.triggers and self.triggers.pairs) or () for term in pair
        ]
        names_columns = any(re.search(r"(?<!\bword)(?<!\*)\[", text) for text in texts)
        if self.model.template:  # Its templates count the columns.
            return replace(self.data.layout(), leaves_out=False, pinned=None)
        named = [name for text in texts for name in re.findall(r"([^\s\[\]]+)\[", text)]
        pinned = frozenset([*named, *(self.model.channels or ())])
        return replace(self.data.layout(), leaves_out=not names_columns, pinned=pinned)

    def portable(self) -> dict[str, Any]:
        """The settings that shape a model, without the paths and resources of one machine."""
        local = {
            "data": {
                "train",
                "dev",
                "test",
                "labels",
                "encoding",
                "max_unpacked_mb",
                *UNLABELLED_KEYS,
            },
            "model": {"template"},
            "word_lists": True,
            "train": {"init_from", "threads", "device", "cache_dir", "checkpoints"},
        }
        return self.model_dump(exclude=local, exclude_none=True)  # type: ignore[arg-type]
