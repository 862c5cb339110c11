"""Reading job lengths, tenures and flags from columns and arguments."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import numeric, require
from choicemodels.core._frames import SCALER_HINT, check_event_name
from choicemodels.numerics._types import BoolArray, FloatArray


def read_duration(frame: pd.DataFrame, name: str) -> FloatArray:
    """Return a column of times since a job began."""
    values = numeric(frame, name)
    require(frame[name], values >= 0, "is negative", f"Count from the job's start. {SCALER_HINT}")
    return values


def read_flag(frame: pd.DataFrame, name: str, meaning: str) -> BoolArray:
    """Return a column of zeros and ones, where one marks ``meaning``."""
    values = numeric(frame, name)
    remedy = f"Use 1 for {meaning}, else 0. {SCALER_HINT}"
    require(frame[name], (values == 0) | (values == 1), "is not 0 or 1", remedy)
    return values == 1


def read_lengths(
    frame: pd.DataFrame, length: str, completed: str | None
) -> tuple[FloatArray, BoolArray]:
    """Return the jobs' lengths and whether they ended; without ``completed`` they all did."""
    values = read_duration(frame, length)
    ended = np.ones(len(frame), bool)
    if completed is not None:
        check_event_name(completed)
        ended = read_flag(frame, completed, "a job that ended")
    remedy = "No job ends at once. If lengths were rounded down, add half of the rounding unit."
    require(frame[length], (values > 0) | ~ended, "is zero for a completed job", remedy)
    return values, ended


def read_times(times: Any, argument: str, *, allow_infinite: bool = False) -> FloatArray:
    """Return a number or a list of tenures as a vector."""
    values = np.atleast_1d(np.asarray(times, dtype=float))
    valid = (values >= 0) & (allow_infinite | np.isfinite(values))
    if values.ndim != 1 or not len(values) or not valid.all():
        kind = "tenures" if allow_infinite else "finite tenures"
        raise ValueError(f"{argument} must be a list of {kind} of zero or more, not {times!r}.")
    return values


def read_values_by_row(X: pd.DataFrame, values: Any, argument: str, **options: bool) -> pd.Series:
    """Return a number, a value for each row, or the column that a string names."""
    if isinstance(values, str):
        return pd.Series(numeric(X, values, **options), X.index, name=values)
    if np.shape(values) not in ((), (len(X),)):
        raise ValueError(f"{argument} must be a number, a column's name or {len(X)} values.")
    if isinstance(values, pd.Series) and not values.index.equals(X.index):
        raise ValueError(f"X and {argument} have different indexes. Use {argument}.loc[X.index].")
    frame = pd.DataFrame({argument: np.broadcast_to(values, len(X))}, X.index)
    return read_values_by_row(frame, argument, argument, **options)
