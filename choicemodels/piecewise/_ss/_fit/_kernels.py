"""Compiled loops for the plain model's second derivatives.

A row's *terms* are an upper triangle with a row and a column for each slot up to ``UPPER``. Entry
``[0, 0]`` is the value, row 0 the gradient, and the rest the Hessian. An output with a single row
gets no Hessian. With ``r = sqrt(1 - rho^2)``, the loops name these factors:

    scale = 1 / (omega r)    pull = rho / r    tilt = rho / r^2, the derivative of log(1 / r)

``pull_1`` and ``pull_2`` are the derivatives of ``pull`` in ``rho``, and ``scale_2`` is the second
derivative of ``1 / r``, times ``r``.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._ss._model._kernels import (
    DENSITY,
    LOWER,
    MEAN,
    OMEGA,
    RHO,
    SIGMA,
    UPPER,
    cdf,
    integrate,
)

SIZE = UPPER + 1

_LOG_DENSITY = math.log(DENSITY)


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


def room_for_terms() -> FloatArray:
    """Return work space for one row's terms."""
    return np.empty((SIZE, SIZE))


@kernel(fastmath={"contract"}, **LEAN)
def _log_cdf_and_hazard(z: float) -> tuple[float, float]:
    if abs(z) < 8.0:
        node = int(16 * z + 128.5)
        d = z - (node - 128) / 16
        value = _TABLE[node, 7]
        hazard = 0.0
        for n in range(6, -1, -1):
            value, hazard = value * d + _TABLE[node, n], hazard * d + value
        return value, hazard
    if z > -30.0:
        p = cdf(z)
        return math.log(p), DENSITY * math.exp(-0.5 * z * z) / p
    s = 1 / (z * z)
    hazard = -z / (1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s))))
    return _LOG_DENSITY - 0.5 * z * z - math.log(hazard), hazard


@subroutine(forceinline=True, fastmath={"contract"})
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


@kernel(fastmath={"reassoc", "contract"}, **LEAN)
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
    terms: FloatArray,
    out: FloatArray,
) -> None:
    """Write the terms of rows whose targets are known, averaged over each row's draws.

    Row ``i`` has the gaps (target minus stock) ``gaps[first[i]:first[i + 1]]``, and ``excess`` is
    its stock minus its mean target. ``sign`` is 1 for adjusters and -1 for the others. ``parts``
    switches on the regression and the probit. ``terms`` is work space for one row.
    """
    r = math.sqrt(1 - rho * rho)
    scale = 1 / (omega * r)
    pull = rho / r
    tilt = rho / r**2
    pull_1 = 1 / r**3
    pull_2 = 3 * rho / r**5
    scale_2 = (1 + 2 * rho * rho) / r**4
    per_sigma = 1 / sigma
    per_omega = 1 / omega
    constant = _LOG_DENSITY - math.log(sigma)
    for i in range(len(excess)):
        for j in range(len(out)):
            for k in range(SIZE):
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
            slope = sign * hazard
            shift = pull * per_sigma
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
            for k in range(j, SIZE):
                out[j, k, i] = share * terms[j, k]


@kernel(**LEAN)
def inaction_terms(
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    terms: FloatArray,
    nodes: FloatArray,
    out: FloatArray,
) -> None:
    """Write the terms of the log probability of inaction. ``terms, nodes`` are work space."""
    r = math.sqrt(1 - rho * rho)
    c = 1 / (sigma * r)
    per_sigma = 1 / sigma
    pull = rho / r
    tilt = rho / r**2
    pull_1 = 1 / r**3
    pull_2 = 3 * rho / r**5
    scale_2 = (1 + 2 * rho * rho) / r**4
    for i in range(len(excess)):
        lower = math.exp(bands[0, i]) / sigma
        upper = math.exp(bands[1, i]) / sigma
        total, step, count = integrate(excess[i] / sigma, lower, upper, omega, rho, None, nodes)
        out[0, 0, i] = math.log(total) if total > 0 else -np.inf
        for j in range(SIZE):
            for k in range(SIZE):
                terms[j, k] = 0.0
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
        share = step * DENSITY**2 / total
        for j in range(1, SIZE):
            out[0, j, i] = share * terms[0, j]
        for j in range(1, len(out)):
            for k in range(j, SIZE):
                out[j, k, i] = share * terms[j, k] - out[0, j, i] * out[0, k, i]


@kernel(fastmath={"reassoc", "contract"}, **LEAN)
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
    ``column_of[j]`` of ``columns``, where these rows start at ``begin``.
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
