"""The fit plots of Rosá and Wei (2025, appendix D.2), for either model of paired durations."""

from typing import Any

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.numerics._types import FloatArray
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._couples import Couples
from choicemodels.plotting._inputs import on_complete_rows


def _compare(
    ax: Any, edges: FloatArray, seen: FloatArray, expected: FloatArray, source: str = "data"
) -> Any:
    ax = get_axes(ax)
    ax.stairs(seen, edges, fill=True, color="C0", alpha=0.45, label=source)
    ax.stairs(expected, edges, color="C1", linewidth=1.8, label="model")
    ax.set_ylabel("Share of couples")
    ax.legend(frameon=False)
    return ax


def _compare_densities(ax: Any, couples: Couples, k: int, bins: int) -> Any:
    """Draw Turnbull's estimate as a density. It is known only between upper bounds in the data."""
    times, working = couples.observed_survivor(k)
    if len(times) == 1:
        raise ValueError(f"Spouse {k + 1} has no events to plot.")
    wanted = np.linspace(times[0], times[-1], bins + 1)
    chosen = np.unique(np.abs(times[:, None] - wanted).argmin(axis=0))
    edges = times[chosen]
    # The model's curve may compound a hazard, which needs a finer grid than the bins.
    grid = np.union1d(edges, np.linspace(edges[0], edges[-1], 21))
    expected = couples.expected_survivor(k, grid)[np.searchsorted(grid, edges)]
    seen, expected = (-np.diff(curve) / np.diff(edges) for curve in (working[chosen], expected))
    ax = _compare(ax, edges, seen, expected, "data, by Turnbull's estimate")
    ax.set(xlabel=f"Retirement time of spouse {k + 1}", ylabel="Share per unit of time")
    return ax


@on_complete_rows
def plot_retirement_times(
    model: Any,
    X: Any,
    y: Any,
    *,
    spouse: int = 1,
    ax: Any = None,
    bins: int = 30,
    sample_weight: Any = None,
    random_state: Any = 0,
) -> Any:
    """Plot the histogram of a spouse's recorded times against that of the model's simulations.

    Censored spells count at their censoring time, and the simulations enter and are censored as
    the data are. Where ``y`` has bounds, the bars are Turnbull's estimate of the density.

    Parameters
    ----------
    model : HDPRetirementSEM or BMPHRegressor
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    spouse : {1, 2}, default=1
        Whose times to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, default=30
        The most bins. With ``interval``, each holds a whole number of periods.
    sample_weight : array, optional
        As for `fit`.
    random_state : int or Generator, default=0
        The seed of the simulations.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("spouse", spouse, at_least=1, below=3, integer=True)
    check_number("bins", bins, at_least=1, integer=True)
    couples = Couples(model, X, y, sample_weight)
    k = spouse - 1
    if couples.bounded:
        return _compare_densities(ax, couples, k, bins)
    data = couples.recorded()
    bottom = data.entry[:, k].min()
    top = np.quantile(data.times[:, k], 0.99, method="higher")
    edges = np.linspace(bottom, top, bins + 1)
    if (period := couples.model.interval) is not None:
        first = np.floor(bottom / period) + (0.5 if data.times[:, k].min() > bottom else -0.5)
        size = max(np.ceil(np.rint((top - bottom) / period) / bins), 1)
        edges = period * np.arange(first, top / period + size, size)
    seen, expected = (
        np.histogram(records.times[:, k], edges, weights=records.weights)[0]
        for records in (data, couples.simulated(random_state))
    )
    ax = _compare(ax, edges, seen, expected)
    ax.set_xlabel(f"Retirement or censoring time of spouse {spouse}")
    return ax


@on_complete_rows
def plot_retirement_gap(
    model: Any,
    X: Any,
    y: Any,
    *,
    within: float | None = None,
    ax: Any = None,
    bins: int = 41,
    sample_weight: Any = None,
    random_state: Any = 0,
) -> Any:
    """Plot the histogram of the gap between the spouses' recorded times against the model's.

    The central bin holds the joint retirements, and the couples who are censored together.
    Where ``y`` has bounds the gap is not seen, so the model places each couple's times within
    them. The bars then lean towards the model, and any misfit that shows is understated.

    Parameters
    ----------
    model : HDPRetirementSEM or BMPHRegressor
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    within : float, optional
        Zoom in on gaps up to this size.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, default=41
        The most bins. With ``interval``, each holds a whole number of periods.
    sample_weight : array, optional
        As for `fit`.
    random_state : int or Generator, default=0
        The seed of the simulations.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("within", within, above=0, optional=True)
    check_number("bins", bins, at_least=3, integer=True)
    couples = Couples(model, X, y, sample_weight)
    if couples.bounded:
        source = "data, placed within their bounds by the model"
        data, simulated = couples.completed(random_state)
    else:
        source = "data"
        data, simulated = couples.recorded(), couples.simulated(random_state)
    if within is None:
        gaps = np.abs(data.gap[data.weights > 0])
        within = float(np.quantile(gaps, 0.99, method="higher") or data.times.max())
    width = within / ((bins - 1) // 2)
    if (period := couples.model.interval) is not None:
        # An odd number of periods keeps zero in the middle of its bin.
        width = period * (2 * np.ceil((width / period - 1) / 2 - 1e-9) + 1)
    side = np.ceil(within / width - 1e-9)
    edges = width * np.arange(-side - 0.5, side + 1)
    seen, expected = (np.histogram(r.gap, edges, weights=r.weights)[0] for r in (data, simulated))
    ax = _compare(ax, edges, seen, expected, source)
    ax.set_xlabel("Time of spouse 2 minus time of spouse 1")
    return ax


@on_complete_rows
def plot_kaplan_meier(
    model: Any, X: Any, y: Any, *, ax: Any = None, sample_weight: Any = None
) -> Any:
    """Plot each spouse's Kaplan-Meier share retired against the model's, averaged over ``X``.

    Where ``y`` has bounds, the data's curve is Turnbull's estimate. With ``entry``, a couple is at
    risk only once it has entered. Both curves then start when 20 couples have, or a quarter of a
    small sample, and the model's follows its mean hazard among those at risk.

    Parameters
    ----------
    model : HDPRetirementSEM or BMPHRegressor
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    couples = Couples(model, X, y, sample_weight)
    last, period = couples.durations.last, couples.model.interval
    top = np.quantile(last, 0.99, method="higher")
    bottom = min(couples.start(0), couples.start(1))
    few = period is not None and top - bottom <= 20 * period
    style = {"marker": "o", "ls": "none"} if few else {"drawstyle": "steps-post", "ls": "--"}
    ax = get_axes(ax)
    for k in range(2):
        times, working = couples.observed_survivor(k)
        if not few:
            # The curve runs on to the last censoring time.
            times = np.r_[times, last[:, k].max()]
            working = np.r_[working, working[-1]]
        label = f"spouse {k + 1}"
        ax.plot(times, 1 - working, c=f"C{k}", label=f"{label}, data", **style)

        # From time zero a curve can be steep, so there the grid is finest.
        steps = np.linspace(0, 1, 41) ** (2 if times[0] == 0 else 1)
        grid = (max(top, times[0]) - times[0]) * steps
        if period is not None:
            grid = np.unique(np.rint(grid / period)) * period
        expected = couples.expected_survivor(k, times[0] + grid)
        ax.plot(times[0] + grid, 1 - expected, c=f"C{k}", label=f"{label}, model")
    limits = (bottom, top + 0.02 * (top - bottom))
    ax.set(xlabel="Time", ylabel="Share retired", xlim=limits, ylim=(0, None))
    ax.legend(frameon=False)
    return ax
