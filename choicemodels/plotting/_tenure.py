"""Pictures of job lengths and wage growth."""

from typing import Any, NamedTuple

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.core._missing import kept
from choicemodels.numerics._types import FloatArray
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import on_complete_rows, unwrap_as
from choicemodels.tenure import FirstPassageTenure, TenureWageFGNLS
from choicemodels.tenure._jobs._hazard import Spells
from choicemodels.tenure._jobs._lengths import Lengths
from choicemodels.tenure._jobs._likelihood import JobSample
from choicemodels.tenure._wages._checks import Separations, checked_rows, jobs_as_seen


def _edges(values: FloatArray, bins: int) -> FloatArray:
    """Return the edges of at most ``bins`` bins that hold about equally many values."""
    return np.unique(np.quantile(values, np.linspace(0, 1, bins + 1)))


def _sample(model: Any, X: Any, y: Any) -> Any:
    """Return the model's sample of the rows that it would score."""
    frame, outcomes = model._read_data(X, y)
    keep = model._complete_rows(frame, outcomes, None)
    return model._make_sample(*kept(model, keep, frame, outcomes))


class _Rates(NamedTuple):
    """By bin: summed tenure at the endings, endings seen and expected, and their divisor."""

    tenure: FloatArray
    observed: FloatArray
    expected: FloatArray
    exposure: FloatArray


def _hazard(jobs: JobSample, lengths: Lengths, bins: int) -> _Rates:
    """Return the endings and the time at risk, up to the longest job that ended."""
    cuts = _edges(jobs.ends.latest[jobs.ends.ended], bins)
    cuts = np.r_[cuts[1:-1], cuts[-1]]
    spells = Spells.cut(jobs.entry, jobs.ends, cuts)
    observed, expected = spells.endings(lengths)
    earliest = np.maximum(spells.start, jobs.ends.reached[spells.job])
    tenure = (earliest + spells.stop) / 2
    columns = (observed * tenure, observed, expected, spells.time_at_risk(lengths))
    return _Rates(*(np.bincount(spells.band, v, len(cuts) + 1)[:-1].astype(float) for v in columns))


def _leaving(seen: Separations, lengths: Lengths, bins: int) -> _Rates:
    """Return the endings and the interviews, by the tenure at the interview."""
    tenure = seen.tenures[:, 0]
    band = np.searchsorted(_edges(tenure[seen.left], bins)[1:-1], tenure)
    columns = (seen.left * tenure, seen.left, seen.expected(lengths), np.ones(len(band)))
    return _Rates(*(np.bincount(band, v).astype(float) for v in columns))


