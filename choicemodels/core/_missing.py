"""The argument ``missing="drop"``: finding the incomplete rows, and padding results with NaN.

Which cells matter is the model's business: an unused column may be empty, and an open bound is
rightly missing. So the model is run, and the rows that it refuses as missing are taken out, until
it refuses none.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import ROW_IN_UNIT, factorize
from choicemodels.core._problem import Sample
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

F = TypeVar("F", bound=Callable[..., Any])
Table: TypeAlias = pd.DataFrame | pd.Series | None

REASON = "missing values"
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, list)

# Only the outermost prediction pads: one that is built on another must not be handed its NaN.
_padding = ContextVar("padding", default=False)


def complete_rows(use: Callable[..., object], *tables: Table) -> BoolArray:
    """Mark the rows on which ``use(*tables)`` meets no missing value; the first table is ``X``."""
    present = [table for table in tables if table is not None]
    keep = np.ones(len(present[0]), bool)
    if not any(_frames.may_have_missing(pd.DataFrame(table)) for table in present):
        return keep
    numbered = [None if table is None else _numbered(table) for table in tables]
    while keep.any():
        try:
            with hold_warnings():
                use(*(None if table is None else table[keep] for table in numbered))
        except _frames.MissingValueError as error:
            if not keep[error.rows].any():
                raise
            keep[error.rows] = False
            last = error.column
            continue
        except ValueError:
            pass  # The real run raises it again, with the user's own row labels.
        return keep
    raise ValueError(f"No complete row is left; the last to go were missing {last!r}.")


def _numbered(table: pd.DataFrame | pd.Series) -> Any:
    return table.set_axis(pd.RangeIndex(len(table)))


def kept(model: Any, keep: BoolArray, *tables: Any) -> list[Any]:
    """Return the kept rows of each table, with the gaps that the others leave in a panel."""
    if keep.all():
        return list(tables)
    X = tables[0]
    index = X.index
    if getattr(model, "unit", None) is not None and getattr(model, "time", "") is None:
        # With no time column, rows count as consecutive, so their places must be remembered.
        units = X[model._column(X, model.unit, "unit")].to_numpy()
        place = pd.Series(units).groupby(units, dropna=False).cumcount()
        index = pd.MultiIndex.from_arrays([index.to_flat_index(), place], names=[None, ROW_IN_UNIT])
    return [None if table is None else table.set_axis(index)[keep] for table in tables]


class PaddedSample(Sample):
    """A sample of the complete rows, that gives NaN for the units which lost all of theirs."""

    rows_used: BoolArray

    def __init__(self, model: Any, X: pd.DataFrame, keep: BoolArray, inner: Sample) -> None:
        self.inner = inner
        self.places: IntArray
        self.rows_used = keep
        if inner.unit_of_row is None:
            self.n_units = len(keep)
            self.places = np.flatnonzero(keep)
        else:
            ids = X[model._column(X, model.unit, "unit")]
            named = ids.notna().to_numpy()
            codes, distinct = factorize(ids[named])
            # Rows without an id form one more unit, which comes last.
            self.unit_of_row = np.full(len(keep), len(distinct))
            self.unit_of_row[named] = codes
            self.n_units = len(distinct) + int(not named.all())
            self.places = self.unit_of_row[keep][inner.first_rows()]
        lost = self.pad(np.zeros(inner.n_units), 1.0) > 0
        others = {reason: self.pad(mask, 0.0) > 0 for reason, mask in inner.excluded.items()}
        self.excluded = {REASON: lost, **others}

    def pad(self, values: Any, fill: float) -> FloatArray:
        """Return one value for each unit, from those of the units that are left."""
        padded = np.full(self.n_units, fill)
        padded[self.places] = values
        return padded

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self.pad(self.inner.log_likelihood(theta), np.nan)

    def first_rows(self) -> IntArray:
        first = super().first_rows()
        first[self.places] = np.flatnonzero(self.rows_used)[self.inner.first_rows()]
        return first


def nan_where_missing(method: F, row_arguments: Sequence[str] = ()) -> F:
    """Make a method ``(self, X, ...)`` with a result for each row follow ``missing="drop"``.

    ``row_arguments`` names its other arguments that may have a value for each row of ``X``.
    """

    @functools.wraps(method)
    def wrapped(self: Any, X: Any, *args: Any, **options: Any) -> Any:
        if getattr(self, "missing", None) != "drop" or _padding.get():
            return method(self, X, *args, **options)
        token = _padding.set(True)
        try:
            return padded(self, X, *args, **options)
        finally:
            _padding.reset(token)

    def padded(self: Any, X: Any, *args: Any, **options: Any) -> Any:
        frame = self._read_X(X)

        def on_rows(rows: pd.DataFrame, positions: Any) -> Any:
            by_row = _at_rows(options, row_arguments, positions, len(frame))
            return method(self, rows, *args, **(options | by_row))

        keep = complete_rows(lambda rows: on_rows(rows, rows.index), frame)
        if keep.all():
            return method(self, frame, *args, **options)
        return pad_rows(on_rows(kept(self, keep, frame)[0], keep), keep, frame.index)

    wrapped._follows_missing = True  # type: ignore[attr-defined]
    return wrapped  # type: ignore[return-value]


def simulate_where_complete(method: F) -> F:
    """Make ``simulate`` follow ``missing="drop"``: it leaves out incomplete rows, and says so."""

    @functools.wraps(method)
    def wrapped(self: Any, *args: Any, **options: Any) -> Any:
        X = args[0] if args else options.get("X")
        if getattr(self, "missing", None) != "drop" or X is None:
            return method(self, *args, **options)
        options.pop("X", None)
        frame = self._read_X(X)

        def on_rows(rows: pd.DataFrame, positions: Any, **changes: Any) -> Any:
            by_row = _at_rows(options, options, positions, len(frame))
            return method(self, rows, *args[1:], **(options | by_row | changes))

        # The trials must not use up draws of the user's generator.
        seed = {"random_state": 0} if "random_state" in options else {}
        keep = complete_rows(lambda rows: on_rows(rows, rows.index, **seed), frame)
        if not keep.all():
            warn(f"{np.count_nonzero(~keep):,} rows have missing values, and are not simulated.")
        return on_rows(frame[keep], keep)

    wrapped._follows_missing = True  # type: ignore[attr-defined]
    return wrapped  # type: ignore[return-value]


def _at_rows(
    options: Mapping[str, Any], names: Iterable[str], positions: Any, n_rows: int
) -> dict[str, Any]:
    """Return, cut down to some rows, those of the named options that have a value for each row."""
    arrays = {name: options[name] for name in names if isinstance(options.get(name), _ARRAYS)}
    return {name: np.asarray(x)[positions] for name, x in arrays.items() if len(x) == n_rows}


def pad_rows(result: Any, keep: BoolArray, index: pd.Index) -> Any:
    """Return a result for the kept rows with NaN in the others."""
    if isinstance(result, list | tuple):
        return type(result)(pad_rows(part, keep, index) for part in result)
    if isinstance(result, pd.DataFrame | pd.Series):
        return result.set_axis(np.flatnonzero(keep)).reindex(range(len(keep))).set_axis(index)
    values = np.asarray(result)
    dtype = float if values.dtype.kind in "iuf" else object
    padded = np.full((len(keep), *values.shape[1:]), np.nan, dtype=dtype)
    padded[keep] = values
    return padded
