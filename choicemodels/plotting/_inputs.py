"""Reading the model and the weights that a fit plot is given."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from choicemodels.core._weights import read_row_weights, weight_column
from choicemodels.numerics._types import FloatArray
from choicemodels.workflow._unwrap import take, unwrap

F = TypeVar("F", bound=Callable[..., Any])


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


def on_complete_rows(plot: F) -> F:
    """Make a plot of ``(model, X, y)`` leave out the rows that ``missing="drop"`` leaves out."""

    @functools.wraps(plot)
    def wrapped(model: Any, X: Any, y: Any = None, *args: Any, **options: Any) -> Any:
        if y is None or not _drops_rows(model):
            return plot(model, X, y, *args, **options)
        inner, seen = unwrap(model, X)
        frame, outcomes = inner._read_data(seen, y)
        weights = weight_column(seen, frame, options.get("sample_weight"))
        rows = np.flatnonzero(inner._complete_rows(frame, outcomes, weights))
        if weights is not None:
            options["sample_weight"] = weights.to_numpy()[rows]
        return plot(model, take(X, rows), take(y, rows), *args, **options)

    return cast(F, wrapped)


def _drops_rows(model: Any) -> bool:
    try:
        return unwrap(model)[0].missing == "drop"
    except ValueError:  # The plot itself says what it needs.
        return False