@on_complete_rows
def plot_job_hazard(model: Any, X: Any, y: Any, *, ax: Any = None, bins: int = 15) -> Any:
    """Compare the rate at which jobs end, by tenure, in the data and in the model.

    Both are endings over time at risk, for the same jobs, so they allow for censoring, delayed
    entry and the mix of covariates. The bars are 95% intervals that treat jobs as independent.
    A length in an interval is spread over it as the model expects. For a panel with
    ``length=None``, the picture is of the share of jobs that end before the next interview.

    Parameters
    ----------
    model : FirstPassageTenure or TenureWageFGNLS
        A fitted model, or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, default=15
        The number of tenure bins, each with about as many endings.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    check_number("bins", bins, at_least=1, integer=True)
    model, X = unwrap_as(model, X, FirstPassageTenure, TenureWageFGNLS)
    sample = jobs = _sample(model, X, y)
    is_panel = isinstance(model, TenureWageFGNLS)
    if is_panel:
        jobs = jobs_as_seen(sample, checked_rows(sample))
    if not jobs.ends.ended.any():
        raise ValueError("No job is completed, so there is no hazard to plot.")
    lengths = Lengths.at(model._theta, jobs.designs, jobs.entry, jobs.rule)
    if is_panel and model.length is None:
        rates = _leaving(Separations.read(sample, checked_rows(sample)), lengths, bins)
        label = "share of jobs that end by the next interview"
    else:
        rates = _hazard(jobs, lengths, bins)
        label = "rate at which jobs end"
    shown = (rates.tenure > 0) & (rates.exposure > 0)
    tenure, count, expected, exposure = (values[shown] for values in rates)
    centre = tenure / count
    rate = count / exposure
    # A share has a binomial variance, and a rate that of a Poisson count.
    variance = 1 - rate if is_panel and model.length is None else 1.0
    factor = np.exp(1.96 * np.sqrt(variance / count))

    ax = get_axes(ax)
    ax.plot(centre, expected / exposure, color="C0", label="model")
    bars = [rate - rate / factor, rate * factor - rate]
    ax.errorbar(centre, rate, bars, fmt="o", color="0.2", markersize=4, label="data")
    ax.set(xscale="log", yscale="log", xlabel="tenure", ylabel=label)
    from matplotlib import ticker

    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        # Within one decade, 1, 2 and 5 may give a single label.
        labelled = (1, 2, 5) if high > 10 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=tuple(labelled)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(frameon=False)
    return ax


@on_complete_rows
def plot_wage_growth(model: Any, X: Any, y: Any, *, ax: Any = None, bins: int = 8) -> Any:
    """Compare mean wage changes in the data and in the model, for stayers and for movers.

    Changes are binned by the tenure at the earlier of their two interviews. The bars are 95%
    intervals that treat changes as independent.

    Parameters
    ----------
    model : TenureWageFGNLS
        A fitted model, or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    bins : int, default=8
        The number of tenure bins in each group, each with about as many changes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    check_number("bins", bins, at_least=1, integer=True)
    model, X = unwrap_as(model, X, TenureWageFGNLS)
    sample = _sample(model, X, y)
    expected = sample.predict(model._theta)[0]
    tenure = sample.careers.tenure[sample.careers.changes - 1]
    ax = get_axes(ax)
    for name, rows, color in (("stayers", ~sample.moved, "C0"), ("movers", sample.moved, "C1")):
        if not rows.any():
            continue
        which = np.searchsorted(_edges(tenure[rows], bins)[1:-1], tenure[rows])
        _, which, count = np.unique(which, return_inverse=True, return_counts=True)
        columns = (tenure, expected, sample.change, sample.change**2)
        centre, fit, mean, square = (np.bincount(which, v[rows]) / count for v in columns)
        bars = 1.96 * np.sqrt(np.maximum(square - mean**2, 0.0) / np.maximum(count - 1, 1))
        ax.plot(centre, fit, color=color, label=f"{name}, model")
        ax.errorbar(centre, mean, bars, fmt="o", color=color, markersize=4, label=f"{name}, data")
    ax.set(xlabel="tenure at the previous interview", ylabel="mean change in the log wage")
    ax.legend(frameon=False, ncols=2)
    return ax


@on_complete_rows
def plot_tenure_profile(
    model: Any, X: Any, y: Any = None, *, ax: Any = None, max_tenure: float = 20.0
) -> Any:
    """Draw the tenure profile of wages, and its parts due to drift and to selection.

    Parameters
    ----------
    model : TenureWageFGNLS
        A ready model, or a pipeline or a search that ends in one.
    X : DataFrame or array
        The workers to average over.
    y : ignored
        Accepted so that all plots can be called alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    max_tenure : float, default=20.0
        Where the profile ends.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    check_number("max_tenure", max_tenure, above=0)
    model, X = unwrap_as(model, X, TenureWageFGNLS)
    profile = model.tenure_profile(X, max_tenure * np.linspace(0, 1, 61) ** 2)
    ax = get_axes(ax)
    ax.axhline(0.0, color="0.8", linewidth=0.8)
    ax.plot(profile["total"], color="0.1", linewidth=2.2, label="total")
    ax.plot(profile["selection"], color="C0", linestyle="--", label="selection")
    ax.plot(profile["drift"], color="C1", linestyle="-.", label="drift")
    ax.set(xlabel="tenure", ylabel="growth of the log wage over the outside wage")
    ax.legend(frameon=False)
    return ax
