"""Takes the text from the features that only rare words have made."""

from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.rare_words import RareWords
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.data.workers import Workers

_PIECE_TOKENS = 100_000  # bounds the memory of their features


def hide_rare_words(
    extractor: Extractor, data: Prepared, learned_from: Iterable[Sentences], workers: Workers
) -> None:
    """``learned_from`` is the data as the extractor saw it, perhaps with its sentences cut."""
    if not (columns := extractor.spelled_columns()):
        return
    roles = data.layout.input_roles
    words = data.layout.word_column or 0
    rare = RareWords(columns, range(len(roles)) if data.layout.is_of_recordings else [words])
    for block in data.blocks:
        rare.count(block)
    is_shown = np.zeros(len(extractor), bool)
    pieces = (piece for block in learned_from for piece in block.pieces(_PIECE_TOKENS))
    for number, piece in enumerate(pieces):
        if number % workers.count == workers.rank:
            is_shown[extractor.features_without(piece, rare.flags(piece))] = True
    extractor.keep_text_of(workers.summed(is_shown.astype(np.int32)) > 0)
