"""Reading incomes: exact or in bins, with their schedule, window and range."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._kink._model._incomes import IncomeModel, just_below
from choicemodels.piecewise._kink._model._schedule import (
    Amount,
    Entries,
    Schedule,
    read_amount,
    require_amounts,
    take,
    varies,
)
from choicemodels.piecewise._shared import ROUNDING, distinct_rows

Limits = tuple[Amount, Amount]
"""The lowest and the highest income of the range on which the likelihood conditions."""

BIN_COLUMNS = ("lower", "upper")


@dataclass(frozen=True)
class Reports:
    """Each row's covariates, schedule and report, which is in ``(lower, upper]`` if ``binned``.

    An exact income is both ``lower`` and ``upper``.
    """

    x: FloatArray
    lower: FloatArray
    upper: FloatArray
    binned: bool
    schedule: Schedule
    window: tuple[float, float]
    limits: Limits | None

    def take(self, rows: IntArray) -> "Reports":
        """Return some of the rows."""
        return replace(
            self,
            x=self.x[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
            schedule=self.schedule.take(rows),
            limits=self.limits and (take(self.limits[0], rows), take(self.limits[1], rows)),
        )

    @cached_property
    def inside(self) -> BoolArray:
        """Whether each report lies in the range."""
        if self.limits is None:
            return np.ones(len(self.upper), bool)
        low, high = self.limits
        return (self.lower >= low * (1 - ROUNDING)) & (self.upper <= high * (1 + ROUNDING))

    @property
    def excluded(self) -> dict[str, BoolArray]:
        """The rows that lie outside the model, by reason."""
        return {} if self.limits is None else {"outside truncation": ~self.inside}

    @property
    def range(self) -> Limits:
        """The range as an interval ``(low, high]``. For exact incomes it includes both ends."""
        low, high = self.limits or (0.0, np.inf)
        if self.binned:
            return self.on_kinks(low), self.on_kinks(high)
        return just_below(low), high

    @property
    def differs_by_row(self) -> bool:
        """Whether the schedule or the range is read from columns."""
        return bool(self.schedule.columns) or any(map(varies, self.limits or ()))

    @cached_property
    def groups(self) -> tuple[IntArray, IntArray]:
        """One row for each distinct schedule and range, and each row's group."""
        ends = [end for end in self.limits or () if varies(end)]
        return distinct_rows([*self.schedule.columns, *ends], len(self.upper))

    def on_kinks(self, edge: Amount) -> Amount:
        """Put on a kink the edges that miss it only by rounding."""
        for kink in self.schedule.kinks:
            edge = np.where(np.abs(edge - kink) <= ROUNDING * kink, kink, edge)
        return edge

    @cached_property
    def in_windows(self) -> list[BoolArray]:
        """For each kink, the exact incomes in the range that count as bunching at it."""
        found = []
        left = self.inside.copy()
        windows = self.schedule.windows(self.window)
        for (first, last), attracts in zip(windows, self.schedule.attracts, strict=True):
            near = (self.upper >= first * (1 - ROUNDING)) & (self.upper <= last * (1 + ROUNDING))
            found.append(near & attracts & left)
            left &= ~found[-1]
        return found

    def cells(self, model: IncomeModel) -> tuple[FloatArray, FloatArray]:
        """Return the interval whose probability each row contributes; it is empty for a density."""
        if self.binned:
            return self.on_kinks(self.lower), self.on_kinks(self.upper)
        lower = self.lower
        upper = self.upper
        for multiple in model.round_numbers:
            heaped = is_multiple(upper, multiple)
            upper = np.where(heaped, multiple * np.round(upper / multiple), upper)
            lower = np.where(heaped, just_below(upper), lower)
        if not model.scatter.parameters:
            windows = self.schedule.windows(self.window)
            for (first, last), bunches in zip(windows, self.in_windows, strict=True):
                lower = np.where(bunches, just_below(first), lower)
                upper = np.where(bunches, last, upper)
        return lower, upper

    def typical_logs(self) -> FloatArray:
        """Return a log income for each row: a bin's is its middle, or near its one finite end."""
        middle = self.upper
        if self.binned:
            middle = np.where(np.isinf(self.upper), 1.5 * self.lower, (self.lower + self.upper) / 2)
        if middle.min() > 0:
            return np.log(middle)
        return np.log(np.where(middle > 0, middle, middle[middle > 0].min(initial=np.inf) / 2))

    def log_spread(self, weights: FloatArray) -> float:
        """Return the standard deviation of log income."""
        logs = self.typical_logs()
        centred = logs - np.average(logs, weights=weights)
        return max(float(np.sqrt(np.average(centred**2, weights=weights))), 1e-3)


