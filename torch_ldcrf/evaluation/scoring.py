"""Scores a tagger on labelled sentences."""

from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.labels import LabelRules
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.evaluation.metrics import Tally, forms_chunks
from torch_ldcrf.tagger import Tagger


def score_tagger(tagger: Tagger, blocks: Iterable[Sentences], rules: LabelRules) -> Tally:
    """Tokens whose gold label is not fully known are left out."""
    tally = Tally(chunked=forms_chunks(tagger.labels))
    for block in blocks:
        assert block.labels is not None
        gold, found = rules.filtered(block.labels), tagger._predict(block)[0]
        known = np.flatnonzero(
            ~np.array([rules.is_partial(text) for text in gold.values], bool)[gold.ids]
        )
        offsets = np.searchsorted(known, block.offsets)
        tally.add(
            Column(gold.values, gold.ids[known]), Column(found.values, found.ids[known]), offsets
        )
    return tally
