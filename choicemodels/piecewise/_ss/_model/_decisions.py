"""The log-likelihood of one decision under any rule, with its gradient.

With ``u = (gap + excess) / sigma``, its normal score ``w`` and ``r = sqrt(1 - rho^2)``, a row is
beyond its threshold with the probability

    P(gap) = Phi((log|gap| - band - omega rho w) / (omega r)).

An adjuster has the density ``f(u) / sigma * (free_share + (1 - free_share) P(gap))``, and a row
stays with ``1 - free_share`` times the integral of ``f(u) / sigma * (1 - P(gap))`` over the gap.

Results are *terms*: the value in row 0 and, if a gradient is asked for, a derivative in each slot.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._ss._model import _kernels as kernels
from choicemodels.piecewise._ss._model._kernels import (
    DF,
    FREE,
    LOWER,
    MEAN,
    N_SLOTS,
    OMEGA,
    RHO,
    SIGMA,
    UPPER,
)
from choicemodels.piecewise._ss._model._rule import Rule

WIDE_OMEGA = 5.0
"""Above this the band's shock acts as a step, so staying is integrated over the gap instead."""

_POINTS_AT_ONCE = 8000
_TABLE_POINTS = 6


def crossing_index(rule: Rule, bands: FloatArray, gap: FloatArray, score: FloatArray) -> FloatArray:
    """Return the argument of ``Phi`` in ``P(gap)``."""
    band = np.where(gap > 0, bands[0], bands[1])
    return (
        (np.log(np.abs(gap) + 1e-300) - band) / rule.omega - rule.rho * score
    ) / rule.unexplained


def given_gap(
    rule: Rule, excess: FloatArray, bands: FloatArray, gap: FloatArray, sign: int, gradient: bool
) -> FloatArray:
    """Return the terms of a known gap: of adjusting if ``sign`` is 1, and of not crossing if -1."""
    sigma, omega, rho = rule.shocks
    r = rule.unexplained
    free = rule.free_share if sign > 0 else 0.0
    u = (gap + excess) / sigma
    score, (score_in_u, score_in_df) = rule.errors.score(u) if gradient or rho else (u, (0.0, 0.0))
    index = np.clip(sign * crossing_index(rule, bands, gap, score), -1e100, 1e100)
    log_chance = np.log(free + (1 - free) * ndtr(index)) if free > 0 else log_ndtr(index)
    terms = np.zeros((N_SLOTS if gradient else 1, *u.shape))
    terms[0] = rule.errors.log_density(u) + log_chance - np.log(sigma)
    terms[0][log_chance < -1e190] = -np.inf
    if not gradient:
        return terms

    # Far in the left tail the ratio of density to probability is minus the index.
    ratio = np.exp(np.minimum(-0.5 * index**2 - LOG_ROOT_TWO_PI - log_chance, 20.0))
    slope = sign * (1 - free) * np.where((index < -1e4) & (free == 0), -index, ratio)
    reach = sign * index + rho / r * score
    density_in_u, density_in_df = rule.errors.log_density_slopes(u)
    in_u = density_in_u - slope * (rho / r) * score_in_u
    terms[MEAN] = -in_u / sigma
    terms[SIGMA] = -(in_u * u + 1) / sigma
    terms[OMEGA] = -slope * reach / omega
    terms[RHO] = slope * (reach * rho / r**2 - score / r**3)
    in_band = slope / (-omega * r)
    terms[LOWER] = in_band * (gap > 0)
    terms[UPPER] = in_band - terms[LOWER]
    terms[DF] = density_in_df - slope * (rho / r) * score_in_df
    if sign > 0:
        terms[FREE] = np.expm1(np.minimum(-log_chance, 100.0)) / max(1 - free, 1e-300)
    return terms


def staying(rule: Rule, excess: FloatArray, bands: FloatArray, gradient: bool) -> FloatArray:
    """Return the terms of not adjusting."""
    integrate = _over_gaps if rule.omega > WIDE_OMEGA else _over_band_shocks
    terms = integrate(rule, excess, bands, gradient)
    with np.errstate(divide="ignore"):
        terms[0] += np.log1p(-rule.free_share)
    if gradient:
        terms[FREE] = -1 / max(1 - rule.free_share, 1e-300)
    return terms


