"""Plots for `KinkSEM`."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._checks import check_number
from choicemodels.core._frames import as_list, numeric
from choicemodels.core._missing import kept
from choicemodels.core._warnings import IdentificationWarning, hold_warnings, warn
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise import KinkSEM
from choicemodels.piecewise._kink._data import Reports, grid_step
from choicemodels.piecewise._kink._histogram import Histogram
from choicemodels.piecewise._kink._model._choice import holes
from choicemodels.piecewise._shared import weighted_quantiles
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import on_complete_rows, unwrap_as

_MOST_ROWS = 100_000
_MOST_OWN_BINS = 400
_MOST_MARKED_SCHEDULES = 10


@dataclass(frozen=True)
class _Data:
    """A plot's inputs. ``given`` are the user's weights, and ``weights`` zero outside the range."""

    model: KinkSEM
    X: pd.DataFrame
    y: pd.DataFrame
    given: FloatArray | None
    weights: FloatArray
    sample: Any

    @classmethod
    def read(cls, model: Any, X: Any, y: Any, sample_weight: Any) -> "_Data":
        model, X = unwrap_as(model, X, KinkSEM)
        frame, outcomes = model._read_data(X, y)
        given = weight_column(X, frame, sample_weight)
        keep = model._complete_rows(frame, outcomes, given)
        frame, outcomes, given = kept(model, keep, frame, outcomes, given)
        sample = model._make_sample(frame, outcomes)
        weights = unit_weights(check_weights(given), sample, sampling=False)
        counts = None if given is None else given.to_numpy()
        return cls(model, frame, outcomes, counts, weights, sample)

    @property
    def reports(self) -> Reports:
        return self.sample.reports

    def own_edges(self) -> FloatArray | None:
        """Return the edges of the data's bins, also if incomes are their midpoints."""
        reports = self.reports
        lower = reports.lower[reports.inside]
        upper = reports.upper[reports.inside]
        if reports.binned:
            edges = np.unique(np.concatenate([lower, upper]))
            # Where groups of rows have different bins, only an edge that cuts none will do.
            opened = np.searchsorted(np.sort(lower), edges * (1 - 1e-6))
            closed = np.searchsorted(np.sort(upper), edges * (1 + 1e-6), "right")
            edges = edges[(opened <= closed) & np.isfinite(edges)]
            return edges[np.append(True, np.diff(edges) > 1e-6 * edges[1:])]
        if (step := grid_step(upper)) is None:
            return None
        return upper.min() + step * (np.arange(round(np.ptp(upper) / step) + 2) - 0.5)

    def in_own_bins(self) -> "_Data":
        """Return the midpoints of bins as those bins, if the windows and the range allow it.

        Midpoints understate the spread of incomes, the more so the narrower the range.
        """
        reports = self.reports
        edges = None if reports.binned or reports.differs_by_row else self.own_edges()
        if edges is None or reports.limits is None or self.model._model().round_numbers:
            return self
        windows = reports.schedule.windows(reports.window)
        ends = np.array([*reports.limits, *(np.ravel(windows) if any(reports.window) else ())])
        on_edges = np.isclose(ends[:, None], edges, rtol=1e-6).any(axis=1).all()
        is_full = len(np.unique(reports.upper[reports.inside])) == len(edges) - 1
        if not (on_edges and is_full and (any(reports.window) or self.model.scatter)):
            return self
        half = (edges[1] - edges[0]) / 2
        lower = np.maximum(reports.upper - half, 0.0)
        upper = reports.upper + half
        for (first, last), bunches in zip(windows, reports.in_windows, strict=True):
            if any(reports.window):
                lower[bunches] = first
                upper[bunches] = last
        model = copy.copy(self.model).set_params(window=0)
        return replace(
            self, model=model, y=pd.DataFrame({"lower": lower, "upper": upper}, self.y.index)
        )

    def quantiles(self, shares: Any, rows: BoolArray | bool = True) -> FloatArray:
        used = (self.weights > 0) & rows
        return weighted_quantiles(self.reports.upper[used], self.weights[used], shares)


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
    data: _Data, bins: int | None, income_range: tuple[float, float] | None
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
    data = _Data.read(model, X, y, sample_weight)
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