def is_multiple(income: Amount, multiple: float) -> BoolArray:
    """Mark the incomes that are whole multiples of a number."""
    ratio = income / multiple
    return np.abs(ratio - np.round(ratio)) <= 1e-12 * np.abs(ratio)


def grid_step(income: FloatArray) -> float | None:
    """Return the spacing of incomes that fill an even grid, as the midpoints of bins do."""
    for values in (income[:: len(income) // 3000 + 1], income):
        steps = np.diff(np.unique(values))
        if len(steps) < 4:
            return None
        counts = steps / steps.min()
        if np.median(counts) > 1.5 or np.abs(counts - np.round(counts)).max() > 0.01:
            return None
    return float(steps.sum() / np.round(counts).sum())


def read_incomes(y: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """Return the lower and the upper end of each report; for exact incomes, one array twice."""
    if y.shape[1] == 1:
        income = _frames.numeric(y, y.columns[0])
        return income, income
    names = BIN_COLUMNS if set(y.columns) == set(BIN_COLUMNS) else tuple(y.columns)
    if names not in (BIN_COLUMNS, ("y0", "y1")):
        raise ValueError(
            "y must be one column of incomes, or the columns 'lower' and 'upper' of bins, but it "
            f"has {list(y.columns)}. Give the bins' counts as sample_weight."
        )
    lower = _frames.numeric(y, names[0])
    upper = _frames.numeric(y, names[1], allow_infinite=True)
    remedy = "Give the edges as incomes in levels; an open bin starts at 0 or ends at inf."
    _frames.require(y[names[0]], lower >= 0, "has a negative edge", remedy)
    fault = f"makes a bin run backwards, as it is not above column {names[0]!r},"
    _frames.require(y[names[1]], upper > lower, fault, "A bin is (lower, upper].")
    return lower, upper


def read_window(window: float | Sequence[float] | None) -> tuple[float, float]:
    """Return the distances below and above a kink within which an income counts as bunching."""
    sides = _frames.as_list(0.0 if window is None else window)
    if len(sides) not in (1, 2):
        raise ValueError(f"window={window!r} must be a distance, or a pair of them.")
    for side in sides:
        check_number("window", side, at_least=0)
    return float(sides[0]), float(sides[-1])


def check_windows(
    X: pd.DataFrame | None, kinks: Entries, schedule: Schedule, window: Entries
) -> None:
    """Raise if a window reaches zero income, or the next one."""
    below, above = read_window(window)
    floor: Amount = 0.0
    for name, kink in zip(_frames.as_list(kinks), schedule.kinks, strict=True):
        fault = f"window={window!r} reaches zero income or another window from this kink"
        remedy = "Narrow it; it is a distance in units of income."
        require_amounts(X, (kink - below >= floor) & (kink > below), fault, remedy, (name, kink))
        floor = kink + above


def read_limits(X: pd.DataFrame | None, truncation: Entries) -> Limits | None:
    """Read the argument ``truncation``; None if it leaves nothing out."""
    if truncation is None:
        return None
    given = _frames.as_list(truncation)
    if len(given) != 2:
        raise ValueError(
            f"truncation={truncation!r} must be a pair (lowest income, highest income), "
            "with None for an open end."
        )
    low = np.float64(0) if given[0] in (None, -np.inf) else read_amount(X, given[0], "truncation")
    high = np.inf if given[1] in (None, np.inf) else read_amount(X, given[1], "truncation")
    fault = "truncation must run from a lower to a higher income, neither negative"
    remedy = f"Give it in levels. {_frames.SCALER_HINT}"
    require_amounts(X, (low >= 0) & (low < high), fault, remedy, (given[0], low), (given[1], high))
    return None if np.all(low == 0) and np.all(high == np.inf) else (low, high)


def check_limits_clear(
    X: pd.DataFrame | None, truncation: Entries, schedule: Schedule, window: tuple[float, float]
) -> None:
    """Raise if the range ends among incomes that count as bunching."""
    if (limits := read_limits(X, truncation)) is None:
        return
    for (first, last), attracts in zip(schedule.windows(window), schedule.attracts, strict=True):
        for name, end in zip(_frames.as_list(truncation), limits, strict=True):
            clear = (end < first * (1 - ROUNDING)) | (end > last * (1 + ROUNDING)) | ~attracts
            fault = "truncation ends on a kink or inside its window"
            require_amounts(X, clear, fault, "Move it, or narrow window.", (name, end))
