"""The bargaining model on data: its parameters, likelihood and starting values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from choicemodels.core import Problem, Sample
from choicemodels.core._design import gram
from choicemodels.duration import _hdp_pieces
from choicemodels.duration._bargain import Bargain
from choicemodels.duration._hdp_kernels import Integral, integrate
from choicemodels.duration._hdp_pieces import Pieces
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

BLOCKS = ("beta_1", "beta_2")
DELTA, TAU = -2, -1
"""The parameters are ``alpha_1, alpha_2``, the two blocks of coefficients, ``delta, tau``."""


@dataclass(frozen=True)
class Couples:
    """The couples' covariates, with the model's two constants."""

    x: tuple[FloatArray, FloatArray]
    rho: float
    share: float

    def block(self, k: int) -> slice:
        """Return where the coefficients of spouse ``k``, counted from zero, are in ``theta``."""
        start = 2 + k * self.x[0].shape[1]
        return slice(start, start + self.x[k].shape[1])

    def take(self, rows: IntArray) -> "Couples":
        """Return the couples at these positions."""
        return replace(self, x=(self.x[0][rows], self.x[1][rows]))

    def log_rate(self, theta: FloatArray) -> FloatArray:
        """Return ``log(k / kappa) = x'beta - alpha log(rho)`` for each spouse."""
        index = np.column_stack([x @ theta[self.block(k)] for k, x in enumerate(self.x)])
        return index - theta[:2] * np.log(self.rho)

    def bargain(self, theta: FloatArray) -> Bargain:
        """Return the bargain at ``theta``."""
        return Bargain.of(theta[:2], theta[DELTA], self.share)

    def integrate(self, pieces: Pieces, theta: FloatArray, **options: Any) -> Integral:
        """Return the mass of each couple's pieces at ``theta``."""
        return integrate(pieces, self.bargain(theta), theta[TAU], self.log_rate(theta), **options)

    def chain_rule(self, slopes: FloatArray) -> FloatArray:
        """Turn the six derivatives of `integrate` into derivatives by ``theta``."""
        alpha = slopes[:, :2] - np.log(self.rho) * slopes[:, 4:]
        beta = [x * slopes[:, 4 + k, None] for k, x in enumerate(self.x)]
        return np.column_stack([alpha, *beta, slopes[:, 2:4]])


class BargainSample(Sample):
    """Couples and their times, with the exact likelihood."""

    def __init__(self, couples: Couples, durations: Durations) -> None:
        self.couples, self.durations = couples, durations
        self.designs = dict(zip(BLOCKS, couples.x, strict=True))
        self.n_units = len(durations.lower)
        self.lower, self.upper = couples.rho * durations.lower, couples.rho * durations.upper
        self.pieces = _hdp_pieces.observed(self.lower, self.upper)
        self._last: tuple[bytes, Integral] | None = None

    @cached_property
    def _jacobian(self) -> FloatArray:
        """Each distinct exact time turns a density in ``u`` into one in ``t`` with a ``rho``."""
        return (self.durations.exact.sum(axis=1) - self.durations.tied) * np.log(self.couples.rho)

    @cached_property
    def coincide(self) -> BoolArray:
        """Whether both spouses are seen to retire, at what may be one instant."""
        d = self.durations
        return d.event.all(axis=1) & (d.lower.max(axis=1) < d.upper.min(axis=1)) | d.tied

    def take(self, rows: IntArray) -> "BargainSample":
        """Return the sample of the couples at these positions, which may repeat."""
        d, couples = self.durations, self.couples.take(rows)
        durations = Durations(d.lower[rows], d.upper[rows], d.index[rows], d.names)
        return BargainSample(couples, durations)

    def _integral(self, theta: FloatArray) -> Integral:
        last = self._last
        if last is None or last[0] != theta.tobytes():
            last = self._last = theta.tobytes(), self.couples.integrate(self.pieces, theta)
        return last[1]

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self._integral(theta).value + self._jacobian

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.log_likelihood(theta), self.couples.chain_rule(self._integral(theta).slopes)

    def with_hessian(self, theta: FloatArray, weights: FloatArray, at: Derivatives) -> Derivatives:
        """Give ``at`` the Hessian, from six differences however many covariates there are."""
        couples, step = self.couples, 1e-6
        index, log_rate = theta[[0, 1, DELTA, TAU]], couples.log_rate(theta)
        slopes, rows = self._integral(theta).slopes, []
        for j, move in enumerate(step * np.eye(6)):
            (*alpha, delta, tau), shifted = index + move[:4], log_rate + move[4:]
            if j < 2:
                # The rate contains rho^-alpha.
                shifted[:, j] -= step * np.log(couples.rho)
            bargain = Bargain.of(np.array(alpha), delta, couples.share)
            change = (integrate(self.pieces, bargain, tau, shifted).slopes - slopes) / step
            left = weights[:, None] if j < 4 else weights[:, None] * couples.x[j - 4]
            rows.append(left.T @ couples.chain_rule(change))
        hessian = np.vstack([rows[j] for j in (0, 1, 4, 5, 2, 3)])
        return Derivatives(at.value, at.gradient, -(hessian + hessian.T) / 2, exact=True)


