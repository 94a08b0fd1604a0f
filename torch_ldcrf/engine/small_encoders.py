"""A fine-tuned encoder's matrices as bytes, with a scale for each row.

In memory they stay float32, so all else treats them as any weights. Rounding makes each the exact
product of its byte and its scale, so the file loses nothing more.
"""

import numpy as np

from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import ENCODER, NetworkWeights
from torch_ldcrf.sparse.storage import NETWORK
from torch_ldcrf.storage.files import Arrays

AS_BYTES = "encoder_as_bytes"  # in the ``about`` of a model whose encoder is rounded
_SCALES = "scales."  # and the name of a matrix
_LARGEST = 127
_SPARE_BITS = np.uint32(0xFF)  # With these clear in a scale, its product with a byte is exact.
_SMALLEST_SCALE = np.float32(2**-100)  # for a row of zeros


def _is_matrix(name: str, array: Array) -> bool:
    return name.removeprefix(NETWORK).startswith(ENCODER) and array.ndim == 2


def _coded(matrix: Array) -> tuple[Array, Array]:
    """``[rows, columns]`` bytes, and ``[rows, 1]`` scales."""
    largest = np.abs(matrix).max(1, keepdims=True, initial=0)
    scales = np.maximum(largest / _LARGEST, _SMALLEST_SCALE)
    scales = (scales.view(np.uint32) & ~_SPARE_BITS).view(np.float32)
    return np.rint(matrix / scales).astype(np.int8), scales


def rounded(network: NetworkWeights) -> NetworkWeights:
    matrices = (pair for pair in network.arrays.items() if _is_matrix(*pair))
    changed = {name: np.multiply(*_coded(matrix)) for name, matrix in matrices}
    return network._replace(arrays=network.arrays | changed)


def packed(arrays: Arrays) -> Arrays | None:
    """A model's stored arrays. None if bytes cannot hold the encoder, as after more training."""
    small = dict(arrays)
    for name, matrix in (pair for pair in arrays.items() if _is_matrix(*pair)):
        small[name], small[_SCALES + name] = codes, scales = _coded(matrix)
        if not np.array_equal(codes * scales, matrix):
            return None
    return small


def unpacked(stored: Arrays) -> Arrays:
    """Raises ``ValueError`` or ``KeyError`` if the arrays are damaged."""
    arrays = {name: array for name, array in stored.items() if not name.startswith(_SCALES)}
    for name, codes in (pair for pair in stored.items() if _is_matrix(*pair)):
        arrays[name] = codes * stored[_SCALES + name].reshape(len(codes), 1)
    return arrays
