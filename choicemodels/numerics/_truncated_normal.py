"""The standard normal distribution on an interval, accurate far into either tail."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from choicemodels.numerics._types import BoolArray, FloatArray

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))

# Below this point the distribution function is about to underflow.
_FAR = -30.0


def _mirror(lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Reflect intervals into the left tail, where the distribution function keeps its digits."""
    flipped = lower > -upper
    return np.minimum(lower, -upper), np.minimum(upper, -lower), flipped


def log_interval_probability(lower: FloatArray, upper: FloatArray) -> FloatArray:
    """Return ``log(Phi(upper) - Phi(lower))``; either end may be infinite."""
    low, high, _ = _mirror(lower, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        result = np.log(np.maximum(ndtr(high) - ndtr(low), 0.0))
        if (far := (high < _FAR) & (low < high)).any():
            top = log_ndtr(high[far])
            result[far] = top + np.log(-np.expm1(log_ndtr(low[far]) - top))
    return result


def truncated_quantile(share: FloatArray, lower: FloatArray, upper: FloatArray) -> FloatArray:
    """Return quantiles on each interval; uniform shares give draws, in bounded time."""
    low, high, flipped = _mirror(lower, upper)
    share = np.clip(np.where(flipped, 1 - share, share), 1e-16, 1 - 1e-16)
    z = ndtri((1 - share) * ndtr(low) + share * ndtr(high))
    if (far := high < _FAR).any():
        top = log_ndtr(high[far])
        ratio = np.exp(log_ndtr(low[far]) - top)
        z[far] = ndtri_exp(top + np.log(ratio + share[far] * (1 - ratio)))
    z = np.minimum(np.maximum(z, low), high)
    return np.where(flipped, -z, z)
