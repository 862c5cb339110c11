"""Treating a pipeline or a search as the structural estimator inside it."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from choicemodels.core import StructuralEstimator
from choicemodels.core._containers import from_foreign
from choicemodels.core._frames import as_frame


def unwrap(model: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the fitted estimator at the end of ``model``, and ``X`` as that estimator sees it."""
    while not isinstance(model, StructuralEstimator):
        if isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            raise ValueError(
                "Expected a fitted choicemodels estimator, or a pipeline or a refitted search "
                f"that ends in one, not {type(model).__name__}."
            )
    return model, X


def template(model: Any) -> tuple[Any, str]:
    """Return the estimator that ``model`` would fit, and the prefix of its fit arguments."""
    prefix = ""
    while not isinstance(model, StructuralEstimator):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        elif hasattr(model, "estimator"):
            model = model.estimator
        else:
            raise ValueError(
                "Expected a choicemodels estimator, or a pipeline or a search that ends in one, "
                f"not {type(model).__name__}."
            )
    return model, prefix


def fit_clone(model: Any, X: Any, y: Any, sample_weight: Any = None, **arguments: Any) -> Any:
    """Fit a copy of ``model``, with some arguments of the estimator inside it changed."""
    model = clone(model)
    inner, prefix = template(model)
    if "checks" not in inner.get_params(deep=False):  # A class with its own constructor.
        arguments.pop("checks", None)
    inner.set_params(**arguments)
    if sample_weight is None:
        return model.fit(X, y)
    prefix = "" if get_config()["enable_metadata_routing"] else prefix
    return model.fit(X, y, **{f"{prefix}sample_weight": sample_weight})


def take(data: Any, rows: np.ndarray) -> Any:
    """Select rows by position, keeping arrays as arrays so that pipelines see what they expect."""
    if data is None:
        return None
    data = from_foreign(data)
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    return as_frame(data).iloc[rows] if isinstance(data, dict) else np.asarray(data)[rows]
