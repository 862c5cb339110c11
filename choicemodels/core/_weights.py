"""Sample weights: one for each row on the way in, one for each unit inside."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import per_unit
from choicemodels.core._problem import Sample
from choicemodels.numerics._types import FloatArray


def weight_column(X: Any, frame: pd.DataFrame, sample_weight: Any) -> pd.Series | None:
    """Return one weight for each row, not yet checked, with the index of ``X``'s ``frame``."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, pd.Series):
        _frames.check_aligned(X, sample_weight, "sample_weight")
    table = _frames.as_frame(sample_weight, "sample_weight")
    if table.shape != (len(frame), 1):
        raise ValueError(
            f"sample_weight has shape {table.shape}; give one for each of {len(frame)} rows."
        )
    return table.iloc[:, 0].set_axis(frame.index).rename("sample_weight")


def check_weights(column: pd.Series | None) -> pd.Series | None:
    """Return the weights as floats, once they are zero or more and not all zero."""
    if column is None:
        return None
    values = _frames.numeric(column.to_frame(), "sample_weight")
    weights = pd.Series(values, index=column.index, name="sample_weight")
    _frames.require(weights, values >= 0, "is negative", "Weights must be zero or more.")
    if not values.any():
        raise ValueError("Every sample_weight is zero. Give some units a positive weight.")
    return weights


def read_weights(X: Any, sample_weight: Any) -> pd.Series | None:
    """Validate one weight for each row, and label the weights with the rows of ``X``."""
    if sample_weight is None:
        return None
    return check_weights(weight_column(X, _frames.as_frame(X), sample_weight))


def read_row_weights(X: Any, sample_weight: Any) -> FloatArray | None:
    """Return validated weights as an array."""
    weights = read_weights(X, sample_weight)
    return None if weights is None else weights.to_numpy()


def unit_weights(weights: pd.Series | None, sample: Sample, *, sampling: bool) -> FloatArray:
    """Return each unit's weight: zero if it is excluded, and of mean one if ``sampling``."""
    if weights is None:
        result = np.ones(sample.n_units)
    else:
        result = np.array(per_unit(weights, weights.to_numpy(), sample.unit_of_row))
    for mask in sample.excluded.values():
        result[mask] = 0.0
    if not result.any():
        raise ValueError(f"No unit with a positive weight is left: {'; '.join(sample.excluded)}.")
    return result * (np.count_nonzero(result) / result.sum()) if sampling else result
