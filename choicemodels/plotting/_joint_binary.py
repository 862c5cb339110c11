"""The fit plot of `SchmidtStrauss` and `DynamicSchmidtStrauss`."""

from typing import Any

import numpy as np

from choicemodels.binary import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.core import numeric
from choicemodels.core._checks import check_number
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._bins import equal_groups, group_means
from choicemodels.plotting._inputs import on_complete_rows, row_weights, unwrap_as


@on_complete_rows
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
    """Plot the observed share of each outcome, or pair of them, against its probability.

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
    model, X = unwrap_as(
        model, X, SchmidtStrauss, DynamicSchmidtStrauss, called="a Schmidt-Strauss model"
    )
    frame, outcomes = model._read_data(X, y)
    weights = row_weights(X, sample_weight, len(frame))
    cell = model._observed_cells(outcomes)
    predicted = model.predict_proba(frame)
    column = None if by is None else model._column(frame, by, "by")

    ax = get_axes(ax)
    if column is None:
        ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    classes, cells = model._classes()
    # One outcome's zeros would only mirror its ones.
    for j in np.flatnonzero((cells == 2) | (len(cells) == 4)):
        label = ", ".join(map(str, np.atleast_1d(classes[j])))
        position = predicted[:, j] if column is None else numeric(frame, column)
        group = equal_groups(position, weights, bins, keep_few=True)
        x = group_means(position, group, weights)
        observed = group_means(cell == cells[j], group, weights)
        ax.plot(x, observed, "osD^"[j], color=f"C{j}", markersize=5, label=label)
        if column is not None:
            ax.plot(x, group_means(predicted[:, j], group, weights), color=f"C{j}", linewidth=1.2)
    ax.set_xlabel("Predicted probability" if column is None else column)
    ax.set_ylabel("Observed share" if column is None else "Share (points: data, lines: model)")
    ax.legend(title=", ".join(outcomes.columns), frameon=False)
    return ax
