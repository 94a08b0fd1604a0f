"""Digests of what a model's weights stand for, which tell its module from another tagger's."""

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from torch_ldcrf.features.channels import Channels
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.features.word_inputs import WordInputs
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Design

_DIGEST_BYTES = 8
_SCALE_DECIMALS = 3  # The same readings in another order differ in the last digits of their mean.


def identity_of(design: Design, extractor: Extractor, labels: list[str]) -> tuple[bytes, bytes]:
    """Of the labels with their states and rules, and of the features.

    State dicts hold these, so a change to what is digested would refuse those that are stored.
    """
    keys, scaling, cuts = extractor.meanings()
    features: list[Array | str] = [repr(sorted(extractor.word_lists.items())), repr(cuts)]
    features.append(_rounded(scaling[:, 0], scaling[:, 1]))
    for scope, shape in sorted(design.tables.items()):
        features += [scope, keys[shape.features]]
        features += [] if shape.support is None else [shape.support.starts, shape.support.ids]
    for scope, columns in sorted(design.transitions.items()):
        features += [scope, columns]
    if isinstance(inputs := extractor.network_input, Channels):
        scaling = _rounded(np.array(inputs.means), np.array(inputs.deviations))
        features += [np.array(inputs.columns), scaling]
        features += [*inputs.kinds, str(inputs.radius)] if inputs.scales else []
    if isinstance(inputs, WordInputs):
        features += [np.array(inputs.columns), *inputs.known]
    return _digest([design.kind, design.graph.key, *labels]), _digest(features)


def _rounded(means: Array, deviations: Array) -> Array:
    return np.rint(10**_SCALE_DECIMALS * np.append(means / deviations, np.log(deviations)))


def _digest(parts: Iterable[Array | str]) -> bytes:
    digest = blake2b(digest_size=_DIGEST_BYTES)
    for part in parts:
        data = ascii(part).encode() if isinstance(part, str) else part.astype("<i8").tobytes()
        digest.update(len(data).to_bytes(8) + data)
    return digest.digest()
