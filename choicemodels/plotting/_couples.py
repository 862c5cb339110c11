"""What the fit plots of paired durations compare: summaries of the data, and the model's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._parallel import as_generator
from choicemodels.duration._base import PairedDurationEstimator
from choicemodels.duration._outcomes import Durations, has_bounds
from choicemodels.duration._turnbull import turnbull
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.plotting._inputs import row_weights, unwrap_as

_SIMULATED = 50_000
_FEW_AT_RISK = 20
_COMPLETED_COUPLES, _DRAWS_EACH = 1000, 100


@dataclass(frozen=True)
class Records:
    """Recorded times of shape (n, 2), the entry times on their clocks, and the weights."""

    times: FloatArray
    entry: FloatArray
    weights: FloatArray

    @property
    def gap(self) -> FloatArray:
        """How long after spouse 1's time spouse 2's came."""
        first, second = (self.times - self.entry).T
        return second - first


class Couples:
    """A model and the couples that it is compared with. Spouses are counted from zero.

    Attributes
    ----------
    weights : ndarray
        They are positive, and sum to one.
    bounded : bool
        Whether some times are known only to lie between bounds of their own.
    """

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        model, X = unwrap_as(model, X, PairedDurationEstimator, called="a model of two durations")
        frame, outcomes = model._read_data(X, y)
        weights = row_weights(X, sample_weight, len(frame))
        keep = weights > 0
        self.model: PairedDurationEstimator = model
        self.X: pd.DataFrame = frame[keep]
        self.durations: Durations = model._recorded(frame, outcomes).take(keep)
        self.weights = weights[keep] / weights.sum()
        self.bounded = has_bounds(outcomes) and (self.durations.exact != self.durations.event).any()

    def recorded(self) -> Records:
        """Return the times of retirement or censoring."""
        return Records(self.durations.last, self.durations.origin, self.weights)

    def simulated(self, random_state: Any) -> Records:
        """Simulate the couples several times over, censored as the data are.

        A couple seen to the end gets a longer follow-up, from the distribution of follow-ups.
        """
        d, n = self.durations, len(self.X)
        rng = as_generator(random_state)
        rows = np.tile(np.arange(n), -(-_SIMULATED // n))
        waits = np.where(d.event, d.calendar[1], d.calendar[0])
        last = waits.max(axis=1)
        stopped = (~d.event & (waits == last[:, None])).any(axis=1)
        grid, watched = _still_followed(last, stopped, self.weights)
        level = np.r_[1.0, watched][np.searchsorted(grid, last[rows])] * (1 - rng.random(len(rows)))
        drawn = np.r_[grid, np.inf][np.searchsorted(-watched, -level, side="right")]
        follow_up = np.where(stopped[rows], last[rows], drawn)
        censoring = np.where(d.event[rows], d.origin[rows] + follow_up[:, None], d.last[rows])
        times = self._draw(rows, censoring, rng)[0]
        return Records(times, d.origin[rows], self.weights[rows] * n / len(rows))

    def completed(self, random_state: Any) -> tuple[Records, Records]:
        """Return the model's draws within each couple's bounds, and all of its draws.

        Both stop at the longest follow-up in the data.
        """
        couples, weights = self._stand_ins(_COMPLETED_COUPLES)
        rows = np.repeat(couples, _DRAWS_EACH)
        weights = np.repeat(weights, _DRAWS_EACH)
        d = self.durations.take(rows)
        longest = (self.durations.last - self.durations.origin).max()
        times, ended = self._draw(rows, d.origin + longest, as_generator(random_state))

        # No draw hits an exact time, so those near it stand in.
        slack = d.exact * longest / 50
        inside = (times > d.lower - slack) & (times <= d.upper + slack)
        hits = np.where(ended, inside, ~d.event).all(axis=1).reshape(-1, _DRAWS_EACH)
        # A couple without any draw inside has all of them moved to its nearest bounds.
        hits[~hits.any(axis=1)] = True
        shares = (hits / hits.sum(axis=1, keepdims=True)).ravel()
        within = Records(np.clip(times, d.lower, d.upper), d.origin, weights * shares)
        return within, Records(times, d.origin, weights / _DRAWS_EACH)

    def _draw(
        self, rows: IntArray, censoring: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, BoolArray]:
        y = self.model.simulate(self.X.iloc[rows], random_state=rng, censoring=censoring)[1]
        values = y.to_numpy(dtype=float)
        return values[:, :2], values[:, 2:] == 1

    def _stand_ins(self, most: int) -> tuple[IntArray, FloatArray]:
        """Return rows and weights; evenly spaced points of the weight stand in for many rows."""
        if len(self.X) <= most:
            return np.arange(len(self.X)), self.weights
        rows = np.searchsorted(np.cumsum(self.weights), (np.arange(most) + 0.5) / most)
        return rows, np.full(most, 1 / most)

    def start(self, k: int) -> float:
        """Return the time from which a curve is drawn: once enough couples have entered."""
        entry = np.sort(self.durations.origin[:, k])
        return float(entry[min(_FEW_AT_RISK - 1, len(entry) // 4)])

    def observed_survivor(self, k: int) -> tuple[FloatArray, FloatArray]:
        """Return `start` and the later steps of Turnbull's estimate, and its value after each."""
        d, start = self.durations, self.start(k)
        rows = (d.last[:, k] > start) | (start == 0)
        lower = np.maximum(d.lower[rows, k], start)
        entry = np.maximum(d.origin[rows, k], start)
        times, working = turnbull(lower, d.upper[rows, k], self.weights[rows], entry)
        return np.r_[start, times], np.r_[1.0, working]

    def expected_survivor(self, k: int, grid: FloatArray) -> FloatArray:
        """Return the model's counterpart of `observed_survivor`, on a grid that begins at `start`.

        With entry, it compounds the model's mean hazard among the couples at risk at each time.
        """
        rows, weights = self._stand_ins(2000)
        distribution = self.model._distribution(self.X.iloc[rows])
        working = distribution.marginal(k, np.tile(grid, (len(rows), 1)))
        d = self.durations.take(rows)
        if d.entry is None:
            return weights @ working
        begins = np.maximum(grid[:-1], d.entry[:, [k]])
        exposure = weights[:, None] * np.maximum(np.minimum(grid[1:], d.last[:, [k]]) - begins, 0)
        rise = -np.diff(np.log(np.maximum(working, 1e-300)), axis=1)
        hazard = np.divide(rise, grid[1:] - begins, out=np.zeros(rise.shape), where=exposure > 0)
        mean = (exposure * hazard).sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
        return np.exp(-np.r_[0.0, np.cumsum(mean * np.diff(grid))])


def _still_followed(
    last: FloatArray, stopped: BoolArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the distinct follow-ups, and Kaplan and Meier's chance of a longer one.

    A couple whose last spell ends at a time is not at risk of being ``stopped`` at it.
    """
    grid, place = np.unique(last, return_inverse=True)
    leaving = np.bincount(place, weights)
    ending = np.bincount(place, weights * stopped)
    later = np.r_[np.cumsum(leaving[::-1])[::-1][1:], 0.0]
    return grid, np.cumprod(1 - ending / np.maximum(later + ending, 1e-300))
