"""Paired durations: every layout of ``y``, read into bounds on each spouse's time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from choicemodels.core._frames import check_event_name, numeric, require, show
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray

TIME_COLUMNS = ["time_1", "time_2", "event_1", "event_2"]
BOUND_COLUMNS = ["lower_1", "upper_1", "lower_2", "upper_2"]

_LAYOUTS = (
    f"y needs the columns {', '.join(TIME_COLUMNS)}, by name or in that order; only the two "
    f"times if none is censored; or columns named {', '.join(BOUND_COLUMNS)}."
)
# Rounding to a lattice with more steps than this is too fine to matter.
_FINE_LATTICE = 5000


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
    """

    lower: FloatArray
    upper: FloatArray
    index: pd.Index
    names: tuple[str, str]

    @property
    def event(self) -> BoolArray:
        """Whether each spell is known to have ended."""
        return np.isfinite(self.upper)

    @property
    def exact(self) -> BoolArray:
        """Whether each spell ended at a known time."""
        return self.lower == self.upper

    @property
    def tied(self) -> BoolArray:
        """Whether both of a couple's spells ended at one exact time."""
        first, second = self.exact.T
        return first & second & (self.lower[:, 0] == self.lower[:, 1])

    def censored_at_first(self) -> "Durations":
        """Censor each spell that is still running when the other is seen to have ended."""
        stop = self.upper[:, ::-1]
        later = (self.lower >= stop) & (self.upper > stop)
        lower, upper = np.where(later, stop, self.lower), np.where(later, np.inf, self.upper)
        return Durations(lower, upper, self.index, self.names)

    def check_common_inspections(self) -> None:
        """Warn if `censored_at_first` would stop a spell between two of its own inspections.

        Only some of the spells that pass such a time are known to have passed it, so censoring
        them there is informative.
        """
        stop = self.upper[:, ::-1]
        if (inside := ((self.lower < stop) & (stop < self.upper) & self.event).any(axis=1)).any():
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


def read_durations(y: pd.DataFrame, interval: float | None) -> Durations:
    """Validate ``y`` and return its bounds. Multiples of ``interval`` come out exactly equal."""
    if has_bounds(y):
        return _read_bounds(y, interval)
    columns = _time_columns(y)
    times = np.column_stack([_read_time(y, name) for name in columns[:2]])
    events = np.ones(times.shape, bool)
    for k, name in enumerate(columns[2:]):
        codes = numeric(y, name)
        remedy = f"Use 1 where the spell ended and 0 where it was censored. {_LAYOUTS}"
        require(y[name], (codes == 0) | (codes == 1), "has an event code other than 0 or 1", remedy)
        events[:, k] = codes == 1
    lower = upper = times
    if interval is not None:
        steps = snap(times, interval)
        lower, upper = np.maximum(steps - events, 0.0) * interval, steps * interval
    for k, name in enumerate(columns[:2]):
        remedy = "Times must be positive. With interval=w, the first period's events have time w."
        require(y[name], (upper[:, k] > 0) | ~events[:, k], "has an event at time zero", remedy)
    return Durations(lower, np.where(events, upper, np.inf), y.index, (columns[-2], columns[-1]))


def has_bounds(y: pd.DataFrame) -> bool:
    """Return whether ``y`` gives each time by its lower and upper bounds."""
    return any(name in y.columns for name in BOUND_COLUMNS)


def _time_columns(y: pd.DataFrame) -> list[str]:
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
    lower, upper = np.empty((len(y), 2)), np.empty((len(y), 2))
    for k in range(2):
        low, name = _read_time(y, f"lower_{k + 1}"), f"upper_{k + 1}"
        high = numeric(y, name, allow_missing=True, allow_infinite=True)
        remedy = "A censored spell has an upper bound of numpy.inf."
        require(y[name], ~np.isnan(high), "has a missing value (NaN)", remedy)
        if interval is not None:
            low, high = snap(low, interval) * interval, snap(high, interval) * interval
            remedy = "Equal bounds mean an exact time, which needs interval=None."
            require(y[name], high != low, "equals its lower bound", remedy)
        require(y[name], high >= low, "is below its lower bound", remedy="Swap or correct them.")
        require(y[name], high > 0, "has an event at time zero", "Times must be positive.")
        lower[:, k], upper[:, k] = low, high
    return Durations(lower, upper, y.index, ("upper_1", "upper_2"))


