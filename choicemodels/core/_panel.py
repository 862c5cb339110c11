"""Long panels: units, periods, lags and values that belong to a unit."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._design import other_spellings
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# An index level with each row's place in its unit, from before incomplete rows were dropped.
ROW_IN_UNIT = "row in unit"


def factorize(series: pd.Series) -> tuple[IntArray, Any]:
    """Return each row's rank among the sorted ids, and those ids."""
    _frames.require_present(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        values = series.to_numpy()
        if series.dtype == np.float32:
            remedy = "float32 merges neighbouring ids this large. Store them as integers."
            _frames.require(series, np.abs(values) < 2**24, "has lost precision", remedy)
        if (values[1:] >= values[:-1]).all():
            new = np.concatenate(([True], values[1:] != values[:-1]))
            return np.cumsum(new) - 1, pd.Index(values[new], name=series.name)
        if series.dtype == np.int64 and int(values.max()) - int(values.min()) < 4 * len(values):
            low = values.min()
            seen = np.bincount(values - low) > 0
            ids = pd.Index(np.flatnonzero(seen) + low, name=series.name)
            return (np.cumsum(seen) - 1)[values - low], ids
    codes, ids = pd.factorize(series, sort=True)
    return codes, pd.Index(ids, name=series.name)


def notice_respelt_ids(series: pd.Series) -> None:
    """Warn if ids that count as different differ only in case, outer spaces or type."""
    if not _frames.is_categorical(series):
        return
    codes, ids = pd.factorize(series)
    # With the type at its end, 17 and "17" are two labels that are spelt alike.
    labels = [
        f"{_without_point(value)} " if isinstance(value, str) else _without_point(value)
        for value in ids
    ]
    if not (respelt := other_spellings(labels)):
        return
    code, other = next(iter(respelt.items()))
    fault = f"has another spelling of the id {_frames.show(ids[labels.index(other)])}"
    rows = _frames.describe_rows(series, np.isin(codes, list(respelt)), fault)
    warn(
        f"{rows} Its {len(ids):,} ids would be {len(ids) - len(respelt):,} if case, outer spaces "
        "and type did not count. Ids that are split make standard errors too small and break "
        "histories: use .astype(str).str.strip().str.lower()."
    )


def _without_point(value: object) -> str:
    return str(value).removesuffix(".0")


def _dates(series: pd.Series) -> pd.DatetimeIndex | None:
    if series.dtype.kind == "M" or isinstance(series.iloc[0], datetime.date):
        return pd.DatetimeIndex(pd.to_datetime(series)).tz_localize(None)
    if _frames.is_text(series):
        _frames.reject_numbers_as_text(series)
        parsed = pd.to_datetime(series, format="ISO8601", errors="coerce")
        remedy = "Give numbers, periods or dates: pandas.to_datetime(column, format=...)."
        _frames.require(series, parsed.notna().to_numpy(), "is not a time", remedy)
        return pd.DatetimeIndex(parsed).tz_localize(None)
    return None


def _time_column(X: pd.DataFrame, name: str) -> pd.Series:
    series = _frames.get_column(X, name)
    _frames.require_present(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    return series


def period_numbers(X: pd.DataFrame, name: str) -> IntArray:
    """Return a time column as integers that rise by one from a period to the next.

    Numbers are taken as they are. Dates count years, quarters, months, weeks or days: the longest
    of these in which no two distinct dates fall together and all have the same place.
    """
    series = _time_column(X, name)
    if isinstance(series.dtype, pd.PeriodDtype):
        return np.array(series.array.asi8) // series.dtype.freq.n
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        return np.array(series.to_numpy(), dtype=np.int64)
    dates = _dates(series)
    if dates is None:
        values = _frames.numeric(X, name)
        remedy = f"Number the periods, or give dates. {_frames.SCALER_HINT}"
        _frames.require(series, values == np.round(values), "is not a whole period", remedy)
        return values.astype(np.int64)
    codes, distinct = pd.factorize(dates, sort=True)
    months = np.asarray(distinct.year * 12 + distinct.month - 1, dtype=np.int64)
    days = distinct.to_numpy().astype("datetime64[D]").astype(np.int64)
    # Month ends and last working days differ in their day by up to six.
    monthly = np.ptp(np.asarray(distinct.day)) <= 6
    calendars = [(months, 12), (months, 3), (months, 1)] * bool(monthly) + [(days, 7), (days, 1)]
    for count, length in calendars:
        if (count % length == count[0] % length).all() and (np.diff(count) > 0).all():
            return (count // length)[codes]
    raise ValueError(f"Column {name!r} has several times within a day. Number the periods.")


def time_in_years(X: pd.DataFrame, name: str) -> FloatArray:
    """Return a time column as real numbers: dates and periods in years, numbers as they are."""
    series = _time_column(X, name)
    is_period = isinstance(series.dtype, pd.PeriodDtype)
    dates = pd.DatetimeIndex(series.dt.start_time) if is_period else _dates(series)
    if dates is None:
        return _frames.numeric(X, name)
    months = dates.month - 1 + (dates.day - 1) / dates.days_in_month
    return np.array(dates.year + months / 12, dtype=float)


@dataclass(frozen=True)
class Panel:
    """The rows of a long panel, sorted by unit and then time.

    Attributes
    ----------
    ids : pandas.Index
        The units, sorted.
    unit_of_row : ndarray
        The position in ``ids`` of each row, in the user's row order.
    order : ndarray
        ``values[order]`` sorts a column. The remaining attributes are in that sorted order.
    unit, time : ndarray
        Each row's position in ``ids``, and its period.
    starts : ndarray
        Unit ``i`` has the rows from ``starts[i]`` up to ``starts[i + 1]``.
    """

    ids: pd.Index
    unit_of_row: IntArray
    order: IntArray
    unit: IntArray
    time: Any
    starts: IntArray

    @classmethod
    def read(
        cls, X: pd.DataFrame, unit: str, time: str | None, *, continuous: bool = False
    ) -> "Panel":
        """Index a frame. Without ``time``, a unit's rows count as consecutive in their order."""
        codes, ids = factorize(_frames.get_column(X, unit))
        periods: Any = np.arange(len(X))
        if time is not None:
            periods = time_in_years(X, time) if continuous else period_numbers(X, time)
        step = np.diff(codes)
        if ((step > 0) | ((step == 0) & (periods[1:] > periods[:-1]))).all():
            order, units = np.arange(len(X)), codes
        else:
            rank = np.unique(periods, return_inverse=True)[1] if continuous else periods
            rank = rank - rank.min()
            fits = float(len(ids)) * (float(rank.max()) + 1) < 2**62
            order = (
                np.argsort(codes * (rank.max() + 1) + rank) if fits else np.lexsort((rank, codes))
            )
            units, periods = codes[order], periods[order]
            repeated = (units[1:] == units[:-1]) & (periods[1:] == periods[:-1])
            if repeated.any():
                rows = np.sort(order[np.argmax(repeated) :][:2])
                raise ValueError(
                    f"Rows {_frames.show(X.index[rows[0]])} and {_frames.show(X.index[rows[1]])} "
                    f"are duplicates: both have {unit}={_value_at(X, unit, rows[0])} and "
                    f"{time}={_value_at(X, str(time), rows[0])}. Keep one row for each unit "
                    "and time."
                )
        starts = np.concatenate(([0], np.cumsum(np.bincount(codes))))
        if time is None:
            periods = np.arange(len(X)) - starts[units]
            if X.index.names[-1] == ROW_IN_UNIT:
                periods = X.index.get_level_values(-1).to_numpy()[order]
        return cls(ids, codes, order, units, periods, starts)

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.ids)

    @cached_property
    def follows(self) -> BoolArray:
        """Whether each sorted row is the period right after the row before, in the same unit."""
        next_period = (self.unit[1:] == self.unit[:-1]) & (np.diff(self.time) == 1)
        return np.concatenate(([False], next_period))

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """Put values that are in sorted order back in the user's row order."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def check_lag(self, column: pd.Series, lag: np.ndarray, outcome: np.ndarray) -> None:
        """Raise where a lagged outcome is not the previous period's; both arrays are sorted."""
        valid = ~self.follows
        valid[1:] |= lag[1:] == outcome[:-1]
        if not valid.all():
            remedy = f"Build it with choicemodels.add_lags. {_frames.SCALER_HINT}"
            fault = "contradicts the previous period's outcome in y"
            _frames.require(column, self.unsort(valid), fault, remedy)


def _value_at(X: pd.DataFrame, name: str, row: int) -> str:
    return _frames.show(_frames.get_column(X, name).iloc[row])


def per_unit(column: pd.Series, values: np.ndarray, unit_of_row: IntArray | None) -> np.ndarray:
    """Return one value for each unit from values in row order, which must not vary within one."""
    if unit_of_row is None:
        return values
    result = np.empty(unit_of_row.max() + 1, dtype=values.dtype)
    result[unit_of_row[::-1]] = values[::-1]
    remedy = "Give all the rows of a unit the same value."
    _frames.require(column, result[unit_of_row] == values, "varies within a unit", remedy)
    return result


def add_lags(frame: Any, columns: Any, unit: Any, time: Any) -> pd.DataFrame:
    """Add last period's value of some columns, and drop the rows that have no last period.

    Parameters
    ----------
    frame : DataFrame
        A long panel, in any row order.
    columns : str or list of str
        The columns to lag. Each gives a new column ``<column>_lag``.
    unit, time : str
        The columns that identify a row. ``time`` holds whole numbers, dates or periods.

    Returns
    -------
    pandas.DataFrame
        The rows whose unit was also seen one period earlier, in their order and with their
        index. A unit's first row and the row after each gap are left out; there is a warning if
        that loses a whole wave besides the first.
    """
    data = _frames.as_frame(frame)
    names = list(data.columns)
    time = _frames.column_name(names, time, "time")
    unit = _frames.column_name(names, unit, "unit")
    notice_respelt_ids(_frames.get_column(data, unit))
    panel = Panel.read(data, unit, time)
    keep = panel.unsort(panel.follows)
    if not keep.any():
        raise ValueError(
            f"No unit is seen in two consecutive periods of {time!r}. If the waves are further "
            "apart, number them 1, 2, 3, ..."
        )
    _notice_lost_waves(panel, _frames.get_column(data, time))
    previous = panel.unsort(np.roll(panel.order, 1))[keep]
    result = data[keep].copy()
    for column in _frames.as_list(columns):
        name = _frames.column_name(names, column, "columns")
        if f"{name}_lag" in names:
            raise ValueError(f"There is already a column {name + '_lag'!r}. Drop or rename it.")
        result[f"{name}_lag"] = _frames.get_column(data, name).array.take(previous)
    return result


def _notice_lost_waves(panel: Panel, times: pd.Series) -> None:
    """Warn of periods that lose all their rows because nobody was seen in the period before."""
    returning = np.concatenate(([False], panel.unit[1:] == panel.unit[:-1]))
    waves = np.unique(panel.time)
    after_gap = np.setdiff1d(waves[1:], waves + 1)
    lost = np.intersect1d(after_gap, panel.time[returning])
    if not len(lost):
        return
    faulty = panel.unsort(np.isin(panel.time, lost))
    rows = _frames.describe_rows(times, faulty, "has no wave one period earlier")
    listed = ", ".join(map(str, np.unique(times[faulty])[:12]))
    warn(
        f"{rows} These {len(lost)} whole waves are dropped, {faulty.sum():,} rows in all: "
        f"{listed}. If the lag should be the previous wave, number the waves 1, 2, 3, ..."
    )