@on_complete_rows
def plot_truncation(
    model: Any,
    X: Any,
    y: Any,
    *,
    ax: Any = None,
    ranges: Sequence[tuple[float | None, float | None]] | None = None,
    sample_weight: Any = None,
) -> Any:
    """Plot the elasticity, with 95% intervals, against the truncation range.

    Each point is a new fit by maximum likelihood. An elasticity that drifts as the range narrows
    is a sign that the law of ability is wrong. A fit that did not converge, or whose range is too
    narrow to identify the distribution, is drawn hollow and without an interval.

    Parameters
    ----------
    model : KinkSEM
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    ranges : list of pairs, optional
        The values of ``truncation`` to try. By default they keep from all to 30% of the incomes
        below the first kink and above the last, within each row's own range and on the edges of
        the data's bins, and stop with a warning at the first that cannot be fitted. Incomes that
        are the midpoints of bins are then refitted as those bins.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    data = _Data.read(model, X, y, sample_weight)
    tried: list[Any] = list(ranges) if ranges else [data.model._truncation(), *_narrower(data)]
    if not ranges:
        data = data.in_own_bins()
    points: list[_Point] = []
    for limits in tried:
        low, high = limits or (None, None)
        ends = _words(low or 0), _words(high or np.inf)
        narrowing = not ranges and bool(points)
        refit, frame, rows = _on_range(data.model, data.X, limits, within_own=narrowing)
        label = "all" if limits is None else "\nto\n".join(ends)
        try:
            points.append(_Point.fit(label, refit, replace(data, X=frame), rows))
        except ValueError as error:
            if not narrowing:
                raise
            warn(f"The plot leaves out {' to '.join(ends)} and narrower ranges. {error}")
            break
    return _draw_points(get_axes(ax), points, data.model, "Range of income used")


@on_complete_rows
def plot_degree(
    model: Any,
    X: Any,
    y: Any,
    *,
    ax: Any = None,
    degrees: Sequence[int] = (1, 2, 3, 4, 5, 6, 7),
    sample_weight: Any = None,
) -> Any:
    """Plot the elasticity, with 95% intervals, against the degree of a series law of ability.

    Each point is a new fit with ``ability="series"``, and the one with the lowest BIC is marked.
    The elasticity is credible where it has stopped moving with the degree. A fit that did not
    converge, or is not identified, is drawn hollow and without an interval.

    Parameters
    ----------
    model : KinkSEM
        Fitted to bins, or with ``truncation``; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    degrees : list of int, default=(1, 2, 3, 4, 5, 6, 7)
        The degrees to try.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    data = _Data.read(model, X, y, sample_weight)
    points = []
    for degree in degrees:
        refit = _plain_copy(data.model).set_params(ability="series", degree=degree)
        points.append(_Point.fit(str(degree), refit, data, np.ones(len(data.X), bool)))
    ax = _draw_points(get_axes(ax), points, data.model, "Degree of the series")
    best = int(np.argmin([np.inf if point.doubtful else point.bic for point in points]))
    style = {"ms": 13, "mfc": "none", "color": "C1", "label": "lowest BIC"}
    ax.plot([best], [points[best].estimate], "o", **style)
    ax.legend(frameon=False)
    return ax


@dataclass(frozen=True)
class _Point:
    """The elasticity of one refit."""

    label: str
    estimate: float
    lower: float
    upper: float
    bic: float
    doubtful: bool

    @classmethod
    def fit(cls, label: str, refit: KinkSEM, data: _Data, rows: BoolArray) -> "_Point":
        with hold_warnings() as held:
            refit.fit(data.X[rows], data.y[rows], None if data.given is None else data.given[rows])
        doubtful = any(isinstance(w, ConvergenceWarning | IdentificationWarning) for w in held)
        lower, upper = refit.conf_int().loc["elasticity"]
        bic = refit._n_free() * np.log(refit._report.n_units) - 2 * refit.loglik_
        return cls(label, refit.params_["elasticity"], lower, upper, bic, doubtful)


