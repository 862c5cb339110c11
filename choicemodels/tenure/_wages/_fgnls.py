"""Iterated feasible generalised nonlinear least squares on the five wage equations.

The equations are for a stayer's wage change, its square and its product with the change before, and
for a mover's change and its square. A row has only the first few of its kind. Regressing each
residual on the earlier ones of its row, over all rows that have it, factors the residuals'
covariance ``V`` for every such pattern at once, and keeps it positive definite.

Alternating between ``V`` and a Gauss-Newton step climbs ``-sum(n log(variance)) / 2`` over those
regressions, and that objective guards the length of each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from choicemodels.core._progress import progress
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum, maximize
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.tenure._wages._equations import Regressors
from choicemodels.tenure._wages._parameters import (
    COEFFICIENT_METRIC,
    GAMMA,
    IN_MEAN,
    INSIDE,
    LOADINGS,
    MU,
    NOISE,
    OUTSIDE,
    SCALARS,
    SIGMA_BAR,
    VARIANCES,
    WALK,
)

_GAUSS_NEWTON_STEPS = 40


class _Equation(NamedTuple):
    """One equation, less what the residuals of the earlier ones in its rows explain of it."""

    rows: IntArray
    weights: FloatArray
    residual: FloatArray
    slope: FloatArray
    variance: float
    earlier: FloatArray
    earlier_slopes: list[FloatArray]
    inverse_gram: FloatArray


@dataclass(frozen=True)
class WageSystem:
    """Wage changes with their regressors, and each one's weight."""

    change: FloatArray
    moved: BoolArray
    weights: FloatArray
    regressors: Regressors
    use_products: bool

    def _equations(self, coefficients: FloatArray) -> Iterator[_Equation]:
        r = self.regressors
        y = self.change
        mean, variance, covariance = r.moments(coefficients)
        inside, outside = coefficients[LOADINGS]
        # The derivatives of inside^2, inside outside and outside^2.
        by_square = np.array([[2 * inside, outside, 0.0], [0.0, inside, 2 * outside]])
        residuals = np.array([y - mean, y * y - mean * mean - variance])
        slopes = np.zeros((2, len(coefficients), len(y)))
        slopes[0, IN_MEAN] = r.level
        slopes[1, IN_MEAN] = 2 * mean * r.level
        slopes[1, LOADINGS] += by_square @ r.spread
        slopes[1, WALK] = r.elapsed
        slopes[1, NOISE] = 2.0
        for rows in (np.flatnonzero(~self.moved), np.flatnonzero(self.moved)):
            u = residuals.take(rows, axis=1)
            slope = slopes.take(rows, axis=2)
            yield self._partial_out(rows, u[:1], [slope[0]])
            yield self._partial_out(rows, u, list(slope))
        if self.use_products:
            pairs = r.pairs
            before = pairs - 1
            slope = slopes.take(pairs, axis=2)
            product = y[pairs] * y[before] - mean[pairs] * mean[before] - covariance
            last = mean[before] * slope[0] + mean[pairs] * slopes[0].take(before, axis=1)
            last[LOADINGS] += by_square @ r.overlap
            last[NOISE] = -1.0
            u = np.vstack([residuals.take(pairs, axis=1), product])
            yield self._partial_out(pairs, u, [*slope, last])

    def _partial_out(self, rows: IntArray, u: FloatArray, slopes: list[FloatArray]) -> _Equation:
        w = self.weights[rows]
        gram = (u * w) @ u.T
        size = np.sqrt(np.diag(gram))[:-1]
        unit = gram[:-1, :-1] / size / size[:, None]
        inverse = np.linalg.pinv(unit) if np.isfinite(unit).all() else unit
        inverse = inverse / size / size[:, None]
        loadings = inverse @ gram[:-1, -1]
        residual = u[-1] - loadings @ u[:-1]
        slope = slopes[-1]
        for loading, earlier in zip(loadings, slopes, strict=False):
            slope = slope - loading * earlier
        variance = (w * residual) @ residual / w.sum()
        return _Equation(rows, w, residual, slope, variance, u[:-1], slopes[:-1], inverse)

    def derivatives(self, coefficients: FloatArray) -> Derivatives:
        """Return the objective, ``J'V^-1 u`` and ``J'V^-1 J``, with ``V`` from these residuals."""
        k = len(coefficients)
        value = 0.0
        gradient = np.zeros(k)
        curvature = np.zeros((k, k))
        for e in self._equations(coefficients):
            weighted = e.slope * (e.weights / e.variance)
            value -= 0.5 * e.weights.sum() * np.log(e.variance)
            gradient += weighted @ e.residual
            curvature += weighted @ e.slope.T
        return Derivatives(value, gradient, curvature, exact=True)

    def influence(self, coefficients: FloatArray) -> FloatArray:
        """Return the derivative of the gradient in each change's weight, one change a column.

        It includes the change's effect through ``V``. That vanishes in large samples only if all
        five equations hold.
        """
        total = np.zeros((len(coefficients), len(self.change)))
        for e in self._equations(coefficients):
            direct = e.slope * e.residual
            through_variance = np.outer(
                direct @ e.weights / e.weights.sum(), e.residual**2 / e.variance - 1
            )
            by_loading = e.slope @ (e.earlier * e.weights).T
            for j, slope in enumerate(e.earlier_slopes):
                by_loading[:, j] += slope @ (e.weights * e.residual)
            through_loadings = by_loading @ e.inverse_gram @ (e.earlier * e.residual)
            total[:, e.rows] += (direct - through_variance - through_loadings) / e.variance
        return total

    def least_squares(self) -> FloatArray:
        """Return coefficients from the two mean equations, with the variance split evenly."""
        root = np.sqrt(self.weights)
        level = self.regressors.level
        size = np.sqrt(np.mean(level**2, axis=1)) + 1e-300
        mean = np.linalg.lstsq((level * root).T / size, self.change * root, rcond=None)[0] / size
        variance = np.average((self.change - mean @ level) ** 2, weights=self.weights)
        elapsed = np.average(self.regressors.elapsed, weights=self.weights)
        return np.r_[mean, variance / 2 / elapsed, variance / 4]


def solve(
    system: WageSystem, given: FloatArray, box: Box, *, max_iter: int, tol: float, verbose: int
) -> Maximum:
    """Estimate ``mu, gamma, sigma_bar, sigma_z, sigma_u``, starting at those ``given``.

    The search is over ``gamma sigma_bar`` and the two variances. The coefficients are linear in
    these, so it passes through a ``sigma_bar`` of zero and can leave a variance of zero.
    """
    free_gamma = bool(box.free[GAMMA])
    linear = np.eye(len(given))
    if free_gamma:
        linear[LOADINGS, LOADINGS] = [[-1.0, 1.0], [1.0, 0.0]]
    else:
        linear[LOADINGS, LOADINGS] = [[0.0, 1 - given[GAMMA]], [0.0, given[GAMMA]]]

    def derivatives(point: FloatArray, exact: bool = True) -> Derivatives:
        value, gradient, curvature, _ = system.derivatives(linear @ point)
        return Derivatives(value, linear.T @ gradient, linear.T @ curvature @ linear, exact)

    def natural(point: FloatArray) -> FloatArray:
        gamma = point[GAMMA] / point[SIGMA_BAR] if free_gamma else given[GAMMA]
        theta = np.r_[point[MU], gamma, point[SIGMA_BAR], np.sqrt(point[VARIANCES])]
        return np.where(box.free, theta, given)

    guess = system.least_squares()
    guess[LOADINGS] = guess[OUTSIDE], guess[INSIDE] + guess[OUTSIDE]
    sigma_bar = guess[SIGMA_BAR] if np.isnan(given[SIGMA_BAR]) else given[SIGMA_BAR]
    start = np.r_[given[MU], given[GAMMA] * sigma_bar, sigma_bar, given[VARIANCES] ** 2]
    metric = box.metric.copy()
    metric[SCALARS, SCALARS] = COEFFICIENT_METRIC
    with progress(verbose, "FGNLS") as bar:
        try:
            search = partial(
                maximize, box=replace(box, metric=metric), tol=tol, callback=bar.update
            )
            start = np.where(np.isnan(start), guess, start)
            found = search(derivatives, start, max_iter=min(max_iter, _GAUSS_NEWTON_STEPS))
            if not found.converged and len(found.path) == _GAUSS_NEWTON_STEPS < max_iter:
                # These steps ignore how V moves, and can crawl. So learn the curvature.
                path = found.path
                left = max_iter - len(path)
                found = search(partial(derivatives, exact=False), found.theta, max_iter=left)
                found.path[:0] = path
        except FloatingPointError:
            raise ValueError(
                "The wage equations cannot be weighted at the starting values: one of them fits "
                "exactly, or is not finite. Check that y is the log wage, and start= and fixed=."
            ) from None
    path = [(natural(point), value, distance) for point, value, distance in found.path]
    return replace(found, theta=natural(found.theta), path=path)
