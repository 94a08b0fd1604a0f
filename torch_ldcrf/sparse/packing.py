"""How a shrunk model's arrays are compressed in its file. Unpacking gives back every bit.

A weight that is a small multiple of the model's step takes one byte, and any other is listed apart.
Ids and keys are stored as differences. zlib then compresses them all, and the features' names.
"""

import zlib
from typing import Any

import numpy as np

from torch_ldcrf.native.threads import run_parts
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage.files import Arrays

_WEIGHTS = "weights"
_OTHERS = "weights.others"
_KEYS = "features.keys"
_OTHER = -128  # in place of a multiple: the next of the weights that are listed apart
_LEVEL = 5  # Higher levels of zlib take several times as long, and save a few percent.
# Among so many, looking only for runs is three times as fast, and gives a smaller file.
_MANY_WEIGHTS = 2_000_000


def compressed(array: Array) -> Array:
    has_only_runs = array.dtype == np.int8 and array.size >= _MANY_WEIGHTS
    packer = zlib.compressobj(
        _LEVEL, strategy=zlib.Z_RLE if has_only_runs else zlib.Z_DEFAULT_STRATEGY
    )
    return np.frombuffer(packer.compress(array.tobytes()) + packer.flush(), np.uint8)


def expanded(data: Array, dtype: Any) -> Array:
    try:
        return np.frombuffer(bytearray(zlib.decompress(data.tobytes())), dtype)
    except zlib.error as error:
        raise ValueError(str(error)) from None


def packed(arrays: Arrays, step: float) -> tuple[dict[str, Any], Arrays]:
    """What ``unpacked`` needs to know, and the arrays to store."""
    weights = arrays[_WEIGHTS]
    with np.errstate(over="ignore"):
        multiples = np.round(weights / step)
        fits = (np.abs(multiples) < -_OTHER) & (multiples * step == weights)
    codes = np.where(fits, multiples, _OTHER).astype(np.int8)
    ids = {name: array for name, array in arrays.items() if name.startswith("tables.")}
    plain = {_WEIGHTS: codes, "features.names": arrays["features.names"]}
    plain |= {name: np.diff(array, prepend=0).astype(array.dtype) for name, array in ids.items()}
    # The first bytes of all the keys, then the second, and so on: most of the later ones are zero.
    plain[_KEYS] = np.diff(arrays[_KEYS], prepend=np.uint64(0)).view(np.uint8).reshape(-1, 8).T
    parts = list(plain.values())
    stored = dict(zip(plain, run_parts(lambda i: compressed(parts[i]), len(parts)), strict=True))
    described = {"step": step, "ids": {name: array.dtype.name for name, array in ids.items()}}
    return described, arrays | stored | {_OTHERS: weights[~fits]}


def unpacked(described: dict[str, Any], stored: Arrays) -> Arrays:
    """Raises ``ValueError`` or the like if the arrays are damaged."""
    arrays = dict(stored)
    codes = expanded(stored[_WEIGHTS], np.int8)
    arrays[_WEIGHTS] = codes * np.float32(described["step"])
    others = arrays.pop(_OTHERS)
    if len(others) != np.count_nonzero(codes == _OTHER):
        raise ValueError("some weights are missing")
    arrays[_WEIGHTS][codes == _OTHER] = others
    arrays["features.names"] = expanded(stored["features.names"], np.uint8)
    differences = expanded(stored[_KEYS], np.uint8).reshape(8, -1).T.ravel()
    arrays[_KEYS] = differences.view(np.uint64).cumsum()
    for name, dtype in described["ids"].items():
        arrays[name] = expanded(stored[name], dtype).cumsum(dtype=dtype)
    return arrays
