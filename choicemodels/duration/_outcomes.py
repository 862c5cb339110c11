"""Paired durations: every layout of ``y``, read into bounds on each spouse's time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from choicemodels.core._frames import SCALER_HINT, indicator, numeric, require, show
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

TIME_COLUMNS = ["time_1", "time_2", "event_1", "event_2"]
BOUND_COLUMNS = ["lower_1", "upper_1", "lower_2", "upper_2"]

_LAYOUTS = (
    f"y needs the columns {', '.join(TIME_COLUMNS)}, by name or in that order; only the two "
    f"times if none is censored; or columns named {', '.join(BOUND_COLUMNS)}."
)


@dataclass(frozen=True)
class Durations:
    """What is known of each spouse's time: it lies in ``(lower, upper]``.

    Attributes
    ----------
    lower, upper : ndarray of shape (n, 2)
        Equal for an exact time. ``upper`` is infinite for a censored one.
    index : pandas.Index
        The rows' labels, for messages.
    names : tuple of str
        The column that shows whether each spouse has an event, for messages.
    entry : ndarray of shape (n, 2), or None
        Each spouse's time when the couple was first seen, which ``lower`` is never below. All
        times are on the spouses' own clocks; `calendar` puts them on a shared one.
    """

    lower: FloatArray
    upper: FloatArray
    index: pd.Index
    names: tuple[str, str]
    entry: FloatArray | None = None

    @property
    def event(self) -> BoolArray:
        """Whether each spell is known to have ended."""
        return np.isfinite(self.upper)

    @property
    def exact(self) -> BoolArray:
        """Whether each spell ended at a known time."""
        return self.lower == self.upper

    @property
    def last(self) -> FloatArray:
        """The latest time at which each spell was observed."""
        return np.where(self.event, self.upper, self.lower)

    @property
    def origin(self) -> FloatArray:
        """The time from which each spell was observed: its entry, or zero."""
        return np.zeros(self.lower.shape) if self.entry is None else self.entry

    @cached_property
    def calendar(self) -> tuple[FloatArray, FloatArray]:
        """Both bounds as times since entry, made equal where the spouses' differ by rounding."""
        if self.entry is None:
            return self.lower, self.upper
        lower = self.lower - self.entry
        upper = self.upper - self.entry
        last = self.last
        single = all((a == a.astype(np.float32)).all() for a in (last, self.entry))
        error = (3e-7 if single else 1e-11) * np.maximum(last[:, 0], last[:, 1])
        with np.errstate(invalid="ignore"):
            for first in (lower[:, 0], upper[:, 0]):
                for second in (lower[:, 1], upper[:, 1]):
                    np.copyto(second, first, where=np.abs(second - first) <= error)
        return lower, upper

    @property
    def tied(self) -> BoolArray:
        """Whether both of a couple's spells ended at one exact moment."""
        first, second = self.exact.T
        lower = self.calendar[0]
        return first & second & (lower[:, 0] == lower[:, 1])

    @property
    def overlapping(self) -> BoolArray:
        """Whether both of a couple's spells ended, perhaps at the same moment."""
        lower, upper = self.calendar
        met = (lower[:, 0] < upper[:, 1]) & (lower[:, 1] < upper[:, 0])
        touched = (upper[:, 0] == upper[:, 1]) & self.exact.any(axis=1)
        return self.event.all(axis=1) & (met | touched)

    def take(self, rows: IntArray | BoolArray | slice) -> Self:
        """Return the durations of some couples."""
        entry = None if self.entry is None else self.entry[rows]
        lower, upper = self.lower[rows], self.upper[rows]
        return replace(self, lower=lower, upper=upper, index=self.index[rows], entry=entry)

    def censored(self, k: int, times: FloatArray) -> Self:
        """Return a copy in which spell ``k``, 0 or 1, is only known to outlast ``times``."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[:, k] = times
        upper[:, k] = np.inf
        return replace(self, lower=lower, upper=upper)

    def censored_at_first(self) -> Self:
        """Censor each spell that is still running when the other is seen to have ended."""
        lower, upper = self.calendar
        stop = upper[:, ::-1]
        later = (lower >= stop) & (upper > stop)
        return replace(
            self,
            lower=np.where(later, self.origin + stop, self.lower),
            upper=np.where(later, np.inf, self.upper),
        )

    def check_common_inspections(self) -> None:
        """Warn if `censored_at_first` would stop a spell between two of its own inspections.

        Only some of the spells that pass such a time are known to have passed it, so censoring
        them there is informative.
        """
        lower, upper = self.calendar
        stop = upper[:, ::-1]
        if (inside := ((lower < stop) & (stop < upper) & self.event).any(axis=1)).any():
            warn(
                "censor_at_first=True biases the estimates unless both spouses are observed at the "
                f"same times. In {inside.sum():,} couples, first at row "
                f"{show(self.index[np.argmax(inside)])}, one spouse's upper bound lies inside the "
                "other's interval. Group both on common intervals, or set censor_at_first=False."
            )

    def require_events(self, when: str = "") -> None:
        """Raise if a spouse has no events, so that the spouse's hazard cannot be estimated."""
        for k in np.flatnonzero(~self.event.any(axis=0)):
            raise ValueError(
                f"Spouse {k + 1} has no events{when}: by column {self.names[k]!r} every spell is "
                "censored, so that hazard cannot be estimated. An event code of 1 means that the "
                "spell ended, and 0 that it was censored."
            )

    def reject_ties(self, cause: str, remedy: str) -> None:
        """Raise if there are exact ties, which the model described by ``cause`` cannot produce."""
        if (tied := self.tied).any():
            first = int(np.argmax(tied))
            raise ValueError(
                f"The two times are tied in {tied.sum():,} couples, first at row "
                f"{show(self.index[first])} (time {self.lower[first, 0]:g}), and {cause} cannot "
                f"produce ties between exact times. If the times are rounded, set interval= to "
                f"their spacing; otherwise {remedy}."
            )


