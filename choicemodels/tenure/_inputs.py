"""Reading job lengths, tenures and flags from columns and arguments."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from choicemodels.core import numeric, require
from choicemodels.core._frames import SCALER_HINT, check_event_name, indicator
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray


def read_duration(frame: pd.DataFrame, name: str) -> FloatArray:
    """Return a column of times since a job began."""
    values = numeric(frame, name)
    require(frame[name], values >= 0, "is negative", f"Count from the job's start. {SCALER_HINT}")
    return values


def read_flag(frame: pd.DataFrame, name: str, meaning: str) -> BoolArray:
    """Return a column of zeros and ones, where one marks ``meaning``; yes and no will do."""
    values = indicator(frame, name)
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


def notice_scaler(name: str, values: FloatArray) -> None:
    """Warn if a column of times bears the mark of one of scikit-learn's scalers.

    Scalers that centre a column make it negative, which is an error of its own.
    """
    some = values[:: 1 + len(values) // 2000]
    twelfths = 12 * some
    if len(np.unique(some)) < 4 or np.allclose(twelfths, np.round(twelfths), rtol=0, atol=1e-5):
        return  # Whole years, quarters or months can have these marks by chance.
    top = values.max()
    is_mostly_zero = np.mean(values == 0) >= 0.5
    marks = {
        # Many values at one are a limit on the times, and no scaler's work.
        "largest value": top if np.mean(values == top) < 0.25 else np.nan,
        "standard deviation": values.std(),
        "interquartile range": np.quantile(values, 0.75) if is_mostly_zero else np.nan,
    }
    for mark, size in marks.items():
        if abs(size - 1) < 1e-7:
            warn(
                f"Column {name!r} holds times, but its {mark} is exactly 1, as after a scaler. The "
                f"estimates are wrong unless all times are in one unit. {SCALER_HINT}"
            )
            return


def read_times(times: ArrayLike, argument: str, *, allow_infinite: bool = False) -> FloatArray:
    """Return a number or a list of tenures as a vector."""
    values = np.atleast_1d(np.asarray(times, dtype=float))
    valid = (values >= 0) & (allow_infinite | np.isfinite(values))
    if values.ndim != 1 or not len(values) or not valid.all():
        kind = "tenures" if allow_infinite else "finite tenures"
        raise ValueError(f"{argument} must be a list of {kind} of zero or more, not {times!r}.")
    return values


def read_values_by_row(
    X: pd.DataFrame, values: ArrayLike, argument: str, **options: bool
) -> pd.Series:
    """Return a number, a value for each row, or the column that a string names."""
    if isinstance(values, str):
        return pd.Series(numeric(X, values, **options), X.index, name=values)
    if np.shape(values) not in ((), (len(X),)):
        raise ValueError(f"{argument} must be a number, a column's name or {len(X)} values.")
    if isinstance(values, pd.Series) and not values.index.equals(X.index):
        raise ValueError(f"X and {argument} have different indexes. Use {argument}.loc[X.index].")
    frame = pd.DataFrame({argument: np.broadcast_to(values, len(X))}, X.index)
    return read_values_by_row(frame, argument, argument, **options)
