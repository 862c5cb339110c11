"""Compiled loops for the (S, s) model.

A unit's log-likelihood depends on six numbers: ``mean`` (of its target), ``sigma``, ``omega``,
``rho``, and the two ``bands`` (the logs of its median distances to the lower and the upper
threshold, infinite for a threshold that does not exist). Its *terms* are a 7 by 7 upper triangle:
entry ``[0, 0]`` is the value, row 0 the gradient in that order, and the rest the Hessian. An
output with a single row gets no Hessian.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

MEAN, SIGMA, OMEGA, RHO, LOWER, UPPER = range(1, 7)

_ROOT_HALF = math.sqrt(0.5)
_DENSITY = 1 / math.sqrt(2 * math.pi)
_LOG_DENSITY = math.log(_DENSITY)


def _taylor_table() -> FloatArray:
    """Expand the log of the normal distribution function at every sixteenth from -8 to 8.

    Its derivative, the hazard ``h``, obeys ``h' = -h (z + h)``.
    """
    z = np.arange(-128, 129) / 16
    value = log_ndtr(z)
    h = [np.exp(_LOG_DENSITY - z * z / 2 - value)]
    for n in range(6):
        square = sum(h[k] * h[n - k] for k in range(n + 1))
        h.append(-(z * h[n] + (h[n - 1] if n else 0.0) + square) / (n + 1))
    return np.column_stack([value, *(term / (n + 1) for n, term in enumerate(h))])


_TABLE = _taylor_table()


@kernel
def _cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * _ROOT_HALF)


@kernel(fastmath={"contract"})
def _log_cdf_and_hazard(z: float) -> tuple[float, float]:
    if abs(z) < 8.0:
        node = int(16 * z + 128.5)
        d, value, hazard = z - (node - 128) / 16, _TABLE[node, 7], 0.0
        for n in range(6, -1, -1):
            value, hazard = value * d + _TABLE[node, n], hazard * d + value
        return value, hazard
    if z > -30.0:
        p = _cdf(z)
        return math.log(p), _DENSITY * math.exp(-0.5 * z * z) / p
    s = 1 / (z * z)
    hazard = -z / (1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s))))
    return _LOG_DENSITY - 0.5 * z * z - math.log(hazard), hazard


@kernel
def _between(low: float, high: float) -> float:
    """Return the standard normal probability of an interval."""
    if high - low < 1e-5:
        return (high - low) * _DENSITY * math.exp(-0.125 * (low + high) ** 2)
    return _cdf(-low) - _cdf(-high) if low > 0 else _cdf(high) - _cdf(low)


@kernel(inline="always")
def _chain(
    terms: FloatArray,
    side: int,
    slope: float,
    bend: float,
    d: tuple[float, float, float, float, float],
) -> None:
    """Add the part of the chain rule that needs only an index's gradient ``d``."""
    for j in range(4):
        terms[0, j + 1] += slope * d[j]
        for k in range(j, 4):
            terms[j + 1, k + 1] += bend * d[j] * d[k]
        terms[j + 1, side] += bend * d[j] * d[4]
    terms[0, side] += slope * d[4]
    terms[side, side] += bend * d[4] * d[4]


