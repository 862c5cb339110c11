"""Compiled loops for the chance of staying, normal scores and the median stock.

A row's log-likelihood depends on a few numbers, each of which has a *slot* for its derivative;
slot 0 is the value. ``MEAN`` is the mean target, and ``LOWER`` and ``UPPER`` are the bands.
"""

import math

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._types import FloatArray, IntArray

MEAN, SIGMA, OMEGA, RHO, LOWER, UPPER, DF, FREE, EFFECT, N_SLOTS = range(1, 11)

DENSITY = 1 / math.sqrt(2 * math.pi)
_MOST_NODES = 16384

# A table of normal scores has a row for each node of an even grid in asinh(u), from zero. Its
# columns are the score and its slope on the grid, then the derivatives of these two in df.
SCORE_STEP = 1 / 24
SCORE_NODES = 960

_ROOT_HALF = math.sqrt(0.5)


@subroutine
def cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * _ROOT_HALF)


@subroutine
def _between(low: float, high: float) -> float:
    """Return the standard normal probability of an interval."""
    if high - low < 1e-5:
        return (high - low) * DENSITY * math.exp(-0.125 * (low + high) ** 2)
    return cdf(-low) - cdf(-high) if low > 0 else cdf(high) - cdf(low)


@subroutine
def _score(u: float, table: FloatArray | None) -> tuple[float, float, float]:
    """Return the normal score with its derivatives in ``u`` and ``df``, by Hermite's cubic."""
    if table is None:
        return u, 1.0, 0.0
    root = math.sqrt(1 + u * u)
    place = math.log(abs(u) + root) / SCORE_STEP
    sign = 1.0 if u > 0 else -1.0
    if not place < SCORE_NODES - 1:
        return sign * 1e10, 0.0, 0.0
    j = int(place)
    t = place - j
    rise = t * t * (3 - 2 * t)
    left = SCORE_STEP * t * (1 - t) ** 2
    right = SCORE_STEP * t * t * (t - 1)
    change = table[j + 1, 0] - table[j, 0]
    score = table[j, 0] + rise * change + left * table[j, 1] + right * table[j + 1, 1]
    in_df = table[j, 2] + rise * (table[j + 1, 2] - table[j, 2])
    in_df += left * table[j, 3] + right * table[j + 1, 3]
    slope = 6 * t * (1 - t) * change / SCORE_STEP
    slope += (1 - t) * (1 - 3 * t) * table[j, 1] + t * (3 * t - 2) * table[j + 1, 1]
    return sign * score, slope / root, sign * in_df


@kernel(**LEAN)
def normal_scores(u: FloatArray, table: FloatArray, out: FloatArray) -> None:
    """Write each normal score and its two derivatives."""
    for i in range(len(u)):
        out[0, i], out[1, i], out[2, i] = _score(u[i], table)


@subroutine
def _stay_given(
    v: float,
    a: float,
    lower: float,
    upper: float,
    omega: float,
    rho: float,
    table: FloatArray | None,
) -> float:
    """Return the density of ``v`` times the probability of inaction given ``v``.

    ``a`` is the stock and ``lower`` and ``upper`` are the median band widths, all standardised.
    """
    width = math.exp(min(omega * v, 300.0)) + 1e-300
    r = math.sqrt(1 - rho * rho)
    low = (_score(a - upper * width, table)[0] - rho * v) / r
    high = (_score(a + lower * width, table)[0] - rho * v) / r
    return DENSITY * math.exp(-0.5 * v * v) * _between(low, high)


def room_for_nodes() -> FloatArray:
    """Return the work space ``nodes`` of `integrate` and of the kernels that call it."""
    return np.empty((_MOST_NODES, 2))


@subroutine
def integrate(
    a: float,
    lower: float,
    upper: float,
    omega: float,
    rho: float,
    table: FloatArray | None,
    nodes: FloatArray,
) -> tuple[float, float, int]:
    """Integrate `_stay_given` by the trapezoid rule, halving the step until the sum settles.

    The integrand is analytic, so the error falls exponentially in the number of nodes. Returns
    the integral, the last step and the number of nodes, which are left in the rows of ``nodes``
    with their values.
    """
    step = min(1.0, 2 * math.sqrt(1 - rho * rho), 1.5 / omega)
    total = 0.0
    count = 0
    change = np.inf
    for level in range(10):
        added = 0.0
        stride = 1 if level == 0 else 2
        for k in range(0 if level == 0 else 1, len(nodes), stride):
            # Later nodes cannot add more than the normal density's tail.
            tail = math.exp(-0.5 * (k * step) ** 2)
            if tail <= 1e-8 * max(total, added * step) or count + 2 > len(nodes):
                break
            for side in range(1 if k == 0 else 2):
                v = k * step * (1 - 2 * side)
                nodes[count, 0] = v
                nodes[count, 1] = _stay_given(v, a, lower, upper, omega, rho, table)
                added += nodes[count, 1]
                count += 1
        before = total
        earlier = change
        total = total / 2 + added * step
        change = abs(total - before)
        settled = level >= 2 and change <= 4e-6 * total and earlier <= 1e-2 * total
        if settled or level == 9 or 2 * count + 64 > len(nodes):
            break
        step /= 2
    return total, step, count


