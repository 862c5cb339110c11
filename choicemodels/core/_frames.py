"""Reading users' tables: one frame type, columns by name, and errors that name a row."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from choicemodels.core._containers import from_foreign, plain_columns
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray

PIPELINE_HINT = (
    "In a Pipeline, names must survive the earlier steps: call set_output(transform='pandas') "
    "and give a ColumnTransformer verbose_feature_names_out=False and remainder='passthrough'."
)
SCALER_HINT = "If a scaler in a Pipeline changed this column, pass it through untouched instead."
_MISSING_REMEDY = "Impute such rows, or leave them out with missing='drop'."

_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)$€£]?\s*")
_MISSING_CODE = re.compile(r"\s*(\.[a-z]?|#N/A|)\s*")
# These stand for a missing value among numbers, but may be a level among words.
_PLACEHOLDER = re.compile(r"\s*([-–—?]+|n\.?/?a\.?|missing)\s*", re.IGNORECASE)
_YES, _NO = ("yes", "y", "true", "t"), ("no", "n", "false", "f")


class MissingValueError(ValueError):
    """A cell that the model needs is missing; ``rows`` has the labels of all such rows."""

    column: str
    rows: Any


def as_frame(data: Any, what: str = "X", names: Sequence[str] | None = None) -> pd.DataFrame:
    """View pandas, polars, Arrow or array data as a DataFrame with unique string column names.

    The columns of an array take ``names`` if there are as many of those, else ``x0``, ``x1``,
    ... (``y0``, ... for ``y``). The result may share memory with ``data``: do not write to it.
    """
    if data is None:
        if what == "y":
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        raise ValueError("X is None. Without covariates, pass pandas.DataFrame(index=range(n)).")
    if sparse.issparse(data):
        raise ValueError(f"{what} is sparse, and sparse input is not supported: use .toarray().")
    data = from_foreign(data)
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        data = _from_array(data, what)
    frame = data.copy(deep=False)
    width, labels = frame.shape[1], frame.columns.tolist()
    if labels == list(range(width)):
        known = names is not None and len(names) == width
        frame.columns = names if known else [f"{what.lower()}{j}" for j in range(width)]
    elif not _is_plain(frame.columns, labels):
        frame.columns = [str(name) for name in labels]
    if len(set(frame.columns.tolist())) < width:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{what} has two columns named {twice!r}. Rename or drop one.")
    if len(frame) == 0:
        raise ValueError(f"{what} has no rows.")
    plain_columns(frame)
    return frame


def _is_plain(columns: pd.Index, labels: list[Any]) -> bool:
    """Return whether column names are bare strings already, since building an index is slow."""
    bare = type(columns) is pd.Index and columns.name is None
    return bare and all(type(name) is str for name in labels)


def _from_array(data: Any, what: str) -> pd.DataFrame:
    if isinstance(data, dict):
        return pd.DataFrame(data)
    array = np.asarray(data)
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.dtype.kind in "US" and isinstance(data, list | tuple):
        array = np.asarray(data, dtype=object)
    if array.ndim == 1 and what != "X":
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"{what} must have rows and columns, but its shape is {array.shape}. Reshape your "
            "data: a single column is array.reshape(-1, 1)."
        )
    frame = pd.DataFrame(array, copy=False)
    return frame.infer_objects() if array.dtype == object else frame


def n_rows(data: Any) -> int:
    """Return the number of rows of anything that `as_frame` reads."""
    if isinstance(data, dict):
        return len(pd.DataFrame(data))
    return len(data) if hasattr(data, "__len__") else len(np.asarray(from_foreign(data)))


def check_aligned(X: Any, other: Any, what: str) -> None:
    """Raise unless ``other`` has a row for each row of ``X``, with the same pandas index."""
    n, m = n_rows(X), n_rows(other)
    if n != m:
        raise ValueError(f"X has {n} rows but {what} has {m}. Give one row of {what} for each.")
    labelled = all(isinstance(data, pd.DataFrame | pd.Series) for data in (X, other))
    if labelled and not X.index.equals(other.index):
        pairs = zip(X.index, other.index, strict=True)
        for position, (mine, theirs) in enumerate(pairs):
            if mine != theirs:
                raise ValueError(
                    f"X and {what} have different indexes: at position {position}, X has row "
                    f"{show(mine)} and {what} has row {show(theirs)}. Use {what}.loc[X.index], or "
                    f"{what}.to_numpy() if the order is already right."
                )


def show(value: Any) -> str:
    """Write a value for an error message, without NumPy's type names."""
    return repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)


def as_list(columns: Any) -> list[Any]:
    """Return None, one column or several columns as a list."""
    if columns is None:
        return []
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return list(columns) if several else [columns]


