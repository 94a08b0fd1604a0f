"""Where the inputs and labels of some data are, and the role of each column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.raw.provenance import Control
from torch_ldcrf.data.raw.splitter import Splitter


class Role(StrEnum):
    """What a column is. Models store these names."""

    WORD = "word"
    TAG = "tag"  # further strings of a word, such as its part of speech
    CHANNEL = "channel"  # readings
    LEVEL = "level"  # a channel of a few whole numbers, which may be codes too
    ID = "id"  # strings beside channels
    CLOCK = "clock"  # whatever only counts along: times, indexes and names of frames
    DIVIDER = "divider"  # names the sentence or recording
    GROUP = "group"  # names several recordings together, as a subject does
    LABEL = "label"
    EMPTY = "empty"
    LEFT_OUT = "left out"


@dataclass(frozen=True)
class Layout:
    """Where the inputs and labels of a file are. ``docs/formats.md`` explains the fields."""

    format: str | None = None
    encoding: str | None = None
    columns: Sequence[str] | None = None
    label_column: int | str | None = None
    sentence_column: str | None = None
    weight_column: int | str | None = None
    label_names: Sequence[str] | None = None
    max_unpacked_mb: int | None = None
    unknown_label: str | None = None
    roles: Mapping[str, Role] | None = None  # by name, once the training data has shown them
    places: Sequence[int] | None = None  # the inputs' indices, if unnamed columns were left out
    width: int | None = None  # and then how many columns there were
    splitter: Splitter | None = None  # of a model that takes raw text
    leaves_out: bool = True  # columns that are no inputs are looked for
    pinned: frozenset[str] | None = frozenset()  # columns that templates read; None is any
    is_labelled: bool = True  # the labels are needed
    is_answered: bool = True  # the file's own lines are kept, to write them back with labels
    tokens: str | None = None  # of plain text: as "spaces" or as the "model" divides them
    tabs: bool = False  # the training file had tabs, so a token may hold spaces
    takes_first: bool = False  # the inputs are a file's first columns, however many follow
    is_output: bool = False  # a tagger has appended its labels
    prefers_spans: bool = False  # to the tokens that ``decode`` writes beside them
    text_key: str | None = None  # the name of the text, in records with spans
    inherited: frozenset[str] = frozenset()  # the keys that come from a model, not from the user
    group_column: str | None = None
    offsets: str | None = None  # how the spans count characters
    checked: str | None = None
    controls: Sequence[Control] = ()  # of the Label Studio project that the labels came from
    labels: Sequence[str] | None = None  # the files that label recordings
    frame_rate: float | None = None  # per second
    background: str | None = None  # the label of frames that those files do not cover
    model_labels: LabelSet | None = None  # of the model that is to tag the file

    @property
    def inputs(self) -> list[str] | None:
        """The names of a token's values, or None if tokens bring their own features."""
        return None if self.format == "crfsuite" else list(self.columns or ())

    @property
    def channel_names(self) -> list[str]:
        """For messages. The first of some unnamed columns is ``word``, which no channel is."""
        return [f"c{i}" if name == "word" else name for i, name in enumerate(self.columns or ())]

    @cached_property
    def input_roles(self) -> list[Role | None]:
        """None where a stored model does not say. Such a column is taken as it is spelled."""
        return [(self.roles or {}).get(name) for name in self.columns or ()]

    @property
    def word_column(self) -> int | None:
        return self.input_roles.index(Role.WORD) if Role.WORD in self.input_roles else None

    @cached_property
    def channels(self) -> list[int]:
        """The inputs that are numbers."""
        return [i for i, role in enumerate(self.input_roles) if role in (Role.CHANNEL, Role.LEVEL)]

    @cached_property
    def ids(self) -> list[int]:
        """The inputs of a recording whose values each get a weight."""
        return [i for i, role in enumerate(self.input_roles) if role in (Role.ID, Role.LEVEL)]

    @cached_property
    def is_of_recordings(self) -> bool:
        return bool(self.channels) and Role.WORD not in self.input_roles

    @property
    def keeps_spelling(self) -> bool:
        """Whether features may be made of a number's characters, as a template file's are."""
        if self.roles is None:
            return self.pinned is None and not self.leaves_out
        return None in self.input_roles or not self.channels
