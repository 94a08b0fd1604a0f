"""What sklearn-crfsuite has under this name."""

from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def flatten(y: Iterable[Iterable[Item]]) -> list[Item]:
    """Join sequences.

    Args:
        y: Sequences, such as those of labels.

    Returns:
        All their items in one list.
    """
    return [item for row in y for item in row]
