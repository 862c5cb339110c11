"""Moments of a job's surplus, given how long the job lasted.

The density of ``X_b`` at ``y`` is proportional to

    phi((y - omega - pi b) / sqrt(b)) (1 - exp(-2 omega y / b)) h(y),

where ``h`` is the density (completed job) or the survivor (censored job) of the time that remains,
from a start at ``y``. Given ``X_b``, the earlier path is a three-dimensional Bessel bridge, whose
mean has a closed form. So every moment is one integral over ``y``.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, ndtr

from choicemodels.core._checks import check_number
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.tenure._passage import ROOT_HALF, log_survivor, normalise

_REACH = 7.0  # Standard deviations covered on each side.


class SurplusMoments(NamedTuple):
    """The conditional moments of one job's surplus at several tenures.

    Attributes
    ----------
    mean, variance : ndarray of shape (n_tenures,)
        At each tenure.
    covariance : ndarray of shape (n_tenures, n_tenures)
        Between each pair of tenures.
    """

    mean: FloatArray
    variance: FloatArray
    covariance: FloatArray


def surplus_moments(
    tenures: Any, *, omega: float, pi: float, length: float, completed: bool
) -> SurplusMoments:
    """Return the means, variances and covariances of a job's surplus, given its length.

    Parameters
    ----------
    tenures : array of shape (n_tenures,)
        Times since the job began, from 0 to ``length``, in any order.
    omega : float
        The surplus at the start, which is positive.
    pi : float
        Its drift. The moments of a completed job do not depend on it.
    length : float
        How long the job lasted, or has lasted so far.
    completed : bool
        Whether the job ended at ``length``, or is only known to have survived until then.

    Returns
    -------
    SurplusMoments
        A named tuple of ``mean``, ``variance`` and ``covariance``.
    """
    check_number("omega", omega, above=0)
    check_number("pi", pi)
    check_number("length", length, at_least=0)
    if completed not in (0, 1):
        raise ValueError(f"completed={completed!r} must be True or False.")
    if completed and length == 0:
        raise ValueError("A completed job must have a positive length.")
    times = np.atleast_1d(np.asarray(tenures, dtype=float))
    if times.ndim != 1 or not len(times) or not ((times >= 0) & (times <= length)).all():
        raise ValueError(f"tenures must be a list of times from 0 to the job's length, {length:g}.")
    n = len(times)
    start, drift, end = (np.full(n, float(value)) for value in (omega, pi, length))
    ended = np.full(n, bool(completed))
    earlier = np.where(times[:, None] <= times, times[:, None], np.nan)
    found = conditional_moments(times, earlier, start, drift, end, ended, n_nodes=128)
    return SurplusMoments(found[0], found[1], np.where(np.isnan(earlier), found[2:].T, found[2:]))


def conditional_moments(
    tenure: FloatArray,
    earlier: FloatArray,
    omega: FloatArray,
    pi: FloatArray,
    length: FloatArray,
    completed: BoolArray,
    *,
    n_nodes: int = 40,
) -> FloatArray:
    """Return rows of the mean, the variance, and the covariance with each row of ``earlier``.

    There is a column for each ``tenure``. Where an earlier tenure is NaN the covariance is zero.
    """
    result = np.zeros((2 + len(earlier), len(tenure)))
    result[0] = np.where(tenure == 0, omega, 0.0)
    random = (tenure > 0) & ~(completed & (tenure == length))
    x, w = np.polynomial.legendre.leggauss(n_nodes)

    def fill(start: int, stop: int) -> None:
        i = start + np.flatnonzero(random[start:stop])
        b, start_at = tenure[i, None], omega[i, None]
        y, logs = _nodes((x + 1) / 2, b, start_at, pi[i, None], length[i, None], completed[i])
        stays = -np.expm1(-2 * start_at * y / b)
        share = normalise(logs + np.log(w * stays))[1]
        result[0, i] = mean = np.einsum("ij,ij->i", share, y)
        deviation = y - mean[:, None]
        share *= deviation
        result[1, i] = variance = np.einsum("ij,ij->i", share, deviation)
        for row, a in enumerate(earlier[:, i], start=2):
            result[row, i] = np.where(a == b[:, 0], variance, 0.0)
            k = np.flatnonzero((a > 0) & (a < b[:, 0]))
            before = _bridge_mean(a[k, None], b[k], start_at[k], y[k], stays[k])
            result[row, i[k]] = np.einsum("ij,ij->i", share[k], before - before[:, :1])

    map_chunks(fill, len(tenure), 32768 // n_nodes)
    return result


def _nodes(
    x: FloatArray,
    b: FloatArray,
    omega: FloatArray,
    pi: FloatArray,
    length: FloatArray,
    completed: BoolArray,
) -> tuple[FloatArray, FloatArray]:
    """Spread ``x`` over where ``X_b`` has mass; return it and ``log(phi h)`` up to a constant."""
    fraction, left = b / length, length - b
    variance = b * left / length
    # The path is about a bridge to its last value: zero, or a normal one cut off at zero.
    free_end, open_ended = omega + pi * length, ~completed[:, None]
    below = np.maximum(-free_end, 0.0)
    end_reach = open_ended * _REACH**2 * length / (below + np.sqrt(below**2 + _REACH**2 * length))
    centre = omega * left / length + open_ended * fraction * np.maximum(free_end, 0.0)
    reach = np.sqrt((fraction * end_reach) ** 2 + _REACH**2 * variance)
    low = np.maximum(centre - reach, 0.0)
    y = low + (centre + reach - low) * x

    logs = -0.5 * (y - omega - pi * b) ** 2 / b
    k = np.flatnonzero(completed)
    logs[k] = np.log(y[k]) - 0.5 * (y[k] - centre[k]) ** 2 / variance[k]
    k = np.flatnonzero(~completed & (left[:, 0] > 0))
    logs[k] += _log_outlasts(left[k], y[k], pi[k])
    return y, logs


@np.errstate(all="ignore")
def _log_outlasts(t: FloatArray, y: FloatArray, pi: FloatArray) -> FloatArray:
    """Return `log_survivor` from starts ``y``, by the faster plain formula where that is safe."""
    root = np.sqrt(t)
    centre, half = pi * root, y / root
    plain = ndtr(centre + half) - np.exp(-2 * pi * y) * ndtr(centre - half)
    result = np.log(plain)
    i, j = np.nonzero(~(plain > 1e-4))  # The difference has cancelled or overflowed.
    result[i, j] = log_survivor(t[i, 0], y[i, j], pi[i, 0])
    return result


def _bridge_mean(
    a: FloatArray, b: FloatArray, omega: FloatArray, y: FloatArray, stays: FloatArray
) -> FloatArray:
    """Return ``E[X_a | X_b = y]`` on paths that stay positive, whose probability is ``stays``."""
    sd = np.sqrt(a * (b - a) / b)
    late, early = y * (ROOT_HALF * a / (b * sd)), ROOT_HALF * (b - a) * omega / (b * sd)
    plus, minus = late + early, late - early
    reflected = minus * erf(minus)
    mean = reflected + (plus * erf(plus) - reflected) / stays
    if (rare := stays < 1e-6).any():
        # The difference cancels, and its limit is the mean length of a normal vector.
        m = np.hypot(late, early)[rare]
        mean[rare] = (m + 0.5 / m) * erf(m) + np.exp(-m * m) / np.sqrt(np.pi)
    return mean * (sd / ROOT_HALF)
