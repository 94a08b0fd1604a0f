"""The public function ``select``: the sentences that would teach a tagger the most."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.corpus import Paths, paths_in
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.reading import read_blocks
from torch_ldcrf.data.in_memory.given import texts_of
from torch_ldcrf.data.in_memory.pairs import is_frame, is_table
from torch_ldcrf.data.in_memory.tokens import Token, tokens_of
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.documents import Tokens, with_spaces_between
from torch_ldcrf.data.raw.provenance import Provenance, identity_of
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.data.tables.texts import holds_texts
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.inputs import raw_blocks, sentences_of
from torch_ldcrf.errors import LDCRFError, check_count
from torch_ldcrf.ragged import Array
from torch_ldcrf.review.exclusions import by_sentence, excluded_by, identities, is_done
from torch_ldcrf.review.shortlist import Shortlist
from torch_ldcrf.tagger import Tagger, engine_of

_BATCH_SENTENCES = 2000
log = logging.getLogger(__name__)


class Part(NamedTuple):
    """Some sentences of a pool."""

    block: Sentences
    located: Tokens | None = None  # where their tokens stand, if they come from raw text
    others: Sequence[Mapping[str, Any]] = ()  # These two are as in ``Excerpt``.
    provenances: Sequence[Provenance] = ()


class Pick(NamedTuple):
    """A sentence to label next.

    Attributes:
        sentence: Its number in the pool, from 0. One text may have several sentences.
        file: The file that has it, or None if the pool is no file.
        line: That of its first token. For strings or rows of texts, it is their number from 1, and
            for a pool of token lists it is None.
        text: As it was typed or, if it came as tokens, with a space between them.
        tokens: As ``Tagger.tag`` takes them.
        score: From 0 to 1: the model's doubt per token, less what earlier picks will teach.
    """

    sentence: int
    file: str | None
    line: int | None
    text: str
    tokens: list[Token]
    score: float


class Placed(NamedTuple):
    pick: Pick
    starts: Array  # of its tokens, in its text
    ends: Array
    offsets: Array  # of its sentences
    others: Mapping[str, Any]  # the user's own fields of its text
    identities: set[int]


def select(
    tagger: Tagger,
    pool: str | os.PathLike[str] | Iterable[str] | Iterable[Sequence[Token]],
    top: int = 100,
    *,
    exclude: Paths = (),
    whole: bool = False,
) -> list[Pick]:
    """Choose the sentences to label next, as ``ldcrf select`` does.

    They are those that the tagger is least sure of, and that are unlike each other.

    Args:
        tagger: The model that is to learn from them.
        pool: The path of a file, strings of raw text, a data frame with a column of them, or
            sentences as ``Tagger.tag`` takes them. It is read once,
            so it may be a generator of any length.
        top: How many sentences to choose.
        exclude: Files whose texts are not offered: training data, a tool's exports, or earlier
            tasks. Nor is a text offered that an export in the pool shows as labelled or skipped.
        whole: Choose whole texts or records, and not their sentences.

    Returns:
        The ``top`` sentences, best first, or fewer if the pool has fewer distinct ones. Each has
        ``sentence``, ``file``, ``line``, ``text``, ``tokens`` and ``score``.

    Raises:
        LDCRFError: The pool cannot be read, or does not fit the tagger's ``columns``.

    Examples:
        >>> names = train([["Ada", "left"], ["Ivo", "left"]], [["B-PER", "O"], ["B-PER", "O"]])
        >>> (best,) = select(names, ["Ada left", "then Rosa came", "Ivo left"], top=1)
        >>> best.sentence, best.text
        (1, 'then Rosa came')
    """
    if not isinstance(tagger, Tagger):
        raise LDCRFError(f"expected a Tagger, got {type(tagger).__name__}. Use Tagger.load.")
    check_count("top", top, 1)
    engine = engine_of(tagger)
    if exclude and not paths_in(exclude):
        raise LDCRFError(f"expected exclude as a path or paths, got {type(exclude).__name__}")
    excluded = excluded_by(paths_in(exclude), Layout(), engine.layout)
    return [placed.pick for placed in choose(engine, _parts(engine, pool), top, excluded, whole)]


def _parts(engine: Engine, pool: Any) -> Iterator[Part]:
    if isinstance(pool, str | os.PathLike):
        layout = Layout(model_labels=engine.labels)
        for path in distinct_files([os.fspath(pool)]):
            for block in read_blocks(path, layout, labelled=False, model=engine.layout):
                engine.check_input(block.sentences)
                yield Part(block.sentences, block.located(), (), block.excerpt.provenances)
        return
    if is_frame(pool) and engine.layout.splitter is not None:
        texts = texts_of(pool, engine.layout)
        pool = texts if holds_texts(texts) else pool
    if is_table(pool):
        yield Part(sentences_of(engine, pool))
        return
    if isinstance(pool, bytes | Mapping) or not isinstance(pool, Iterable):
        raise LDCRFError(f"expected a path, strings or sentences, got {type(pool).__name__}")
    rest = iter(pool)
    first = list(islice(rest, 1))
    items = chain(first, rest)
    if first and isinstance(first[0], str):
        yield from _parts_of_texts(engine, items)
        return
    done = 0
    while batch := list(islice(items, _BATCH_SENTENCES)):
        try:
            yield Part(sentences_of(engine, batch))
        except LDCRFError as error:
            raise LDCRFError(f"counting from sentence {done}: {error}" if done else error) from None
        done += len(batch)


def _parts_of_texts(engine: Engine, texts: Iterable[str]) -> Iterator[Part]:
    done = 0
    for block, tokens in raw_blocks(engine, texts):
        yield Part(replace(block, lines=done + 1 + tokens.owners()), tokens)
        done += len(tokens.bases) - 1


class _Chooser(NamedTuple):
    engine: Engine
    shortlist: Shortlist[Placed]
    excluded: set[int]
    whole: bool

    def offer(self, part: Part, done: int) -> None:
        """``done`` is the number of sentences before the part."""
        block, located, others, provenances = part
        located = located or with_spaces_between(block.words, block.offsets)
        owners = located.owners()
        filled = block.cut(np.unique(block.offsets))
        if any(map(is_done, provenances)):
            flags = list(map(is_done, by_sentence(filled, located, provenances)))
            self.excluded.update(identities(filled, located)[flags].ravel().tolist())
        offsets = block.offsets
        if self.whole:
            offsets = np.append(np.flatnonzero(np.diff(owners, prepend=-1)), block.tokens)
        doubts = 1 - self.engine.all_marginals(block).max(1).astype(float)
        sums, lengths = np.diff(np.append(0, doubts.cumsum())[offsets]), np.diff(offsets)
        tokens = tokens_of(block)
        # Sentences are told apart by their words or, where they have none, by their features.
        words = block.words.strings() if block.columns else list(map(str, tokens))
        identity_of_text = cache(
            lambda n: identity_of(located.text[slice(*located.bases[n : n + 2])])
        )
        for index in np.flatnonzero((lengths > 0) & (sums >= self.shortlist.floor * lengths)):
            own = slice(*offsets[index : index + 2].tolist())
            owner = owners[own.start]
            base, limit = located.bases[owner], located.bases[owner + 1] - 1
            starts, ends = located.start[own], located.end[own]
            first, end = (base, limit) if self.whole else (starts[0], ends[-1])
            text = located.text[first:end]
            keys = {identity_of(text), identity_of_text(owner)}
            if not self.excluded.isdisjoint(keys):
                continue
            inner = block.offsets[
                slice(*block.offsets.searchsorted([own.start, own.stop], "right"))
            ]
            number = done + int(block.offsets.searchsorted(own.start, "right")) - 1
            line = None if block.lines is None else int(block.lines[own.start])
            pick = Pick(number, block.source or None, line, text, tokens[own], 0.0)
            bounds = starts - first, ends - first, np.unique([0, *(inner - own.start)])
            placed = Placed(pick, *bounds, others[owner] if others else {}, keys)
            self.shortlist.offer(words[own], doubts[own].tolist(), placed)


def choose(
    engine: Engine, parts: Iterable[Part], top: int, excluded: set[int], whole: bool
) -> list[Placed]:
    """The best sentences or ``whole`` texts of a stream, best first.

    Args:
        excluded: The identities of texts and sentences that must not be offered.
    """
    if excluded and engine.layout.inputs is None:
        raise LDCRFError("excluding goes by words, but this model takes ready-made features")
    chooser = _Chooser(engine, Shortlist[Placed](top), set(excluded), whole)
    done = 0
    for part in parts:
        if part.block.tokens:
            chooser.offer(part, done)
        done += len(part.block)
    # A later file of the pool may have shown that a text is labelled.
    best = chooser.shortlist.best(lambda one: chooser.excluded.isdisjoint(one.identities))
    if len(best) < top:
        log.warning(
            f"the pool has only {len(best):,} distinct {'texts' if whole else 'sentences'} to offer"
        )
    return [one._replace(pick=one.pick._replace(score=worth)) for worth, one in best]
