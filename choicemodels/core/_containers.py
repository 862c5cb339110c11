"""Tables of other libraries, and columns as other programs store them, as plain pandas."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_PLAIN = (pd.DataFrame, pd.Series, np.ndarray, dict, list, tuple)


def is_foreign(data: Any) -> bool:
    """Return whether ``data`` is a table or a column of polars, Arrow or the like."""
    if data is None or isinstance(data, _PLAIN):
        return False
    return type(data).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals", "duckdb")


def from_foreign(data: Any) -> Any:
    """Return a foreign table as a pandas one, and anything else as it is.

    A lazy table is collected. Columns are converted one by one, since polars' own conversion
    needs pyarrow.
    """
    if not is_foreign(data):
        return data
    import narwhals as nw

    if (arrow := sys.modules.get("pyarrow")) is not None:
        if isinstance(data, arrow.RecordBatch):
            data = arrow.Table.from_batches([data])
        elif isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
    table: Any = nw.from_native(data, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    columns = [table] if isinstance(table, nw.Series) else list(table.iter_columns())
    values = {column.name or 0: _values(column) for column in columns}
    return pd.DataFrame(values, index=pd.RangeIndex(len(table)))


def _values(column: Any) -> Any:
    import narwhals as nw

    if column.implementation.is_pyarrow():
        # Arrow's own conversion keeps a dictionary's order, which decides the base level.
        return column.to_native().to_pandas().array
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_numpy(), categories=list(column.dtype.categories))
    if column.dtype == nw.Categorical:
        return pd.Categorical(column.to_numpy())
    return column.to_numpy()


def plain_columns(frame: pd.DataFrame) -> None:
    """In place: Arrow dictionaries to categories, bytes to text, Stata's missing codes to NaN."""
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind not in "OS":
            continue
        column = frame.iloc[:, position]
        if (plain := _plain(column)) is not None:
            frame.isetitem(position, plain)


def _plain(column: pd.Series) -> Any:
    """Return a column's replacement, or None if it needs none."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        if hasattr(dtype.pyarrow_dtype, "value_type") and hasattr(dtype.pyarrow_dtype, "ordered"):
            return column.array.__arrow_array__().to_pandas().array
        return _decoded(column.astype(object)) if dtype.type is bytes else None
    if isinstance(dtype, pd.CategoricalDtype):
        if types.infer_dtype(dtype.categories) != "bytes":
            return None
        return column.array.rename_categories(_decoded(pd.Series(dtype.categories)))
    if not isinstance(dtype, np.dtype):
        return None
    kind = types.infer_dtype(column)
    if kind == "bytes":
        return _decoded(column)
    if "mixed" in kind:
        coded = np.array([type(value).__name__ == "StataMissingValue" for value in column])
        return column.mask(coded).infer_objects().array if coded.any() else None
    return None


def _decoded(column: pd.Series) -> Any:
    """Read SAS's bytes as UTF-8, or else as Latin-1, which keeps distinct values distinct."""
    try:
        return column.astype(object).str.decode("utf-8").array
    except UnicodeDecodeError:
        return column.astype(object).str.decode("latin-1").array