@kernel(fastmath={"reassoc", "contract"})
def complete_terms(
    gaps: FloatArray,
    log_gaps: FloatArray,
    first: IntArray,
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    sign: float,
    parts: tuple[bool, bool],
    out: FloatArray,
) -> None:
    """Write the terms of units whose targets are known, averaged over each unit's draws.

    Unit ``i`` has the gaps (target minus stock) ``gaps[first[i]:first[i + 1]]``, and ``excess`` is
    its stock minus its mean target. ``sign`` is 1 for adjusters and -1 for the others. ``parts``
    switches on the regression and the probit.
    """
    r = math.sqrt(1 - rho * rho)
    scale, pull, tilt = 1 / (omega * r), rho / r, rho / r**2
    pull_1, pull_2, scale_2 = 1 / r**3, 3 * rho / r**5, (1 + 2 * rho * rho) / r**4
    per_sigma, per_omega, constant = 1 / sigma, 1 / omega, _LOG_DENSITY - math.log(sigma)
    terms = np.empty((7, 7))
    for i in range(len(excess)):
        for j in range(len(out)):
            for k in range(7):
                terms[j, k] = 0.0
        for draw in range(first[i], first[i + 1]):
            gap = gaps[draw]
            u = (gap + excess[i]) * per_sigma
            if parts[0]:
                terms[0, 0] += constant - 0.5 * u * u
                terms[0, MEAN] += u * per_sigma
                terms[0, SIGMA] += (u * u - 1) * per_sigma
                terms[MEAN, MEAN] -= per_sigma**2
                terms[MEAN, SIGMA] -= 2 * u * per_sigma**2
                terms[SIGMA, SIGMA] += (1 - 3 * u * u) * per_sigma**2
            side = LOWER if gap > 0 else UPPER
            if not parts[1]:
                continue
            if bands[side - LOWER, i] == np.inf or gap == 0:
                terms[0, 0] -= np.inf if sign > 0 else 0.0
                continue
            reach = scale * (log_gaps[draw] - bands[side - LOWER, i])
            index = reach - pull * u
            value, hazard = _log_cdf_and_hazard(sign * index)
            slope, shift = sign * hazard, pull * per_sigma
            d = (shift, shift * u, -reach * per_omega, reach * tilt - u * pull_1, -scale)
            terms[0, 0] += value
            if len(out) == 1:
                for j in range(4):
                    terms[0, j + 1] += slope * d[j]
                terms[0, side] += slope * d[4]
                continue
            _chain(terms, side, slope, -slope * (slope + index), d)
            terms[MEAN, SIGMA] -= slope * shift * per_sigma
            terms[MEAN, RHO] += slope * pull_1 * per_sigma
            terms[SIGMA, SIGMA] -= slope * 2 * shift * u * per_sigma
            terms[SIGMA, RHO] += slope * pull_1 * u * per_sigma
            terms[OMEGA, OMEGA] += slope * 2 * reach * per_omega**2
            terms[OMEGA, RHO] -= slope * reach * tilt * per_omega
            terms[OMEGA, side] += slope * scale * per_omega
            terms[RHO, RHO] += slope * (reach * scale_2 - pull_2 * u)
            terms[RHO, side] -= slope * scale * tilt
        share = 1 / (first[i + 1] - first[i])
        for j in range(len(out)):
            for k in range(j, 7):
                out[j, k, i] = share * terms[j, k]


@kernel
def _stay_given(v: float, a: float, lower: float, upper: float, omega: float, rho: float) -> float:
    """Return the density of ``v`` times the probability of inaction given ``v``.

    ``a`` is the stock and ``lower`` and ``upper`` are the median band widths, all standardised.
    """
    width, r = math.exp(min(omega * v, 300.0)) + 1e-300, math.sqrt(1 - rho * rho)
    low, high = (a - rho * v - upper * width) / r, (a - rho * v + lower * width) / r
    return _DENSITY * math.exp(-0.5 * v * v) * _between(low, high)


