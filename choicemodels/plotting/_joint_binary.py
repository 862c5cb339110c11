"""The fit plot of `SchmidtStrauss` and `DynamicSchmidtStrauss`."""

from typing import Any

from choicemodels.binary import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.core import numeric
from choicemodels.core._checks import check_number
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._bins import equal_groups, group_means
from choicemodels.plotting._inputs import row_weights, unwrap_as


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
    model, X = unwrap_as(
        model, X, SchmidtStrauss, DynamicSchmidtStrauss, called="a Schmidt-Strauss model"
    )
    frame, outcomes = model._read_data(X, y)
    weights = row_weights(X, sample_weight, len(frame))
    cell, predicted = model._observed_cells(outcomes), model.predict_proba(frame)
    column = None if by is None else model._column(frame, by, "by")

    ax = get_axes(ax)
    if column is None:
        ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    for j, (labels, marker) in enumerate(zip(model.classes_, "osD^", strict=True)):
        position = predicted[:, j] if column is None else numeric(frame, column)
        group = equal_groups(position, weights, bins, keep_few=True)
        x, observed, fitted = (
            group_means(values, group, weights) for values in (position, cell == j, predicted[:, j])
        )
        ax.plot(x, observed, marker, color=f"C{j}", markersize=5, label=", ".join(map(str, labels)))
        if column is not None:
            ax.plot(x, fitted, color=f"C{j}", linewidth=1.2)
    ax.set_xlabel("Predicted probability" if column is None else column)
    ax.set_ylabel("Observed share" if column is None else "Share (points: data, lines: model)")
    ax.legend(title=", ".join(outcomes.columns), frameon=False)
    return ax