def lattice_step(times: FloatArray) -> float | None:
    """Return the spacing of a coarse lattice that holds all the times, if there is one."""
    if len(times) > 4 * _FINE_LATTICE and len(np.unique(times[: 4 * _FINE_LATTICE])) > (
        _FINE_LATTICE + 1
    ):
        return None
    values = np.unique(times)
    if len(values) < 2 or (len(values) < 5 and len(times) < 10):
        return None
    span, gaps = values[-1] - values[0], np.diff(values)
    gaps = gaps[gaps > 1e-7 * values[-1]]
    for divisor in range(1, 13) if len(gaps) else ():
        count = np.rint(divisor * span / gaps.min())
        steps = (values - values[0]) / span * count
        if count <= _FINE_LATTICE and np.abs(steps - np.rint(steps)).max() < 2e-3:
            return float(span / count)
    return None


def check_recording(y: pd.DataFrame, durations: Durations, interval: float | None) -> None:
    """Warn at `fit` if the data do not look as if they were recorded the way they are read."""
    if not has_bounds(y):
        for name in _time_columns(y)[2:]:
            check_event_name(name)
    if interval is None:
        if (step := lattice_step(durations.upper[durations.exact])) is not None:
            warn(
                f"The times lie on a lattice of spacing {step:.6g}, yet interval=None treats them "
                "as exact. Rounding makes ties, which then pass for joint retirement. If the "
                f"times are rounded up, set interval={step:.6g}."
            )
    elif not has_bounds(y):
        ends = durations.upper[durations.event]
        if (off := snap(ends, interval) % 1 != 0).any():
            warn(
                f"{off.sum():,} event times, such as {ends[off][0]:.8g}, are not multiples of "
                f"interval={interval:.8g}. Each is read as the end of a period of that length. "
                "Check interval=, or use interval=None for exact times."
            )


def recording(y: pd.DataFrame, durations: Durations) -> str:
    """Return "times" for the usual layout, else "bounds" or, if some are equal, "mixed"."""
    if not has_bounds(y) or (durations.exact == durations.event).all():
        return "times"
    return "mixed" if durations.exact.any() else "bounds"


def score_kind(interval: float | None, recorded: str, censor_at_first: bool = False) -> str:
    """Say what a duration model's score measures, given the result of `recording`."""
    if interval is not None:
        kind = f"log probability of two durations in periods of {interval:.10g}"
    else:
        kind = {
            "times": "log density of two exact durations",
            "bounds": "log probability of two interval-censored durations",
            "mixed": "log likelihood of two exact or interval-censored durations",
        }[recorded]
    return kind + ", censored when the first ends" * bool(censor_at_first)


def record_times(
    times: FloatArray, censoring: FloatArray, interval: float | None, index: pd.Index
) -> pd.DataFrame:
    """Return latent times of shape (n, 2) as they would be recorded, in the usual layout."""
    if interval is not None:
        times = np.maximum(np.ceil(times / interval), 1.0) * interval
        # Only whole periods are seen: an event in a period cut short would bias the grouping.
        censoring = np.floor(snap(censoring, interval)) * interval
    seen, events = np.minimum(times, censoring), (times <= censoring).astype(int)
    if not np.isfinite(seen).all():
        raise ValueError("Some spells never end under these parameters. Give censoring times.")
    return pd.DataFrame(dict(zip(TIME_COLUMNS, [*seen.T, *events.T], strict=True)), index=index)
