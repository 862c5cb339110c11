"""The fit plot of `SchmidtStrauss` and `DynamicSchmidtStrauss`."""

from typing import Any

import numpy as np

from choicemodels.binary import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.core import numeric
from choicemodels.core._checks import check_number
from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.plotting._axes import get_axes
from choicemodels.workflow._unwrap import unwrap


def plot_joint_outcomes(
    model: Any,
    X: Any,
    y: Any,
    *,
    ax: Any = None,
    by: str | int | None = None,
    bins: int = 10,
    sample_weight: Any = None,
) -> Any:
    """Plot the observed share of each joint outcome against the model's probability of it.

    Parameters
    ----------
    model : SchmidtStrauss or DynamicSchmidtStrauss
        Fitted; or a pipeline or a search that ends in one. With fixed effects, the plot also
        tests their working distribution.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    by : str or int, optional
        A numeric column of ``X`` for the horizontal axis; points are then the data and lines the
        model. By default that axis is the probability, and a good fit lies on the diagonal.
    bins : int, default=10
        The most groups of rows. They have about equal weight, or one value each if there are few.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("bins", bins, at_least=2, integer=True)
    model, X = unwrap(model, X)
    if not isinstance(model, SchmidtStrauss | DynamicSchmidtStrauss):
        raise ValueError(f"This plot needs a Schmidt-Strauss model, not {type(model).__name__}.")
    frame, outcomes = model._read_data(X, y)
    weights = read_row_weights(X, sample_weight)
    weights = np.ones(len(frame)) if weights is None else weights
    cell, predicted = model._observed_cells(outcomes), model.predict_proba(frame)
    column = None if by is None else model._column(frame, by, "by")

    ax = get_axes(ax)
    if column is None:
        ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    for j, (labels, marker) in enumerate(zip(model.classes_, "osD^", strict=True)):
        position = predicted[:, j] if column is None else numeric(frame, column)
        group = _groups(position, weights, bins)
        totals = np.bincount(group, weights)
        x, observed, fitted = (
            np.bincount(group, weights * values)[totals > 0] / totals[totals > 0]
            for values in (position, cell == j, predicted[:, j])
        )
        ax.plot(x, observed, marker, color=f"C{j}", markersize=5, label=", ".join(map(str, labels)))
        if column is not None:
            ax.plot(x, fitted, color=f"C{j}", linewidth=1.2)
    ax.set_xlabel("Predicted probability" if column is None else column)
    ax.set_ylabel("Observed share" if column is None else "Share (points: data, lines: model)")
    ax.legend(title=", ".join(outcomes.columns), frameon=False)
    return ax


def _groups(values: FloatArray, weights: FloatArray, bins: int) -> IntArray:
    """Return groups of about equal weight that keep equal values together."""
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weights)
    if len(mass) <= bins:
        return level
    return (bins * (np.cumsum(mass) - mass / 2) / mass.sum()).astype(int)[level]