@kernel(**LEAN)
def inaction_gradient(
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    table: FloatArray | None,
    nodes: FloatArray,
    out: FloatArray,
) -> None:
    """Write the log probability of not crossing a threshold and, if there is room, its gradient."""
    r = math.sqrt(1 - rho * rho)
    for i in range(len(excess)):
        a = excess[i] / sigma
        lower = math.exp(bands[0, i]) / sigma
        upper = math.exp(bands[1, i]) / sigma
        total, step, count = integrate(a, lower, upper, omega, rho, table, nodes)
        out[0, i] = math.log(total) if total > 0 else -np.inf
        if len(out) == 1:
            continue
        negligible = 46.0 - 2 * out[0, i]
        share = step * DENSITY**2 / (r * total)
        for node in range(count):
            v = nodes[node, 0]
            width = math.exp(min(omega * v, 300.0))
            for side in range(LOWER, UPPER + 1):
                # The u at which this threshold is crossed lies at a distance from the stock.
                distance = lower * width if side == LOWER else -upper * width
                score, in_u, in_df = _score(a + distance, table)
                z = (score - rho * v) / r
                if not z * z + v * v < negligible or in_u == 0:
                    continue
                slope = math.exp(-0.5 * (z * z + v * v)) * (share if side == LOWER else -share)
                out[MEAN, i] -= slope * in_u / sigma
                out[SIGMA, i] -= slope * in_u * (a + distance) / sigma
                out[OMEGA, i] += slope * in_u * distance * v
                out[side, i] += slope * in_u * distance
                out[RHO, i] += slope * (rho * score - v) / (r * r)
                out[DF, i] += slope * in_df


@kernel(**LEAN)
def interpolate(table: FloatArray, first: IntArray, place: FloatArray, out: FloatArray) -> None:
    """Write the polynomials through six columns of a table, from ``first``, at each ``place``."""
    for i in range(len(first)):
        p = place[i]
        outer = p * (p - 5)
        middle = (p - 1) * (p - 4)
        inner = (p - 2) * (p - 3)
        weights = (
            (p - 5) * middle * inner / -120,
            (p - 4) * outer * inner / 24,
            (p - 3) * outer * middle / -12,
            (p - 2) * outer * middle / 12,
            (p - 1) * outer * inner / -24,
            p * middle * inner / 120,
        )
        for slot in range(len(out)):
            total = 0.0
            for k in range(6):
                total += weights[k] * table[slot, first[i] + k]
            out[slot, i] = total


@kernel(**LEAN)
def median_rise(a: FloatArray, band: FloatArray, omega: float, rho: float, out: FloatArray) -> None:
    """Write the ``u`` above which half of all units adjust upward, given that half or more do.

    ``a`` is the standardised stock, and ``band`` the log of the standardised median band width.
    """
    r = math.sqrt(1 - rho * rho)
    widest = 0.2 * max(min(r, omega * r), 0.01)
    for i in range(len(a)):
        u = 6.0
        left = 0.5 - 1e-9
        for _ in range(100_000):
            step = min(widest, (u - a[i]) / 8)
            mass = 0.0
            density = DENSITY
            for attempt in range(2):
                # Two-point Gauss-Legendre; the second attempt retakes a step that went too far.
                mass = 0.0
                for side in range(2):
                    t = u - step * (0.21132486540518713 + 0.5773502691896258 * side)
                    index = ((math.log(t - a[i]) - band[i]) / omega - rho * t) / r
                    density = DENSITY * math.exp(-0.5 * t * t) * cdf(index)
                    mass += 0.5 * step * density
                if mass <= left or attempt == 1:
                    break
                step *= left / mass
            u = u - step
            left = left - mass
            if left < 1e-7 or u - a[i] < 1e-9 or u < -8.0:
                break
        out[i] = max(u + min(-left, 0.1 * step * density) / max(density, 1e-300), a[i])
