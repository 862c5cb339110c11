"""The Clayton survival copula of two unit exponential tastes.

    S(k1, k2) = (exp(tau k1) + exp(tau k2) - 1)^(-1 / tau)        (Rosá and Wei 2025, section 4)

All of it follows from the *excess* ``E(k1, k2) = -log S(k1, k2) - k1``, which keeps its relative
precision far into the tails. Given ``k1``, the variable ``(1 + tau) E`` is a unit exponential.
"""

import math

import numpy as np

from choicemodels.numerics._subroutine import subroutine
from choicemodels.numerics._types import FloatArray


@subroutine
def excess_with_slopes(k1: float, k2: float, tau: float) -> tuple[float, float, float, float]:
    """Return the excess and its derivatives by ``k1``, ``k2`` and ``tau``."""
    if tau == 0.0:
        return k2, 0.0, 1.0, -k1 * k2
    if tau * (k2 - k1) > 37.0:
        return k2 - k1, -1.0, 1.0, 0.0
    ratio = math.exp(tau * (k2 - k1))
    share = -math.expm1(-tau * k2)
    value = math.log1p(ratio * share) / tau
    by_k2 = ratio / (1.0 + ratio * share)
    by_k1 = -by_k2 * share
    if tau * (k1 + k2) < 1e-5:
        # The general formula cancels here, so its series takes over.
        return value, by_k1, by_k2, k1 * k2 * (tau * (k1 + k2) - 1.0)
    return value, by_k1, by_k2, (by_k1 * k1 + by_k2 * k2 - value) / tau


def excess(k1: FloatArray, k2: FloatArray, tau: float) -> FloatArray:
    """Return the excess, which is infinite where ``k2`` is."""
    if tau == 0:
        return k2
    with np.errstate(divide="ignore"):
        return np.logaddexp(0.0, tau * (k2 - k1) + np.log(-np.expm1(-tau * k2))) / tau


def from_excess(k1: FloatArray, value: FloatArray, tau: float) -> FloatArray:
    """Return the ``k2`` at which the excess takes ``value``."""
    if tau == 0:
        return value
    with np.errstate(divide="ignore"):
        return np.logaddexp(0.0, tau * (k1 + value) + np.log(-np.expm1(-tau * value))) / tau


def draw_between(
    k1: FloatArray, low: FloatArray, high: FloatArray, tau: float, uniform: FloatArray
) -> FloatArray:
    """Draw ``k2`` given ``k1`` and given that it lies between two bounds."""
    start = excess(k1, low, tau)
    mass = -np.expm1((1 + tau) * np.minimum(start - excess(k1, high, tau), 0.0))
    return from_excess(k1, start - np.log1p(-uniform * mass) / (1 + tau), tau)


def draw_tastes(n: int, tau: float, rng: np.random.Generator) -> FloatArray:
    """Draw ``n`` pairs."""
    k1, independent = rng.standard_exponential((n, 2)).T
    return np.column_stack([k1, from_excess(k1, independent / (1 + tau), tau)])
