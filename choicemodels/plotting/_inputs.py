"""Reading the model and the weights that a fit plot is given."""

from typing import Any

import numpy as np

from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import FloatArray
from choicemodels.workflow._unwrap import unwrap


def unwrap_as(model: Any, X: Any, *kinds: type, called: str | None = None) -> tuple[Any, Any]:
    """Return what `unwrap` does, for one of ``kinds`` only; ``called`` names them in the error."""
    model, X = unwrap(model, X)
    if not isinstance(model, kinds):
        wanted = called or "a " + " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(f"This plot needs {wanted}, not {type(model).__name__}.")
    return model, X


def row_weights(X: Any, sample_weight: Any, n: int) -> FloatArray:
    """Return validated weights for the ``n`` rows, or ones."""
    weights = read_row_weights(X, sample_weight)
    return np.ones(n) if weights is None else weights
