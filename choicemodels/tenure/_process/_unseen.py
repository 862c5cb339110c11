"""Jobs that start and end between two interviews.

``k`` jobs in a row last as long as one job that starts from ``k omega``. So if they fill a gap
between two jobs that were seen, their number ``K >= 1`` has probabilities proportional to
``f(gap; k omega)``.

Where the old job's end is not seen either, it is only known to have reached the tenure ``a``, a
time ``R`` before the next job that is seen began. This *handover* has the density

    u = sum over k >= 0 of u_k,    u_0 = f(a + R),    u_k = int_0^R f(a + e) f(R - e; k omega) de.

The integral has a closed form. Given the surplus ``y`` at ``a``, the time ``R`` has the density
``f(R; y + c)`` with ``c = k omega``, and the integral over ``y`` is Gaussian. For a job that starts
from ``x``, with ``T = a + R`` and ``z(x) = (x R - c a) / sqrt(a R T)``,

    u_k = exp(-pi (x + c) - pi^2 T / 2) T^(-3/2) [A(x) - A(-x)],
    A(x) = (c + x) phi((c + x) / sqrt(T)) Phi(z(x)).
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import erfcx

from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._process._jets import JET_SIZE, make_jet, normalise, sum_jet
from choicemodels.tenure._process._passage import ROOT_HALF, density_jet, log_density

REACH = 7.0  # Standard deviations of a normal law that sums and integrals cover, on each side.

_SIZES = np.array([4, 8, 12, 20, 40])
_SIZES_ON_A_GRID = np.array([4, 8, 12, 28])
_PER_OCTAVE = 4


def normal_top(mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Return how far a normal law, cut off at zero, reaches above ``max(mean, 0)``."""
    below = np.maximum(-mean, 0.0)
    return REACH**2 * variance / (below + np.sqrt(below**2 + REACH**2 * variance))


class Counts(NamedTuple):
    """For some ``rows``, the counts ``k`` and log weights that stand for a sum over all counts."""

    rows: IntArray
    k: FloatArray
    log_weights: FloatArray


@cache
def _sum_rule(size: int, level: int) -> FloatArray:
    """Return ``size`` nodes and log weights for a sum of ``2^(level / 4)`` smooth terms from zero.

    It is Gauss's rule for the discrete Chebyshev polynomials, so its cost does not grow as
    ``omega`` falls and ever more counts matter.
    """
    n_terms = np.ceil(2.0 ** (level / _PER_OCTAVE))
    if n_terms <= size:
        return np.array([np.arange(size), np.zeros(size)])
    j = np.arange(1, size)
    couplings = 0.5 * j * np.sqrt((1 - (j / n_terms) ** 2) / (4 * j**2 - 1))
    nodes, vectors = eigh_tridiagonal(np.zeros(size), couplings)
    return np.array([(n_terms - 1) / 2 + n_terms * nodes, np.log(n_terms * vectors[0] ** 2)])


