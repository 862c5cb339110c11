"""The fit plots of Rosá and Wei (2025, appendix D.2), for either model of paired durations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._parallel import as_generator
from choicemodels.duration._base import PairedDurationEstimator
from choicemodels.duration._outcomes import has_bounds, read_durations
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import row_weights, unwrap_as

_SIMULATED = 50_000


@dataclass
class _Couples:
    """Recorded times of shape (n, 2), whether each is an event, and the couples' weights."""

    times: FloatArray
    event: BoolArray
    weights: FloatArray


def _read(
    model: Any, X: Any, y: Any, sample_weight: Any
) -> tuple[PairedDurationEstimator, pd.DataFrame, _Couples]:
    model, X = unwrap_as(model, X, PairedDurationEstimator, called="a model of two durations")
    frame, outcomes = model._read_data(X, y)
    if has_bounds(outcomes):
        raise ValueError("This plot needs y as times and event codes, not lower and upper bounds.")
    weights = row_weights(X, sample_weight, len(frame))
    d, keep = read_durations(outcomes, model.interval), weights > 0
    times = np.where(d.event, d.upper, d.lower)
    return model, frame[keep], _Couples(times[keep], d.event[keep], weights[keep] / weights.sum())


def _product_limit(
    times: FloatArray, ends: BoolArray, weights: FloatArray, *, after_others: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Return the distinct times and Kaplan and Meier's survivor function just after each.

    With ``after_others``, spells that stop at a time for another reason are not at risk at it.
    """
    grid, place = np.unique(times, return_inverse=True)
    leaving, ending = np.bincount(place, weights), np.bincount(place, weights * ends)
    later = np.r_[np.cumsum(leaving[::-1])[::-1][1:], 0.0]
    at_risk = later + (ending if after_others else leaving)
    return grid, np.cumprod(1 - ending / np.maximum(at_risk, 1e-300))


def _simulate(
    model: PairedDurationEstimator, X: pd.DataFrame, data: _Couples, random_state: Any
) -> _Couples:
    """Simulate the couples several times over, censored as the data are.

    A couple seen to the end gets a later censoring time, from the distribution of those times.
    """
    rng, n = as_generator(random_state), len(X)
    rows = np.tile(np.arange(n), -(-_SIMULATED // n))
    last = data.times.max(axis=1)
    stopped = (~data.event & (data.times == last[:, None])).any(axis=1)
    grid, watched = _product_limit(last, stopped, data.weights, after_others=True)
    level = np.r_[1.0, watched][np.searchsorted(grid, last[rows])] * (1 - rng.random(len(rows)))
    drawn = np.r_[grid, np.inf][np.searchsorted(-watched, -level, side="right")]
    limit = np.where(stopped[rows], last[rows], drawn)
    censoring = np.where(data.event[rows], limit[:, None], data.times[rows])
    y = model.simulate(X.iloc[rows], random_state=rng, censoring=censoring)[1].to_numpy(dtype=float)
    return _Couples(y[:, :2], y[:, 2:] == 1, data.weights[rows] * n / len(rows))


def _compare(
    ax: Any, edges: FloatArray, values: Sequence[FloatArray], samples: list[_Couples], label: str
) -> Any:
    seen, expected = (
        np.histogram(x, edges, weights=sample.weights)[0]
        for x, sample in zip(values, samples, strict=True)
    )
    ax = get_axes(ax)
    ax.stairs(seen, edges, fill=True, color="C0", alpha=0.45, label="data")
    ax.stairs(expected, edges, color="C1", linewidth=1.8, label="model")
    ax.set(xlabel=label, ylabel="Share of couples")
    ax.legend(frameon=False)
    return ax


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

    Censored spells count at their censoring time, and the simulations are censored likewise.

    Parameters
    ----------
    model : HDPRetirementSEM or BMPHRegressor
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`, with times and event codes.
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
    model, frame, data = _read(model, X, y, sample_weight)
    samples = [data, _simulate(model, frame, data, random_state)]
    values = [sample.times[:, spouse - 1] for sample in samples]
    top = np.quantile(values[0], 0.99, method="higher")
    edges = np.linspace(0, top, bins + 1)
    if (period := model.interval) is not None:
        first = 0.5 if values[0].min() > 0 else -0.5
        size = max(np.ceil(np.rint(top / period) / bins), 1)
        edges = period * np.arange(first, top / period + size, size)
    return _compare(ax, edges, values, samples, f"Retirement or censoring time of spouse {spouse}")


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

    Parameters
    ----------
    model : HDPRetirementSEM or BMPHRegressor
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`, with times and event codes.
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
    model, frame, data = _read(model, X, y, sample_weight)
    samples = [data, _simulate(model, frame, data, random_state)]
    values = [sample.times[:, 1] - sample.times[:, 0] for sample in samples]
    if within is None:
        within = float(np.quantile(np.abs(values[0]), 0.99, method="higher") or data.times.max())
    width = within / ((bins - 1) // 2)
    if model.interval is not None:
        # An odd number of periods keeps zero in the middle of its bin.
        width = model.interval * (2 * np.ceil((width / model.interval - 1) / 2 - 1e-9) + 1)
    side = np.ceil(within / width - 1e-9)
    edges = width * np.arange(-side - 0.5, side + 1)
    return _compare(ax, edges, values, samples, "Time of spouse 2 minus time of spouse 1")


def plot_kaplan_meier(
    model: Any, X: Any, y: Any, *, ax: Any = None, sample_weight: Any = None
) -> Any:
    """Plot each spouse's Kaplan-Meier share retired against the model's, averaged over ``X``.

    Parameters
    ----------
    model : HDPRetirementSEM or BMPHRegressor
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`, with times and event codes.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, frame, data = _read(model, X, y, sample_weight)
    top = np.quantile(data.times, 0.99, method="higher")
    grid = top * np.linspace(0, 1, 41) ** 2
    if model.interval is not None:
        grid = np.unique(np.rint(grid / model.interval)) * model.interval
    # Rows at evenly spaced points of the cumulative weight stand in for a large sample.
    rows, weights = np.arange(len(frame)), data.weights
    if len(frame) > 5000:
        rows = np.searchsorted(np.cumsum(weights), (np.arange(5000) + 0.5) / 5000)
        weights = np.full(5000, 1 / 5000)
    expected = 1 - np.tensordot(weights, model.marginal_survival(frame.iloc[rows], grid), 1)
    ax = get_axes(ax)
    few = model.interval is not None and top <= 20 * model.interval
    for k in range(2):
        times, working = _product_limit(data.times[:, k], data.event[:, k], data.weights)
        style = {"marker": "o", "ls": "none"} if few else {"drawstyle": "steps-post", "ls": "--"}
        label = f"spouse {k + 1}"
        ax.plot(np.r_[0, times], np.r_[0, 1 - working], c=f"C{k}", label=f"{label}, data", **style)
        ax.plot(grid, expected[:, k], c=f"C{k}", label=f"{label}, model")
    ax.set(xlabel="Time", ylabel="Share retired", xlim=(0, 1.02 * top), ylim=(0, None))
    ax.legend(frameon=False)
    return ax
