"""The two steps of stochastic EM for the kink model (after Rosá and Wei 2025, section 3.1).

The latent variable is a buncher's position ``s`` in the interval of abilities that bunch, from 0
to 1. Unlike ability itself, its support does not depend on the elasticity ``e``, so the M-step can
move ``e``. A position stands for a log income and a log net-of-tax rate that lie the same share
of the way across the window and the kink. The complete-data log-likelihood is then that of a
regression, plus for each buncher the log of the interval's width, ``window + e * drop``.
"""

import numpy as np

from choicemodels.core._problem import Problem
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._truncated_normal import truncated_quantile
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._fit._tobit import (
    CHUNK,
    ELASTICITY,
    SIGMA,
    Intervals,
    TobitSample,
    add,
)
from choicemodels.piecewise._shared import draws_within_budget, rank_within


class KinkSteps:
    """The E-step and the M-step on one weighted sample."""

    def __init__(self, problem: Problem[TobitSample]) -> None:
        sample = problem.sample
        self._metric = problem.box.metric
        self._totals = totals = sample.totals(problem.weights)
        self._range = sample.range
        self._anchor = np.full(len(problem.names), np.nan)
        self._bunchers = float(totals.bunchers.sum())
        self._count = totals.count + self._bunchers

        bunching = sample.bunching
        low, high = bunching.log_ends
        before, after = bunching.net_ends
        # A window's width in logs, over the drop in the log net-of-tax rate.
        self._ratios, group = np.unique((high - low) / (before - after), return_inverse=True)
        self._ratio_weights = np.bincount(group, totals.bunchers)

        # The mean of sqrt(w) stratified draws is at least as precise as that of w independent ones.
        counts = draws_within_budget(np.sqrt(totals.bunchers), max(4 * len(group), 20_000))
        row = np.repeat(np.arange(len(counts)), counts)
        self._stratum = rank_within(counts)
        self._strata = counts[row]
        self._weights = (totals.bunchers / counts)[row]
        x = bunching.x[row]
        self._draws = Intervals(x, (low[row], high[row]), (before[row], after[row]))
        # A draw's columns in the regression are origin + position * span.
        self._origin = np.vstack([before[row], low[row] - x @ totals.pivot, x.T])
        self._span = np.vstack([(after - before)[row], (high - low)[row]])
        self._fixed = totals.products + (self._origin * self._weights) @ self._origin.T

    def _products(self, position: FloatArray, rows: slice) -> FloatArray:
        """Return what these draws add to the sums of products at position zero."""
        shift = self._span[:, rows] * position
        weighted = shift * self._weights[rows]
        change = np.zeros_like(self._fixed)
        change[:2] = weighted @ self._origin[:, rows].T
        change += change.T
        change[:2, :2] += weighted @ shift.T
        return change

    def draw(self, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw each buncher's position, and return the completed sums of products."""
        uniform = rng.random(len(self._weights))

        def chunk(start: int, stop: int) -> FloatArray:
            rows = slice(start, stop)
            low, high = self._draws.standardised(theta, rows)
            share = (self._stratum[rows] + uniform[rows]) / self._strata[rows]
            gone = truncated_quantile(share, low, high) - low
            return self._products(np.divide(gone, high - low, out=share, where=high > low), rows)

        return sum(map_chunks(chunk, len(uniform), CHUNK), self._fixed)

    def start(self, elasticity: float) -> FloatArray:
        """Put each buncher mid-kink and ignore truncation; estimate the elasticity if it is NaN."""
        products = self._fixed + self._products(np.array(0.5), slice(None))
        if np.isnan(elasticity):
            elasticity = self._closed_form(products)[0]
            if self._ratios.any():
                # A window also counts people who would be there anyway.
                anyway = np.average(self._ratios, weights=self._ratio_weights)
                elasticity = max(elasticity - anyway, 0.05)
        return self._closed_form(products, elasticity)

    def _closed_form(self, products: FloatArray, elasticity: float | None = None) -> FloatArray:
        """Profile out beta and sigma; without a window, a quadratic gives the elasticity."""
        slopes = np.linalg.solve(products[2:, 2:], products[2:, :2])
        (net, cross), (_, income) = products[:2, :2] - products[:2, 2:] @ slopes
        if elasticity is None:
            a = self._totals.count * net
            b = (self._totals.count - self._bunchers) * cross
            with np.errstate(all="ignore"):
                elasticity = (b + np.sqrt(b * b + 4 * a * self._bunchers * income)) / (2 * a)
        variance = (income - 2 * elasticity * cross + elasticity**2 * net) / self._count
        beta = self._totals.pivot + slopes[:, 1] - elasticity * slopes[:, 0]
        return np.concatenate(([elasticity, np.sqrt(max(variance, 1e-12))], beta))

    def update(self, products: FloatArray, theta: FloatArray, box: Box) -> FloatArray:
        """Maximise the complete-data likelihood."""
        if self._range is None and box.free.all() and not self._ratios.any():
            return self._closed_form(products)

        def complete(point: FloatArray) -> Derivatives:
            value, gradient, curvature, _ = self._totals.regression(point, products, self._count)
            width = self._ratios + point[ELASTICITY]
            value += self._ratio_weights @ np.log(width)
            gradient[ELASTICITY] += self._ratio_weights @ (1 / width)
            curvature[ELASTICITY, ELASTICITY] += self._ratio_weights @ width**-2.0
            at = Derivatives(value, gradient, curvature, exact=True)
            return at if self._range is None else add(at, self._in_range(self._range, point), -1.0)

        return maximize(complete, theta, box, max_iter=30, tol=3e-3).theta

    def _in_range(self, limits: Intervals, theta: FloatArray) -> Derivatives:
        """Return the log probability of being in the sample.

        It takes a pass over all rows and does not depend on the draws, so its last quadratic
        expansion is reused while the cubic term moves the estimate by about 0.001 standard errors
        or less.
        """
        step = theta - self._anchor
        if not np.sqrt(self._count) * (step @ self._metric @ step) < 1e-3 * theta[SIGMA] ** 2:
            self._anchor = theta.copy()
            step = np.zeros(len(theta))
            self._expansion = limits.derivatives(theta, self._totals.included)
        value, gradient, curvature, _ = self._expansion
        fall = curvature @ step
        return Derivatives(value + (gradient - fall / 2) @ step, gradient - fall, curvature, True)
