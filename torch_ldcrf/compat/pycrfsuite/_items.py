"""Sequences of feature dicts, taken one at a time and kept in compact form."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.data.tokens import is_listing
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.dict_walker import Spelled, Walker
from torch_ldcrf.features.keys import separated
from torch_ldcrf.ragged import starts_of

_BLOCK_FEATURES = 1 << 20


class BadItems(LDCRFError, TypeError):
    """python-crfsuite raises ``TypeError`` for these."""


class ItemSequence:
    """The features of one sequence, converted once for several uses."""

    def __init__(self, pyseq: Any) -> None:
        self._spelled: Spelled = spelled(pyseq, Walker())

    def items(self) -> list[dict[str, float]]:
        """Each token's features as a flat dict."""
        names, values, starts = self._spelled
        pairs = zip(separated(names), values.tolist(), strict=True)
        return [dict(islice(pairs, count)) for count in np.diff(starts).tolist()]

    def __len__(self) -> int:
        return len(self._spelled.starts) - 1

    def __repr__(self) -> str:
        return f"<ItemSequence of size {len(self)}>"


def is_wrapped(xseq: Any) -> bool:
    """In our ``ItemSequence`` or in python-crfsuite's."""
    return any(kind.__name__ == "ItemSequence" for kind in type(xseq).__mro__)


def spelled(xseq: Any, walker: Walker, ordinal: int = 0) -> Spelled:
    """``ordinal`` is the sequence's number, for errors."""
    if isinstance(xseq, ItemSequence):
        return xseq._spelled
    if type(xseq) is not list:
        if is_wrapped(xseq):
            xseq = xseq.items()
        elif not is_listing(xseq):
            found = "a string" if isinstance(xseq, str) else type(xseq).__name__
            raise BadItems(f"sentence {ordinal}: expected a list of tokens, but this is {found}")
        xseq = list(xseq)
    try:
        return walker.spelled(xseq, lambda: _places(len(xseq), ordinal))
    except LDCRFError as error:
        raise BadItems(str(error)) from None


def _places(tokens: int, ordinal: int) -> Sentences:
    return Sentences([], np.array([0, tokens]), ordinals=np.array([ordinal]))


class Pending:
    """Sequences that will make one block."""

    def __init__(self) -> None:
        self.parts, self._features = list[Spelled](), 0

    def add(self, part: Spelled) -> None:
        self.parts.append(part)
        self._features += len(part.values) + len(part.starts)

    @property
    def is_full(self) -> bool:
        return self._features >= _BLOCK_FEATURES

    def block(self) -> Sentences:
        offsets = starts_of([len(part.starts) - 1 for part in self.parts])
        return Sentences([], offsets, attributes=Spelled.joining(self.parts).attributes())


def blocks_of(sequences: Iterable[Any]) -> Iterator[Sentences]:
    walker, pending = Walker(), Pending()
    for ordinal, xseq in enumerate(sequences):
        pending.add(spelled(xseq, walker, ordinal))
        if pending.is_full:
            yield pending.block()
            pending = Pending()
    if pending.parts:
        yield pending.block()
