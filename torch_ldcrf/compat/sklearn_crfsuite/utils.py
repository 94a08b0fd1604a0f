"""What sklearn-crfsuite has under this name."""

from collections.abc import Iterable
from typing import Any


def flatten(y: Iterable[Iterable[Any]]) -> list[Any]:
    return [item for row in y for item in row]
