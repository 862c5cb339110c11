"""One proportional hazard: its covariates, its pieces of time, and its integral.

All three baselines share a form. In piece ``p`` the integrated hazard grows as
``exp(level[p] + x'b + z[p]'d) t^alpha``. A Weibull baseline has ``level = 0``, an exponential one
also has ``alpha = 1``, and a piecewise one has ``alpha = 1`` and ``level = gamma - log(width)``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from choicemodels.core._design import gram
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

NO_HAZARD = -9999.0
"""The finite value that stands for the logarithm of an increment of zero."""


@dataclass(frozen=True)
class Hazard:
    """The data of one hazard, whose parameters are ``alpha`` or the ``gamma``, then ``beta``.

    Attributes
    ----------
    x : ndarray of shape (n, n_constant)
        The constant covariates, starting with the intercept unless the baseline is piecewise.
    z : ndarray of shape (n, n_pieces, n_varying)
        The time-varying covariates.
    breaks : ndarray of shape (n_pieces,)
        The end of each piece. The last piece goes on beyond its end.
    baseline : str
        "weibull", "exponential" or "piecewise".
    """

    x: FloatArray
    z: FloatArray
    breaks: FloatArray
    baseline: str

    @property
    def n_alpha(self) -> int:
        """The number of shape parameters."""
        return int(self.baseline == "weibull")

    @property
    def n_gamma(self) -> int:
        """The number of free increments."""
        return len(self.breaks) if self.baseline == "piecewise" else 0

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_alpha + self.n_gamma + self.x.shape[1] + self.z.shape[2]

    @property
    def levels(self) -> IntArray:
        """The positions of the parameters that shift the whole hazard when they move together."""
        return np.arange(self.n_gamma) if self.n_gamma else np.array([self.n_alpha])

    @cached_property
    def edges(self) -> FloatArray:
        """The pieces' limits in log time, from minus to plus infinity."""
        return np.concatenate(([-np.inf], np.log(self.breaks[:-1]), [np.inf]))

    @cached_property
    def log_widths(self) -> FloatArray:
        """The log length of each piece."""
        return np.log(np.diff(self.breaks, prepend=0.0))

    def take(self, rows: IntArray | slice) -> "Hazard":
        """Return the hazard of some couples."""
        return replace(self, x=self.x[rows], z=self.z[rows])

    def split(self, theta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Return ``alpha``, the pieces' levels and ``beta`` from this hazard's parameters."""
        level = np.zeros(len(self.breaks))
        if self.n_gamma:
            level = theta[: self.n_gamma] - self.log_widths
        alpha = float(theta[0]) if self.n_alpha else 1.0
        return alpha, level, np.array(theta[self.n_alpha + self.n_gamma :])

    def touches(self, start: FloatArray, stop: FloatArray) -> BoolArray:
        """Return whether each span, given in log time, lies partly in each piece."""
        start, stop = start[..., None], stop[..., None]
        return (self.edges[:-1] < stop) & ((self.edges[1:] > start) | (self.edges[1:] >= stop))

    def moments(self, until: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the mean outer product of the covariates of ``gamma`` and ``beta``.

        It is taken over the pieces that start before each couple's log time ``until``.
        """
        if not self.n_gamma and not self.z.shape[2]:
            at_risk = weights * (until > -np.inf)
            return gram(self.x, at_risk) / at_risk.sum()
        total, count = np.zeros((self.size - self.n_alpha,) * 2), 0.0
        for p, edge in enumerate(self.edges[:-1]):
            rows = np.flatnonzero(until > edge)
            dummy = np.ones((len(rows), int(self.n_gamma > 0)))
            place = np.r_[np.full(dummy.shape[1], p), self.n_gamma : len(total)]
            design = np.hstack([dummy, self.x[rows], self.z[rows, p]])
            total[np.ix_(place, place)] += gram(design, weights[rows])
            count += weights[rows].sum()
        unseen = np.flatnonzero(np.diag(total)[: self.n_gamma] == 0)
        total[unseen, unseen] = count
        return total / count


class IntegratedHazard:
    """A hazard at given parameters and a frailty of one, as a function of log time."""

    def __init__(self, hazard: Hazard, theta: FloatArray) -> None:
        self.alpha, level, beta = hazard.split(theta)
        n_x = hazard.x.shape[1]
        self.edges = hazard.edges
        self.index = (hazard.x @ beta[:n_x])[:, None] + hazard.z @ beta[n_x:] + level
        whole = self._growth(self.index[:, :-1], self.edges[:-2], self.edges[1:-1])
        self.before = np.hstack([np.zeros((len(whole), 1)), np.cumsum(whole, axis=1)])

    def _power(self, index: FloatArray, at: FloatArray) -> FloatArray:
        return np.exp(np.minimum(index + self.alpha * at, 300.0))

    def _growth(self, index: FloatArray, start: FloatArray, stop: FloatArray) -> FloatArray:
        gap = start - np.maximum(stop, -1e300)
        return -self._power(index, stop) * np.expm1(self.alpha * gap)

    def value_and_slope(self, at: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``H`` and ``dH / dlog(t)`` at log times of shape (n, m)."""
        if self.index.shape[1] == 1:
            value = self._power(self.index, at)
            return value, self.alpha * value
        piece = np.searchsorted(self.edges[1:-1], at)
        index, before = (np.take_along_axis(a, piece, axis=1) for a in (self.index, self.before))
        value = before + self._growth(index, self.edges[piece], at)
        return value, self.alpha * self._power(index, at)

    def inverse(self, value: FloatArray) -> FloatArray:
        """Return the log times at which ``H`` reaches positive values of shape (n, m)."""
        piece = np.zeros(value.shape, int)
        for reached in self.before.T[1:]:
            piece += reached[:, None] < value
        index, before = (np.take_along_axis(a, piece, axis=1) for a in (self.index, self.before))
        rest = np.log(value - before) - index
        return np.logaddexp(rest, self.alpha * self.edges[piece]) / self.alpha
