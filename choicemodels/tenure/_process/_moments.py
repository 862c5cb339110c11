"""Moments of a job's surplus, given what is known about its end.

An `Ending` gives the density of ``X_b``. Given ``X_b``, the earlier path is a three-dimensional
Bessel bridge, whose mean has a closed form. So every moment is one integral over ``X_b``.
"""

import numpy as np
from scipy.special import erf

from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._process._endings import Completed, Ending, Ends
from choicemodels.tenure._process._jets import normalise
from choicemodels.tenure._process._passage import ROOT_HALF, unit_rule


def conditional_moments(
    tenure: FloatArray,
    earlier: FloatArray,
    omega: FloatArray,
    pi: FloatArray,
    ends: Ends,
    *,
    n_nodes: int | None = None,
) -> FloatArray:
    """Return rows of the mean, the variance, and the covariance with each row of ``earlier``.

    There is a column for each ``tenure``. Where an earlier tenure is NaN the covariance is zero.
    """
    result = np.zeros((2 + len(earlier), len(tenure)))
    result[0] = np.where(tenure == 0, omega, 0.0)
    last = tenure == ends.reached
    random = (tenure > 0) & ~(last & (ends.code == Completed.code))
    # Like rows are taken together, since the last ones of a job have simpler formulas.
    order = np.argsort(2 * ends.code + last, kind="stable")

    def fill(start: int, stop: int) -> None:
        chunk = order[start:stop]
        for rows, ending in ends[chunk].by_kind(random[chunk]):
            i = chunk[rows]
            x, w = unit_rule(n_nodes or ending.n_nodes)
            b = tenure[i, None]
            initial = omega[i, None]
            y, logs = ending.surplus_grid(x, b, initial, pi[i, None])
            stays = -np.expm1(-2 * initial * y / b)
            share = normalise(logs + np.log(w * stays))[1]
            result[0, i] = mean = np.einsum("ij,ij->i", share, y)
            deviation = y - mean[:, None]
            share *= deviation
            result[1, i] = variance = np.einsum("ij,ij->i", share, deviation)
            for row, a in enumerate(earlier[:, i], start=2):
                result[row, i] = np.where(a == b[:, 0], variance, 0.0)
                k = np.flatnonzero((a > 0) & (a < b[:, 0]))
                before = _bridge_mean(a[k, None], b[k], initial[k], y[k], stays[k])
                result[row, i[k]] = np.einsum("ij,ij->i", share[k], before - before[:, :1])

    map_chunks(fill, len(tenure), 32768 // (n_nodes or Ending.n_nodes))
    return result


def _bridge_mean(
    a: FloatArray, b: FloatArray, omega: FloatArray, y: FloatArray, stays: FloatArray
) -> FloatArray:
    """Return ``E[X_a | X_b = y]`` on paths that stay positive, whose probability is ``stays``."""
    sd = np.sqrt(a * (b - a) / b)
    late = y * (ROOT_HALF * a / (b * sd))
    early = ROOT_HALF * (b - a) * omega / (b * sd)
    plus = late + early
    minus = late - early
    reflected = minus * erf(minus)
    mean = reflected + (plus * erf(plus) - reflected) / stays
    if (rare := stays < 1e-6).any():
        # The difference cancels, and its limit is the mean length of a normal vector.
        m = np.hypot(late, early)[rare]
        mean[rare] = (m + 0.5 / m) * erf(m) + np.exp(-m * m) / np.sqrt(np.pi)
    return mean * (sd / ROOT_HALF)
