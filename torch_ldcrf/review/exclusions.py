"""The texts that ``select`` must not offer: those that were labelled, skipped or offered before."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.reading import read_blocks
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.merging.unchanged import never_reached
from torch_ldcrf.data.raw.documents import Tokens, with_spaces_between
from torch_ldcrf.data.raw.provenance import Provenance, State, identity_of
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.ragged import Array


def _texts(block: Sentences, located: Tokens, are_whole: bool) -> list[str]:
    """Each sentence as it was typed, or the whole text that it is from."""
    firsts = block.offsets[:-1]
    if are_whole:
        owners = located.owners()[firsts]
        starts, ends = located.bases[owners], located.bases[owners + 1] - 1
    else:
        starts, ends = located.start[firsts], located.end[block.offsets[1:] - 1]
    return [located.text[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]


def identities(block: Sentences, located: Tokens) -> Array:
    """``[sentences, 2]``: that of each sentence, and that of its whole text."""
    texts = [_texts(block, located, are_whole) for are_whole in (False, True)]
    known = {text: identity_of(text) for text in {*texts[0], *texts[1]}}
    return np.array([list(map(known.__getitem__, own)) for own in texts], np.uint64).T


def by_sentence(block: Sentences, located: Tokens, known: Sequence[Provenance]) -> list[Provenance]:
    """From one for each text, or none."""
    owners = located.owners()[block.offsets[:-1]].tolist()
    return [known[owner] if known else Provenance() for owner in owners]


def is_done(provenance: Provenance) -> bool:
    """Whether a tool's export shows that somebody has labelled or skipped the text."""
    return provenance.tool is not None and provenance.state not in (
        State.UNTOUCHED,
        State.UNCHANGED,
    )


def excluded_by(paths: Iterable[str], given: Layout, model: Layout) -> set[int]:
    """The identities of all that some files have, but for the untouched texts of an export."""
    model = replace(model, splitter=model.splitter or Splitter())  # Only the words are needed.
    found = set[int]()
    for path in distinct_files(list(paths)):
        texts: list[tuple[Provenance, set[int]]] = []
        for block in read_blocks(path, given, labelled=False, model=model):
            sentences = block.sentences
            if len(sentences):
                located = block.located() or with_spaces_between(sentences.words, sentences.offsets)
                known = by_sentence(sentences, located, block.excerpt.provenances)
                for own, pair in zip(known, identities(sentences, located).tolist(), strict=True):
                    if not texts or texts[-1][0] is not own:
                        texts.append((own, set()))
                    texts[-1][1].update(pair)
        flags = [own.state == State.UNCHANGED for own, _ in texts]
        unreached = {"all": set[int](), "changed": {*np.flatnonzero(flags).tolist()}}.get(
            given.checked or "", never_reached(flags)
        )
        for place, (own, keys) in enumerate(texts):
            if place not in unreached and not (own.tool and own.state == State.UNTOUCHED):
                found |= keys
    return found
