"""How much later each spouse's median retirement would be without complementarity."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.core._delta import covariance_root
from choicemodels.core._model import Model
from choicemodels.duration._hdp._distribution import BargainDistribution
from choicemodels.numerics._types import FloatArray


def median_effect(
    model: Model, fitted: BargainDistribution, ages: FloatArray, weights: FloatArray, alpha: float
) -> pd.DataFrame:
    """Return the table of ``complementarity_effect`` for the couples of ``fitted``."""
    check_number("alpha", alpha, above=0, below=1)
    delta = fitted.couples.places.delta
    medians, slopes = _medians(fitted, ages, weights)
    medians_without, slopes_without = _medians(fitted.without_complementarity(), ages, weights)
    slopes_without[:, delta] = 0.0
    effect = medians_without - medians
    gradient = slopes_without - slopes

    # The delta method, with the exact gradient: a tiny premium leaves no room for differences.
    root = covariance_root(model)
    error = np.linalg.norm(gradient @ root, axis=1)
    loose = model.params_.index.isin(model._with_status("not identified"))
    moves = np.abs(gradient * fitted.theta)[:, loose].max(axis=1, initial=0.0)
    error[moves > 1e-4 * error] = np.nan
    if fitted.theta[delta] == 1 or root.shape[1] == 0:
        error[:] = np.nan
    half = ndtri(1 - alpha / 2) * error
    columns = {
        "median": medians,
        "median_without": medians_without,
        "estimate": effect,
        "std_error": error,
        "lower": effect - half,
        "upper": effect + half,
    }
    return pd.DataFrame(columns, pd.Index([1, 2], name="spouse"))


def _medians(
    distribution: BargainDistribution, ages: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return both spouses' pooled medians, and a row of derivatives for each."""
    found = [distribution.pooled_median(k, ages[:, k], weights) for k in range(2)]
    return np.array([median for median, _ in found]), np.array([slope for _, slope in found])


def read_ages(X: Any, start_age: Any, n: int) -> FloatArray:
    """Validate ``start_age``, and return it with shape (n, 2)."""
    if start_age is None:
        return np.zeros((n, 2))
    ages = _frames.as_frame(start_age, "start_age")
    _frames.check_aligned(X, start_age, "start_age")
    if ages.shape[1] != 2:
        raise ValueError(f"start_age needs a column for each spouse, but has {ages.shape[1]}.")
    return np.column_stack([_frames.numeric(ages, name) for name in ages.columns])