def _draw_points(ax: Any, points: list[_Point], model: KinkSEM, xlabel: str) -> Any:
    table = pd.DataFrame(points)
    good = table[~table["doubtful"]]
    hollow = table[table["doubtful"]]
    ax.axhline(model.params_["elasticity"], color="0.7", lw=1, zorder=0)
    ax.vlines(good.index, good["lower"], good["upper"], color="C0")
    ax.plot(good.index.to_numpy(), good["estimate"].to_numpy(), "o", color="C0")
    ax.plot(hollow.index.to_numpy(), hollow["estimate"].to_numpy(), "o", color="C0", mfc="white")
    ax.set_xticks(table.index, table["label"])
    ax.set(xlabel=xlabel, ylabel="Elasticity")
    return ax


def _plain_copy(model: KinkSEM) -> KinkSEM:
    """Return an unfitted copy that maximises the likelihood from the default start."""
    refit = clone(model).set_params(method="mle", max_iter=None, tol=None, start=None, checks=False)
    return refit.set_params(cov_type=model.cov_type or "auto")


def _on_range(
    model: KinkSEM, frame: pd.DataFrame, limits: Any, *, within_own: bool
) -> tuple[KinkSEM, pd.DataFrame, BoolArray]:
    """Return an unfitted copy for another range, its frame, and the rows to fit.

    A column that held the model's own range is either narrowed too, or dropped so that it does
    not become a covariate.
    """
    own = as_list(model.truncation)
    rows = np.ones(len(frame), bool)
    if within_own and any(isinstance(end, str) for end in own):
        ends = list(limits)
        limits = list(limits)
        for side, narrower in enumerate((np.maximum, np.minimum)):
            if isinstance(name := own[side], str):
                ends[side] = narrower(numeric(frame, name), ends[side])
                limits[side] = name
                frame = frame.assign(**{name: ends[side]})
        rows = ends[0] < ends[1]
    refit = _plain_copy(model).set_params(truncation=limits)
    if model.cluster is not None:
        refit.set_params(cluster=model._column(frame, model.cluster, "cluster"))
    needed = as_list(limits) + as_list(refit.cluster)
    unused = [end for end in own if isinstance(end, str) and end not in needed]
    return refit, frame.drop(columns=unused), rows


def _words(value: float | str) -> str:
    if isinstance(value, str):
        return value
    if value == np.inf:
        return "∞"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _narrower(data: _Data) -> list[tuple[float, float]]:
    """Return ranges that close in on the kinks in the data, with their scatter and their holes."""
    reports = data.reports
    params = data.model.params_
    lowest, highest = data.quantiles([0.0, 1.0])
    spans = holes(reports.take(reports.groups[0]).schedule, params["elasticity"])
    spans += [
        (np.min(first), np.max(last)) for first, last in reports.schedule.windows(reports.window)
    ]
    if not reports.binned and data.model.scatter is None and reports.schedule.is_convex:
        spans = [s for s, at in zip(spans, reports.in_windows, strict=True) if at.any()]
    spans = [(low, high) for low, high in spans if lowest < high and low < highest]
    margin = np.exp(3 * params.get("scatter_sd", 0.0) + abs(params.get("scatter_mean", 0.0)) + 1e-5)
    left = reports.upper < min((low for low, _ in spans), default=0) / margin
    right = reports.lower > max((high for _, high in spans), default=np.inf) * margin
    if not (data.weights[left].any() and data.weights[right].any()):
        raise ValueError("There are no incomes on both sides of the kinks to narrow. Give ranges=.")
    shares = np.array([0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3])
    lows = data.quantiles(1 - shares, left)
    highs = data.quantiles(shares, right)
    if (own := data.own_edges()) is not None:
        lows = own[np.maximum(np.searchsorted(own, lows * (1 - 1e-6)) - 1, 0)]
        highs = np.append(own, np.inf)[np.searchsorted(own, highs * (1 - 1e-6))]
    ranges = dict.fromkeys(zip(lows.tolist(), highs.tolist(), strict=True))
    return [ends for ends in ranges if list(ends) != as_list(data.model._truncation())]
