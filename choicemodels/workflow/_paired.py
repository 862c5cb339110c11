"""Unit-by-unit comparison of two likelihoods."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


def require_same_kind(models: Mapping[Any, Any]) -> str:
    """Return the fitted estimators' common ``score_kind_``, or refuse to compare them."""
    kinds = {model.score_kind_ for model in models.values()}
    if len(kinds) > 1:
        listed = "; ".join(f"{name}: {model.score_kind_}" for name, model in models.items())
        raise ValueError(
            f"These scores measure different things and cannot be ranked ({listed}). Give the "
            "models the same outcome, grouping and conditioning."
        )
    if len({model.weight_type for model in models.values()}) > 1:
        raise ValueError("The models read the weights differently. Give them one weight_type.")
    return kinds.pop()


def require_same_rows(rows_used: Mapping[Any, BoolArray | None]) -> None:
    """Refuse log-likelihoods for which ``missing="drop"`` left out different rows."""
    (first, mine), *others = rows_used.items()
    for name, theirs in others:
        if not np.array_equal(mine, theirs):  # type: ignore[arg-type]
            raise ValueError(
                f"{first} and {name} drop different rows for missing values, so they cannot be "
                "ranked. Drop the rows that any of the models needs before comparing them."
            )


def require_same_units(values: Mapping[Any, FloatArray]) -> None:
    """Refuse log-likelihoods that do not cover the same units."""
    (first, mine), *others = values.items()
    for name, theirs in others:
        if not np.array_equal(np.isnan(mine), np.isnan(theirs)):
            raise ValueError(
                f"{first} and {name} do not score the same units, so they cannot be ranked. Give "
                "them the same unit column and the same truncation."
            )


def mean_and_error(
    values: FloatArray, weights: FloatArray, clusters: IntArray | None, *, sampling: bool
) -> tuple[float, float]:
    """Return a weighted mean over the units with weight, and its standard error."""
    used = weights > 0
    values, weights = values[used], weights[used]
    with np.errstate(invalid="ignore"):
        mean = float(weights @ values / weights.sum())
    if not np.isfinite(mean):
        return mean, np.nan
    if clusters is not None:
        sums = np.bincount(clusters[used], weights * (values - mean))
        squares, n = float(sums @ sums), float(len(np.unique(clusters[used])))
    else:
        squares = float((weights**2 if sampling else weights) @ (values - mean) ** 2)
        n = float(len(values) if sampling else weights.sum())
    return mean, float(np.sqrt(squares * n / (n - 1)) / weights.sum()) if n > 1 else np.nan
