"""What an (S, s) rule implies: thresholds, choices, their probabilities and the median stock."""

from typing import Any

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise import _ss_kernels as kernels
from choicemodels.piecewise._ss_sample import Terms, Units


def thresholds(
    units: Units, theta: FloatArray, u: Any, v: Any
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the lower threshold, the target and the upper threshold at these shocks."""
    excess, bands = units.indices(theta)
    target = units.lag - excess + theta[-3] * u
    below, above = np.exp(bands + theta[-2] * v)
    return target - below, target, target + above


def draw_choices(
    units: Units, theta: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, IntArray]:
    """Draw each unit's target and the direction in which it adjusts."""
    u, other = rng.standard_normal((2, len(units.lag)))
    v = theta[-1] * u + np.sqrt(1 - theta[-1] ** 2) * other
    lower, target, upper = thresholds(units, theta, u, v)
    return target, (units.lag <= lower).astype(np.int64) - (units.lag >= upper)


def probabilities(units: Units, theta: FloatArray) -> FloatArray:
    """Return the probabilities of adjusting downward, staying and adjusting upward."""

    def without_upper(point: FloatArray, rows: slice, out: FloatArray) -> None:
        excess, bands = units.indices(point, rows)
        bands[1] = np.inf
        kernels.inaction_terms(excess, bands, *point[-3:], False, out)

    inaction = units.inaction(differentiate=False)
    stay = np.minimum(np.exp(inaction.values(theta)), 1.0)
    if kernels.LOWER not in units.slots:
        not_up = np.ones(len(stay))
    elif kernels.UPPER not in units.slots:
        not_up = stay
    else:
        not_up = np.clip(np.exp(Terms(units, without_upper, inaction.chunk).values(theta)), stay, 1)
    return np.column_stack([not_up - stay, stay, 1 - not_up])


def median_stock(units: Units, theta: FloatArray) -> FloatArray:
    """Return the median of the stock after the decision."""
    (excess, bands), (sigma, omega, rho) = units.indices(theta), theta[-3:]
    chances, median = probabilities(units, theta), units.lag.copy()
    # A downward adjustment is an upward one of the mirrored stock.
    for side, sign in enumerate((1, -1)):
        rows = chances[:, 1 + sign] > 0.5
        u = np.empty(rows.sum())
        band = bands[side, rows] - np.log(sigma)
        kernels.median_rise(sign * excess[rows] / sigma, band, omega, sign * rho, u)
        median[rows] += sign * sigma * u - excess[rows]
    return median
