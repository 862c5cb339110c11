"""Sample weights: one for each row on the way in, one for each unit inside."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import per_unit
from choicemodels.core._problem import Sample
from choicemodels.numerics._types import FloatArray


def read_weights(X: Any, sample_weight: Any) -> pd.Series | None:
    """Validate one weight for each row, and label the weights with the rows of ``X``."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, pd.Series):
        _frames.check_aligned(X, sample_weight, "sample_weight")
    X = _frames.as_frame(X)
    frame = _frames.as_frame(sample_weight, "sample_weight")
    if frame.shape != (len(X), 1):
        raise ValueError(
            f"sample_weight has shape {frame.shape}; give one for each of {len(X)} rows."
        )
    frame = frame.set_axis(["sample_weight"], axis=1).set_axis(X.index)
    values = _frames.numeric(frame, "sample_weight")
    weights = pd.Series(values, index=X.index, name="sample_weight")
    _frames.require(weights, values >= 0, "is negative", "Weights must be zero or more.")
    if not values.any():
        raise ValueError("Every sample_weight is zero. Give some units a positive weight.")
    return weights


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