def _over_band_shocks(
    rule: Rule, excess: FloatArray, bands: FloatArray, gradient: bool
) -> FloatArray:
    terms = np.zeros((N_SLOTS if gradient else 1, len(excess)))
    table = rule.errors.score_table

    def fill(start: int, stop: int) -> None:
        out = np.zeros((len(terms), stop - start))
        own_bands = np.ascontiguousarray(bands[:, start:stop])
        nodes = kernels.room_for_nodes()
        own_excess = excess[start:stop].copy()
        kernels.inaction_gradient(own_excess, own_bands, *rule.shocks, table, nodes, out)
        terms[:, start:stop] = out

    map_chunks(fill, len(excess), 400)
    return terms


def gap_nodes(rule: Rule, excess: FloatArray) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
    """Yield some rows at a time, with gaps and weights for integrating over the gap; a node a row.

    The rule is the trapezoid on each side of a zero gap. The nodes are even in ``t``, where
    ``asinh(u)`` lies ``softplus(t)`` from its value at a zero gap. So they are even in the log of a
    small gap, in ``u`` at the centre and in ``log u`` in the tails, and the integrand is smooth in
    each.
    """
    r = rule.unexplained
    step = 0.5 * min(1.0, rule.omega * r)
    stretch = 0.22 * min(1.0, 1.5 * r) / step
    origin = np.arcsinh(excess / rule.sigma)
    furthest = min(3.3 + 18 * rule.errors.tail_weight, 40.0) + np.abs(origin).max(initial=0.0)
    t = np.arange(-22.0, np.fmin(furthest, 80.0) / stretch, step)
    distance = stretch * np.logaddexp(0.0, t)
    distance = np.concatenate([distance, -distance])[:, None]
    spacing = rule.sigma * np.tile(stretch * step * expit(t), 2)[:, None]
    size = max(_POINTS_AT_ONCE // len(distance), 1)
    for first in range(0, len(excess), size):
        rows = slice(first, first + size)
        gap = 2 * rule.sigma * np.cosh(origin[rows] + distance / 2) * np.sinh(distance / 2)
        yield rows, gap, spacing * np.cosh(origin[rows] + distance)


def posterior_of_nodes(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the log of an integral, and each node's share of it, from the log integrand."""
    peak = values.max(axis=0)
    mass = np.exp(values - peak) * weights
    total = mass.sum(axis=0)
    return peak + np.log(total), mass / total


def _over_gaps(rule: Rule, excess: FloatArray, bands: FloatArray, gradient: bool) -> FloatArray:
    terms = np.empty((N_SLOTS if gradient else 1, len(excess)))
    for rows, gap, weights in gap_nodes(rule, excess):
        at_nodes = given_gap(rule, excess[rows], bands[:, rows], gap, -1, gradient)
        terms[0, rows], shares = posterior_of_nodes(at_nodes[0], weights)
        terms[1:, rows] = np.einsum("skn,kn->sn", at_nodes[1:], shares)
    return terms


class Staying:
    """The terms of not adjusting, for rows of a few ``kinds`` of bands, at many excesses.

    They are smooth in the excess, so they are read from a table over ``span`` where that takes
    fewer integrals than the expected number of ``requests``.
    """

    def __init__(
        self,
        rule: Rule,
        kinds: FloatArray,
        span: tuple[float, float],
        requests: int,
        gradient: bool,
    ) -> None:
        self._rule = rule
        self._kinds = kinds
        self._step = rule.sigma * rule.unexplained / 6
        self._origin = span[0] - _TABLE_POINTS * self._step
        self._table = None
        length = (span[1] - span[0]) / self._step + 2 * _TABLE_POINTS
        if 2 * length * kinds.shape[1] < requests:
            self._length = int(length)
            grid = np.tile(self._origin + self._step * np.arange(self._length), kinds.shape[1])
            self._table = staying(rule, grid, np.repeat(kinds, self._length, axis=1), gradient)

    def __call__(self, excess: FloatArray, kind: IntArray, gradient: bool) -> FloatArray:
        if self._table is None:
            return staying(self._rule, excess, self._kinds[:, kind], gradient)
        place = (excess - self._origin) / self._step
        first = np.clip(place.astype(np.intp) - 2, 0, self._length - _TABLE_POINTS)
        terms = np.empty((N_SLOTS if gradient else 1, len(excess)))
        kernels.interpolate(self._table, kind * self._length + first, place - first, terms)
        # Far out in a tail the quadrature's own error is too large to interpolate.
        left = (np.abs(place - first - 2.5) > 0.51) | ~(terms[0] > -200)
        if left.any():
            terms[:, left] = staying(self._rule, excess[left], self._kinds[:, kind[left]], gradient)
        return terms
