"""Noticing a score on a panel whose units were split between training and test data."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._problem import Sample
from choicemodels.core._warnings import warn


def _row_keys(model: Any, X: pd.DataFrame) -> tuple[pd.Series, Any]:
    """Return a panel's unit column, and its time column or else its index."""
    unit, time = (getattr(model, role, None) for role in ("unit", "time"))
    times = X.index.to_flat_index() if time is None else X[model._column(X, time, "time")]
    return X[model._column(X, unit, "unit")], times


def remember_units(model: Any, X: pd.DataFrame, sample: Sample) -> None:
    """Keep in the model's cache the key of one training row for each unit of a panel."""
    if sample.unit_of_row is not None and getattr(model, "unit", None) is not None:
        first = sample.first_rows()
        model._cached_training_rows = [key.array.take(first) for key in _row_keys(model, X)]


def notice_split_units(model: Any, X: pd.DataFrame) -> None:
    """Warn if ``X`` has units that were fitted on, but not the rows that were."""
    if not hasattr(model, "_cached_training_rows"):
        return
    (ids, times), (units, periods) = model._cached_training_rows, _row_keys(model, X)
    position = pd.Index(ids).get_indexer(units)
    known = position >= 0
    same = np.asarray(times.take(position[known])) == np.asarray(periods)[known]
    seen = np.bincount(position[known], same, len(ids)) > 0
    present = np.bincount(position[known], minlength=len(ids)) > 0
    if split := np.count_nonzero(present & ~seen):
        warn(
            f"{split:,} of these units were in the training data with other rows, so this is "
            "not a held-out score. Split a panel with choicemodels.PanelKFold."
        )
