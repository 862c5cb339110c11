"""The likelihood of incomes under a kinked tax: a Tobit that is censored in the middle.

With ``z_k(y) = (log y - e log(1 - t_k) - x'beta) / sigma``, an income in bracket ``k`` has the
density ``phi(z_k(y)) / (sigma y)``, and a kink's window from ``a`` to ``b`` the probability
``Phi(z_{k+1}(b)) - Phi(z_k(a))`` (Bertanha, McCallum and Seegert 2023). Incomes off the kinks enter
a fit only through their sums of products, so its cost depends on the number of bunchers, unless the
sample is truncated.
"""

from dataclasses import dataclass

import numpy as np

from choicemodels.core._design import gram
from choicemodels.core._problem import Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI, log_interval_probability
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._kink._data import Limits, Reports
from choicemodels.piecewise._kink._model._schedule import Amount, take
from choicemodels.piecewise._shared import least_squares

CHUNK = 32768

# Where the Tobit's parameters are in ``theta``. The sums of products have the same order, with the
# log net-of-tax rate for the elasticity and log income for sigma.
ELASTICITY = 0
SIGMA = 1
BETA = slice(2, None)


def add(a: Derivatives, b: Derivatives, sign: float = 1.0) -> Derivatives:
    """Return the derivatives of a sum, or with a negative sign of a difference."""
    return Derivatives(
        a.value + sign * b.value,
        a.gradient + sign * b.gradient,
        a.curvature + sign * b.curvature,
        exact=True,
    )


