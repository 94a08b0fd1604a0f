"""Notices input that is foreign to a model: in another script, or with columns swapped."""

import logging
from dataclasses import replace

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.templates import RELATIVE, Reference, Template

_SAMPLE_TOKENS = 2000
_FEWEST_DISTINCT = 5  # A few new names are no sign.
_ALMOST_NONE = 0.05  # Text from another field, in the model's language, is far above this.
_MOSTLY = 0.5
_MOST_SWAPS = 10  # columns to try in the word's place
# Shapes and patterns fire on any text, so only features that keep the characters can tell.
_KEEPS_CHARACTERS = {
    "lower",
    "digits",
    "prefix",
    "suffix",
    "wapiti_bytes",
    "lower_ascii",
    "as_text",
}
log = logging.getLogger(__name__)


def _spells_its_token(template: Template) -> bool:
    references = [part for part in template if isinstance(part, Reference)]
    if len(references) != 1 or references[0][1:] != (RELATIVE, 0):
        return False
    return all(step in _KEEPS_CHARACTERS for step, _ in references[0].view.steps)


def _known_flags(extractor: Extractor, block: Sentences) -> np.ndarray:
    """Of the features that the block's distinct tokens have. Empty if there are too few."""
    if block.attributes is not None:
        names = block.attributes.names.values[:_SAMPLE_TOKENS]
        return extractor.find(names if len(names) >= _FEWEST_DISTINCT else []) >= 0
    templates = list(filter(_spells_its_token, extractor.templates))
    if not templates or not block.columns:
        return np.zeros(0, bool)
    ids = np.column_stack([column.ids[:_SAMPLE_TOKENS] for column in block.columns])
    distinct = np.unique(ids, axis=0, return_index=True)[1]
    if len(distinct) < _FEWEST_DISTINCT:
        return np.zeros(0, bool)
    sample = Sentences([c.take(distinct) for c in block.columns], np.array([0, len(distinct)]))
    return extractor.with_templates(templates).extract_sparse(sample).ids >= 0


def _refuse_other_order(extractor: Extractor, block: Sentences) -> None:
    for other in range(1, min(len(block.columns), _MOST_SWAPS + 1)):
        columns = list(block.columns)
        columns[0], columns[other] = columns[other], columns[0]
        known = _known_flags(extractor, replace(block, columns=columns))
        if len(known) and known.mean() > _MOSTLY:
            raise block.error(
                0, f"columns 0 and {other} seem to be swapped. Give them in the order of training."
            )


def warn_if_foreign(extractor: Extractor, block: Sentences, advice: str = "") -> bool:
    """Returns False if the block is too small to tell, so that a later one should be tried."""
    if block.tokens < _FEWEST_DISTINCT:
        return False
    if extractor.has_encoder:  # An encoder knows words that training never saw.
        return True
    known = _known_flags(extractor, block)
    if len(known) and known.mean() < _ALMOST_NONE:
        _refuse_other_order(extractor, block)
        log.warning(
            f"{block.source or 'the input'}: the model knows {known.sum():,} of {len(known):,} "
            "features of its tokens, so the labels are guesses. Check that the language and the "
            f"columns are those of training.{advice}"
        )
    return True
