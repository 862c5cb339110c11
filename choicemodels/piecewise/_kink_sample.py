"""The likelihood of incomes under a kinked tax: a Tobit that is censored in the middle.

The parameter vector is ``(elasticity, sigma, beta)``. Incomes off the kinks enter a fit only
through their sums of products, so its cost depends on the number of bunchers, unless the sample
is truncated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from choicemodels.core._design import gram
from choicemodels.core._problem import Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI, log_interval_probability
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._schedule import Amount, Schedule, take
from choicemodels.piecewise._shared import ROUNDING, least_squares

CHUNK = 32768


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
        mean = self.x[rows] @ theta[2:]
        return [
            (take(end, rows) - theta[0] * take(net, rows) - mean) / theta[1]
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
            slope[0], slope[2:] = take(net, rows), self.x[rows].T
            slope[1] = np.where(np.isinf(z), 0.0, z)
            bend = hazard * slope[1]
            slope *= -1 / theta[1]
            scores += hazard * slope
            parts.append((slope, bend))
        return values, scores, parts

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return the weighted sum of the log probabilities, with its exact derivatives."""

        def chunk(start: int, stop: int) -> Derivatives:
            w = weights[start:stop]
            with np.errstate(all="ignore"):
                values, scores, parts = self.scores(theta, slice(start, stop))
                gradient, curvature = scores @ w, (scores * w) @ scores.T
                for slope, bend in parts:
                    curvature += (slope * (w * bend)) @ slope.T
                curvature[1] += gradient / theta[1]
                curvature[:, 1] += gradient / theta[1]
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
        sigma = theta[1]
        loading = np.concatenate(([-theta[0], 1.0], self.pivot - theta[2:]))
        gradient = products @ loading / sigma**2
        squares = float(loading @ gradient)
        curvature = products / sigma**2
        curvature[1] = curvature[:, 1] = 2 * gradient / sigma
        curvature[1, 1] = (3 * squares - count) / sigma**2
        gradient[1] = (squares - count) / sigma
        return Derivatives(-0.5 * squares - count * np.log(sigma), gradient, curvature, True)


class KinkSample(Sample):
    """Incomes sorted into those off the kinks, bunchers, and those outside the truncation range.

    ``counts`` holds the number of bunchers at each kink.
    """

    def __init__(
        self,
        x: FloatArray,
        income: FloatArray,
        schedule: Schedule,
        window: tuple[float, float],
        limits: tuple[Amount, Amount] | None,
    ) -> None:
        self.n_units, self.x, self.designs = len(income), x, {"beta": x}
        self.schedule, self.window = schedule, window
        inside = np.ones(len(income), bool)
        if limits is not None:
            inside = (income >= limits[0] * (1 - ROUNDING)) & (income <= limits[1] * (1 + ROUNDING))
            self.excluded = {"outside truncation": ~inside}
        self.limits = limits
        self.log_income = np.log(np.where(inside, income, 1.0))
        self.net = np.broadcast_to(schedule.log_net_at(income), income.shape)
        self.off_kink = inside.copy()
        self._find_bunchers(income)

        self.included: Any = slice(None) if inside.all() else np.flatnonzero(inside)
        self.range: Intervals | None = None
        self._same_range = False
        if limits is not None:
            with np.errstate(divide="ignore"):
                ends = [take(np.log(limit), self.included) for limit in limits]
            nets = [take(schedule.log_net_at(limit), self.included) for limit in limits]
            kept = x[self.included]
            self._same_range = not any(map(np.ndim, ends + nets)) and bool((kept == kept[:1]).all())
            kept = kept[:1] if self._same_range else kept
            self.range = Intervals(kept, (ends[0], ends[1]), (nets[0], nets[1]))
        self._totals: tuple[FloatArray, Totals] | None = None

    def _find_bunchers(self, income: FloatArray) -> None:
        net, found, columns = self.schedule.log_net, [np.empty(0, int)], [np.empty((4, 0))]
        for k, kink in enumerate(self.schedule.kinks):
            low, high = kink - self.window[0], kink + self.window[1]
            near: BoolArray = (income >= low * (1 - ROUNDING)) & (income <= high * (1 + ROUNDING))
            rows = np.flatnonzero(near & self.off_kink & (net[k + 1] < net[k]))
            self.off_kink[rows] = False
            amounts = [take(a, rows) for a in (np.log(low), np.log(high), net[k], net[k + 1])]
            found.append(rows)
            columns.append(np.array([np.broadcast_to(a, rows.shape) for a in amounts]))
        self.counts = [len(rows) for rows in found[1:]]
        self.bunchers, ends = np.concatenate(found), np.hstack(columns)
        self.bunching = Intervals(self.x[self.bunchers], (ends[0], ends[1]), (ends[2], ends[3]))

    def _residuals(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return standardised abilities and log densities, as if nobody bunched."""
        z = (self.log_income - theta[0] * self.net - self.x @ theta[2:]) / theta[1]
        return z, -0.5 * z * z - self.log_income - (np.log(theta[1]) + LOG_ROOT_TWO_PI)

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        values = self._residuals(theta)[1]
        values[self.bunchers] = self.bunching.log_probability(theta)
        if self.range is not None:
            values[self.included] -= self.range.log_probability(theta)
        return values

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        z, values = self._residuals(theta)
        scores = np.empty((len(theta), self.n_units))
        scores[0], scores[1], scores[2:] = self.net, z, self.x.T
        scores *= z / theta[1]
        scores[1] -= 1 / theta[1]
        values[self.bunchers], scores[:, self.bunchers], _ = self.bunching.scores(theta)
        if self.range is not None:
            in_range = self.range.scores(theta)[:2]
            values[self.included] -= in_range[0]
            scores[:, self.included] -= in_range[1]
        return values, scores.T

    def expected_at(self, k: int, theta: FloatArray, weights: FloatArray) -> float:
        """Return how many of the sample the model expects at kink ``k``."""
        cuts = self.schedule.cutoffs(self.x @ theta[2:], theta[0], theta[1], self.window)
        log_share = log_interval_probability(cuts[2 * k + 1], cuts[2 * k + 2])
        if self.range is not None and self.limits is not None:
            log_share[self.included] -= self.range.log_probability(theta)
            kink = self.schedule.kinks[k]
            weights = weights * ((self.limits[0] < kink) & (kink < self.limits[1]))
        return float(weights[weights > 0] @ np.exp(log_share[weights > 0]))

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
            included = np.array([weights.sum()]) if self._same_range else weights[self.included]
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
