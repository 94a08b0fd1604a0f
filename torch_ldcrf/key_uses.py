"""Which trainers and decoders read which keys. One that would be ignored is refused."""

from collections.abc import Collection, Iterable, Mapping

from torch_ldcrf.choices import DECODERS, OPTIMISERS
from torch_ldcrf.errors import LDCRFError

_LBFGS = ("lbfgs", "lean_lbfgs")
_PRECONDITIONED_CG = ("preconditioned_cg", "mixed_cg")
_BY_GRADIENT = (*_LBFGS, "cg", *_PRECONDITIONED_CG)
_SPARSE_STEPS = ("sgd", "adagrad", "adam")
_PERCEPTRONS = ("perceptron", "passive_aggressive")
_WITH_A_LOSS = [name for name in OPTIMISERS if name not in _PERCEPTRONS]
_RERANKERS = ("mbr", "ldi_mbr")

# All of them read the keys that are not listed.
_READERS: dict[str, Collection[str]] = {
    **dict.fromkeys(["l2", "state_l2", "margin", "miss_cost"], _WITH_A_LOSS),
    "history": _LBFGS,
    "precondition": (*_LBFGS, *_PRECONDITIONED_CG),
    "cg_diagonal": _PRECONDITIONED_CG,
    "copies": (*_BY_GRADIENT, "gis"),
    "state_rate": (*_BY_GRADIENT, *_SPARSE_STEPS),
    "batch_size": (*_SPARSE_STEPS, "adamw", *_PERCEPTRONS),
    "learning_rate": (*_SPARSE_STEPS, "adamw", "passive_aggressive"),
    "max_steps": ("exact", "blp", "ldi", "span", *_RERANKERS),
    "alpha": ("ldi", "ldi_mbr"),
    "threshold": ("span",),
    **dict.fromkeys(["candidates", "gain"], _RERANKERS),
}
CHOOSING_KEYS = {"train": "algorithm", "decode": "decoder"}  # by the section of a config


def ignored(keys: Iterable[str], reader: str) -> list[str]:
    """Those of some keys that a trainer or decoder of that name does not read."""
    return sorted(key for key in keys if reader not in _READERS.get(key, [reader]))


def refuse_ignored(keys: Iterable[str], kind: str, reader: str) -> None:
    """``kind`` is "algorithm" or "decoder"."""
    for key in ignored(keys, reader):
        raise LDCRFError(
            f"the {kind} {reader} has no use for {key}. Leave that out, or choose one that has: "
            f"{', '.join(_READERS[key])}."
        )


def refuse_ignored_options(options: Mapping[str, object], decoder: str) -> None:
    """For a caller's keywords, of which one that is None was not given."""
    if decoder not in DECODERS:  # Looking up a known one would stop torch.compile.
        DECODERS[decoder]  # This raises the error, with a suggestion.
    refuse_ignored((key for key in options if options[key] is not None), "decoder", decoder)
