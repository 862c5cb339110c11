"""Reading users' tables: one frame type, columns by name, and errors that name a row."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray

PIPELINE_HINT = (
    "In a Pipeline, names must survive the earlier steps: call set_output(transform='pandas') "
    "and give a ColumnTransformer verbose_feature_names_out=False and remainder='passthrough'."
)
SCALER_HINT = "If a scaler in a Pipeline changed this column, pass it through untouched instead."

_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)$€£]?\s*")
_MISSING_CODE = re.compile(r"\s*(\.[a-z]?|#N/A|)\s*")
# These stand for a missing value among numbers, but may be a level among words.
_PLACEHOLDER = re.compile(r"\s*([-–—?]+|n\.?/?a\.?|missing)\s*", re.IGNORECASE)


def as_frame(data: Any, what: str = "X", names: Sequence[str] | None = None) -> pd.DataFrame:
    """View pandas, polars or array data as a DataFrame with unique string column names.

    The columns of an array take ``names`` if there are as many of those, else ``x0``, ``x1``,
    ... (``y0``, ... for ``y``). The result may share memory with ``data``: do not write to it.
    """
    if data is None:
        if what == "y":
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        raise ValueError("X is None. Without covariates, pass pandas.DataFrame(index=range(n)).")
    if sparse.issparse(data):
        raise ValueError(f"{what} is sparse, and sparse input is not supported: use .toarray().")
    if type(data).__module__.partition(".")[0] == "polars":
        data = _from_polars(data)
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


def _from_polars(data: Any) -> pd.DataFrame:
    """Convert column by column, since polars' own conversion needs pyarrow."""
    columns = {}
    for series in data.get_columns() if hasattr(data, "get_columns") else [data]:
        values, kind = series.to_numpy(), type(series.dtype).__name__
        if kind in ("Categorical", "Enum"):
            levels = series.dtype.categories.to_list() if kind == "Enum" else None
            values = pd.Categorical(values, categories=levels)
        columns[series.name or 0] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))


def n_rows(data: Any) -> int:
    """Return the number of rows of anything that `as_frame` reads."""
    if isinstance(data, dict):
        return len(pd.DataFrame(data))
    return len(data) if hasattr(data, "__len__") else len(np.asarray(data))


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
    """Return a column, or say which ones there are."""
    if name not in frame.columns:
        present = ", ".join(map(repr, frame.columns[:12])) + ", ..." * (frame.shape[1] > 12)
        raise ValueError(f"Column {name!r} is missing; there are [{present}]. {PIPELINE_HINT}")
    return frame[name]


def require(series: pd.Series, valid: BoolArray, fault: str, remedy: str) -> None:
    """Raise for the first row of ``series`` that is not ``valid``, which is in row order.

    The message reads "Column 'a' <fault> at row 3 (value -1). <remedy>".
    """
    if not valid.all():
        first, count = int(np.argmin(valid)), int(np.sum(~valid))
        more = f" and {count - 1:,} more" * (count > 1)
        raise ValueError(
            f"Column {series.name!r} {fault} at row {show(series.index[first])} "
            f"(value {show(series.iloc[first])}){more}. {remedy}"
        )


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
    remedy = "Drop or impute such rows first; none is dropped for you."
    require(series, series.notna().to_numpy(), "has a missing value (NaN)", remedy)


def is_text(series: pd.Series) -> bool:
    """Return whether a column holds any strings."""
    if series.dtype == object:
        kind = types.infer_dtype(series)
        return kind == "string" or ("mixed" in kind and any(isinstance(v, str) for v in series))
    return bool(types.is_string_dtype(series.dtype))


def reject_numbers_as_text(series: pd.Series) -> None:
    """Raise if a text column is really numbers, or holds a code for a missing value."""
    codes, values = pd.factorize(series)
    labels = [str(value) for value in values]
    number = np.array([bool(_NUMBER.fullmatch(label)) for label in labels] + [False])
    missing = np.array([bool(_MISSING_CODE.fullmatch(label)) for label in labels] + [False])
    filler = np.array([bool(_PLACEHOLDER.fullmatch(label)) for label in labels] + [False])
    present = codes >= 0
    if number[codes].sum() > (present & ~(missing | filler)[codes]).sum() / 2:
        unreadable = present & pd.to_numeric(series, errors="coerce").isna().to_numpy()
        require(
            series,
            ~(unreadable if unreadable.any() else present),
            "holds numbers as text",
            "Read the file with the right decimal= and na_values=, or use pandas.to_numeric. If "
            "they are category codes, use .astype('category').",
        )
    require(series, ~missing[codes], "has a code for a missing value", "Drop or recode such rows.")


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