def column_name(columns: Sequence[str], column: Any, argument: str) -> str:
    """Return the name of a column that ``argument`` gives by name or by position."""
    if isinstance(column, str):
        return str(column)
    if isinstance(column, Integral) and not isinstance(column, bool):
        if -len(columns) <= int(column) < len(columns):
            return columns[int(column)]
        raise ValueError(
            f"{argument} asks for position {column}, but X has {len(columns)} columns."
        )
    raise ValueError(f"{argument} must give a column by name or position, not {column!r}.")


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column or a level of the index, or say which columns there are."""
    if name not in frame.columns:
        if name is not None and name in frame.index.names:
            return frame.index.get_level_values(name).to_series(index=frame.index)
        present = ", ".join(map(repr, frame.columns[:12])) + ", ..." * (frame.shape[1] > 12)
        raise ValueError(f"Column {name!r} is missing; there are [{present}]. {PIPELINE_HINT}")
    return frame[name]


def describe_rows(series: pd.Series, faulty: BoolArray, fault: str) -> str:
    """Return "Column 'a' <fault> at row 3 (value -1) and 5 more." for the rows marked."""
    first = int(np.argmax(faulty))
    others = int(np.count_nonzero(faulty)) - 1
    more = f" and {others:,} more" if others else ""
    return (
        f"Column {series.name!r} {fault} at row {show(series.index[first])} "
        f"(value {show(series.iloc[first])}){more}."
    )


def require(series: pd.Series, valid: BoolArray, fault: str, remedy: str) -> None:
    """Raise for the first row of ``series`` that is not ``valid``, which is in row order.

    The message reads "Column 'a' <fault> at row 3 (value -1). <remedy>".
    """
    if valid.all():
        return
    faulty = ~np.asarray(valid)
    message = f"{describe_rows(series, faulty, fault)} {remedy}"
    if (missing := faulty & series.isna().to_numpy()).any():
        raise _missing_error(series, missing, message)
    raise ValueError(message)


def _missing_error(series: pd.Series, missing: BoolArray, message: str) -> MissingValueError:
    error = MissingValueError(message)
    error.column = str(series.name)
    error.rows = series.index[missing].to_numpy()
    return error


def may_have_missing(frame: pd.DataFrame) -> bool:
    """Return whether any cell is missing, or is text that might be a code for that."""
    return bool(frame.isna().to_numpy().any()) or any(is_text(frame[name]) for name in frame)


def check_event_name(name: str) -> None:
    """Warn if a column that marks the spells that ended seems to be named for the opposite."""
    if "cens" in name.lower():
        warn(
            f"Column {name!r} is read as an event code: 1 where the spell ended and 0 where it "
            "was censored. Reverse it if it marks censoring, and rename it either way."
        )


def require_present(series: pd.Series) -> None:
    """Raise if a column has a missing value."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        return
    require(series, series.notna().to_numpy(), "has a missing value (NaN)", _MISSING_REMEDY)


def is_text(series: pd.Series) -> bool:
    """Return whether a column holds any strings."""
    if series.dtype == object:
        kind = types.infer_dtype(series)
        return kind == "string" or ("mixed" in kind and any(isinstance(v, str) for v in series))
    return bool(types.is_string_dtype(series.dtype))


def is_categorical(series: pd.Series) -> bool:
    """Return whether a covariate has levels, and so becomes dummies."""
    return isinstance(series.dtype, pd.CategoricalDtype) or is_text(series)


def looks_like_number(label: str) -> bool:
    """Return whether text is a number in some common notation."""
    return bool(_NUMBER.fullmatch(label))


def reject_numbers_as_text(series: pd.Series) -> None:
    """Raise if a text column holds a code for a missing value, or is really numbers."""
    codes, values = pd.factorize(series)
    labels = [str(value) for value in values]
    number = np.array([looks_like_number(label) for label in labels] + [False])
    missing = np.array([bool(_MISSING_CODE.fullmatch(label)) for label in labels] + [False])
    filler = np.array([bool(_PLACEHOLDER.fullmatch(label)) for label in labels] + [False])
    present = codes >= 0
    really_numbers = number[codes].sum() > (present & ~(missing | filler)[codes]).sum() / 2
    if (coded := missing[codes]).any():
        if really_numbers:
            rows = describe_rows(series, coded, "holds numbers as text")
            remedy = "That is a code for a missing value: read the file with na_values=."
        else:
            rows = describe_rows(series, coded, "has a code for a missing value")
            remedy = _MISSING_REMEDY
        raise _missing_error(series, coded, f"{rows} {remedy}")
    if really_numbers:
        unreadable = present & pd.to_numeric(series, errors="coerce").isna().to_numpy()
        require(
            series,
            ~(unreadable if unreadable.any() else present),
            "holds numbers as text",
            "Read the file with the right decimal= and na_values=, or use pandas.to_numeric. If "
            "they are category codes, use .astype('category').",
        )


def indicator(frame: pd.DataFrame, name: str, *, allow_missing: bool = False) -> FloatArray:
    """Return a column as `numeric` does, with "yes" or "true" as 1 and "no" or "false" as 0."""
    series = get_column(frame, name)
    if is_categorical(series):
        codes, values = pd.factorize(series)
        words = [str(value).strip().casefold() for value in values]
        if any(word in _YES + _NO for word in words):
            known = np.array([word in _YES + _NO for word in words] + [True])[codes]
            require(series, known, "is neither yes nor no", "Recode it as 0 and 1.")
            numbers = np.array([float(word in _YES) for word in words] + [np.nan])[codes]
            frame = pd.DataFrame({name: numbers}, frame.index)
    return numeric(frame, name, allow_missing=allow_missing)


def numeric(
    frame: pd.DataFrame, name: str, *, allow_missing: bool = False, allow_infinite: bool = False
) -> FloatArray:
    """Return a column as a new float64 array, with NaN for missing values if they are allowed."""
    series = get_column(frame, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if is_text(series):
        reject_numbers_as_text(series)
        words = np.array([isinstance(value, str) for value in series])
        require(series, ~words, "must hold numbers, but has text", "Recode it as numbers.")
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name!r} must hold real numbers.")
    try:
        if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
            raise TypeError("dates and durations have no unit")
        if isinstance(series.dtype, np.dtype) and series.dtype != object:
            values = np.array(series.to_numpy(), dtype=np.float64)
        else:
            values = np.array(series.to_numpy(dtype=np.float64, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {name!r} must hold numbers, but has {show(series.iloc[0])} at row "
            f"{show(series.index[0])} ({error}). Convert it, for instance to years."
        ) from error
    if not np.isfinite(values).all():
        if not allow_missing:
            require_present(pd.Series(values, index=series.index, name=name))
        if not allow_infinite:
            require(series, ~np.isinf(values), "is infinite", "Replace it or drop the row.")
    return values
