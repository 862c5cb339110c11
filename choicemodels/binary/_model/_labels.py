"""The two labels of a binary outcome, and the zeros and ones that stand for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.numerics._types import IntArray

Label = str | int | float


def check_columns(y: pd.DataFrame, n_outcomes: int | None = None) -> None:
    """Raise unless ``y`` has a column for each outcome, of which there may be one or two."""
    if y.shape[1] not in ((1, 2) if n_outcomes is None else (n_outcomes,)):
        wanted = {None: "one or two columns", 1: "one column", 2: "two columns"}[n_outcomes]
        raise ValueError(f"y must have {wanted}, one for each outcome, but has {y.shape[1]}.")


def learn_labels(series: pd.Series) -> list[Label]:
    """Return an outcome's labels, the positive one second: the later category, or the larger."""
    _frames.require_present(series)
    if _frames.is_text(series):
        _frames.reject_numbers_as_text(series)
    seen = pd.Series(series.unique())
    if len(seen) > 2:
        usual = series.value_counts().index[:2]
        remedy = f"An outcome must be binary; its most common values are {usual.tolist()}."
        _frames.require(series, series.isin(usual).to_numpy(), "has a third value", remedy)
    labels = [v.item() if isinstance(v, np.generic) else v for v in seen]
    if len(labels) == 1:
        raise ValueError(
            f"Outcome {series.name!r} is always {labels[0]!r}, so no unit changes state and "
            "nothing about it can be estimated. Use a sample in which it takes two values."
        )
    if {isinstance(v, str) for v in labels} == {True, False} or not all(
        isinstance(v, str | int | float) for v in labels
    ):
        raise ValueError(
            f"Outcome {series.name!r} has the values {labels}. Use numbers, booleans or strings."
        )
    if isinstance(series.dtype, pd.CategoricalDtype):
        return sorted(labels, key=series.dtype.categories.tolist().index)
    return sorted(labels)


def encode(series: pd.Series, labels: Sequence[Label]) -> IntArray:
    """Return one where a column has the positive label, and zero where it has the other."""
    _frames.require_present(series)
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"
    if plain and not isinstance(labels[0], str):
        values = series.to_numpy()
        negative, positive = values == labels[0], values == labels[1]
    else:
        codes, seen = pd.factorize(series)
        negative, positive = (np.array([v == label for v in seen])[codes] for label in labels)
    remedy = f"Use the outcome's labels, {labels[0]!r} and {labels[1]!r}. {_frames.SCALER_HINT}"
    _frames.require(series, negative | positive, "has an unknown label", remedy)
    return positive.view(np.int8)


def decode(values: IntArray, labels: Sequence[Any]) -> np.ndarray | pd.Categorical:
    """Return a column of labels from which `learn_labels` finds the same positive one."""
    if labels[0] > labels[1]:
        return pd.Categorical.from_codes(values, list(labels))
    return np.array(labels)[values]


def joint_labels(labels: Sequence[Sequence[Label]]) -> np.ndarray:
    """Return ``classes_``: the two labels of each of the four cells, or one outcome's labels."""
    kinds = {type(label) for pair in labels for label in pair}
    plain = kinds in ({bool}, {int}, {float}, {int, float})
    classes = labels[0] if len(labels) == 1 else [[a, b] for a in labels[0] for b in labels[1]]
    return np.array(classes, dtype=None if plain else object)
