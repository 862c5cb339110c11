"""Delta-method standard errors for functions of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from choicemodels.core._checks import check_number
from choicemodels.core._model import Model
from choicemodels.core._parameters import make_box
from choicemodels.numerics._differences import directional_differences
from choicemodels.numerics._types import FloatArray


def covariance_root(model: Model) -> FloatArray:
    """Return ``R`` with ``R R' = cov_``, and zero rows for parameters without a standard error.

    Its columns respect exact constraints on the estimates, such as shares that sum to one.
    """
    errors = model.std_errors_.to_numpy()
    known = errors > 0
    if not known.any():
        return np.zeros((len(errors), 0))
    correlation = model.cov_.to_numpy()[np.ix_(known, known)] / np.outer(
        errors[known], errors[known]
    )
    values, vectors = np.linalg.eigh(correlation)
    keep = values > 1e-14 * values.max()
    root = np.zeros((len(errors), keep.sum()))
    root[known] = errors[known, None] * vectors[:, keep] * np.sqrt(values[keep])
    return root


def propagate(model: Model, function: Callable[[pd.Series], Any]) -> tuple[pd.Series, FloatArray]:
    """Return a function of ``params_`` and its covariance.

    Fixed parameters and those on a bound count as known. The covariance is NaN for a value that
    depends on a parameter that is not identified, or if the model has no covariance.
    """
    theta, names = model._theta, model.params_.index

    def labelled(point: FloatArray) -> pd.Series:
        value = function(pd.Series(point, index=names))
        if isinstance(value, pd.DataFrame):
            index = pd.MultiIndex.from_product([value.index, value.columns])
            return pd.Series(value.to_numpy(dtype=float).ravel(), index=index)
        plain = not isinstance(value, Mapping | pd.Series)
        return pd.Series(np.ravel(value) if plain else value, dtype=float)

    def values(point: FloatArray) -> FloatArray:
        return labelled(point).to_numpy()

    estimate, root = labelled(theta), covariance_root(model)
    if root.shape[1] == 0:
        return estimate, np.full((len(estimate), len(estimate)), np.nan)
    box = make_box(model._parameters())
    slopes = directional_differences(values, theta, root, box, step=1e-3)
    if (loose := names.isin(model._with_status("not identified"))).any():
        at = estimate.to_numpy()
        nudges = np.diag(np.abs(theta) + 1e-12)[:, loose]
        moves = directional_differences(values, theta, nudges, box, step=1e-3, at_theta=at)
        slopes[~(np.abs(moves).max(axis=1) <= 1e-4 * np.linalg.norm(slopes, axis=1))] = np.nan
    return estimate, slopes @ slopes.T


def delta_method(
    model: Model, function: Callable[[pd.Series], Any], alpha: float = 0.05
) -> pd.DataFrame:
    """Return ``estimate``, ``std_error``, ``lower`` and ``upper`` for each value of a function."""
    check_number("alpha", alpha, above=0, below=1)
    estimate, cov = propagate(model, function)
    error = np.sqrt(np.diag(cov))
    half = ndtri(1 - alpha / 2) * error
    return pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - half,
            "upper": estimate + half,
        }
    )