def snap(times: FloatArray, width: float) -> FloatArray:
    """Return ``times / width``, made whole where it is whole to single precision."""
    steps = times / width
    whole = np.rint(steps)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(steps - whole) <= 5e-7 * np.maximum(whole, 1), whole, steps)


def read_entry(X: pd.DataFrame, columns: list[str]) -> FloatArray | None:
    """Return each spouse's time at entry from one column or two; None without a column."""
    if not columns:
        return None
    entry = np.empty((len(X), 2))
    for k, name in enumerate((columns[0], columns[-1])):
        entry[:, k] = numeric(X, name)
        remedy = f"Give the time at which the couple was first seen, or 0. {SCALER_HINT}"
        require(X[name], entry[:, k] >= 0, "has a negative entry time", remedy)
    return entry


def read_durations(
    y: pd.DataFrame, interval: float | None, entry: FloatArray | None = None
) -> Durations:
    """Validate ``y`` and return its bounds. Multiples of ``interval`` come out exactly equal."""
    durations = _read_bounds(y, interval) if has_bounds(y) else _read_times(y, interval)
    return durations if entry is None else _cut_at_entry(y, durations, entry)


def _cut_at_entry(y: pd.DataFrame, durations: Durations, entry: FloatArray) -> Durations:
    """Raise for a time before its entry, and cut the intervals that reach below it."""
    remedy = (
        "Give the times and entry on the same clock, as ages at exit and at entry, not as "
        "waits since entry. A couple is in the sample only if both spells last at entry."
    )
    event = durations.event
    # A lower bound of zero is an open end, which says nothing.
    open_end = has_bounds(y) & (durations.lower == 0)
    running = (durations.lower >= entry * (1 - 5e-7)) | open_end
    for k in range(2):
        low, high = BOUND_COLUMNS[2 * k : 2 * k + 2] if has_bounds(y) else [time_columns(y)[k]] * 2
        require(y[low], event[:, k] | running[:, k], "has a time before its entry", remedy)
        after = durations.upper[:, k] > entry[:, k]
        require(y[high], after, "has an event at or before its entry", remedy)
    return replace(durations, lower=np.maximum(durations.lower, entry), entry=entry)


def _read_times(y: pd.DataFrame, interval: float | None) -> Durations:
    columns = time_columns(y)
    times = np.column_stack([_read_time(y, name) for name in columns[:2]])
    events = np.ones(times.shape, bool)
    for k, name in enumerate(columns[2:]):
        events[:, k] = _read_events(y, name)
    lower = upper = times
    if interval is not None:
        steps = snap(times, interval)
        lower = np.maximum(steps - events, 0.0) * interval
        upper = steps * interval
    remedy = "Times must be positive. With interval=w, the first period's events have time w."
    if len(columns) == 2:
        remedy += f" If this column is an event code: {_LAYOUTS}"
    for k, name in enumerate(columns[:2]):
        require(y[name], (upper[:, k] > 0) | ~events[:, k], "has an event at time zero", remedy)
    return Durations(lower, np.where(events, upper, np.inf), y.index, (columns[-2], columns[-1]))


