"""A tagger with fewer features and rounded weights.

``sparse.shrinking`` does the arithmetic for features, and ``small_encoders`` for an encoder.
"""

from collections.abc import Iterable

import numpy as np

from torch_ldcrf.engine import small_encoders
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse import shrinking

STEP = "weight_step"  # in the ``about`` of a shrunk model


def shrunk(engine: Engine, share: float | bool, valued: Iterable[Array] = ()) -> Engine:
    """A copy with that share of the features, or for True with the share that is usually safe.

    A fine-tuned encoder is rounded too. Other networks are small, and stay as they are.
    """
    if not engine.extractor.is_fine_tuned:
        return _with_fewer_features(engine, share, valued)
    has_features = engine.extractor.has_sparse_features
    engine = _with_fewer_features(engine, share, valued) if has_features else engine.compacted()
    weights = engine.weights()
    assert weights.network is not None
    weights = weights._replace(network=small_encoders.rounded(weights.network))
    about = engine.about | {small_encoders.AS_BYTES: True}
    return Engine(engine.extractor, weights, engine.labels, engine.layout, about)


def _with_fewer_features(engine: Engine, share: float | bool, valued: Iterable[Array]) -> Engine:
    """Those that are kept have their weights rounded.

    A small weight can matter if its feature has large values. So the features that the model
    knows to have values stay as they are, and so do those whose ids are in ``valued``.
    """
    whole = engine.weights()
    strength = shrinking.strengths(whole)
    is_exact = np.zeros(len(strength), bool)
    dense = engine.extractor.dense_ids
    for ids in [engine.extractor.valued, dense[dense >= 0], *valued]:
        if ids is not None:
            is_exact[ids] = True
    strength[is_exact] = 0
    share = shrinking.safe_share(strength) if share is True else share
    kept = np.flatnonzero(shrinking.best_features(whole.design, strength, share) | is_exact)
    weights, step = shrinking.rounded(shrinking.with_features(whole, kept), is_exact[kept])

    # Rounding leaves some rows empty.
    filled = np.flatnonzero((shrinking.strengths(weights) > 0) | is_exact[kept])
    extractor = engine.extractor.subset(kept[filled], shortens_keys=True)
    order = extractor.order_for_packing()
    is_frequent = np.isin(kept[filled[order]], shrinking.frequent_features(whole.design))
    order = order[np.argsort(~is_frequent, kind="stable")]  # so that it can be shrunk again
    weights = shrinking.with_features(weights, filled[order]).copied()
    extractor = extractor.subset(order)
    return Engine(extractor, weights, engine.labels, engine.layout, engine.about | {STEP: step})