def starting_values(problem: Problem[BargainSample], given: FloatArray) -> FloatArray:
    """Return two Weibull fits, and a ``delta`` that would make most of the ties."""
    sample, w = problem.sample, problem.weights
    d, theta = sample.durations, np.zeros(len(given))
    times = np.where(d.event, (d.lower + d.upper) / 2, d.lower)
    share = float(w @ sample.coincide / (w @ d.event.any(axis=1)))
    theta[DELTA] = 1.02 + (1.5 if d.tied.any() else 0.75) * min(share, 0.5)
    theta[TAU] = 0.2
    for k, x in enumerate(sample.couples.x):
        own = np.r_[k, np.arange(len(theta))[sample.couples.block(k)]]
        seen = times[:, k] > 0
        z = np.column_stack([np.log(times[seen, k]), x[seen]])
        metric = problem.box.metric[np.ix_(own, own)]
        theta[own] = _weibull(z, d.event[seen, k], w[seen], given[own], metric)
    # Complementarity scales up the hazard of a spouse who does not retire first.
    for k in range(2):
        theta[sample.couples.block(k).start] -= np.log(theta[DELTA]) / 2
    return theta


def _weibull(
    z: FloatArray, event: Any, w: FloatArray, given: FloatArray, metric: FloatArray
) -> FloatArray:
    """Fit ``alpha, beta`` roughly, where ``z`` is log time, an intercept and the covariates."""
    events, free = w * event, np.isnan(given)
    count, start = events.sum(), np.where(free, np.eye(len(given))[0], given)
    if free[1]:
        index = z @ start
        start[1] = np.log(count / (w @ np.exp(index - index.max()))) - index.max()

    def derivatives(point: FloatArray) -> Derivatives:
        index = z @ point
        hazard = w * np.exp(index)
        gradient, curvature = (events - hazard) @ z, gram(z, hazard)
        gradient[0] += count / point[0]
        curvature[0, 0] += count / point[0] ** 2
        value = count * np.log(point[0]) + events @ index - hazard.sum()
        return Derivatives(float(value), gradient, curvature, exact=True)

    lower, upper = np.full(len(given), -np.inf), np.full(len(given), np.inf)
    lower[0], upper[0] = 0.0, max(20.0, 2 * start[0])
    box = Box(lower, upper, np.zeros(len(given), bool), free, metric)
    try:
        return maximize(derivatives, start, box, max_iter=15, tol=0.5).theta
    except FloatingPointError:
        return start


def possible_start(problem: Problem[BargainSample], start: FloatArray) -> FloatArray:
    """Move a free ``delta`` off 1 if there are ties, and down until no couple is impossible."""
    theta, sample = start.copy(), problem.sample
    if not problem.box.free[DELTA]:
        return theta
    if theta[DELTA] == 1 and sample.durations.tied.any():
        theta[DELTA] = 1.02
    for tries in range(60):
        if np.isfinite(sample.log_likelihood(theta)).all():
            # Just under a ceiling the likelihood is finite, but its slope says nothing useful.
            theta[DELTA] = 1 + (theta[DELTA] - 1) / 2 if tries else theta[DELTA]
            break
        theta[DELTA] = 1 + (theta[DELTA] - 1) / 2
    return theta
