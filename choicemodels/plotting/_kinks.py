"""Plots for `KinkSEM`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._checks import check_number
from choicemodels.core._frames import as_list, numeric
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.core._weights import read_weights, unit_weights
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise import KinkSEM
from choicemodels.piecewise._kink_sample import KinkSample
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import unwrap_as

_MOST_ROWS = 20_000


def _read(
    model: Any, X: Any, y: Any, sample_weight: Any
) -> tuple[KinkSEM, pd.DataFrame, FloatArray, FloatArray, KinkSample]:
    """Return the estimator, its frame, the incomes, their weights and the sample."""
    model, X = unwrap_as(model, X, KinkSEM)
    frame, outcomes = model._read_data(X, y)
    sample = model._make_sample(frame, outcomes)
    weights = unit_weights(read_weights(X, sample_weight), sample, sampling=False)
    return model, frame, numeric(outcomes, outcomes.columns[0]), weights, sample


def _quantiles(values: FloatArray, weights: FloatArray, shares: Any) -> FloatArray:
    order = np.argsort(values)
    passed = np.cumsum(weights[order])
    return values[order][np.searchsorted(passed, np.multiply(shares, passed[-1]))]


def _edges(low: float, high: float, bins: int, sample: KinkSample) -> FloatArray:
    """Return even edges, except that a kink with only a few values gets a bin around each."""
    edges, half = np.linspace(low, high, bins + 1), (high - low) / bins / 2
    distinct = [np.unique(kink) for kink in sample.schedule.kinks]
    kinks = np.concatenate([np.empty(0), *(values for values in distinct if len(values) <= 10)])
    left = (kinks - max(sample.window[0], half)) * (1 - 1e-6)
    right = (kinks + max(sample.window[1], half)) * (1 + 1e-6)

    def clear(points: FloatArray, margin: float) -> FloatArray:
        inside = (points[:, None] > left - margin) & (points[:, None] < right + margin)
        return points[~inside.any(axis=1)]

    kept = [low, *clear(edges, half), *clear(np.r_[left, right], 0.0), high]
    return np.unique(np.clip(kept, low, high))


def plot_bunching(
    model: Any,
    X: Any,
    y: Any,
    *,
    ax: Any = None,
    bins: int = 60,
    income_range: tuple[float, float] | None = None,
    sample_weight: Any = None,
) -> Any:
    """Plot the histogram of income against the fitted density, averaged over the same bins.

    With ``truncation``, both are conditional on that range.

    Parameters
    ----------
    model : KinkSEM
        Fitted; or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, default=60
        About how many bins to use. A kink's window is kept in one bin.
    income_range : pair of float, optional
        The incomes to show. The default leaves out the top 3%.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("bins", bins, at_least=2, integer=True)
    model, frame, income, weights, sample = _read(model, X, y, sample_weight)
    rows = np.flatnonzero(weights)
    if income_range is None:
        low, high = _quantiles(
            income[rows], weights[rows], [0.0, 0.97 if sample.limits is None else 1]
        )
    else:
        low, high = income_range
        check_number("income_range[0]", low, at_least=0)
        check_number("income_range[1]", high, above=low)
    edges = _edges(low, high, bins, sample)
    shares = weights / weights.sum()
    observed = np.histogram(income, edges, weights=shares)[0]

    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(len(shares), _MOST_ROWS, p=shares)
        shares = np.full(len(shares), 1 / _MOST_ROWS)
    part, theta = frame.iloc[rows], model._theta
    schedule, mean = model._schedule(part), model._mean_ability(part)
    limits = model._limits(part, schedule) or (0.0, np.inf)

    def below(point: Any) -> FloatArray:
        return schedule.share_below(np.clip(point, *limits), mean, theta[0], theta[1])

    scale = shares[rows] / np.maximum(below(limits[1]) - below(limits[0]), 1e-300)
    expected = np.diff([scale @ below(edge) for edge in edges])

    ax = get_axes(ax)
    ax.stairs(observed / np.diff(edges), edges, fill=True, color="0.8", label="data")
    ax.stairs(expected / np.diff(edges), edges, baseline=None, color="C0", lw=1.5, label="model")
    ax.set(xlabel="Income", ylabel="Density", xlim=(low, high))
    ax.legend(frameon=False)
    return ax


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
    is a sign that ability is not log-normal. A fit that did not converge, or whose range is too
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
        below the first kink and above the last, within each row's own range, and stop with a
        warning at the first that cannot be fitted.
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, frame, income, weights, sample = _read(model, X, y, sample_weight)
    tried: list[Any] = list(ranges or [model.truncation, *_narrower(sample, income, weights)])
    given = None if sample_weight is None else np.asarray(sample_weight)
    points: list[Any] = []
    labels = []
    for limits in tried:
        low, high = (0 if limits is None else limits[0] or 0), (limits and limits[1]) or np.inf
        narrowing = not ranges and bool(points)
        refit, data, rows = _on_range(model, frame, limits, within_own=narrowing)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                refit.fit(data[rows], income[rows], None if given is None else given[rows])
        except ValueError as error:
            if not narrowing:
                raise
            warn(
                f"The plot leaves out {_words(low)} to {_words(high)} and narrower ranges. {error}"
            )
            break
        doubtful = any(w.category in (ConvergenceWarning, IdentificationWarning) for w in caught)
        points.append((refit.params_["elasticity"], *refit.conf_int().loc["elasticity"], doubtful))
        labels.append("all" if limits is None else f"{_words(low)}\nto\n{_words(high)}")

    estimate, lower, upper, hollow = np.array(points).T
    at, good = np.arange(len(points)), hollow == 0
    ax = get_axes(ax)
    ax.axhline(model.params_["elasticity"], color="0.7", lw=1, zorder=0)
    ax.vlines(at[good], lower[good], upper[good], color="C0")
    ax.plot(at[good], estimate[good], "o", color="C0")
    ax.plot(at[~good], estimate[~good], "o", color="C0", mfc="white")
    ax.set_xticks(at, labels)
    ax.set(xlabel="Range of income used", ylabel="Elasticity")
    return ax


