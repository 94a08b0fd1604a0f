"""Models up to version 9. ``docs/internals.md`` says what each version adds.

Old pickles of a tagger do not tell their version, so each step goes by what is missing.
"""

from typing import Any

import numpy as np

from torch_ldcrf.data.keys import KEY_BITS, separated
from torch_ldcrf.data.layout import Role
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.features.expansion import Program
from torch_ldcrf.features.extractor import UNSCALED
from torch_ldcrf.features.spreads import Spread
from torch_ldcrf.features.templates import Reference, Template, View, template_from_json
from torch_ldcrf.features.unnamed import Unnamed
from torch_ldcrf.sparse.packing import compressed, expanded
from torch_ldcrf.storage.files import Arrays

Header = dict[str, Any]

_DEVIATIONS = 5  # stand for the range of training, which such a model does not have
_LATER_INPUTS = {"dense": None, "channels": None, "cuts": (), "pieces": None}  # of versions 4 and 7


def _spread(mean: float, deviation: float) -> Spread:
    low, high = mean - _DEVIATIONS * deviation, mean + _DEVIATIONS * deviation
    return Spread(mean, deviation, low, high, lowest_level=low, highest_level=high)


def upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The arrays of a shrunk model are still packed."""
    header = header | {"layout": {"controls": []} | header["layout"]}
    header |= {"features": {"words": None} | header["features"]}
    if "key_bits" in header["features"]:
        return header, arrays
    templates = [template_from_json(parts) for parts in header["features"]["templates"]]
    if "roles" not in header["layout"]:
        header = header | {"features": _LATER_INPUTS | header["features"]}
        views = Program(templates).views
        header, arrays = _with_roles(_with_splitter(header, views), arrays, views)
    return _with_keys(header, _with_valued(header, arrays, templates))


def _with_keys(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Every feature has its name."""
    none = compressed(Unnamed().keys) if "packing" in header else Unnamed().keys
    features = header["features"] | {"key_bits": KEY_BITS}
    return header | {"features": features}, arrays | {"features.keys": none}


def _with_valued(header: Header, arrays: Arrays, templates: list[Template]) -> Arrays:
    """The name of a template's feature shows whether it has values. A ready-made one does not."""
    if header["layout"]["format"] == "crfsuite":
        return arrays
    openings = tuple(
        f"{template[0]}="
        for template in templates
        if any(isinstance(part, Reference) and part.view.is_numeric for part in template)
    )
    text = arrays["features.names"]
    names = separated(expanded(text, np.uint8) if "packing" in header else text) if openings else []
    valued = [index for index, name in enumerate(names) if f"{name}=".startswith(openings)]
    return arrays | {"features.valued": np.array(valued, np.int32)}


def _with_splitter(header: Header, views: list[View]) -> Header:
    """A model that reads only words has one from version 3. Before 6, it kept invisible marks."""
    features = header["features"]
    reads_words = bool(views or features["dense"] or features["pieces"])
    reads_more = features["channels"] or any(v.column or v.is_numeric or v.has_steps for v in views)
    splitter = header["layout"].get("splitter")
    if splitter or (reads_words and not reads_more):
        splitter = Splitter(skips_invisible=False).stored() | (splitter or {})
    return header | {"layout": header["layout"] | {"splitter": splitter}}


def _with_roles(header: Header, arrays: Arrays, views: list[View]) -> tuple[Header, Arrays]:
    """A column is a channel if it is read only as numbers. The others keep their spelling."""
    features = header["features"]
    scaling = arrays["features.scaling"].reshape(-1, 2)
    pairs = zip(views, scaling.tolist(), strict=True)
    scales = {view.column: scale for view, scale in pairs if view.steps == (("z", ""),)}
    if network := features["channels"]:
        own = zip(network["means"], network["deviations"], strict=True)
        scales |= dict(zip(network["columns"], own, strict=True))
    numeric = {view.column for view in views if view.is_numeric or view.has_steps} | {*scales}
    spelled = {view.column for view in views if not (view.is_numeric or view.has_steps)}
    names = header["layout"].get("columns") or []
    is_text = bool(features["dense"] or features["pieces"])
    is_text |= not network and bool(spelled - numeric)
    roles = {} if is_text else {names[i]: Role.CHANNEL for i in numeric - spelled}
    ranges = [(i, _spread(mean, size)) for i, (mean, size) in scales.items() if names[i] in roles]
    header = header | {
        "layout": header["layout"] | {"roles": roles},
        "features": features | {"ranges": ranges},
    }
    return header, arrays | {"features.scaling": np.insert(scaling, 2, UNSCALED[2], axis=1)}