@kernel
def _integrate(
    a: float, lower: float, upper: float, omega: float, rho: float, nodes: FloatArray
) -> tuple[float, float, int]:
    """Integrate `_stay_given` by the trapezoid rule, halving the step until the sum settles.

    The integrand is analytic, so the error falls exponentially in the number of nodes. Returns
    the integral, the last step and the number of nodes, which are left in the rows of ``nodes``
    with their values.
    """
    step = min(1.0, 2 * math.sqrt(1 - rho * rho), 1.5 / omega)
    total, count, change = 0.0, 0, np.inf
    for level in range(10):
        added, stride = 0.0, 1 if level == 0 else 2
        for k in range(0 if level == 0 else 1, len(nodes), stride):
            # Later nodes cannot add more than the normal density's tail.
            tail = math.exp(-0.5 * (k * step) ** 2)
            if tail <= 1e-8 * max(total, added * step) or count + 2 > len(nodes):
                break
            for side in range(1 if k == 0 else 2):
                v = k * step * (1 - 2 * side)
                nodes[count, 0], nodes[count, 1] = v, _stay_given(v, a, lower, upper, omega, rho)
                added += nodes[count, 1]
                count += 1
        before, earlier = total, change
        total = total / 2 + added * step
        change = abs(total - before)
        settled = level >= 2 and change <= 4e-6 * total and earlier <= 1e-2 * total
        if settled or level == 9 or 2 * count + 64 > len(nodes):
            break
        step /= 2
    return total, step, count


@kernel
def inaction_terms(
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    differentiate: bool,
    out: FloatArray,
) -> None:
    """Write the terms of the log probability of inaction, or only its value."""
    r = math.sqrt(1 - rho * rho)
    c, per_sigma, pull, tilt = 1 / (sigma * r), 1 / sigma, rho / r, rho / r**2
    pull_1, pull_2, scale_2 = 1 / r**3, 3 * rho / r**5, (1 + 2 * rho * rho) / r**4
    terms, nodes = np.empty((7, 7)), np.empty((16384, 2))
    for i in range(len(excess)):
        lower, upper = math.exp(bands[0, i]) / sigma, math.exp(bands[1, i]) / sigma
        total, step, count = _integrate(excess[i] / sigma, lower, upper, omega, rho, nodes)
        out[0, 0, i] = math.log(total) if total > 0 else -np.inf
        if not differentiate:
            continue
        terms.fill(0.0)
        negligible = 46.0 - 2 * out[0, 0, i]
        for node in range(count):
            v = nodes[node, 0]
            width = math.exp(min(omega * v, 300.0)) / r
            for side in range(LOWER, UPPER + 1):
                b = lower * width if side == LOWER else -upper * width
                n = excess[i] * c + b
                z = n - pull * v
                if not z * z + v * v < negligible:
                    continue
                slope = math.exp(-0.5 * (z * z + v * v)) * (1.0 if side == LOWER else -1.0)
                d = (-c, -n * per_sigma, b * v, n * tilt - v * pull_1, b)
                _chain(terms, side, slope, -slope * z, d)
                terms[MEAN, SIGMA] += slope * c * per_sigma
                terms[MEAN, RHO] -= slope * c * tilt
                terms[SIGMA, SIGMA] += slope * 2 * n * per_sigma**2
                terms[SIGMA, OMEGA] -= slope * b * v * per_sigma
                terms[SIGMA, RHO] -= slope * n * tilt * per_sigma
                terms[SIGMA, side] -= slope * b * per_sigma
                terms[OMEGA, OMEGA] += slope * b * v * v
                terms[OMEGA, RHO] += slope * b * v * tilt
                terms[OMEGA, side] += slope * b * v
                terms[RHO, RHO] += slope * (n * scale_2 - v * pull_2)
                terms[RHO, side] += slope * b * tilt
                terms[side, side] += slope * b
        share = step * _DENSITY**2 / total
        for j in range(1, 7):
            out[0, j, i] = share * terms[0, j]
        for j in range(1, len(out)):
            for k in range(j, 7):
                out[j, k, i] = share * terms[j, k] - out[0, j, i] * out[0, k, i]


@kernel(fastmath={"reassoc", "contract"})
def sum_terms(
    terms: FloatArray,
    weights: FloatArray,
    columns: FloatArray,
    begin: int,
    column_of: IntArray,
    slot_of: IntArray,
    out: FloatArray,
) -> None:
    """Write the weighted sums of the terms with respect to the parameters, laid out as terms are.

    Entry ``j`` of ``out`` belongs to the slot ``slot_of[j]`` and to the covariate in row
    ``column_of[j]`` of ``columns``, where these units start at ``begin``.
    """
    end = begin + len(weights)
    for j in range(len(slot_of) if len(terms) > 1 else 1):
        left = columns[column_of[j], begin:end]
        for k in range(j, len(slot_of)):
            right = columns[column_of[k], begin:end]
            values = terms[min(slot_of[j], slot_of[k]), max(slot_of[j], slot_of[k])]
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * left[i] * right[i] * values[i]
            out[j, k] = out[k, j] = total


