"""From sentences to bags of feature ids: templates, word lists and the vocabulary together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.keys import (
    KEY_BITS,
    KeyNumbers,
    Strings,
    hashed,
    joined,
    separated,
    some_of,
    starts_in,
)
from torch_ldcrf.data.sentences import LARGEST_VALUE, Attributes, Column, Sentences
from torch_ldcrf.features import spreads
from torch_ldcrf.features.bags import ONES, Bags, stacked
from torch_ldcrf.features.channels import Channels
from torch_ldcrf.features.encoders.dense_inputs import DenseInputs
from torch_ldcrf.features.encoders.frozen import FrozenVectors
from torch_ldcrf.features.encoders.piece_inputs import PieceInputs
from torch_ldcrf.features.expansion import CUES, NO_ORIGINS, Cells, Program, expand, spell
from torch_ldcrf.features.known_values import KnownValues
from torch_ldcrf.features.one_sentence import SentenceExtractor
from torch_ldcrf.features.spreads import Spread
from torch_ldcrf.features.steps import in_steps, learn_cuts
from torch_ldcrf.features.templates import Reference, Template, View, template_from_json
from torch_ldcrf.features.transforms import ABSENT, WordList, transformed
from torch_ldcrf.features.unnamed import Unnamed, shortened, shown
from torch_ldcrf.features.word_inputs import WordInputs
from torch_ldcrf.native.threads import count_parts, run_parts, share
from torch_ldcrf.ragged import Array, first_uses, starts_of
from torch_ldcrf.storage.files import Arrays

Result = TypeVar("Result")
NetworkInput = Channels | PieceInputs | WordInputs
UNSCALED = (0.0, 1.0, LARGEST_VALUE)
_FARTHEST = 10.0  # deviations. A wild reading counts as one so far, or as the farthest of training.
_NEW_FEATURES_SHARE = 0.125  # of those that fire in a first block. Room for them saves growing.
_NO_TEXT = np.zeros(0, np.uint8)
_ALL_NAMED = Unnamed()
_NETWORK_KEYS: dict[type[NetworkInput], str] = {
    Channels: "channels",
    PieceInputs: "pieces",
    WordInputs: "words",
}


class Vocabulary(NamedTuple):
    """What one worker's extractor has learnt."""

    names: Array  # as ``keys.joined`` packs them
    template_of: Array
    first_sentence: Array  # that each feature occurs in


