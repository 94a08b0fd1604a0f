"""How much a candidate trigger is worth (Jeong and Lee 2006)."""

import numpy as np

from torch_ldcrf.ragged import Array

_TINY = 1e-12  # keeps logarithms and quotients finite
_LARGEST_WEIGHT = 30.0  # exp(30) outweighs the smallest probability that is kept
_LONGEST_STEP = 4  # Where G is nearly flat, Newton's step overshoots.
_MOST_STEPS = 60  # enough for bisection alone to reach float64's precision
_SOLVED = 1e-7  # twice the gain that another step would bring


def gains(candidate: Array, probability: Array, correct: Array, count: int, l2: float) -> Array:
    """The most that one new weight μ can raise the penalised log-likelihood, all else fixed:

        G(μ) = Σ over its tokens of [μ·correct - log(1 - p + p·exp(μ))] - l2·μ²

    The arrays have an entry for each token at which a candidate fires: the model's probability p
    of the candidate's label there, and whether that is the gold label. G is concave, and Newton's
    method runs on all ``count`` candidates at once.
    """
    p = probability.astype(float).clip(_TINY, 1 - _TINY)
    mu = np.zeros(count)
    hits = np.bincount(candidate, correct, count)
    low = np.full(count, -_LARGEST_WEIGHT)
    high = np.full(count, _LARGEST_WEIGHT)
    for _ in range(_MOST_STEPS):
        raised = p * np.exp(mu)[candidate]
        raised /= 1 - p + raised
        slope = hits - np.bincount(candidate, raised, count) - 2 * l2 * mu
        curvature = np.bincount(candidate, raised * (1 - raised), count) + 2 * l2 + _TINY
        low = np.where(slope > 0, mu, low)
        high = np.where(slope < 0, mu, high)
        if (slope**2 / curvature).max(initial=0) < _SOLVED:
            break
        moved = mu + (slope / curvature).clip(-_LONGEST_STEP, _LONGEST_STEP)
        mu = np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
    return (
        mu * hits
        - np.bincount(candidate, np.log1p(p * np.expm1(mu)[candidate]), count)
        - l2 * mu**2
    )


def mutual_information(both: Array, cue: Array, target: Array, tokens: int) -> Array:
    """Rosenfeld's average mutual information, in nats, from counts of tokens."""
    total = np.zeros(len(both))
    for joint, row, column in [
        (both, cue, target),
        (cue - both, cue, tokens - target),
        (target - both, tokens - cue, target),
        (tokens - cue - target + both, tokens - cue, tokens - target),
    ]:
        total += (
            joint / tokens * np.log(np.maximum(joint, 1) * tokens / np.maximum(row * column, 1))
        )
    return total
