"""The bargaining model's likelihood on data.

A couple first seen at ``entry`` is in the sample only because both still worked then, so::

    likelihood = P(what is seen of T1, T2) / P(T1 > entry, T2 > entry)
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from choicemodels.core import Sample
from choicemodels.duration._hdp import _pieces
from choicemodels.duration._hdp._couples import BLOCKS, Couples
from choicemodels.duration._hdp._scale import DeltaScale, StretchedScale
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

_STEP = 1e-6


class BargainSample(Sample):
    """Couples and their times, with the exact likelihood.

    Attributes
    ----------
    lower, upper : ndarray of shape (n, 2)
        The bounds on the scaled times ``u = rho t``.
    entry : ndarray of shape (n,)
        When each couple was first seen, in the unit of the data.
    """

    def __init__(self, couples: Couples, durations: Durations) -> None:
        self.couples = couples
        self.durations = durations
        self.entry = entry = durations.origin[:, 0]
        self.designs = dict(zip(BLOCKS, couples.x, strict=True))
        self.n_units = len(durations.lower)
        self.lower = couples.rho * durations.lower
        self.upper = couples.rho * durations.upper
        self._distinct, self._copies = _distinct_rows(*couples.x, self.lower, self.upper, entry)
        self._seen = _pieces.observed(self.lower[self._distinct], self.upper[self._distinct])
        self._at_entry = None
        if entry.any():
            entered = couples.rho * entry[self._distinct]
            self._at_entry = _pieces.beyond(np.column_stack([entered, entered]))
        self._last: tuple[bytes, FloatArray, FloatArray] | None = None

    @cached_property
    def pieces(self) -> _pieces.Pieces:
        """The pieces of every couple. The likelihood needs only those of the distinct ones."""
        if isinstance(self._distinct, slice):
            return self._seen
        return _pieces.observed(self.lower, self.upper)

    @cached_property
    def _jacobian(self) -> FloatArray:
        """Each distinct exact time turns a density in ``u`` into one in ``t`` with a ``rho``."""
        return (self.durations.exact.sum(axis=1) - self.durations.tied) * np.log(self.couples.rho)

    @cached_property
    def coincide(self) -> BoolArray:
        """Whether both spouses are seen to retire, at what may be one instant."""
        d = self.durations
        return d.event.all(axis=1) & (d.lower.max(axis=1) < d.upper.min(axis=1)) | d.tied

    @cached_property
    def rough_times(self) -> FloatArray:
        """The middle of each interval, or the time of censoring."""
        d = self.durations
        return np.where(d.event, (d.lower + d.upper) / 2, d.lower)

    def stretched_scale(self, weights: FloatArray) -> StretchedScale:
        """Return the scale for ``delta`` that suits the times at which these couples retire."""
        rows, spouses = np.nonzero(self.durations.event)
        log_times = np.log(self.couples.rho * self.rough_times[rows, spouses])
        return StretchedScale(float(np.average(log_times, weights=weights[rows])))

    def on_scale(self, scale: DeltaScale) -> Self:
        """Return the same data, for parameters that hold ``delta`` on another scale."""
        other = copy.copy(self)
        other.couples = replace(self.couples, scale=scale)
        other._last = None
        return other

    def take(self, rows: IntArray) -> "BargainSample":
        """Return the sample of the couples at these positions, which may repeat."""
        return BargainSample(self.couples.take(rows), self.durations.take(rows))

    def _integral(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log-likelihoods and the slopes of `integrate`, kept for the next call."""
        last = self._last
        if last is None or last[0] != theta.tobytes():
            couples = self.couples.take(self._distinct)
            seen = couples.integrate(self._seen, theta)
            values, slopes = seen.value, seen.slopes
            if self._at_entry is not None:
                entered = couples.integrate(self._at_entry, theta)
                # So far out, the ratio of the two chances is lost in their rounding.
                usable = entered.value > -1e6
                values = np.where(usable, values - np.where(usable, entered.value, 0.0), -np.inf)
                slopes = slopes - entered.slopes
            values = values[self._copies] + self._jacobian
            last = self._last = theta.tobytes(), values, slopes[self._copies]
        return last[1], last[2]

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self._integral(theta)[0].copy()

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, slopes = self._integral(theta)
        return values.copy(), self.couples.chain_rule(slopes, theta)

    def with_hessian(self, theta: FloatArray, weights: FloatArray, at: Derivatives) -> Derivatives:
        """Give ``at`` the Hessian, from six differences however many covariates there are."""
        places = self.couples.places
        scores = self.scores(theta)[1]

        def change(j: int) -> FloatArray:
            moved = theta.copy()
            moved[j] += _STEP
            return (self.scores(moved)[1] - scores) / _STEP

        hessian = np.empty((places.size, places.size))
        for j in (*places.alpha, places.delta, places.tau):
            hessian[j] = weights @ change(j)
        # A coefficient moves a couple's index as the intercept does, times the covariate.
        for k, x in enumerate(self.couples.x):
            hessian[places.beta[k]] = (x.T * weights) @ change(places.intercept(k))
        return Derivatives(at.value, at.gradient, -(hessian + hessian.T) / 2, exact=True)


def _distinct_rows(*columns: FloatArray) -> tuple[IntArray | slice, IntArray | slice]:
    """Return one of each kind of row, and which of those each row is; all rows if few repeat."""
    rows = np.nan_to_num(np.column_stack(columns), posinf=-1.0)
    # One number stands for a row, since sorting whole rows is slow. A clash is caught below.
    key = (rows * np.cos(np.arange(rows.shape[1]))).sum(axis=1)
    _, first, copies = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > 0.8 * len(rows) or any((c[first][copies] != c).any() for c in columns):
        return slice(None), slice(None)
    return first, copies
