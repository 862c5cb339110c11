"""Plain data as JSON and NumPy arrays, without pickle.

Strings, numbers, booleans, None and lists stand for themselves. Any other value is a JSON object
with one key that names its kind.
"""

import datetime
import math
from collections import UserList
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


class Encoder:
    """Turns values into JSON, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def other(self, value: Any, name: str) -> dict[str, Any]:
        """Encode a value that is not plain data; ``name`` is the key that it was found under."""
        raise TypeError(f"{name} holds a {type(value).__name__}, which cannot be saved.")

    def encode(self, value: Any, name: str) -> Any:
        """Return the JSON form of a value."""
        if isinstance(value, np.generic) and not isinstance(value, str):
            return {"scalar": self.encode(np.asarray(value), name)}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self.encode(item, name) for item in value]
        if isinstance(value, UserList):  # As in the ColumnTransformer of scikit-learn 1.6.
            return self.encode(value.data, name)
        if isinstance(value, Mapping):
            return {
                "dict": [[self.encode(k, name), self.encode(v, str(k))] for k, v in value.items()]
            }
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if (parts := _take_apart(value)) is not None:
            return {parts[0]: [self.encode(item, name) for item in parts[1]]}
        return self.other(value, name)


def _column(values: Any) -> list[Any]:
    """Describe the values of a Series or an Index the same way in every version of pandas."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return [np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return [values.to_numpy(), None]
    text = pd.api.types.is_string_dtype(dtype)
    return [values.tolist(), None if text else str(dtype)]


def _from_column(values: Any, dtype: Any, ordered: bool | None = None) -> Any:
    if ordered is not None:
        return pd.Categorical.from_codes(values, dtype, ordered)
    return values if dtype is None else pd.array(values, dtype=dtype)


def _take_apart(value: Any) -> tuple[str, Any] | None:
    match value:
        case tuple() | set() | frozenset():
            return "tuple" if isinstance(value, tuple) else "set", value
        case range() | slice():
            return type(value).__name__, (value.start, value.stop, value.step)
        case np.ndarray():
            return "objects", (value.ravel().tolist(), value.shape)
        case np.dtype():
            return "dtype", (value.str,)
        case type() if issubclass(value, np.generic) or value in (int, float, bool, object):
            return "scalar_type", (np.dtype(value).str,)
        case pd.RangeIndex():
            return "range_index", (value.start, value.stop, value.step, value.name)
        case pd.MultiIndex():
            return "multi_index", [value.get_level_values(k) for k in range(value.nlevels)]
        case pd.Index():
            return "index", (_column(value), value.name)
        case pd.Series():
            return "series", (_column(value), value.index, value.name)
        case pd.DataFrame():
            columns = [_column(value.iloc[:, j]) for j in range(value.shape[1])]
            return "frame", (columns, value.index, value.columns)
        case pd.Period():
            return "period", (value.ordinal, value.freqstr)
        case datetime.date():
            return "timestamp" if isinstance(value, datetime.datetime) else "date", (
                value.isoformat(),
            )
        case BSpline() if value.axis == 0:
            return "spline", (value.t, value.c, value.k, value.extrapolate)
        case np.random.Generator():
            return "generator", (value.bit_generator.state,)
        case np.random.RandomState():
            return "random_state", (value.get_state(),)
    if value is pd.NA:
        return "na", ()
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "sparse", (matrix.data, matrix.indices, matrix.indptr, matrix.shape)
    return None


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(
        {j: _from_column(*column) for j, column in enumerate(columns)}, index=index
    )
    return frame.set_axis(labels, axis=1)


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])])()
    bits.state = state
    return np.random.Generator(bits)


def _random_state(state: tuple[Any, ...]) -> np.random.RandomState:
    generator = np.random.RandomState()
    generator.set_state(state)
    return generator


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "range": range,
    "slice": slice,
    "objects": _objects,
    "dtype": np.dtype,
    "scalar_type": lambda code: np.dtype(code).type,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda column, name: pd.Index(_from_column(*column), name=name, tupleize_cols=False),
    "series": lambda column, index, name: pd.Series(_from_column(*column), index, name=name),
    "frame": _frame,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "spline": BSpline,
    "generator": _generator,
    "random_state": _random_state,
    "na": lambda: pd.NA,
    "sparse": lambda data, indices, indptr, shape: sparse.csr_array((data, indices, indptr), shape),
}


class Decoder:
    """Reverses `Encoder`."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def other(self, kind: str, content: Any) -> Any:
        """Decode what `Encoder.other` wrote."""
        raise KeyError(kind)

    def decode(self, node: Any) -> Any:
        """Return the value that a piece of JSON stands for."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "float":
            return float(content)
        if kind == "array":
            return self.arrays[content]
        if kind == "scalar":
            return self.decode(content)[()]
        if kind == "dict":
            return dict(self.decode(content))
        if kind in _BUILDERS:
            return _BUILDERS[kind](*self.decode(content))
        return self.other(kind, content)
