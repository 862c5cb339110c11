"""The fit plot of `SsSEM`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.core._missing import kept
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.piecewise import SsSEM
from choicemodels.piecewise._ss._model._outcomes import probabilities
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._bins import equal_groups, group_means
from choicemodels.plotting._inputs import on_complete_rows, unwrap_as


@on_complete_rows
def plot_adjustment_hazard(
    model: Any, X: Any, y: Any, *, ax: Any = None, bins: int = 20, sample_weight: Any = None
) -> Any:
    """Plot the shares that adjust against the gap between the mean target and the initial stock.

    Points are the data and lines the model, averaged over the same groups of rows. With
    ``random_effects``, the mean target has each unit's effect in it, drawn once from its posterior.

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
    given = weight_column(X, frame, sample_weight)
    keep = model._complete_rows(frame, outcomes, given)
    frame, outcomes, given = kept(model, keep, frame, outcomes, given)
    sample = model._make_sample(frame, outcomes)
    weights = sample.row_weights(unit_weights(check_weights(given), sample, sampling=False))
    rows = model._rows(frame)
    theta = model._theta
    gap = sample.shifts_of_target(theta, np.random.default_rng(0)) - rows.excess(theta)
    means = partial(group_means, group=equal_groups(gap, weights, bins), weights=weights)

    given_effect = replace(rows.rule(theta), sigma_unit=0.0)
    down, stay, up = probabilities(given_effect, -gap, rows.bands(theta)).T
    curves = [("either way", sample.direction != 0, 1 - stay, "0.2")]
    if model.sides == "both" or model.free_adjustment:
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