def _counts(
    time: FloatArray,
    omega: FloatArray,
    pi: FloatArray,
    head_start: FloatArray | None,
    grid: int = 1,
) -> Iterator[Counts]:
    """Yield the counts that matter, in groups that suit the processor's cache.

    ``head_start`` is the most surplus that an old job may have left; None if it has ended. Counts
    that are to be crossed with a ``grid`` of surpluses give moments, which need fewer nodes.
    """
    sizes = _SIZES if grid == 1 else _SIZES_ON_A_GRID
    # The surplus that is used up in this time is about normal.
    centre = np.maximum(-pi * time, 0.0)
    reach = REACH * np.sqrt(time)
    if head_start is None:
        first = np.maximum(np.floor((centre - reach) / omega), 1.0)
    else:
        first = np.maximum(np.floor((centre - reach - head_start) / omega), 0.0)
    needed = np.clip(np.nan_to_num((centre + reach) / omega + 2 - first), 1, 1e100)
    level = np.ceil(_PER_OCTAVE * np.log2(needed)).astype(int)
    # The second largest rule is enough for little more than one side of a normal curve.
    largest = np.where(needed * omega < 1.4 * reach, len(sizes) - 2, len(sizes) - 1)
    group = np.minimum(np.searchsorted(sizes, needed), largest)
    level[needed <= sizes[group]] = 0
    for j, size in enumerate(sizes.tolist()):
        members = np.flatnonzero(group == j)
        if not len(members):
            continue
        levels, which = np.unique(level[members], return_inverse=True)
        rules = np.array([_sum_rule(size, at) for at in levels.tolist()])
        step = max(16384 // (size * grid), 1)
        for start in range(0, len(members), step):
            rows = members[start : start + step]
            chosen = which[start : start + step]
            yield Counts(rows, first[rows, None] + rules[chosen, 0], rules[chosen, 1])


def gap_counts(gap: FloatArray, omega: FloatArray, pi: FloatArray) -> Iterator[Counts]:
    """Yield the numbers of jobs that may fill each gap."""
    return _counts(gap, omega, pi, None)


def handover_counts(
    tenure: FloatArray, wait: FloatArray, omega: FloatArray, pi: FloatArray, grid: int = 1
) -> Iterator[Counts]:
    """Yield the numbers of unseen jobs that may come before each next job."""
    mean = omega + pi * tenure
    most = np.maximum(mean, 0.0) + normal_top(mean, _positive(tenure, wait))
    return _counts(wait, omega, pi, most, grid)


def mean_and_variance(values: FloatArray, share: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the moments of each row of ``values``, whose probabilities are ``share``."""
    mean = np.sum(share * values, axis=1)
    return mean, np.sum(share * (values - mean[:, None]) ** 2, axis=1)


def count_moments(gap: FloatArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return the mean and the variance of the number of jobs in each positive gap."""
    result = np.empty((2, len(gap)))
    for i, k, log_weights in gap_counts(gap, omega, pi):
        logs = log_density(gap[i, None], k * omega[i, None], pi[i, None])
        result[:, i] = mean_and_variance(k, normalise(logs + log_weights)[1])
    return result


def gap_jet(gap: FloatArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return the jet of the density with which some number of jobs fills each gap."""
    shape = omega.shape
    gap, omega, pi = (values.ravel() for values in np.broadcast_arrays(gap, omega, pi))
    result = np.empty((JET_SIZE, len(gap)))
    for i, k, log_weights in gap_counts(gap, omega, pi):
        jets = density_jet(gap[i, None], k * omega[i, None], pi[i, None])
        result[:, i] = sum_jet(jets, log_weights)
    return result.reshape(JET_SIZE, *shape)


def _positive(tenure: FloatArray, wait: FloatArray) -> FloatArray:
    """Replace a tenure of zero by one so small that the formulas take their limits."""
    return np.maximum(tenure, 1e-30 * wait)


class _Handover:
    """One term ``u_k``, for a job that starts from ``x`` and unseen jobs that start from ``c``."""

    def __init__(
        self, tenure: FloatArray, wait: FloatArray, x: FloatArray, c: FloatArray, pi: FloatArray
    ) -> None:
        tenure = _positive(tenure, wait)
        self.total = tenure + wait
        root = np.sqrt(tenure * wait * self.total)
        own = x * (wait / root)
        others = c * (tenure / root)
        # Phi is one from 20 on, and erfcx would overflow.
        self.z_plus = np.minimum(own - others, 20.0)
        self.z_minus = -own - others
        # A(x) and A(-x) share their normal densities, so their ratio is one of Mills ratios.
        self.mills = erfcx(-ROOT_HALF * self.z_plus)
        self.ratio = erfcx(-ROOT_HALF * self.z_minus) / self.mills
        both = x + c
        self.bracket = np.maximum(both - (c - x) * self.ratio, 1e-16 * both)
        exponent = (both + pi * self.total) ** 2 / self.total + self.z_plus**2
        constant = 1.5 * np.log(self.total) + LOG_ROOT_TWO_PI + np.log(2)
        self.log = np.log(self.bracket * self.mills) - 0.5 * exponent - constant


def log_handover(
    tenure: FloatArray, wait: FloatArray, start: FloatArray, unseen: FloatArray, pi: FloatArray
) -> FloatArray:
    """Return ``log u_k`` for a job whose surplus is ``start``; ``unseen`` is ``k omega``."""
    return _Handover(tenure, wait, start, unseen, pi).log


def _term_jet(
    tenure: FloatArray, wait: FloatArray, omega: FloatArray, k: FloatArray, pi: FloatArray
) -> FloatArray:
    """Return the jet of ``u_k``."""
    term = _Handover(tenure, wait, omega, k * omega, pi)
    hazard = np.sqrt(2 / np.pi) / term.mills
    # The two derivatives in log(omega) of A(omega) - A(-omega), without its leading omega.
    first: FloatArray = np.zeros(k.shape)
    second: FloatArray = np.zeros(k.shape)
    for sign, z, size in ((1, term.z_plus, 1.0), (-1, term.z_minus, term.ratio)):
        start = (k + sign) * omega
        q = start**2 / term.total
        share = sign * start / term.bracket
        first += share * (z * hazard - q * size)
        second += share * (z * hazard * (1 - 2 * q - z * z) + q * (q - 2) * size)
    # The drift enters only through exp(-pi (k + 1) omega - pi^2 T / 2).
    used = (k + 1) * omega
    by_a = 1 + first - pi * used
    by_a_a = second - first**2 - pi * used
    return make_jet(term.log, by_a, -used - pi * term.total, by_a_a, -used, -term.total)


def handover_jet(
    tenure: FloatArray, wait: FloatArray, omega: FloatArray, pi: FloatArray
) -> FloatArray:
    """Return the jet of ``u``, where ``tenure`` is ``a`` and ``wait`` is ``R``."""
    shape = omega.shape
    tenure, wait, omega, pi = (v.ravel() for v in np.broadcast_arrays(tenure, wait, omega, pi))
    result = np.empty((JET_SIZE, len(wait)))
    for i, k, log_weights in handover_counts(tenure, wait, omega, pi):
        jets = _term_jet(tenure[i, None], wait[i, None], omega[i, None], k, pi[i, None])
        result[:, i] = sum_jet(jets, log_weights)
    return result.reshape(JET_SIZE, *shape)
