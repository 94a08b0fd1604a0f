"""Notices a file that was read as columns of tokens, but whose lines may be whole texts."""

from collections.abc import Iterable

import numpy as np

from torch_ldcrf.data.files.reading import Block, named_labels
from torch_ldcrf.data.majority import most
from torch_ldcrf.data.raw.splitter import Splitter

_CHECKED_TOKENS = 200  # enough to show what most lines are


def may_be_text(
    block: Block, splitter: Splitter | None, labels: Iterable[str], is_learned: bool = True
) -> bool:
    """Whether most tokens are several to a model, or the labels are all new to it.

    A splitter that was not learned is that of another tool's model, which may know any long token.
    """
    if splitter is None or block.layout.format != "columns" or not len(block.sentences):
        return False
    words = block.sentences.columns[0]
    if block.label_field is None:
        sample = words.take(np.arange(min(len(words.ids), _CHECKED_TOKENS))).strings()
        are_several = most(" " in w or (is_learned and splitter.count_words(w) > 1) for w in sample)
        return are_several and not splitter.tokens_have_spaces
    found = named_labels(block.excerpt.fields[block.label_field], block.layout.label_names)
    are_words = not block.excerpt.tabs and any(map(str.isalpha, found.values))
    return are_words and not {*found.values} & {*labels}
