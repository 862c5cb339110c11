"""Checks of fit for paired durations: each hazard by period, ties, and near ties.

Every row compares the spells that end in a period ``(a, b]`` with the model's hazard
``h = 1 - S(b) / S(a)``, among those still running at ``a``. Where the bounds on a time leave that
open, the model fills it in, so that a spell's residual is

    P(a < T <= b | its bounds) - h P(T > a | its bounds).

This has mean zero under any censoring that is not informative, and for times grouped in the same
periods it gives the life table. For ties, ``S`` is given the other spouse's exit, and the periods
are the time of that exit, a short while after it, and a longer one after that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.duration._distribution import PairDistribution
from choicemodels.duration._outcomes import Durations
from choicemodels.duration._recording import stopped_by_other
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# Grouped times keep their own periods up to this many; other times are cut into fewer.
_MAX_PERIODS = 12
_PERIODS = 8


@dataclass(frozen=True)
class Predictions:
    """What the checks ask of a model, each for some rows of the data.

    Attributes
    ----------
    distribution : callable
        Returns the rows' `PairDistribution`.
    log_likelihood : callable
        Returns their log-likelihood of other bounds on the times.
    scores : callable
        Returns the gradient of their own log-likelihood.
    n_couples, n_exits : int
        The most couples on which to check the hazards, and the most with an exit on which to check
        ties. They keep the checks short beside the fit.
    """

    distribution: Callable[[IntArray], PairDistribution]
    log_likelihood: Callable[[IntArray, Durations], FloatArray]
    scores: Callable[[IntArray], FloatArray]
    n_couples: int
    n_exits: int


class Advice(NamedTuple):
    """The sentence that names the option which usually mends each kind of gap."""

    hazard: str
    ties: str
    near_ties: str


class Residuals(NamedTuple):
    """Arrays with a row for each spell and a column for each period."""

    observed: FloatArray
    expected: FloatArray
    counted: BoolArray


Survivor = Callable[[FloatArray, BoolArray], FloatArray]
"""Takes times of shape (n, m), and returns ``S``, up to a factor by row, where a mask is true."""


@np.errstate(divide="ignore", invalid="ignore")
def period_residuals(
    edges: FloatArray, lower: FloatArray, upper: FloatArray, survivor: Survivor
) -> Residuals:
    """Compare spells that ended in ``(lower, upper]`` with the periods between their ``edges``."""
    lower, upper = lower[:, None], upper[:, None]
    start, stop = edges[:, :-1], edges[:, 1:]
    censored = np.isinf(upper)
    counted = (start < stop) & (start < np.where(censored, lower, upper))
    needed = np.zeros(edges.shape, bool)
    needed[:, :-1] = counted
    needed[:, 1:] |= counted
    undecided = needed & (lower < edges) & (edges < upper)
    vague = undecided.any(axis=1, keepdims=True)

    times = np.hstack([edges, lower, upper])
    values = survivor(times, np.hstack([needed, vague, vague & ~censored]))
    at_edges, at_lower, at_upper = values[:, :-2], values[:, -2:-1], values[:, -1:]
    at_upper = np.where(censored, 0.0, at_upper)
    running = np.where(undecided, (at_edges - at_upper) / (at_lower - at_upper), edges < upper)
    running = np.clip(running, 0.0, 1.0)
    hazard = np.clip(1 - at_edges[:, 1:] / at_edges[:, :-1], 0.0, 1.0)
    residual = -np.diff(running) - hazard * running[:, :-1]

    # A spell that is censored inside a period is expected to end in the part that was seen.
    expected = hazard * running[:, :-1]
    cut_short = censored & (lower < stop)
    expected = np.where(cut_short, np.clip(1 - at_lower / at_edges[:, :-1], 0.0, 1.0), expected)
    counted &= np.isfinite(residual)
    return Residuals(
        np.where(counted, expected + residual, 0.0), np.where(counted, expected, 0.0), counted
    )


def duration_checks(
    data: CheckData,
    durations: Durations,
    model: Predictions,
    advice: Advice,
    interval: float | None,
) -> list[FitCheck]:
    """Return the checks, from couples spread evenly over the rows if there are many."""
    rows = _spread(np.arange(len(durations.lower)), model.n_couples)
    names, parts = _hazards(durations.take(rows), model.distribution(rows))
    checks = [
        replace(check, advice=advice.hazard) for check in _test(data, model, rows, names, parts)
    ]
    ended = np.isfinite(np.minimum(durations.upper[:, 0], durations.upper[:, 1]))
    rows = _spread(np.flatnonzero(ended), model.n_exits)
    if not len(rows):
        return checks
    names, parts = _after_exits(durations.take(rows), rows, model, interval)
    for check in _test(data, model, rows, names, parts):
        # Exact ties that neither the data nor the model have are no test.
        if max(check.observed, check.expected) > 1e-5:
            tie = " with " in check.name
            checks.append(replace(check, advice=advice.ties if tie else advice.near_ties))
    return checks


def _spread(rows: IntArray, limit: int) -> IntArray:
    return rows if len(rows) <= limit else rows[np.arange(limit) * len(rows) // limit]


def _test(
    data: CheckData, model: Predictions, rows: IntArray, names: list[str], parts: list[Residuals]
) -> list[FitCheck]:
    if not names:
        return []
    observed, expected, counted = map(np.hstack, zip(*parts, strict=True))

    def slope() -> FloatArray:
        # A residual of mean zero falls with a parameter at the rate of its covariance with the
        # score, which spares a new prediction for each parameter.
        weighted = (observed - expected).T * data.problem.weights[rows]
        # Its noise must not be subtracted from a variance as if it were signal, hence the margin.
        margin = 0.9 if data.efficient else 1.0
        return margin * weighted @ np.nan_to_num(model.scores(rows), posinf=0.0, neginf=0.0)

    problem = data.problem
    clusters = None if problem.clusters is None else problem.clusters[rows]
    part = replace(data, problem=replace(problem, weights=problem.weights[rows], clusters=clusters))
    return part.compare(names, observed, lambda _: expected, exposure=counted, slope=slope)


def _period_ends(lower: FloatArray, upper: FloatArray) -> FloatArray:
    """Return the data's own periods if they are few, else ones with about equally many events."""
    event = np.isfinite(upper)
    ends = upper[event]
    if not len(ends):
        return ends
    grouped = not (lower == upper).any()
    if grouped and len(own := np.unique(ends)) <= _MAX_PERIODS:
        return own
    count = int(np.clip(len(ends) // 10, 1, _PERIODS))
    ends = np.sort(ends)[(np.arange(1, count + 1) / count * 0.97 * len(ends)).astype(int)]
    if not grouped:
        # Round numbers read better, and keep the ends off the events that chose them.
        step = 10 ** np.floor(np.log10(max(np.ptp(ends), ends[-1] / 100) / 20))
        ends = np.ceil(ends / step) * step
    return np.unique(ends)


def _hazards(
    durations: Durations, distribution: PairDistribution
) -> tuple[list[str], list[Residuals]]:
    """Compare each spouse's hazard by period; or the first exit's, if one stops the follow-up."""
    origin = durations.origin
    names: list[str] = []
    parts = []

    def add(
        what: str, lower: FloatArray, upper: FloatArray, since: FloatArray, survivor: Survivor
    ) -> None:
        if len(ends := _period_ends(lower, upper)):
            edges = np.append(0.0, ends)
            names.extend(f"{what} in ({a:.6g}, {b:.6g}]" for a, b in pairwise(edges))
            parts.append(
                period_residuals(np.maximum(edges, since[:, None]), lower, upper, survivor)
            )

    followed = [not _may_be_stopped(durations, k) for k in range(2)]
    for k in np.flatnonzero(followed).tolist():

        def marginal(times: FloatArray, needed: BoolArray, k: int = k) -> FloatArray:
            return distribution.marginal(k, np.where(needed, times, 0.0))

        add(
            f"spouse {k + 1} ends",
            durations.lower[:, k],
            durations.upper[:, k],
            origin[:, k],
            marginal,
        )
    if not all(followed):

        def both(waits: FloatArray, needed: BoolArray) -> FloatArray:
            first, second = (np.where(needed, origin[:, [k]] + waits, 0.0) for k in range(2))
            return distribution.survivor(first, second)

        add("first exit", *_first_exit(durations), np.zeros(len(origin)), both)
    return names, parts


def _may_be_stopped(durations: Durations, k: int) -> bool:
    """Return whether the other's exit censors spell ``k``, which then depends on its own risk."""
    return stopped_by_other(durations, k, at_least=3, share=0.5) is not None


def _first_exit(durations: Durations) -> tuple[FloatArray, FloatArray]:
    """Return bounds on the wait until the first exit, followed as long as both spells are."""
    lower, upper = durations.calendar
    lost = np.where(durations.event, np.inf, lower).min(axis=1)
    seen = upper.min(axis=1)
    return lower.min(axis=1), np.where(seen <= lost, seen, np.inf)


def _after_exits(
    durations: Durations, rows: IntArray, model: Predictions, interval: float | None
) -> tuple[list[str], list[Residuals]]:
    """Compare how often a spell ends with the other, and soon after it, given that one's exit."""
    lower, upper = durations.calendar
    soon = float(f"{np.median(upper[durations.event]) / 4:.1g}")
    if interval is not None:
        soon = max(soon // interval, 1) * interval
    names = []
    parts = []
    for f, s in ((0, 1), (1, 0)):
        ended = durations.event[:, f]
        stop = np.where(ended, upper[:, f], 0.0)
        # An exact exit's period is an instant, just long enough to hold a tie.
        instant = np.minimum(1e-8 * (stop + durations.origin.max(axis=1)), stop)
        start = np.where(durations.exact[:, f], stop - instant, lower[:, f])
        edges = np.column_stack([start, stop, stop + soon, stop + 4 * soon]) * ended[:, None]

        def given_exit(waits: FloatArray, needed: BoolArray, s: int = s) -> FloatArray:
            couple = np.nonzero(needed)[0]
            logs = np.full(waits.shape, -np.inf)
            if len(couple):
                history = durations.take(couple)
                history = history.censored(s, history.origin[:, s] + waits[needed])
                logs[needed] = model.log_likelihood(rows[couple], history)
            return np.exp(logs - logs[:, :1])

        names.append(f"spouse {s + 1} ends with spouse {f + 1}")
        names.append(f"spouse {s + 1} ends within {soon:.6g} after spouse {f + 1}")
        names.append(f"spouse {s + 1} ends {soon:.6g} to {4 * soon:.6g} after spouse {f + 1}")
        parts.append(period_residuals(edges, lower[:, s], upper[:, s], given_exit))
    return names, parts