class Extractor:
    """Without templates, it takes the attributes that come with the sentences.

    Args:
        word_lists: One phrase per line, under each list's name.
        scaling: For each view, what to subtract from a number, what to divide it by, and the
            largest size of the result.
        names: The vocabulary, as ``keys.joined`` packs it.
        dense: Word vectors, whose components count as the features of one more template.
        network_input: What the model's network reads: channels, or the pieces of words.
        cuts: For each view that ends in ``steps``, by its index, where its steps end.
        ranges: Of the channels of recordings in training, by column.
        unnamed: The keys of the features whose text is not kept.
        valued: The ids of the features that have other values than 1, or None if that is unknown.
    """

    def __init__(
        self,
        templates: Sequence[Template],
        word_lists: Mapping[str, str] | None = None,
        scaling: Array | None = None,
        names: Array = _NO_TEXT,
        dense: DenseInputs | None = None,
        network_input: NetworkInput | None = None,
        cuts: Mapping[int, list[float]] | None = None,
        ranges: Mapping[int, Spread] | None = None,
        unnamed: Unnamed = _ALL_NAMED,
        valued: Array | None = None,
    ) -> None:
        self.templates = list(templates)
        self.word_lists = dict(word_lists or {})
        self.dense = dense
        self.network_input = network_input
        self.ranges = dict(ranges or {})
        self._cuts = dict(cuts or {})
        self._program = Program(templates)
        views = self._program.views
        self._scaling = np.tile(UNSCALED, (len(views), 1)) if scaling is None else scaling
        self._numeric = [index for index, view in enumerate(views) if view.is_numeric]
        self._known_values = KnownValues(views)
        self._matchers: dict[View, WordList] = {}
        self._names = [names]
        self.valued = valued
        _, starts, keys, _ = hashed(names)
        # No template makes an empty name, though a user may.
        self.unnamed_ids = np.flatnonzero((np.diff(starts) == 1) & bool(templates))
        self._unnamed_keys = unnamed.keys.reshape(len(self.unnamed_ids))
        keys[self.unnamed_ids] = self._unnamed_keys
        self._vocabulary = KeyNumbers(max(len(keys), 1 << 14), unnamed.key_bits)
        self._vocabulary.add(keys)
        self.template_of = NO_ORIGINS  # of each feature that ``learn`` has added

    def __len__(self) -> int:
        return self._vocabulary.size

    def names(self) -> list[str]:
        """A feature without text shows its key."""
        names = separated(np.concatenate(self._names))
        keys = self._unnamed_keys.tolist()
        for feature, key in zip(self.unnamed_ids.tolist(), keys, strict=True):
            names[feature] = shown(key)
        return names

    def keep_text_of(self, is_kept: Array) -> None:
        """Forget the names of the other features. All are found as before."""
        text = np.concatenate([*self._names, joined([""])])
        wanted = np.where(is_kept, np.arange(len(self)), len(self))
        self._names = [some_of(text, starts_in(text), wanted)]
        self.unnamed_ids = np.flatnonzero(~is_kept)
        self._unnamed_keys = self._vocabulary.keys()[self.unnamed_ids]

    def spelled_columns(self) -> list[int]:
        """Those whose characters may stand in a feature's name."""
        return sorted({view.column for view in self._program.views if view.is_spelled})

    def features_without(self, block: Sentences, is_left_out: Mapping[int, Array]) -> Array:
        """The ids that fire without spelling out certain tokens, which are flagged by column."""
        cells, pool = self._cells(block)
        for index, view in enumerate(self._program.views):
            if view.is_spelled:
                cells.ids[index, is_left_out[view.column]] = len(pool.keys) - cells.bases[index]
        absent = hashed(joined([ABSENT]))
        pool = pool._replace(
            keys=np.append(pool.keys, absent.keys), powers=np.append(pool.powers, absent.powers)
        )
        ids = self._looked_up(cells, pool).ids
        return np.concatenate([self.dense_ids, ids[ids >= 0]])

    def takes_words_alone(self) -> bool:
        columns = {view.column for view in self._program.views}
        columns |= {0} if self.has_encoder else set()
        if isinstance(self.network_input, WordInputs):
            columns |= {*self.network_input.columns}
        return columns == {0} and not self.numeric_columns()

    def numeric_columns(self) -> list[int]:
        """Those that a template or the network reads as numbers."""
        views = (view for view in self._program.views if view.is_numeric or view.has_steps)
        channels = self.network_input.columns if isinstance(self.network_input, Channels) else []
        return sorted({*(view.column for view in views), *channels})

    @property
    def has_sparse_features(self) -> bool:
        """Whether a template reads the tokens, as ``bias`` does not."""
        return bool(self._program.views)

    @property
    def is_fine_tuned(self) -> bool:
        return isinstance(self.network_input, PieceInputs)

    @property
    def has_encoder(self) -> bool:
        return self.dense is not None or self.is_fine_tuned

    @property
    def frozen(self) -> FrozenVectors | None:
        source = None if self.dense is None else self.dense.source
        return source if isinstance(source, FrozenVectors) else None

    def run_encoder_on(self, device: object) -> None:
        if self.frozen is not None:
            self.frozen.device = device

    @cached_property
    def dense_ids(self) -> Array:
        return self.find(self.dense.names() if self.dense else [])

    def ids_of(self, other: Extractor) -> Array:
        """Our id for each of the other's features, or -1."""
        return (
            self._vocabulary.find(other._vocabulary.keys())
            if self.templates
            else self.find(other.names())
        )

    def numeric_features(self) -> Array:
        """Of those that ``learn`` has added, the ids of the ones whose template reads a number."""
        reads_numbers = [
            index
            for index, template in enumerate(self.templates)
            if any(isinstance(part, Reference) and part.view.is_numeric for part in template)
        ]
        return np.flatnonzero(np.isin(self.template_of, reads_numbers))

    def order_for_packing(self) -> Array:
        """The ids by name, and then the others by key, as both compress best in sorted order."""
        text = np.concatenate(self._names)
        named = np.delete(np.arange(len(self)), self.unnamed_ids)
        names = some_of(text, starts_in(text), named).tobytes().split(b"\0")
        by_name = named[sorted(range(len(named)), key=names.__getitem__)]
        return np.concatenate([by_name, self.unnamed_ids[self._unnamed_keys.argsort()]])

    def subset(self, features: Array, shortens_keys: bool = False) -> Extractor:
        """The same templates with only these features, numbered in this order."""
        text = np.concatenate(self._names)
        text = some_of(text, starts_in(text), features)
        is_unnamed = np.isin(features, self.unnamed_ids, kind="table")
        bits = self._vocabulary.key_bits
        keys = hashed(text).keys
        keys[is_unnamed] = self._unnamed_keys[self.unnamed_ids.searchsorted(features[is_unnamed])]
        if shortens_keys and is_unnamed.any():
            keys, bits = shortened(keys, bits)
        valued = None if self.valued is None else np.flatnonzero(np.isin(features, self.valued))
        learned = self.dense, self.network_input, self._cuts, self.ranges
        stored = Unnamed(keys[is_unnamed], bits), valued
        return Extractor(self.templates, self.word_lists, self._scaling, text, *learned, *stored)

    def meanings(self) -> tuple[Array, Array, list[list[float]]]:
        """Each feature's key, the scaling of the views that are numbers, and the ends of steps."""
        cuts = [list(map(float, ends)) for _, ends in sorted(self._cuts.items())]
        return self._vocabulary.keys(), self._scaling[self._numeric], cuts

    def with_templates(self, templates: Sequence[Template]) -> Extractor:
        """For looking up the features of some templates that read no numbers."""
        other = Extractor(templates, self.word_lists)
        other._vocabulary = self._vocabulary
        return other

    def measure(self, blocks: Iterable[Sentences], channels: Sequence[int] = ()) -> None:
        """Learn the scale of each view that ends in ``z``, and the ends of steps.

        Also the ranges of those of a recording's ``channels`` that are read as numbers.
        """
        views = self._program.views
        scaled = [index for index, view in enumerate(views) if view.steps[-1:] == (("z", ""),)]
        columns = sorted({*channels} & {*self.numeric_columns()})
        sources = [View(views[index].column, views[index].steps[:-1]) for index in scaled]
        distinct = list(dict.fromkeys([*sources, *map(View, columns)]))
        reads = [partial(self._readings, view) for view in distinct]
        found = dict(zip(distinct, spreads.measure(blocks, reads), strict=True))
        for index, source in zip(scaled, sources, strict=True):
            mean, deviation, low, high, *_ = found[source]
            farthest = max(_FARTHEST, (mean - low) / deviation, (high - mean) / deviation)
            self._scaling[index] = mean, deviation, farthest
        self.ranges = {column: found[View(column)] for column in columns}
        self._learn_steps(blocks)

    def _readings(self, view: View, block: Sentences) -> Array:
        column = self._view(block, view, {})
        return np.where(column.are_missing(), np.nan, block.numbers(column, 0))[column.ids]

    def _learn_steps(self, blocks: Iterable[Sentences]) -> None:
        counts: dict[View, dict[int, int]] = {}  # by what is stepped, and then by the view's index
        for index, view in enumerate(self._program.views):
            if view.has_steps:
                source = View(view.column, view.steps[:-1])
                counts.setdefault(source, {})[index] = int(view.steps[-1][1])
        stepped: dict[View, list[Any]] = {source: [] for source in counts}
        for block in blocks if stepped else ():
            for source, parts in stepped.items():
                parts.append((block.readings(self._view(block, source, {})), block.labels))
        for source, parts in stepped.items():
            own = counts[source]
            best_first = list(islice(learn_cuts(parts), max(own.values()) - 1))
            self._cuts |= {index: sorted(best_first[: count - 1]) for index, count in own.items()}

    def extract(self, block: Sentences) -> Bags:
        """Any word vectors, and then the sparse features. An unknown one has the id -1."""
        bags = self.extract_sparse(block)
        return bags if self.dense is None else self.dense.before(bags, block, self.dense_ids)

    def extract_for_network(self, block: Sentences) -> Array | None:
        return None if self.network_input is None else self.network_input.of(block)

    def extract_sparse(self, block: Sentences) -> Bags:
        if block.attributes is not None:
            return _attribute_bags(block.attributes, self.find(block.attributes.names.values))
        return self._looked_up(*self._cells(block))

    def _looked_up(self, cells: Cells, pool: Strings) -> Bags:
        def look_up(own: Cells) -> Bags:
            starts, keys, values, _ = self._expand(own, pool, traced=False)
            return Bags(starts, self._vocabulary.find(keys), values)

        return stacked(self._in_parts(look_up, cells))

    def _in_parts(self, task: Callable[[Cells], Result], cells: Cells) -> list[Result]:
        """Each thread takes a run of the sentences."""
        parts = count_parts(4 * int(cells.offsets[-1]) * len(self.templates))
        if parts == 1:
            return [task(cells)]
        size = len(cells.offsets) - 1
        return run_parts(lambda part: task(cells.of_sentences(*share(size, part, parts))), parts)

    def for_one_sentence(self) -> SentenceExtractor:
        return SentenceExtractor(self._program, self._vocabulary)

    def learn(self, block: Sentences) -> Bags:
        """Like ``extract``, but new features join the vocabulary."""
        if self.dense is None or not block.tokens:
            return self._learn_sparse(block)
        if not len(self):
            self._names.append(text := joined(self.dense.names()))
            self._vocabulary.add(hashed(text).keys)
            self.template_of = np.full(len(self), len(self.templates), np.int32)
        return self.dense.before(self._learn_sparse(block), block, self.dense_ids)

    def _learn_sparse(self, block: Sentences) -> Bags:
        known = len(self)
        if block.attributes is not None:
            names = list(map(composed, block.attributes.names.values))
            ids = self._vocabulary.add(hashed(joined(names)).keys)
            self._names.append(joined([names[i] for i in first_uses(ids, known).tolist()]))
            self.template_of = np.zeros(len(self), np.int32)
            return _attribute_bags(block.attributes, ids)
        cells, pool = self._cells(block)
        if not known:
            expected = _NEW_FEATURES_SHARE * block.tokens * len(self.templates)
            self._vocabulary = KeyNumbers(int(expected), self._vocabulary.key_bits)
        parts = self._in_parts(lambda own: (own, self._expand(own, pool, traced=True)), cells)
        return stacked([self._learn_keys(own, pool, expanded) for own, expanded in parts])

    def _learn_keys(self, cells: Cells, pool: Strings, expanded: tuple[Array, ...]) -> Bags:
        starts, keys, values, origins = expanded
        known = len(self)
        ids = self._vocabulary.add(keys)
        first = first_uses(ids, known)
        tokens = np.searchsorted(starts, first, side="right") - 1
        sentences = np.searchsorted(cells.offsets, tokens, side="right") - 1
        fired_at = np.column_stack([origins[first], tokens, sentences])
        text = np.zeros(spell(cells, pool, fired_at, _NO_TEXT), np.uint8)
        spell(cells, pool, fired_at, text)
        self._names.append(text)
        self.template_of = np.concatenate([self.template_of, origins[first] // CUES])
        return Bags(starts, ids, values)

    def vocabulary(self, first_sentence: Array) -> Vocabulary:
        return Vocabulary(np.concatenate(self._names), self.template_of, first_sentence)

    def merge(self, vocabularies: Vocabulary) -> Array:
        """Take the vocabulary that one pass over all the workers' sentences would give.

        ``vocabularies`` has one worker's features after another's. Returns the new id of each.
        """
        text, template_of, first_sentence = vocabularies
        strings = hashed(text)
        order = first_sentence.argsort(kind="stable")
        self._vocabulary = KeyNumbers(len(order) // 2)
        ids = np.empty(len(order), np.int32)
        ids[order] = self._vocabulary.add(strings.keys[order])
        kept = order[first_uses(ids[order], 0)]
        self._names = [some_of(text, strings.starts, kept)]
        self.template_of = template_of[kept]
        return ids

    def find(self, names: list[str]) -> Array:
        """The id of each name or else of an equal one, whose accents are spelled another way."""
        ids = self._vocabulary.find(hashed(joined(names)).keys)
        missed = [i for i in np.flatnonzero(ids < 0).tolist() if not names[i].isascii()]
        if missed:
            equal = [composed(names[i]) for i in missed]
            found = self._vocabulary.find(hashed(joined(equal)).keys).tolist()
            ids[missed] = [
                self._decomposed.get(name, -1) if known < 0 else known
                for name, known in zip(equal, found, strict=True)
            ]
        return ids

    @cached_property
    def _decomposed(self) -> dict[str, int]:
        """``learn`` composes names, but stored models may hold others."""
        return {c: i for i, name in enumerate(self.names()) if (c := composed(name)) != name}

    def _expand(self, cells: Cells, pool: Strings, traced: bool) -> tuple[Array, ...]:
        tokens = int(cells.offsets[-1])
        capacity = self._program.capacity(tokens, int(np.diff(cells.offsets).max(initial=0)))
        starts = np.empty(tokens + 1, np.int64)
        keys = np.empty(capacity, np.uint64)
        values = np.empty(capacity, np.float32) if self._numeric else ONES
        origins = np.empty(capacity, np.int32) if traced else NO_ORIGINS
        seen = np.empty(cells.terms.shape, np.uint64)
        size = expand(cells, pool, seen, keys, values, origins, starts)
        return starts, keys[:size], values[:size], origins[:size]

    def _cells(self, block: Sentences) -> tuple[Cells, Strings]:
        """The pool has the constants, and then the values of one view after another."""
        program = self._program
        known, known_texts = self._known_values.texts(block)
        done: dict[View, Column] = {}
        others = {v: self._view(block, v, done) for v in program.views if v not in known}
        strings = program.constants.copy()
        for view, column in others.items():
            is_unspelled = view.is_numeric and column.numbers is not None
            strings += [""] * len(column.values) if is_unspelled else column.values
        pool = hashed(np.concatenate([joined(strings), *known_texts]))

        columns = others | {view: block.columns[view.column] for view in known}
        starts = len(program.constants) + starts_of([len(c.values) for c in columns.values()])
        base_of = dict(zip(columns, starts[:-1].tolist(), strict=True))
        numbers = np.zeros(len(strings), np.float32) if self._numeric else ONES
        for index in self._numeric:
            view = program.views[index]
            mean, deviation, farthest = self._scaling[index]
            parsed = block.numbers(columns[view], missing=mean)
            numbers[base_of[view] :][: len(parsed)] = ((parsed - mean) / deviation).clip(
                -farthest, farthest
            )
        ids = np.array([columns[view].ids for view in program.views], np.int32)
        ids = ids.reshape(len(columns), block.tokens)
        bases = np.array([base_of[view] for view in program.views], np.int64)
        return program.cells(ids, bases, block.offsets, numbers), pool

    def _view(self, block: Sentences, view: View, done: dict[View, Column]) -> Column:
        if not view.steps:
            return block.columns[view.column]
        if view not in done:
            column = self._view(block, View(view.column, view.steps[:-1]), done)
            if view.steps[-1][0] == "list":
                column = self._matcher(view).mark(column, block.offsets)
            elif view.has_steps:
                column = in_steps(block, column, self._cuts[self._program.index_of[view]])
            elif view.is_numeric:
                column = block.without_gaps(column)
            else:
                column = Column(transformed(column.values, *view.steps[-1]), column.ids)
            done[view] = column
        return done[view]

    def _matcher(self, view: View) -> WordList:
        if view not in self._matchers:
            phrases = list(
                filter(None, map(str.split, self.word_lists[view.steps[-1][1]].split("\n")))
            )
            words = [word for phrase in phrases for word in phrase]
            for step in view.steps[:-1]:
                words = transformed(words, *step)
            self._matchers[view] = WordList(
                Sentences([], starts_of(list(map(len, phrases)))).split(words)
            )
        return self._matchers[view]

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        header: dict[str, Any] = {"templates": self.templates, "word_lists": list(self.word_lists)}
        header["dense"], arrays = self.dense.stored() if self.dense else (None, {})
        header |= dict.fromkeys(_NETWORK_KEYS.values())
        header["ranges"] = list(self.ranges.items())
        header["cuts"] = list(self._cuts.items())
        header["key_bits"] = self._vocabulary.key_bits
        if self.valued is not None:
            arrays["features.valued"] = self.valued.astype(np.int32)
        if self.network_input is not None:
            header[_NETWORK_KEYS[type(self.network_input)]], own = self.network_input.stored()
            arrays |= own
        return header, arrays | {
            "features.names": np.concatenate(self._names),
            "features.keys": self._unnamed_keys,
            "features.scaling": self._scaling,
            "features.word_lists": joined(list(self.word_lists.values())),
        }

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays) -> Extractor:
        lists = dict(
            zip(header["word_lists"], separated(arrays["features.word_lists"]), strict=True)
        )
        templates = [template_from_json(parts) for parts in header["templates"]]
        dense = DenseInputs.restored(header["dense"], arrays) if header["dense"] else None
        network_input = None
        for kind, key in _NETWORK_KEYS.items():
            if header[key]:
                network_input = kind.restored(header[key], arrays)
        ranges = {column: Spread(*own) for column, own in header["ranges"]}
        learned = dense, network_input, dict(header["cuts"]), ranges
        unnamed = Unnamed(arrays["features.keys"], header["key_bits"])
        if unnamed.key_bits not in range(1, KEY_BITS + 1):
            raise ValueError("its keys have no usable length")
        scaling, names = arrays["features.scaling"], arrays["features.names"]
        return cls(
            templates, lists, scaling, names, *learned, unnamed, arrays.get("features.valued")
        )


def _attribute_bags(attributes: Attributes, ids: Array) -> Bags:
    values = ONES if (attributes.values == 1).all() else attributes.values
    return Bags(attributes.starts, ids[attributes.names.ids], values)
