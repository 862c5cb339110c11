"""The histogram of income against the fitted and the counterfactual density."""

from dataclasses import replace
from typing import Any

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._data import Reports
from choicemodels.piecewise._kink._histogram import Histogram
from choicemodels.piecewise._kink._model._choice import holes
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import on_complete_rows
from choicemodels.plotting._kinks._data import KinkData

_MOST_ROWS = 100_000
_MOST_OWN_BINS = 400
_MOST_MARKED_SCHEDULES = 10


def _even_edges(low: float, high: float, bins: int, reports: Reports) -> FloatArray:
    """Return even edges, except that a kink with only a few values gets a bin around each."""
    edges = np.linspace(low, high, bins + 1)
    half = (high - low) / bins / 2
    distinct = [np.unique(kink) for kink in reports.schedule.kinks]
    few = (values for values in distinct if len(values) <= _MOST_MARKED_SCHEDULES)
    kinks = np.concatenate([np.empty(0), *few])
    # A hole starts right above its kink, so the bunchers' bin must not reach into it.
    below, above = (half, half) if reports.schedule.is_convex else (2 * half, 0.0)
    left = (kinks - max(reports.window[0], below)) * (1 - 1e-6)
    right = (kinks + max(reports.window[1], above)) * (1 + 1e-6)

    def clear(points: FloatArray, margin: float) -> FloatArray:
        inside = (points[:, None] > left - margin) & (points[:, None] < right + margin)
        return points[~inside.any(axis=1)]

    edges = np.concatenate([[low, high], clear(edges, half), clear(np.r_[left, right], 0.0)])
    return np.unique(np.clip(edges, low, high))


def _plot_edges(
    data: KinkData, bins: int | None, income_range: tuple[float, float] | None
) -> FloatArray:
    own = data.own_edges()
    if income_range is not None:
        low, high = income_range
        check_number("income_range[0]", low, at_least=0)
        check_number("income_range[1]", high, above=low)
    elif own is not None and (data.reports.binned or data.reports.limits is not None):
        low, high = own[[0, -1]]
    else:
        low, high = data.quantiles([0.0, 0.97 if data.reports.limits is None else 1])
    edges = _even_edges(low, high, bins or 60, data.reports)
    if own is None:
        return edges
    nearest = np.rint(np.interp(edges, own, np.arange(len(own)))).astype(int)
    if nearest[0] == nearest[-1]:
        raise ValueError(f"income_range={income_range!r} holds none of the data's bins.")
    if bins is None and nearest[-1] - nearest[0] <= _MOST_OWN_BINS:
        return own[nearest[0] : nearest[-1] + 1]
    return own[np.unique(nearest)]


def _expected_shares(histogram: Histogram, theta: FloatArray, edges: FloatArray) -> FloatArray:
    """Return each bin's share under the model, and then if the first bracket went on."""
    incomes = histogram.incomes(theta)
    schedule = incomes.schedule
    flat = replace(schedule, kinks=[], rates=schedule.rates[:1], notches=[])
    chances = [
        histogram.expected(law, edges[:-1, None], edges[1:, None]) * histogram.in_range(law)
        for law in (incomes, replace(incomes, schedule=flat))
    ]
    # Both are shares of the people who are in the range under the true schedule.
    return (
        np.array(chances) @ (histogram.kind_weights / histogram.in_range(incomes)) / histogram.total
    )


@on_complete_rows
def plot_bunching(
    model: Any,
    X: Any,
    y: Any,
    *,
    ax: Any = None,
    bins: int | None = None,
    income_range: tuple[float, float] | None = None,
    sample_weight: Any = None,
) -> Any:
    """Plot the histogram of income against the fitted density, averaged over the same bins.

    A dashed line is the counterfactual density, if the first bracket's rate went on. The hole at a
    notch or a falling rate is shaded. With bins or ``truncation``, all are relative to the people
    in that range.

    Parameters
    ----------
    model : KinkSEM
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, optional
        About how many bins to use. The default is the data's own bins, or 60 for exact incomes. No
        bin of the data and no kink's window is cut.
    income_range : pair of float, optional
        The incomes to show. The default is the range, or without one all but the top 3%.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("bins", bins, at_least=2, integer=True, optional=True)
    data = KinkData.read(model, X, y, sample_weight)
    model = data.model
    edges = _plot_edges(data, bins, income_range)
    widths = np.diff(edges)
    reports = data.reports
    income = (reports.lower + reports.upper) / 2
    cell = np.where(income == edges[0], 1, np.searchsorted(edges, income))
    observed = np.bincount(cell, data.weights, len(edges) + 1)[1:-1] / data.weights.sum()
    histogram = model._histogram(data.sample, data.weights, model._theta, _MOST_ROWS)
    expected, counterfactual = _expected_shares(histogram, model._theta, edges)

    ax = get_axes(ax)
    ax.stairs(observed / widths, edges, fill=True, color="0.8", label="data")
    ax.stairs(expected / widths, edges, baseline=None, color="C0", lw=1.5, label="model")
    middles = edges[:-1] + widths / 2
    ax.plot(middles, counterfactual / widths, "--", color="C1", lw=1.2, label="counterfactual")
    if len(histogram.by_group.upper) <= _MOST_MARKED_SCHEDULES:
        spans = holes(histogram.by_group.schedule, model.params_["elasticity"])
        for k, (low, high) in enumerate(spans):
            label = None if k else "hole"
            ax.axvspan(low, min(high, edges[-1]), color="C3", alpha=0.12, lw=0, label=label)
    ax.set(xlabel="Income", ylabel="Density", xlim=edges[[0, -1]])
    ax.legend(frameon=False)
    return ax
