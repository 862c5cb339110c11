"""The shares of intervals of income, in the data and under the model, for checks and plots.

Expected shares are computed for a few *kinds* of row, one for each schedule and narrow band of the
index, at that kind's mean covariates.
"""

import numpy as np

from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._kink._data import Reports, grid_step
from choicemodels.piecewise._kink._fit._general import Parameters
from choicemodels.piecewise._kink._model._incomes import IncomeModel, Incomes, just_below
from choicemodels.piecewise._kink._model._schedule import Amount, take
from choicemodels.piecewise._shared import even_selection

_MOST_SCHEDULES = 1500
_INDEX_BANDS = 60


def rows_to_compare(reports: Reports, weights: FloatArray, most: int) -> IntArray:
    """Return at most about ``most`` rows that have weight; fewer if each has its own schedule."""
    rows = even_selection(np.flatnonzero(weights > 0), most)
    if reports.differs_by_row and len(reports.take(rows).groups[0]) > _MOST_SCHEDULES:
        return even_selection(rows, _MOST_SCHEDULES)
    return rows


class Histogram:
    """Reports in the range, with the shares of any intervals in the data and under the model.

    An array of edges has a column for each group of rows that share a schedule and a range.
    """

    def __init__(
        self,
        model: IncomeModel,
        parameters: Parameters,
        theta: FloatArray,
        reports: Reports,
        weights: FloatArray,
    ) -> None:
        self.model = model
        self.parameters = parameters
        self.reports = reports
        self.weights = weights
        self.total = float(weights.sum())
        self.cells = reports.cells(model)
        self.income = self.cells[1]
        logs = reports.typical_logs()
        self.mean_log = float(weights @ logs) / self.total
        self.log_spread = max(
            float(weights @ (logs - self.mean_log) ** 2 / self.total) ** 0.5, 1e-3
        )
        self.step = None if reports.binned else grid_step(reports.upper)
        first, self.group = reports.groups
        self.by_group = reports.take(first)
        self._windows = self.by_group.schedule.windows(reports.window)
        self._range = self.by_group.range

        index = reports.x @ theta[parameters.beta]
        band = ((index - index.min()) * (_INDEX_BANDS / max(np.ptp(index), 1e-300))).astype(int)
        code = self.group * (_INDEX_BANDS + 1) + band
        present = np.bincount(code) > 0
        self.kind = (np.cumsum(present) - 1)[code]
        self.kind_weights = np.bincount(self.kind, weights)
        self._group_of_kind = np.flatnonzero(present) // (_INDEX_BANDS + 1)
        self._by_kind = self.by_group.take(self._group_of_kind)
        sums = [np.bincount(self.kind, weights * column) for column in reports.x.T]
        self._x = (np.reshape(sums, (-1, len(self.kind_weights))) / self.kind_weights).T

    def incomes(self, theta: FloatArray) -> Incomes:
        """Return the distribution of each kind of row."""
        index = self._x @ theta[self.parameters.beta]
        return self.model.at(self.parameters.values(theta), index, self._by_kind.schedule)

    def in_range(self, incomes: Incomes) -> Amount:
        """Return the probability that each kind of row has a report in its range."""
        return incomes.probability(*self._by_kind.range)

    def expected(self, incomes: Incomes, lower: FloatArray, upper: FloatArray) -> FloatArray:
        """Return the probability of each interval (rows) for each kind of row (columns)."""
        low, high = self._by_kind.range
        ends = (np.clip(take(end, self._group_of_kind), low, high) for end in (lower, upper))
        return incomes.probability(*ends) / self.in_range(incomes)

    def share_in_window(self, theta: FloatArray, kink: int) -> float:
        """Return the share that the model expects in a kink's window."""
        first, last = self._windows[kink]
        chances = self.expected(self.incomes(theta), just_below(first), last)
        return float(np.sum(chances * self.kind_weights)) / self.total

    def holds(self, lower: FloatArray, upper: FloatArray) -> BoolArray:
        """Mark the rows whose report lies in one interval."""
        return (self.income > take(lower, self.group)) & (self.income <= take(upper, self.group))

    def snapped(self, edges: Amount, *, upward: bool = True) -> FloatArray:
        """Move edges off the inside of bins and windows, within which the model says nothing."""
        n_groups = len(self.by_group.upper)
        edges = edges + np.zeros(n_groups)
        if self.step is not None:
            origin = self.reports.upper[0] + self.step / 2
            count = (edges - origin) / self.step
            count = np.ceil(count - 1e-3) if upward else np.floor(count + 1e-3)
            edges = origin + self.step * count
        for first, last in self._windows:
            within = (edges >= first) & (edges < last)
            edges = np.where(within, last if upward else just_below(first), edges)
        if self.reports.binned:
            lower, upper = self.cells
            for g in range(n_groups):
                own = np.unique([lower[self.group == g], upper[self.group == g]])
                at = np.searchsorted(own, edges[..., g], "left" if upward else "right")
                edges[..., g] = own[np.clip(at if upward else at - 1, 0, len(own) - 1)]
        return np.minimum(np.maximum(edges, self._range[0]), self._range[1])