def _read_events(y: pd.DataFrame, name: str) -> BoolArray:
    codes = indicator(y, name)
    remedy = f"Use 1 where the spell ended and 0 where it was censored. {_LAYOUTS}"
    require(y[name], (codes == 0) | (codes == 1), "has an event code other than 0 or 1", remedy)
    return codes == 1


def has_bounds(y: pd.DataFrame) -> bool:
    """Return whether ``y`` gives each time by its lower and upper bounds."""
    return any(name in y.columns for name in BOUND_COLUMNS)


def time_columns(y: pd.DataFrame) -> list[str]:
    """Return the columns of the two times, followed by those of the event codes if any."""
    columns = list(y.columns)
    for wanted in (TIME_COLUMNS, TIME_COLUMNS[:2] * (len(columns) == 2)):
        if wanted and set(wanted) <= set(columns):
            return wanted
    misplaced = any(n in TIME_COLUMNS and TIME_COLUMNS.index(n) != j for j, n in enumerate(columns))
    if len(columns) not in (2, 4) or misplaced:
        raise ValueError(f"{_LAYOUTS} It has {columns}.")
    return columns


def _read_time(y: pd.DataFrame, name: str) -> FloatArray:
    times = numeric(y, name)
    require(y[name], times >= 0, "has a negative time", "Measure time from the spells' start.")
    return times


def _read_bounds(y: pd.DataFrame, interval: float | None) -> Durations:
    if not set(BOUND_COLUMNS) <= set(y.columns) or set(TIME_COLUMNS) & set(y.columns):
        raise ValueError(f"{_LAYOUTS} It has {list(y.columns)}.")
    lower, upper = np.empty((2, len(y), 2))
    for k in range(2):
        first, name = BOUND_COLUMNS[2 * k : 2 * k + 2]
        # A missing bound is an open end.
        low = numeric(y, first, allow_missing=True, allow_infinite=True)
        low[np.isnan(low) | np.isneginf(low)] = 0.0
        high = numeric(y, name, allow_missing=True, allow_infinite=True)
        high[np.isnan(high)] = np.inf
        require(y[first], low >= 0, "has a negative time", "Measure time from the spells' start.")
        require(y[first], np.isfinite(low), "is infinite", "Give the last time that it was seen.")
        if interval is not None:
            low = snap(low, interval) * interval
            high = snap(high, interval) * interval
            remedy = "Equal bounds mean an exact time, which needs interval=None."
            require(y[name], high != low, "equals its lower bound", remedy)
        require(y[name], high >= low, "is below its lower bound", remedy="Swap or correct them.")
        require(y[name], high > 0, "has an event at time zero", "Times must be positive.")
        lower[:, k], upper[:, k] = low, high
    return Durations(lower, upper, y.index, ("upper_1", "upper_2"))


def recording(y: pd.DataFrame, durations: Durations) -> str:
    """Return "times" for the usual layout, else "bounds" or, if some are equal, "mixed"."""
    if not has_bounds(y) or (durations.exact == durations.event).all():
        return "times"
    return "mixed" if durations.exact.any() else "bounds"


def score_kind(
    interval: float | None, recorded: str, censor_at_first: bool = False, entry: bool = False
) -> str:
    """Say what a duration model's score measures, given the result of `recording`."""
    if interval is not None:
        kind = f"log probability of two durations in periods of {interval:.10g}"
    else:
        kind = {
            "times": "log density of two exact durations",
            "bounds": "log probability of two interval-censored durations",
            "mixed": "log likelihood of two exact or interval-censored durations",
        }[recorded]
    if censor_at_first:
        kind += ", censored when the first ends"
    if entry:
        kind += ", given that both last until entry"
    return kind


def record_times(
    times: FloatArray,
    censoring: FloatArray,
    interval: float | None,
    index: pd.Index,
    entry: FloatArray | None = None,
    from_entry: bool = False,
) -> pd.DataFrame:
    """Return latent times of shape (n, 2) as they would be recorded, in the usual layout.

    Periods of length ``interval`` are counted from time zero, or else ``from_entry``.
    """
    if interval is not None:
        zero = entry if from_entry and entry is not None else 0.0
        times = zero + np.maximum(np.ceil((times - zero) / interval), 1.0) * interval
        # Only whole periods are seen: an event in a period cut short would bias the grouping.
        censoring = zero + np.floor(snap(censoring - zero, interval)) * interval
    if entry is not None:
        censoring = np.maximum(censoring, entry)
    seen = np.minimum(times, censoring)
    events = (times <= censoring).astype(int)
    if not np.isfinite(seen).all():
        raise ValueError("Some spells never end under these parameters. Give censoring times.")
    return pd.DataFrame(dict(zip(TIME_COLUMNS, [*seen.T, *events.T], strict=True)), index=index)
