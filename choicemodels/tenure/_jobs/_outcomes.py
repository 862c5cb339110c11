"""Reading ``y``: exact and censored lengths, or intervals that hold them."""

import numpy as np
import pandas as pd

from choicemodels.core import numeric, require
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._inputs import read_duration, read_lengths
from choicemodels.tenure._process._endings import Ends

EXACT = ["length", "completed"]
BOUNDS = ["lower", "upper"]

_BEFORE_ENTRY = "A tenure cannot be longer than the job. Count both from the job's start."


def outcome_columns(names: list[str]) -> list[str]:
    """Return the columns that are read: the bounds, or the length and perhaps its event."""
    for pair in (EXACT, BOUNDS):
        if set(pair) <= set(names):
            return pair
    if len(names) > 2:
        raise ValueError(
            f"y must have the columns length and completed, or lower and upper, but it has {names}."
        )
    if names[0] == "completed" or names[-1] == "length":
        return names[::-1]
    return names


def notice_ignored_columns(y: pd.DataFrame) -> None:
    """Warn of the columns of ``y`` that are not read."""
    used = outcome_columns(list(y.columns))
    if ignored := [name for name in y.columns if name not in used]:
        warn(
            f"y is read from {used}, so its columns {ignored} are ignored. Drop them. The tenure "
            "at which a job was first seen belongs in X, with entry= naming it."
        )


def read_ends(y: pd.DataFrame, entry: FloatArray) -> Ends:
    """Return what ``y`` says about the end of each job, which has lasted to ``entry``."""
    names = outcome_columns(list(y.columns))
    if names == BOUNDS:
        return _read_bounds(y, entry)
    if len(names) == 2 and "completed" not in names and _look_like_bounds(y[names]):
        raise ValueError(
            f"Column {names[1]!r} is not 0 or 1, and is never below {names[0]!r}. If the two are "
            "bounds on a length, name them lower and upper."
        )
    length, completed = read_lengths(y, names[0], names[1] if len(names) > 1 else None)
    require(y[names[0]], length >= entry, "is less than the tenure at entry", _BEFORE_ENTRY)
    return Ends.exact(length, completed)


def _look_like_bounds(y: pd.DataFrame) -> bool:
    if not all(dtype.kind in "iuf" for dtype in y.dtypes):
        return False
    first, second = y.to_numpy(dtype=float, na_value=np.nan).T
    return bool((second >= first).all() and second.max() > 1)


def _read_bounds(y: pd.DataFrame, entry: FloatArray) -> Ends:
    lower = read_duration(y, "lower")
    upper = numeric(y, "upper", allow_missing=True, allow_infinite=True)
    remedy = "Use numpy.inf for a job that is censored at lower."
    require(y["upper"], ~np.isnan(upper), "has a missing value (NaN)", remedy)
    remedy = "A length is above lower and at most upper. Give equal bounds for an exact one."
    require(y["upper"], upper >= lower, "is less than 'lower'", remedy)
    remedy = "No job ends at once. Give the longest that it can have lasted."
    require(y["upper"], upper > 0, "is zero", remedy)
    possible = (upper > entry) | (lower == entry)
    require(y["upper"], possible, "is not above the tenure at entry", _BEFORE_ENTRY)
    # The job was seen at entry, so an interval that reaches below it is cut there.
    return Ends.between(np.maximum(lower, entry), upper)
