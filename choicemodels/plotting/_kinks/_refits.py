"""How the elasticity moves when the model is refitted on narrower ranges or at other degrees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._frames import as_list, numeric
from choicemodels.core._warnings import IdentificationWarning, hold_warnings, warn
from choicemodels.numerics._types import BoolArray
from choicemodels.piecewise import KinkSEM
from choicemodels.piecewise._kink._model._choice import holes
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import on_complete_rows
from choicemodels.plotting._kinks._data import KinkData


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
    data = KinkData.read(model, X, y, sample_weight)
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
    data = KinkData.read(model, X, y, sample_weight)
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
    def fit(cls, label: str, refit: KinkSEM, data: KinkData, rows: BoolArray) -> "_Point":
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


def _narrower(data: KinkData) -> list[tuple[float, float]]:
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