def _on_range(
    model: KinkSEM, frame: pd.DataFrame, limits: Any, *, within_own: bool
) -> tuple[KinkSEM, pd.DataFrame, BoolArray]:
    """Return an unfitted copy for another range, its frame, and the rows to fit.

    A column that held the model's own range is either narrowed too, or dropped so that it does
    not become a covariate.
    """
    own, rows = as_list(model.truncation), np.ones(len(frame), bool)
    if within_own and any(isinstance(end, str) for end in own):
        ends, limits = list(limits), list(limits)
        for side, narrower in enumerate((np.maximum, np.minimum)):
            if isinstance(name := own[side], str):
                ends[side], limits[side] = narrower(numeric(frame, name), ends[side]), name
                frame = frame.assign(**{name: ends[side]})
        rows = ends[0] < ends[1]
    refit = clone(model).set_params(truncation=limits, method="mle", max_iter=None, tol=None)
    refit.set_params(cov_type=model.cov_type or "auto")
    if model.cluster is not None:
        refit.set_params(cluster=model._column(frame, model.cluster, "cluster"))
    kept = as_list(limits) + as_list(refit.cluster)
    unused = [end for end in own if isinstance(end, str) and end not in kept]
    return refit, frame.drop(columns=unused), rows


def _words(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "∞" if value == np.inf else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _narrower(sample: KinkSample, income: FloatArray, weights: FloatArray) -> list[Any]:
    """Return ranges that close in on the kinks at which the sample bunches."""
    kinks = [k for k, count in zip(sample.schedule.kinks, sample.counts, strict=True) if count]
    first = min((np.min(k) for k in kinks), default=0) - sample.window[0]
    last = max((np.max(k) for k in kinks), default=np.inf) + sample.window[1]
    left = (income < first * (1 - 1e-5)) & (weights > 0)
    right = (income > last * (1 + 1e-5)) & (weights > 0)
    if not (left.any() and right.any()):
        raise ValueError("There are no incomes on both sides of the kinks to narrow. Give ranges=.")
    kept = np.array([0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3])
    lows = _quantiles(income[left], weights[left], 1 - kept)
    highs = _quantiles(income[right], weights[right], kept)
    return list(zip(lows.tolist(), highs.tolist(), strict=True))