@kernel
def draw_by_rejection(
    rng: np.random.Generator,
    counts: IntArray,
    most: int,
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    gaps: FloatArray,
    pending: BoolArray,
) -> None:
    """Draw the gaps of units that did not adjust, with a bounded number of trials.

    Units that want more than ``most`` draws, or that run out of trials, are marked in ``pending``.
    """
    r, at = math.sqrt(1 - rho * rho), 0
    for i in range(len(counts)):
        done = 0
        for _ in range(300 * counts[i] if counts[i] <= most else 0):
            u = rng.standard_normal()
            gap, v = sigma * u - excess[i], rho * u + r * rng.standard_normal()
            # Writing every trial, accepted or not, saves a branch that cannot be predicted.
            gaps[at + done] = gap
            done += abs(gap) < math.exp(bands[int(gap <= 0), i] + omega * v)
            if done == counts[i]:
                break
        pending[i] = done < counts[i]
        at += counts[i]


@kernel
def draw_band_shocks(
    uniform: FloatArray,
    counts: IntArray,
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    out: FloatArray,
) -> None:
    """Draw ``v`` given inaction, by systematic sampling from the nodes of the quadrature.

    The mean of any smooth function of these draws is as accurate as the likelihood is.
    """
    nodes, at = np.empty((16384, 2)), 0
    for i in range(len(counts)):
        lower, upper = math.exp(bands[0, i]) / sigma, math.exp(bands[1, i]) / sigma
        total, step, count = _integrate(excess[i] / sigma, lower, upper, omega, rho, nodes)
        spacing, reach = total / step / counts[i], 0
        for node in range(count):
            reach = max(reach, round(abs(nodes[node, 0]) / step))
        mass = np.zeros(2 * reach + 1)
        for node in range(count):
            mass[reach + round(nodes[node, 0] / step)] = nodes[node, 1]
        node, passed = 0, mass[0]
        for draw in range(counts[i]):
            while passed < (draw + uniform[i]) * spacing and node < 2 * reach:
                node += 1
                passed += mass[node]
            out[at + draw] = (node - reach) * step if total > 0 else 0.0
        at += counts[i]


@kernel
def median_rise(a: FloatArray, band: FloatArray, omega: float, rho: float, out: FloatArray) -> None:
    """Write the ``u`` above which half of all units adjust upward, given that half or more do.

    ``a`` is the standardised stock, and ``band`` the log of the standardised median band width.
    """
    r = math.sqrt(1 - rho * rho)
    widest = 0.2 * max(min(r, omega * r), 0.01)
    for i in range(len(a)):
        u, left = 6.0, 0.5 - 1e-9
        for _ in range(100_000):
            step, mass = min(widest, (u - a[i]) / 8), 0.0
            density = _DENSITY
            for attempt in range(2):
                # Two-point Gauss-Legendre; the second attempt retakes a step that went too far.
                mass = 0.0
                for side in range(2):
                    t = u - step * (0.21132486540518713 + 0.5773502691896258 * side)
                    index = ((math.log(t - a[i]) - band[i]) / omega - rho * t) / r
                    density = _DENSITY * math.exp(-0.5 * t * t) * _cdf(index)
                    mass += 0.5 * step * density
                if mass <= left or attempt == 1:
                    break
                step *= left / mass
            u, left = u - step, left - mass
            if left < 1e-7 or u - a[i] < 1e-9 or u < -8.0:
                break
        out[i] = max(u + min(-left, 0.1 * step * density) / max(density, 1e-300), a[i])
