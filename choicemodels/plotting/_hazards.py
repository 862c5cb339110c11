"""Predicted against empirical hazards, for the models of paired durations."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from choicemodels.core._checks import check_number
from choicemodels.core._delta import propagate
from choicemodels.duration._base import PairedDurationEstimator
from choicemodels.duration._outcomes import Durations, has_bounds, snap
from choicemodels.duration._turnbull import turnbull
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import on_complete_rows, row_weights
from choicemodels.workflow._unwrap import unwrap

# The band's width is computed on at most this many couples.
_BAND_SAMPLE = 500


def _edges(durations: Durations, interval: float | None, breaks: Any) -> FloatArray:
    if breaks is not None:
        edges = np.append(0.0, np.asarray(breaks, dtype=float))
        if len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise ValueError(f"breaks={breaks!r} must be finite, positive and increasing.")
        return edges if interval is None else snap(edges, interval) * interval
    ends = durations.upper[durations.event]
    if not len(ends):
        raise ValueError("y has no events, so there are no hazards to plot.")
    last = np.quantile(ends, 0.98, method="higher")
    first = 0.0 if durations.entry is None else min(np.quantile(durations.entry, 0.02), ends.min())
    if interval is not None:
        start = np.floor(snap(np.asarray(first), interval)) - (first == ends.min())
        count = np.ceil(snap(np.asarray(last), interval)) - start
        step = np.ceil(count / 20)
        return (start + np.arange(count // step + 1) * step) * interval
    bounds = np.unique([first, *durations.lower.ravel(), *ends])
    bounds = bounds[(first <= bounds) & (bounds <= last)]
    return (
        bounds if len(bounds) <= 21 and not durations.exact.any() else np.linspace(first, last, 13)
    )


class _LifeTable(NamedTuple):
    """The data's hazards by interval and spouse, and what the predictions are averaged over.

    ``at_risk`` and ``entered`` also run over couples: the weight at risk, and the share of the
    interval that lies after entry. ``vague`` says whether some event's bounds straddle an edge.
    """

    hazard: FloatArray
    at_risk: FloatArray
    entered: FloatArray
    vague: bool


def _life_table(durations: Durations, edges: FloatArray, weights: FloatArray) -> _LifeTable:
    lower, upper = durations.lower[:, None], durations.upper[:, None]
    origin = durations.origin[:, None]
    stop = edges[1:, None]
    start = np.minimum(np.maximum(edges[:-1, None], origin.min(axis=0)), stop)
    width = np.maximum(stop - start, 1e-300)
    ended = (lower >= start) & (upper > start) & (upper <= stop)
    outlasted = (lower >= stop) & (upper > stop)
    vague = np.isfinite(upper) & (lower < stop) & (upper > start) & ~ended & ~outlasted

    # The life-table rule: a spell that enters or is censored inside an interval counts for a part.
    entered = np.clip((stop - origin) / width, 0, 1)
    left = np.where(np.isinf(upper), np.clip((stop - lower) / width, 0, 1), upper <= start)
    at_risk = weights[:, None, None] * np.maximum(entered - left, 0)
    hazard = np.tensordot(weights, ended, 1) / np.maximum(at_risk.sum(axis=0), 1e-300)
    for k in np.flatnonzero(vague.any(axis=(0, 1))):
        low, high = durations.lower[:, k], durations.upper[:, k]
        times, survivor = turnbull(low, high, weights, durations.origin[:, k])
        steps = np.append(1.0, survivor)
        alive, at_low, at_high = (
            steps[np.searchsorted(times, t, "right")] for t in (edges, low, high)
        )
        hazard[:, k] = 1 - alive[1:] / np.maximum(alive[:-1], 1e-300)
        # A spell that may have ended before an interval is at risk with Turnbull's probability.
        running = (alive[:-1] - at_high[:, None]) / np.maximum(at_low - at_high, 1e-300)[:, None]
        at_risk[..., k] *= np.where(vague[..., k] & (low[:, None] < edges[:-1]), running, 1.0)
    return _LifeTable(np.minimum(hazard, 1.0), at_risk, entered, bool(vague.any()))


def hazard_table(
    model: PairedDurationEstimator,
    X: Any,
    y: Any,
    breaks: Any = None,
    sample_weight: Any = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Return the numbers that `plot_hazards` draws, by spouse and end of interval."""
    check_number("alpha", alpha, above=0, below=1)
    frame, outcomes = model._read_data(X, y)
    durations = model._recorded(frame, outcomes)
    edges = _edges(durations, model.interval, breaks)
    table = _life_table(durations, edges, row_weights(X, sample_weight, len(frame)))
    if table.vague and breaks is not None and durations.entry is None and not has_bounds(outcomes):
        raise ValueError(
            "Some events are not known to fall in a single interval of the plot. Give multiples "
            "of the model's interval in breaks=."
        )
    at_risk = table.at_risk
    # Survival can be costly, so it is computed only at the edges of intervals at risk.
    needed = np.zeros((len(frame), len(edges), 2), bool)
    needed[:, :-1] = at_risk > 0
    needed[:, 1:] |= at_risk > 0

    def predicted(fitted: PairedDurationEstimator, rows: IntArray | slice) -> FloatArray:
        distribution = fitted._distribution(frame.iloc[rows])
        times = np.where(needed[rows], edges[:, None], 0.0)
        alive = np.stack([distribution.marginal(k, times[..., k]) for k in range(2)], axis=-1)
        lasting = np.minimum(alive[:, 1:] / np.maximum(alive[:, :-1], 1e-300), 1.0)
        # For a couple that enters inside an interval, the rate in the rest stands for the whole.
        hazards = 1 - lasting ** (1 / np.maximum(table.entered[rows], 1e-6))
        return (at_risk[rows] * hazards).sum(axis=0) / np.maximum(at_risk[rows].sum(axis=0), 1e-300)

    count = at_risk.sum(axis=0)
    mean = predicted(model, slice(None))
    error = np.full(count.shape, np.nan)
    if model.std_errors_.notna().any():
        # Systematic sampling in order of duration keeps every risk set represented.
        order = np.argsort(-durations.lower.sum(axis=1), kind="stable")
        rows = order[:: -(-len(order) // _BAND_SAMPLE)]

        def at(params: pd.Series) -> FloatArray:
            try:
                moved = model.with_params(params)
            except ValueError:  # the step broke a constraint on several parameters
                return np.full(count.shape, np.nan)
            return predicted(moved, rows)

        variance = np.diag(propagate(model, at)[1]).reshape(count.shape)
        error = np.where(at_risk[rows].any(axis=0), np.sqrt(variance), np.nan)
    # A normal band for the log integrated hazard stays between zero and one.
    inside = np.clip(mean, 1e-12, 1 - 1e-12)
    total = -np.log1p(-inside)
    ratio = np.exp(np.minimum(ndtri(1 - alpha / 2) * error / ((1 - inside) * total), 50.0))
    columns = {
        "at_risk": count,
        "empirical": table.hazard,
        "predicted": mean,
        "lower": -np.expm1(-total / ratio),
        "upper": -np.expm1(-total * ratio),
    }
    index = pd.MultiIndex.from_product([(1, 2), edges[1:]], names=["spouse", "time"])
    result = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    return result[result["at_risk"] > 0]


@on_complete_rows
def plot_hazards(
    model: Any,
    X: Any,
    y: Any,
    *,
    spouse: int | None = None,
    labels: tuple[str, str] = ("spouse 1", "spouse 2"),
    others: dict[str, Any] | None = None,
    breaks: Any = None,
    sample_weight: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot predicted against empirical hazards, as in Figure 1 of An et al. (2004).

    A hazard here is the probability that a spell ends in an interval, if it is running at the
    start. The prediction is averaged over the couples at risk. Its band is pointwise, by the delta
    method. It takes parameters that are fixed or on a bound as known, and is left out where the
    prediction depends on one that is not identified.

    The empirical hazards are a life table, in which a couple is at risk from its entry. Where the
    bounds on an event straddle intervals, they come from Turnbull's estimate.

    Parameters
    ----------
    model : BMPHRegressor or HDPRetirementSEM, or a pipeline or search that ends in one
        Fitted. Without standard errors it has no band.
    X, y : DataFrame or array
        Data laid out as for ``fit``.
    spouse : {1, 2}, optional
        Whose hazard to plot; by default both.
    labels : pair of str
        The spouses' names in the legend.
    others : dict, optional
        More fitted models by name, drawn as broken lines without bands.
    breaks : list of float, optional
        The ends of the intervals. By default there are at most 20, which follow the grouping and
        cover 98% of the events.
    sample_weight : array of shape (n_couples,), optional
        The couples' weights.
    alpha : float, default=0.05
        One minus the band's coverage.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if spouse not in (None, 1, 2):
        raise ValueError(f"spouse={spouse!r} must be 1, 2 or None.")
    tables = []
    for position, given in enumerate([model, *(others or {}).values()]):
        fitted, seen = unwrap(given, X)
        if not isinstance(fitted, PairedDurationEstimator):
            raise ValueError(f"plot_hazards needs a model of paired durations, not {fitted!r}.")
        fitted = fitted.with_params({}) if position else fitted
        tables.append(hazard_table(fitted, seen, y, breaks, sample_weight, alpha))
    ax = get_axes(ax)
    for k in (1, 2) if spouse is None else (spouse,):
        table = tables[0].loc[k]
        colour = f"C{k - 1}"
        label = labels[k - 1]
        band = table["lower"].notna().any()
        name = f"{label}: predicted, {1 - alpha:.0%} band" if band else f"{label}: predicted"
        ax.plot(
            table.index, table["empirical"], "os"[k - 1], color=colour, label=f"{label}: empirical"
        )
        ax.plot(table.index, table["predicted"], color=colour, label=name)
        if band:
            ax.fill_between(
                table.index, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0
            )
        for j, other in enumerate(others or ()):
            style = ("--", ":", "-.")[j % 3]
            ax.plot(
                tables[j + 1].loc[k, "predicted"], style, color=colour, label=f"{label}: {other}"
            )
    ax.set(xlabel="end of interval", ylabel="probability of ending in the interval")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax
