"""What the bargaining model predicts: survivor functions, order, medians and draws."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from choicemodels.duration import _hdp_pieces
from choicemodels.duration._base import PairDistribution
from choicemodels.duration._hdp_copula import draw_tastes
from choicemodels.duration._hdp_kernels import TOLERANCE, Integral, integrate
from choicemodels.duration._hdp_sample import DELTA, TAU, Couples
from choicemodels.numerics._types import FloatArray

_BATCH = 2**17


@dataclass
class BargainDistribution(PairDistribution):
    """The two retirement times of some couples at ``theta``."""

    couples: Couples
    theta: FloatArray

    def __post_init__(self) -> None:
        self.n = len(self.couples.x[0])
        self._bargain = self.couples.bargain(self.theta)
        self._log_rate = self.couples.log_rate(self.theta)

    def _beyond(self, log_rate: FloatArray, u: FloatArray) -> Integral:
        pieces = _hdp_pieces.observed(u, np.full(u.shape, np.inf))
        return integrate(pieces, self._bargain, self.theta[TAU], log_rate)

    def survivor(self, time_1: FloatArray, time_2: FloatArray) -> FloatArray:
        u = self.couples.rho * np.column_stack([time_1.T.ravel(), time_2.T.ravel()])
        values = np.empty(len(u))
        for start in range(0, len(u), _BATCH):
            rows = np.arange(start, min(start + _BATCH, len(u)))
            values[rows] = self._beyond(self._log_rate[rows % self.n], u[rows]).value
        return np.exp(np.minimum(values, 0.0)).reshape(-1, self.n).T

    def retires_first(self, tolerance: float = TOLERANCE) -> tuple[FloatArray, FloatArray]:
        """Return the chance that each spouse retires strictly first, and its slope in delta."""
        chance, slope = np.empty((2, self.n, 2))
        for f in range(2):
            pieces = _hdp_pieces.retiring_first(f, self.theta[f], self._log_rate[:, f])
            found = integrate(
                pieces, self._bargain, self.theta[TAU], self._log_rate, tolerance=tolerance
            )
            chance[:, f] = np.exp(found.value)
            slope[:, f] = chance[:, f] * found.slopes[:, 2]
        return chance, slope

    def order(self) -> FloatArray:
        first, second = self.retires_first()[0].T
        joint = np.maximum(1 - first - second, 0.0) * (self.theta[DELTA] > 1)
        chances = np.column_stack([first, joint, second])
        return chances / chances.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        kappa = draw_tastes(self.n, self.theta[TAU], rng) / np.exp(self._log_rate)
        return self._bargain.solve(kappa)[0] / self.couples.rho

    def medians(self) -> FloatArray:
        log_rate, inverse = np.unique(self._log_rate, axis=0, return_inverse=True)
        log_u = np.column_stack([self._log_median(log_rate, k) for k in range(2)])
        return np.exp(log_u)[inverse.ravel()] / self.couples.rho

    def _log_median(self, log_rate: FloatArray, k: int) -> FloatArray:
        """Take secant steps down from the median without complementarity, inside a bracket.

        Nobody works longer than they would alone, and the log integrated hazard is nearly linear
        in log time.
        """
        alpha, n = self.theta[k], len(log_rate)
        point = (np.log(np.log(2)) - log_rate[:, k]) / alpha
        if self.theta[DELTA] == 1:
            return point
        low, high, slope = np.full(n, -np.inf), point.copy(), np.full(n, alpha)
        rows, before, step = np.arange(n), np.full(n, np.nan), np.ones(n)
        with np.errstate(all="ignore"):
            for _ in range(200):
                here = point[rows]
                u = np.exp(here)[:, None] * np.eye(2)[k]
                gap = np.log(np.maximum(-self._beyond(log_rate[rows], u).value, 0) / np.log(2))
                low[rows[gap < 0]], high[rows[gap >= 0]] = here[gap < 0], here[gap >= 0]
                secant = (gap - before[rows]) / step[rows]
                slope[rows] = np.where((secant > 0) & (secant < np.inf), secant, slope[rows])
                a, b, there = low[rows], high[rows], here - gap / slope[rows]
                usable = (a <= there) & (there <= b) & (there >= here - 3)
                point[rows] = np.where(usable, there, np.maximum((a + b) / 2, b - 3))
                before[rows], step[rows] = gap, point[rows] - here
                rows = rows[~(usable & (np.abs(gap) < 1e-7)) & (b - a > 1e-11)]
                if not len(rows):
                    break
        return point

    def pooled_median(
        self, k: int, origin: FloatArray, weights: FloatArray
    ) -> tuple[float, FloatArray]:
        """Return the median of ``origin + T`` over all couples for spouse ``k``, and its gradient.

        By the implicit function theorem the gradient is that of the survivor over the density.
        """
        rho, own, w = self.couples.rho, np.eye(2)[k], weights / weights.sum()

        def scaled(age: float) -> FloatArray:
            return rho * np.maximum(age - origin, 0.0)[:, None] * own

        def gap(age: float) -> float:
            return float(w @ np.exp(self._beyond(self._log_rate, scaled(age)).value)) - 0.5

        # By this time two thirds would have retired even without complementarity.
        late = origin + np.exp((0.5 - self._log_rate[:, k]) / self.theta[k]) / rho
        order = np.argsort(late)
        high = late[order][np.searchsorted(np.cumsum(w[order]), 0.8)]
        median = brentq(gap, origin.min(), high, xtol=1e-11 * (high - origin.min()))
        u = scaled(median)
        alive = self._beyond(self._log_rate, u)
        gradient = (w * np.exp(alive.value)) @ self.couples.chain_rule(alive.slopes)
        begun = u[:, k] > 0
        exact = _hdp_pieces.observed(u[begun], np.where(own == 1, u[begun], np.inf))
        density = integrate(exact, self._bargain, self.theta[TAU], self._log_rate[begun]).value
        return median, gradient / (rho * w[begun] @ np.exp(density))
