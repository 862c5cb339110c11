"""What the bargaining model predicts: survivor functions, order, medians and draws.

All of it is conditional on both spouses still working at entry.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from choicemodels.duration._distribution import PairDistribution
from choicemodels.duration._hdp import _pieces
from choicemodels.duration._hdp._copula import draw_tastes
from choicemodels.duration._hdp._couples import Couples
from choicemodels.duration._hdp._posterior import complete_tastes
from choicemodels.duration._hdp._quadrature import BY_DELTA, TOLERANCE, Integral, integrate
from choicemodels.numerics._types import FloatArray, IntArray

_BATCH = 2**17


class BargainDistribution(PairDistribution):
    """The two retirement times at ``theta`` of some couples, first seen at ``entry``."""

    def __init__(
        self, couples: Couples, theta: FloatArray, entry: FloatArray | None = None
    ) -> None:
        self.n = len(couples)
        self.couples = couples
        self.theta = theta
        self.entry = entry
        self._entry = np.zeros(self.n) if entry is None else couples.rho * entry[:, 0]
        self._alpha = theta[couples.places.alpha]
        self._tau = theta[couples.places.tau]
        self._bargain = couples.bargain(theta)
        self._log_rate = couples.log_rate(theta)

    def without_complementarity(self) -> "BargainDistribution":
        """Return the same couples with ``delta = 1``."""
        theta = self.theta.copy()
        theta[self.couples.places.delta] = 1.0
        return BargainDistribution(self.couples, theta, self.entry)

    def _beyond(self, rows: IntArray | slice, u: FloatArray) -> Integral:
        """Return the unconditional chance of working past both scaled times, and past entry."""
        pieces = _pieces.beyond(np.maximum(u, self._entry[rows, None]))
        return integrate(pieces, self._bargain, self._tau, self._log_rate[rows])

    @cached_property
    def _entered(self) -> Integral:
        return self._beyond(slice(None), np.zeros((self.n, 2)))

    def _log_survivor(self, rows: IntArray, u: FloatArray) -> FloatArray:
        values = self._beyond(rows, u).value
        if self._entry.any():
            values -= self._entered.value[rows]
        return np.minimum(values, 0.0)

    def survivor(self, time_1: FloatArray, time_2: FloatArray) -> FloatArray:
        u = self.couples.rho * np.column_stack([time_1.T.ravel(), time_2.T.ravel()])
        values = np.empty(len(u))
        for start in range(0, len(u), _BATCH):
            rows = np.arange(start, min(start + _BATCH, len(u)))
            values[rows] = self._log_survivor(rows % self.n, u[rows])
        return np.exp(values).reshape(-1, self.n).T

    def retires_first(self, tolerance: float = TOLERANCE) -> tuple[FloatArray, FloatArray]:
        """Return the chance that each spouse retires strictly first, and its slope in delta."""
        chance, slope = np.empty((2, self.n, 2))
        for f in range(2):
            own = (f, self._alpha[f], self._log_rate[:, f])
            if self._entry.any():
                log_entered = self._entered.value
                entered_slope = self._entered.slopes[:, BY_DELTA]
                pieces = _pieces.retiring_first_after(*own, self._entry, log_entered)
            else:
                log_entered = entered_slope = np.zeros(self.n)
                pieces = _pieces.retiring_first(*own)
            found = integrate(pieces, self._bargain, self._tau, self._log_rate, tolerance=tolerance)
            chance[:, f] = np.exp(found.value - log_entered)
            slope[:, f] = chance[:, f] * (found.slopes[:, BY_DELTA] - entered_slope)
        return chance, slope

    def order(self) -> FloatArray:
        first, second = self.retires_first()[0].T
        joint = np.zeros(self.n)
        if self._bargain.premium > 0:
            joint = np.maximum(1 - first - second, 0.0)
        chances = np.column_stack([first, joint, second])
        return chances / chances.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        if self._entry.any():
            # Surviving to entry is an observation like any other, so the E-step draws given it.
            pieces = _pieces.beyond(np.column_stack([self._entry, self._entry]))
            drawn = self.couples.integrate(pieces, self.theta, uniform=rng.random(self.n))
            tastes = complete_tastes(self.couples, self.theta, pieces, drawn, rng)
        else:
            tastes = draw_tastes(self.n, self._tau, rng)
        u = self._bargain.solve(tastes / np.exp(self._log_rate))[0]
        return np.maximum(u, self._entry[:, None] * (1 + 1e-12)) / self.couples.rho

    def medians(self) -> FloatArray:
        kinds = np.column_stack([self._log_rate, self._entry])
        _, rows, inverse = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        log_u = np.column_stack([self._log_median(rows, k) for k in range(2)])
        return np.exp(log_u)[inverse.ravel()] / self.couples.rho

    def _log_time_alone(self, k: int, rise: float) -> FloatArray:
        """Return a log time past which spouse ``k`` works with a chance below ``exp(-rise)``.

        Nobody works longer than they would alone, and alone the taste is a unit exponential.
        """
        taste = rise - self._entered.value if self._entry.any() else rise
        return (np.log(taste) - self._log_rate[:, k]) / self._alpha[k]

    def _log_median(self, couples: IntArray, k: int) -> FloatArray:
        """Take secant steps down from the median without complementarity, inside a bracket.

        The log integrated hazard is nearly linear in log time.
        """
        n = len(couples)
        point = self._log_time_alone(k, np.log(2))[couples]
        if self._bargain.premium == 0 and not self._entry.any():
            return point
        high = point.copy()
        slope = np.full(n, self._alpha[k])
        before = np.full(n, np.nan)
        step = np.ones(n)
        rows = np.arange(n)
        with np.errstate(all="ignore"):
            low = np.log(self._entry[couples])
            for _ in range(200):
                here = point[rows]
                u = np.exp(here)[:, None] * np.eye(2)[k]
                gap = np.log(-self._log_survivor(couples[rows], u) / np.log(2))
                low[rows[gap < 0]] = here[gap < 0]
                high[rows[gap >= 0]] = here[gap >= 0]
                secant = (gap - before[rows]) / step[rows]
                slope[rows] = np.where((secant > 0) & (secant < np.inf), secant, slope[rows])
                there = here - gap / slope[rows]
                a, b = low[rows], high[rows]
                usable = (a <= there) & (there <= b) & (there >= here - 3)
                point[rows] = np.where(usable, there, np.maximum((a + b) / 2, b - 3))
                before[rows] = gap
                step[rows] = point[rows] - here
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
        rho = self.couples.rho
        own = np.eye(2)[k]
        w = weights / weights.sum()

        def scaled(age: float) -> FloatArray:
            return np.maximum(rho * (age - origin)[:, None] * own, self._entry[:, None])

        def gap(age: float) -> float:
            return float(w @ np.exp(self._log_survivor(np.arange(self.n), scaled(age)))) - 0.5

        # By this time two thirds would have retired even without complementarity.
        late = origin + np.exp(self._log_time_alone(k, np.exp(0.5))) / rho
        order = np.argsort(late)
        high = late[order][np.searchsorted(np.cumsum(w[order]), 0.8)]
        median = brentq(gap, origin.min(), high, xtol=1e-11 * (high - origin.min()))

        u = scaled(median)
        alive, entered = self._beyond(slice(None), u), self._entered
        scores = self.couples.chain_rule(alive.slopes - entered.slopes, self.theta)
        gradient = (w * np.exp(alive.value - entered.value)) @ scores
        begun = u[:, k] > self._entry
        exact = _pieces.observed(u[begun], np.where(own == 1, u[begun], np.inf))
        density = integrate(exact, self._bargain, self._tau, self._log_rate[begun]).value
        return median, gradient / (rho * w[begun] @ np.exp(density - entered.value[begun]))
