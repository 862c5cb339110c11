"""Time-varying covariates, held as one column for each period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.core._panel import factorize, period_numbers
from choicemodels.numerics._types import BoolArray, FloatArray


def read_paths(X: pd.DataFrame, columns: Sequence[Sequence[str]], n_periods: int) -> FloatArray:
    """Return an array of shape (n, n_periods, n_covariates), with NaN for missing values."""
    shape = (len(X), n_periods, len(columns))
    check_memory(8.0 * np.prod(shape), "The time-varying covariates", "Use fewer intervals.")
    paths = np.empty(shape)
    for c, names in enumerate(columns):
        paths[:, :, c] = np.array([_frames.numeric(X, n, allow_missing=True) for n in names]).T
    return paths


def require_paths(
    X: pd.DataFrame, columns: Sequence[Sequence[str]], missing: BoolArray, needed: BoolArray | None
) -> None:
    """Raise for a missing value in a period that is ``needed``, which has shape (n, n_periods).

    None asks for the first period and for each period before a covariate's last value.
    """
    remedy = "Values may be missing only after the spells that depend on them have ended."
    for c, names in enumerate(columns):
        wanted = needed
        if wanted is None:
            wanted = np.logical_or.accumulate(~missing[:, ::-1, c], axis=1)[:, ::-1]
            wanted[:, 0] = True
        bad = missing[:, :, c] & wanted
        for p in np.flatnonzero(bad.any(axis=0)).tolist():
            _frames.require(X[names[p]], ~bad[:, p], "has a missing value (NaN)", remedy)


def carry_forward(paths: FloatArray, missing: BoolArray) -> None:
    """Replace each missing value in place by the one before it, or by zero if there is none."""
    for p in range(paths.shape[1]):
        np.copyto(paths[:, p], paths[:, p - 1] if p else 0.0, where=missing[:, p])


def widen_periods(
    data: Any, *, unit: str, time: str, varying: Any, spouse: str | None = None
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Turn person-period data into a row for each couple, for ``BMPHRegressor(time_varying=)``.

    Parameters
    ----------
    data : DataFrame
        A row for each couple and period, or for each spouse and period, in any order. A couple's
        earliest period is its first interval, and its rows may stop when its spells do.
    unit : str
        The column that identifies the couple.
    time : str
        The column of periods: whole numbers, dates or periods.
    varying : str or list of str
        The numeric columns that change over time. All others must be constant within a couple,
        or within a spouse; they are kept, so they can include the durations.
    spouse : str, optional
        A column with two values, if each spouse has rows of their own. Each column then becomes
        two, such as ``income_husband`` and ``income_wife``, unless it is the same for both spouses
        of every couple.

    Returns
    -------
    X : pandas.DataFrame
        Indexed by the sorted couples. A varying column ``income`` becomes ``income_t1``,
        ``income_t2`` and so on, with NaN where there is no row.
    time_varying : dict
        Each varying covariate's columns.
    """
    frame = _frames.as_frame(data, "data")
    listed = list(frame.columns)
    unit, time = (
        _frames.column_name(listed, unit, "unit"),
        _frames.column_name(listed, time, "time"),
    )
    varying = [_frames.column_name(listed, name, "varying") for name in _frames.as_list(varying)]
    couple, ids = factorize(_frames.get_column(frame, unit))
    person, labels = np.zeros(len(frame), int), [""]
    if spouse is not None:
        spouse = _frames.column_name(listed, spouse, "spouse")
        person, labels = factorize(_frames.get_column(frame, spouse))
        if len(labels) != 2:
            raise ValueError(f"Column {spouse!r} must have two values, not {list(labels)[:5]}.")
    period = period_numbers(frame, time)
    period = period - pd.Series(period).groupby(couple).transform("min").to_numpy()
    member = couple * len(labels) + person
    repeated = pd.DataFrame({"member": member, "period": period}).duplicated().to_numpy()
    remedy = "Keep one row for each couple and period, or name the column of spouses in spouse=."
    _frames.require(frame[time], ~repeated, "repeats a period", remedy)
    rank = pd.Series(period).groupby(member).rank().to_numpy() - 1
    remedy = "Give a row for every period from the couple's first; number uneven waves 1, 2, 3, ..."
    _frames.require(frame[time], rank == period, "follows a gap", remedy)
    present = np.bincount(member, minlength=len(ids) * len(labels)).reshape(len(ids), -1) > 0
    remedy = "Give rows for both spouses, or drop the couple."
    _frames.require(
        frame[unit], present[couple, 0] & present[couple, -1], "has only one spouse", remedy
    )

    wide: list[tuple[str, Any]] = []
    first = np.unique(member, return_index=True)[1].reshape(present.shape)
    for name in listed:
        if name not in (unit, time, spouse, *varying):
            codes = pd.factorize(frame[name])[0]
            remedy = "List it in varying=, or drop it."
            _frames.require(frame[name], codes == codes[first.ravel()][member], "varies", remedy)
            shared = (codes[first] == codes[first[:, :1]]).all()
            for k, label in enumerate(labels[: 1 if shared else 2]):
                wide.append(
                    (name if shared else f"{name}_{label}", frame[name].array.take(first[:, k]))
                )
    time_varying = {}
    for name in varying:
        paths = np.full((len(labels), len(ids), period.max() + 1), np.nan)
        paths[person, couple, period] = _frames.numeric(frame, name, allow_missing=True)
        named = {f"{name}_{label}": path for label, path in zip(labels, paths, strict=True)}
        if not (np.abs(paths[0] - paths[-1]) > 0).any():
            named = {name: np.fmax(paths[0], paths[-1])}
        for key, path in named.items():
            time_varying[key] = [f"{key}_t{p + 1}" for p in range(path.shape[1])]
            wide += zip(time_varying[key], path.T, strict=True)
    if (names := pd.Index([name for name, _ in wide])).has_duplicates:
        raise ValueError(
            f"Two columns would be named {names[names.duplicated()][0]!r}. Rename one."
        )
    return pd.DataFrame(dict(wide), index=ids), time_varying