@dataclass(frozen=True)
class Intervals:
    """An interval of income for each row, as the log and the log net-of-tax rate of each end."""

    x: FloatArray
    log_ends: tuple[Amount, Amount]
    net_ends: tuple[Amount, Amount]

    def standardised(self, theta: FloatArray, rows: slice = slice(None)) -> list[FloatArray]:
        """Return the ends as standardised abilities."""
        mean = self.x[rows] @ theta[BETA]
        return [
            (take(end, rows) - theta[ELASTICITY] * take(net, rows) - mean) / theta[SIGMA]
            for end, net in zip(self.log_ends, self.net_ends, strict=True)
        ]

    def log_probability(self, theta: FloatArray) -> FloatArray:
        """Return the log probability of each interval."""
        return log_interval_probability(*self.standardised(theta))

    def scores(
        self, theta: FloatArray, rows: slice = slice(None)
    ) -> tuple[FloatArray, FloatArray, list[tuple[FloatArray, FloatArray]]]:
        """Return log probabilities and their gradients, with a column for each row.

        The last item has, for each end, its gradient and that gradient's weight in the curvature.
        """
        ends = self.standardised(theta, rows)
        values = log_interval_probability(*ends)
        scores = np.zeros((len(theta), len(values)))
        parts: list[tuple[FloatArray, FloatArray]] = []
        for sign, z, net in zip((-1.0, 1.0), ends, self.net_ends, strict=True):
            hazard = sign * np.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - values)
            slope = np.empty_like(scores)
            slope[ELASTICITY] = take(net, rows)
            slope[BETA] = self.x[rows].T
            slope[SIGMA] = np.where(np.isinf(z), 0.0, z)
            bend = hazard * slope[SIGMA]
            slope *= -1 / theta[SIGMA]
            scores += hazard * slope
            parts.append((slope, bend))
        return values, scores, parts

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return the weighted sum of the log probabilities, with its exact derivatives."""

        def chunk(start: int, stop: int) -> Derivatives:
            w = weights[start:stop]
            with np.errstate(all="ignore"):
                values, scores, parts = self.scores(theta, slice(start, stop))
                gradient = scores @ w
                curvature = (scores * w) @ scores.T
                for slope, bend in parts:
                    curvature += (slope * (w * bend)) @ slope.T
                curvature[SIGMA] += gradient / theta[SIGMA]
                curvature[:, SIGMA] += gradient / theta[SIGMA]
                return Derivatives(float(w @ values), gradient, curvature)

        total = Derivatives(0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta))))
        for part in map_chunks(chunk, len(weights), CHUNK):
            total = add(total, part)
        return total


@dataclass(frozen=True)
class Totals:
    """What a fit needs of a weighted sample.

    ``products`` sums the outer products of ``(log net rate, log income - x'pivot, x)`` over those
    off the kinks. Taking out the least-squares fit ``pivot`` keeps rounding out of the sums.
    """

    pivot: FloatArray
    products: FloatArray
    count: float
    log_income: float
    bunchers: FloatArray
    included: FloatArray

    def regression(self, theta: FloatArray, products: FloatArray, count: float) -> Derivatives:
        """Return the derivatives of a normal regression with these sums, without constants."""
        sigma = theta[SIGMA]
        loading = np.concatenate(([-theta[ELASTICITY], 1.0], self.pivot - theta[BETA]))
        gradient = products @ loading / sigma**2
        squares = float(loading @ gradient)
        curvature = products / sigma**2
        curvature[SIGMA] = curvature[:, SIGMA] = 2 * gradient / sigma
        curvature[SIGMA, SIGMA] = (3 * squares - count) / sigma**2
        gradient[SIGMA] = (squares - count) / sigma
        return Derivatives(-0.5 * squares - count * np.log(sigma), gradient, curvature, True)


class TobitSample(Sample):
    """Incomes sorted into those off the kinks, bunchers, and those outside the truncation range."""

    def __init__(self, reports: Reports) -> None:
        self.reports = reports
        self.x = reports.x
        self.n_units = len(self.x)
        self.designs = {"beta": self.x}
        self.excluded = reports.excluded
        inside = reports.inside
        self.log_income = np.log(np.where(inside, reports.upper, 1.0))
        self.net = np.broadcast_to(reports.schedule.log_net_at(reports.upper), inside.shape)

        at_kinks: list[IntArray] = [np.flatnonzero(bunches) for bunches in reports.in_windows]
        self.bunchers = np.concatenate([np.empty(0, int), *at_kinks])
        self.bunching = self._windows(at_kinks)
        self.off_kink = inside.copy()
        self.off_kink[self.bunchers] = False

        self.included = slice(None) if inside.all() else np.flatnonzero(inside)
        self.range = None if reports.limits is None else self._range(reports.limits)
        self._totals: tuple[FloatArray, Totals] | None = None

    def _windows(self, at_kinks: list[IntArray]) -> Intervals:
        """Return the window of each buncher, given the rows at each kink."""
        schedule = self.reports.schedule
        columns = [np.empty((4, 0))]
        for k, (first, last) in enumerate(schedule.windows(self.reports.window)):
            rows = at_kinks[k]
            amounts = np.log(first), np.log(last), *schedule.log_net[k : k + 2]
            columns.append(np.array([np.broadcast_to(take(a, rows), rows.shape) for a in amounts]))
        log_first, log_last, net_below, net_above = np.hstack(columns)
        return Intervals(self.x[self.bunchers], (log_first, log_last), (net_below, net_above))

    def _range(self, limits: Limits) -> Intervals:
        """Return the range of each row inside it, or of one row if that stands for all."""
        with np.errstate(divide="ignore"):
            ends = [take(np.log(limit), self.included) for limit in limits]
        nets = [take(self.reports.schedule.log_net_at(limit), self.included) for limit in limits]
        x = self.x[self.included]
        if not any(map(np.ndim, ends + nets)) and (x == x[:1]).all():
            x = x[:1]
        return Intervals(x, (ends[0], ends[1]), (nets[0], nets[1]))

    def _residuals(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return standardised abilities and log densities, as if nobody bunched."""
        z = (self.log_income - theta[ELASTICITY] * self.net - self.x @ theta[BETA]) / theta[SIGMA]
        return z, -0.5 * z * z - self.log_income - (np.log(theta[SIGMA]) + LOG_ROOT_TWO_PI)

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        values = self._residuals(theta)[1]
        values[self.bunchers] = self.bunching.log_probability(theta)
        if self.range is not None:
            values[self.included] -= self.range.log_probability(theta)
        return values

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        z, values = self._residuals(theta)
        scores = np.empty((len(theta), self.n_units))
        scores[ELASTICITY] = self.net
        scores[SIGMA] = z
        scores[BETA] = self.x.T
        scores *= z / theta[SIGMA]
        scores[SIGMA] -= 1 / theta[SIGMA]
        values[self.bunchers], scores[:, self.bunchers], _ = self.bunching.scores(theta)
        if self.range is not None:
            range_values, range_scores, _ = self.range.scores(theta)
            values[self.included] -= range_values
            scores[:, self.included] -= range_scores
        return values, scores.T

    def totals(self, weights: FloatArray) -> Totals:
        """Return the sums for these weights, computing them once."""
        if self._totals is None or self._totals[0] is not weights:
            w = weights * self.off_kink
            pivot = least_squares(gram(self.x, w), (w * self.log_income) @ self.x)

            def chunk(start: int, stop: int) -> FloatArray:
                rows = slice(start, stop)
                residual = self.log_income[rows] - self.x[rows] @ pivot
                columns = np.vstack([self.net[rows], residual, self.x[rows].T])
                return (columns * w[rows]) @ columns.T

            products = np.sum(map_chunks(chunk, self.n_units, CHUNK), axis=0)
            included = weights[self.included]
            if self.range is not None and len(self.range.x) == 1:
                included = included.sum(keepdims=True)
            sums = float(w.sum()), float(w @ self.log_income)
            self._totals = weights, Totals(pivot, products, *sums, weights[self.bunchers], included)
        return self._totals[1]

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        totals = self.totals(weights)
        at = add(
            totals.regression(theta, totals.products, totals.count),
            self.bunching.derivatives(theta, totals.bunchers),
        )
        if self.range is not None:
            at = add(at, self.range.derivatives(theta, totals.included), -1.0)
        return at._replace(value=at.value - totals.log_income - totals.count * LOG_ROOT_TWO_PI)
