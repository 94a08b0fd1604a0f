"""Lets held-out data choose how many of its features a model keeps."""

from collections.abc import Callable

import numpy as np

from torch_ldcrf.config import Config
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.shrinking import FEW_FEATURES, safe_share
from torch_ldcrf.training.recipes.held_out import CLEAR, Gain, HeldOut, for_trials_of

_CUTS = (1.0, 0.75, 0.55, 0.4, 0.3, 0.2, 0.15, 0.1)  # of the share that is safe without data
_GROWTH = 1.5  # of a share that has proved too small after all
_MOST_LOSS = 0.05  # of F1
# F1 against the whole model's own labels. Below it, a small loss on few chunks would be luck.
_LEAST_AGREEMENT = 99.0


def _two_digits(share: float) -> float:
    return float(f"{share:.2g}")


def with_best_size(
    config: Config, whole: HeldOut, strength: Array, scored_with: Callable[[float], HeldOut]
) -> Config:
    """``scored_with`` takes the share of the features to keep."""
    count = np.count_nonzero(strength)
    if count <= FEW_FEATURES:
        return config
    decode = for_trials_of(config)
    if config.decode.decoder == "span":
        decode = decode.but(decoder="span", threshold=config.decode.threshold)
    own_labels = whole.predicted(decode)
    before = whole.result_of(own_labels)
    agreeing = whole.relabelled(own_labels)
    safe = safe_share(strength)
    shares = sorted({_two_digits(max(safe * cut, FEW_FEATURES / count)) for cut in _CUTS})[::-1]

    def tried(share: float) -> tuple[Gain, bool]:
        found = scored_with(share).predicted(decode)
        gain = Gain.of(whole.result_of(found), before)
        agrees = agreeing.result_of(found).f1 >= _LEAST_AGREEMENT
        return gain, agrees and gain.points >= -_MOST_LOSS

    # Bisection, between a share that is taken to do and one that is taken not to.
    enough, too_few = 0, len(shares)
    gain = None
    while too_few - enough > 1:
        middle = (enough + too_few) // 2
        its_gain, will_do = tried(shares[middle])
        if will_do:
            enough, gain = middle, its_gain
        else:
            too_few = middle
    share = shares[enough]
    gain = gain or tried(share)[0]
    while share < 1 and gain.points < -max(_MOST_LOSS, CLEAR * gain.error):
        gain.judge(f"shrink = {share}", False, "it is clearly worse")
        share = min(_two_digits(share * _GROWTH), 1.0)
        gain = tried(share)[0]
    gain.judge(f"shrink = {share}", True, "fewer features would change too much")
    return config.but_in("train", shrink=share)
