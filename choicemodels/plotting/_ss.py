"""The fit plot of `SsSEM`."""

from functools import partial
from typing import Any

from choicemodels.core._checks import check_number
from choicemodels.core._weights import read_weights, unit_weights
from choicemodels.piecewise import SsSEM
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._bins import equal_groups, group_means
from choicemodels.plotting._inputs import unwrap_as


def plot_adjustment_hazard(
    model: Any, X: Any, y: Any, *, ax: Any = None, bins: int = 20, sample_weight: Any = None
) -> Any:
    """Plot the shares that adjust against the gap between the mean target and the initial stock.

    Points are the data and lines the model, averaged over the same groups of units.

    Parameters
    ----------
    model : SsSEM
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, default=20
        The number of groups, of about equal weight.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("bins", bins, at_least=2, integer=True)
    model, X = unwrap_as(model, X, SsSEM, called="an SsSEM")
    frame, outcomes = model._read_data(X, y)
    sample = model._make_sample(frame, outcomes)
    weights = unit_weights(read_weights(X, sample_weight), sample, sampling=False)
    gap = -model._units(frame).excess(model._theta)
    means = partial(group_means, group=equal_groups(gap, weights, bins), weights=weights)

    down, stay, up = model.predict_proba(frame).T
    curves = [("either way", sample.direction != 0, 1 - stay, "0.2")]
    if model.sides == "both":
        curves += [
            ("up", sample.direction > 0, up, "C0"),
            ("down", sample.direction < 0, down, "C1"),
        ]
    ax = get_axes(ax)
    for label, observed, expected, colour in curves:
        ax.plot(means(gap), means(expected), color=colour, label=label)
        ax.plot(means(gap), means(observed), "o", color=colour, ms=4)
    ax.set(
        xlabel="Mean target minus initial stock", ylabel="Share that adjusts", ylim=(-0.02, 1.02)
    )
    if len(curves) > 1:
        ax.legend(frameon=False, ncols=3, loc="upper center")
    return ax
