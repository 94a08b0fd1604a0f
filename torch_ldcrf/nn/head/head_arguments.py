"""Reads and checks what an ``LDCRFHead`` is built from."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_ldcrf.data.labels.tag_sets import BARE, guess_scheme, misfit, scoring_scheme, split_label
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.graph import Constraints

log = logging.getLogger(__name__)


def _whole_number(value: Any) -> int | None:
    try:
        return int(value) if int(value) == value else None
    except (TypeError, ValueError, OverflowError):
        return None


def label_names(labels: Iterable[str] | Mapping[Any, Any] | None) -> list[str] | None:
    """In order of id. A dict may go from ids to names, as JSON has them too, or the other way."""
    if labels is None:
        return None
    if isinstance(labels, set | frozenset) or not isinstance(labels, Iterable):
        raise LDCRFError(
            f"expected labels in order of id, as a list or a dict, got a {type(labels).__name__}"
        )
    names: list[Any] = list(labels)
    if isinstance(labels, Mapping):
        pairs = list(labels.items())
        if not all(isinstance(name, str) for _, name in pairs):
            pairs = [pair[::-1] for pair in pairs]
        by_id = {int(i) if str(i).isdecimal() else _whole_number(i): name for i, name in pairs}
        if set(by_id) != set(range(len(pairs))):
            raise LDCRFError(
                f"expected a dict of labels with the ids 0 to {len(pairs) - 1}, got {labels}"
            )
        names = [by_id[index] for index in range(len(pairs))]
    if not all(isinstance(name, str) for name in names):
        raise LDCRFError(
            f"expected labels as strings, got {names}. Without names, pass num_labels."
        )
    return list(map(str, names))


def count_labels(num_labels: Any, names: list[str] | None) -> int:
    count = len(names or ()) if num_labels is None else _whole_number(num_labels)
    if count is None or count < 1 or (names is not None and len(names) != count):
        given = f"num_labels={num_labels}, labels={names}"
        raise LDCRFError(f"expected a positive num_labels, or that many labels=[...]; got {given}")
    return count


def state_counts(states: Any, num_labels: int) -> list[int]:
    uniform = not isinstance(states, Sequence) and np.ndim(states) == 0
    counts = [_whole_number(k) or 0 for k in ([states] * num_labels if uniform else states)]
    if len(counts) != num_labels or min(counts) < 1:
        raise LDCRFError(
            f"expected a positive number of states, or a list of {num_labels} of them; got {states}"
        )
    return counts


def _has_chunk_type(names: list[str]) -> bool:
    """Whether a type has two prefixes, as B-ORG and I-ORG do, however many other labels exist."""
    types = [kind for _, kind in set(map(split_label, names)) if kind]
    return len(set(types)) < len(types)


def _is_enforced(names: list[str]) -> bool:
    """``auto`` warns instead where a head has no data to show that the rules hold.

    A filler may stand inside chunks, and rules would turn such gold labels into errors.
    """
    scheme = guess_scheme(names)
    if scheme == BARE or (scoring_scheme(names) is None and not _has_chunk_type(names)):
        return False
    odd = [name for name in names if name.partition("-")[0] != split_label(name, scheme)[0]]
    if scheme is None:
        log.warning(
            f"the labels {names} fit no scheme, so no rules are enforced. "
            "Name one, as in constraints='BIO', or pass None if that is what you want."
        )
    elif odd:
        log.warning(
            f"because of the label {odd[-1]!r}, the rules of {scheme} are not enforced. "
            f"Pass constraints={scheme!r} to enforce them, or None if that is what you want."
        )
    return not odd


def read_constraints(
    names: list[str] | None, num_labels: int, constraints: Any, first: Any, last: Any
) -> tuple[TagScheme | None, Constraints]:
    """What the caller gives takes the place of the scheme's rule, so it can also allow more."""
    name = constraints if isinstance(constraints, str) and constraints != "auto" else None
    if name is not None and names is None:
        raise LDCRFError(f"constraints={name!r} needs the names of the labels: pass labels=[...]")
    if name is not None and (cause := misfit(names or (), name)):
        raise LDCRFError(f"constraints={name!r} does not fit the labels: {cause}")
    enforced = name is not None or (isinstance(constraints, str) and _is_enforced(names or []))
    name = name or guess_scheme(names or ())
    chunking = None if name is None else TagScheme(names or (), name)
    rules = list(Constraints.none(num_labels))
    matrix = None
    if not isinstance(constraints, str):
        matrix = constraints
    elif chunking is not None and enforced:
        rules = list(chunking.rules())
    arguments = {"constraints": matrix, "allowed_start": first, "allowed_end": last}
    for index, (argument, given) in enumerate(arguments.items()):
        if given is not None:
            flags = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
            if flags.shape != rules[index].shape or not np.isin(flags, (0, 1)).all():
                expected = f"booleans of shape {rules[index].shape}"
                found = flags.shape if flags.shape != rules[index].shape else "other values"
                raise LDCRFError(f"expected {argument} as {expected}, got {found}")
            rules[index] = flags.astype(bool)
    return chunking, Constraints(*rules)
