"""Separate fits by group and by rolling window."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.core._design import base_levels
from choicemodels.core._panel import period_numbers
from choicemodels.core._parallel import run_tasks
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import IntArray
from choicemodels.workflow._splits import part
from choicemodels.workflow._unwrap import fit_clone, template, unwrap

_NUMBERS = ["estimate", "std_error", "lower", "upper"]
_COLUMNS = ["parameter", *_NUMBERS, "status", "n_units", "converged", "message"]


def fit_by_group(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    by: Any = None,
    time: str | None = None,
    window: int | None = None,
    step: int = 1,
    sample_weight: Any = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Fit a model separately on each group of rows, each rolling window of periods, or both.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It is cloned for each fit. It does not see the ``by`` and ``time`` columns unless one of
        its arguments names them, so give its columns by name.
    X, y : DataFrame
        The data.
    by : str or list of str, optional
        The columns of ``X`` whose values define groups.
    time : str, optional
        The column that windows roll over; by default the estimator's own ``time``.
    window : int, optional
        The number of consecutive periods in a window. The last window ends at the last period.
    step : int, default=1
        The number of periods between the starts of two windows.
    sample_weight : array of shape (n_rows,), optional
        Passed to ``fit``.
    alpha : float, default=0.05
        One minus the coverage of the intervals.
    n_jobs : int, optional
        The number of joblib workers.
    verbose : int, default=0
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each fit and parameter: the ``by`` columns; ``window_start`` and ``window_end``,
        the first and last times present; ``parameter``, ``estimate``, ``std_error``, ``lower``,
        ``upper``, ``status``, ``n_units``, ``converged``, and the ``message`` of any warning. A fit
        that fails keeps one row, with its error as the message, and there is a warning.
    """
    check_number("window", window, at_least=1, integer=True, optional=True)
    check_number("step", step, at_least=1, integer=True)
    check_number("alpha", alpha, above=0, below=1)
    _frames.check_aligned(X, y, "y")
    frame, inner = _frames.as_frame(X), template(estimator)[0]
    weights = read_row_weights(X, sample_weight)
    keys = [
        _frames.column_name(list(frame.columns), column, "by") for column in _frames.as_list(by)
    ]
    if clash := set(keys) & {*_COLUMNS, "window_start", "window_end"}:
        raise ValueError(f"The result has its own column {clash.pop()!r}. Rename the one in by.")
    if window is None and (time is not None or not keys):
        raise ValueError("Give by= for groups, window= for rolling windows, or both.")
    if window is not None:
        time = getattr(inner, "time", None) if time is None else time
        if time is None:
            raise ValueError("window= needs time=, the column of X that the windows roll over.")
        time = _frames.column_name(list(frame.columns), time, "time")

    cells = [
        ({**group, **span}, rows[inside])
        for group, rows in _groups(frame, keys)
        for span, inside in _windows(frame, time, window, step, rows)
    ]
    named = {
        c
        for value in inner.get_params().values()
        for c in _frames.as_list(value)
        if isinstance(c, str)
    }
    frame = frame.drop(columns=[name for name in {*keys, time} - named if name is not None])
    y = y.set_axis(frame.index) if isinstance(y, pd.DataFrame | pd.Series) else y
    fits = run_tasks(
        _fit_one,
        [(estimator, *part(rows, weights).of(frame, y), alpha) for _, rows in cells],
        n_jobs=n_jobs,
        verbose=verbose,
        description="groups",
    )
    tables = _note_other_bases(fits)
    trouble = [
        (labels, t["message"][0])
        for (labels, _), t in zip(cells, tables, strict=True)
        if t["message"][0]
    ]
    if trouble:
        warn(
            f"{len(trouble)} of {len(cells)} fits failed or warned; see the column 'message'. The "
            f"first is {trouble[0][0]}: {trouble[0][1]}",
            UserWarning if all(t["converged"][0] for t in tables) else ConvergenceWarning,
        )
    labelled = [t.assign(**labels) for (labels, _), t in zip(cells, tables, strict=True)]
    return pd.concat(labelled, ignore_index=True)[[*cells[0][0], *_COLUMNS]]


def _groups(X: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], IntArray]]:
    if not keys:
        yield {}, np.arange(len(X))
        return
    for key in keys:
        _frames.require_present(_frames.get_column(X, key))
    for values, group in X[keys].reset_index(drop=True).groupby(keys, observed=True):
        yield dict(zip(keys, values, strict=True)), group.index.to_numpy()


def _windows(
    X: pd.DataFrame, time: str | None, window: int | None, step: int, rows: IntArray
) -> Iterator[tuple[dict[str, Any], Any]]:
    if time is None or window is None:
        yield {}, slice(None)
        return
    periods = period_numbers(X, time)
    first, last = periods.min(), periods.max() - window + 1
    if last < first:
        raise ValueError(f"window={window} is longer than the {np.ptp(periods) + 1} periods in X.")
    for start in sorted({*range(first, last, step), last}):
        inside = (periods >= start) & (periods < start + window)
        if inside[rows].any():
            times = X[time][inside].iloc[[periods[inside].argmin(), periods[inside].argmax()]]
            yield {"window_start": times.iloc[0], "window_end": times.iloc[1]}, inside[rows]


def _note_other_bases(fits: list[tuple[pd.DataFrame, dict[str, str]]]) -> list[pd.DataFrame]:
    """Return the tables, with a message where a column's base level is not its first fit's."""
    usual: dict[str, str] = {}
    for table, bases in fits:
        for name, base in bases.items():
            if usual.setdefault(name, base) != base:
                table["message"] = (
                    f"{table['message'][0]} The base level of {name!r} is {base!r} here and "
                    f"{usual[name]!r} in an earlier fit, so its coefficients and the intercepts "
                    "are not comparable. Make a common level the first category."
                ).lstrip()
    return [table for table, _ in fits]


def _fit_one(
    estimator: Any, X: Any, y: Any, weights: Any, alpha: float
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return one fit's rows of the table, and its base levels."""
    with hold_warnings() as caught:
        try:
            model = unwrap(fit_clone(estimator, X, y, weights))[0]
        except (ValueError, ArithmeticError) as error:
            blank = dict.fromkeys([*_NUMBERS, "n_units"], np.nan)
            row = {"parameter": "", **blank, "status": "failed", "converged": False}
            return pd.DataFrame([{**row, "message": str(error)}]), {}
    table = (
        model.summary(alpha)
        .to_frame()
        .reset_index()
        .assign(
            n_units=model._report.n_units,
            converged=model.converged_,
            message=" ".join(dict.fromkeys(str(warning) for warning in caught)),
        )
    )
    return table, base_levels(model._layout.levels)
