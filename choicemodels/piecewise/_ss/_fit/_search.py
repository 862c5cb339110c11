"""Starting values for an (S, s) rule.

With free adjustment the likelihood has several maxima, as small changes on either side may be put
down to a narrow band or to the free share. So the default is the best of short climbs from each.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from choicemodels.core import Positions, Problem
from choicemodels.core._design import gram
from choicemodels.core._starts import START_FAILURES
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._shared import even_selection, least_squares, weighted_quantiles
from choicemodels.piecewise._ss._data import Decisions
from choicemodels.piecewise._ss._fit._maximum import LIMITS, climb
from choicemodels.piecewise._ss._fit._sample import EXTENSIONS, SsSample

SsProblem = Problem[SsSample]

_ROWS_FOR_STARTS = 15_000
_SHORT_CLIMB = 30


def default_start(problem: SsProblem, given: FloatArray, least_sigma: float) -> FloatArray:
    """Return starting values that agree with those ``given``, which are not NaN."""
    sample = problem.sample
    positions = problem.positions
    theta = _plain_values(problem, least_sigma)
    if sample.is_plain:
        return theta
    shifts: FloatArray = np.zeros(len(sample.direction))
    if "sigma_unit" in positions:
        shifts = _split_variance(problem, theta)
    if "df" in positions:
        theta[positions["df"]] = 6.0
        theta[positions["sigma"]] *= 0.8
    theta = np.where(np.isnan(given), theta, given)
    if "free_share" in positions:
        theta = _best_bands(
            replace(problem, box=problem.box.holding(~np.isnan(given))), theta, shifts
        )
    return theta


def _plain_values(problem: SsProblem, least_sigma: float) -> FloatArray:
    """Fit the target to the adjusters, with bands that widen with the share that stays."""
    sample = problem.sample
    positions = problem.positions
    all_weights = sample.row_weights(problem.weights)
    weights = all_weights[sample.moved]
    x = sample.designs["beta"][sample.moved]
    target = sample.movers.lag + sample.gaps
    beta = least_squares(gram(x, weights), (weights * target) @ x)
    sigma = np.sqrt(np.average((target - x @ beta) ** 2, weights=weights))
    odds_of_staying = all_weights.sum() / weights.sum() - 1
    band = np.average(np.log(np.abs(sample.gaps)), weights=weights) + 0.5 * np.log(odds_of_staying)

    theta = np.zeros(len(positions))
    theta[positions.block("beta")] = beta
    theta[_band_intercepts(positions)] = band
    theta[positions["sigma"]] = max(sigma, least_sigma)
    theta[positions["omega"]] = 1.0
    return theta


def _band_intercepts(positions: Positions) -> list[int]:
    names = ("gamma_lower[intercept]", "gamma_upper[intercept]")
    return [positions[name] for name in names if name in positions]


def _split_variance(problem: SsProblem, theta: FloatArray) -> FloatArray:
    """Share ``sigma`` with ``sigma_unit`` in ``theta``, and return a guess at each row's effect."""
    sample = problem.sample
    assert sample.unit_of_row is not None
    unit = sample.unit_of_row[sample.moved]
    residual = sample.gaps + sample.movers.excess(theta)
    count = np.bincount(unit, minlength=sample.n_units)
    sums = np.bincount(unit, residual, sample.n_units)
    total = theta[problem.positions["sigma"]] ** 2
    repeats = len(unit) - np.count_nonzero(count)
    within = total / 2
    if repeats >= 5:
        within = np.sum((residual - sums[unit] / count[unit]) ** 2) / repeats
    within = np.clip(within, 1e-4 * total, 0.9 * total)
    theta[problem.positions.of(["sigma", "sigma_unit"])] = np.sqrt([within, total - within])
    return (sums / (count + within / (total - within)))[sample.unit_of_row]


def _restricted(
    problem: SsProblem, keep: BoolArray, data: Decisions, weights: FloatArray
) -> SsProblem:
    """Return the problem of independent rows that has only some of the parameters."""
    names = [name for name, kept in zip(problem.names, keep, strict=True) if kept]
    box = problem.box
    leader = None if box.leader is None else (np.cumsum(keep) - 1)[box.leader[keep]]
    by_parameter = (part[keep] for part in (box.lower, box.upper, box.closed, box.free))
    lower, upper, closed, free = by_parameter
    smaller = Box(lower, upper, closed, free, box.metric[np.ix_(keep, keep)], leader)  # type: ignore[arg-type]
    return Problem(
        SsSample(replace(data, unit_of_row=None), Positions(names)), weights, names, smaller
    )


def _best_bands(problem: SsProblem, theta: FloatArray, shifts: FloatArray) -> FloatArray:
    """Climb from narrow and from wide bands on each side, with the effects taken as known."""
    sample = problem.sample
    positions = problem.positions
    weights = sample.row_weights(problem.weights)
    rows = even_selection(np.arange(len(weights)), _ROWS_FOR_STARTS)
    data = replace(sample.data, lag=sample.data.lag - shifts, stock=sample.data.stock - shifts)
    keep = np.array(problem.names) != "sigma_unit"
    pooled = _restricted(problem, keep, data.take(rows), weights[rows])

    share = weights[sample.moved].sum() / weights.sum()
    sizes = weighted_quantiles(np.log(np.abs(sample.gaps)), weights[sample.moved], [0.1, 0.8])
    intercepts = _band_intercepts(positions)
    candidates = []
    for bands in product(sizes, repeat=len(intercepts)):
        start = theta.copy()
        start[intercepts] = bands
        start[positions["free_share"]] = share * (0.3 if max(bands) == sizes[0] else 0.7)
        start[positions["omega"]] = 0.7
        candidates.append(
            share_values(np.where(problem.box.free, start, theta), problem.box.leader)
        )
    best = candidates[0]
    highest = -np.inf
    for start in np.unique(candidates, axis=0):
        try:
            found = climb(pooled, start[keep], _SHORT_CLIMB, 0.1)[0]
        except START_FAILURES:
            continue
        if found.at.value > highest:
            highest = found.at.value
            best = start.copy()
            best[keep] = found.theta
    return best


def plain_optimum(problem: SsProblem, given: FloatArray, least_sigma: float) -> FloatArray | None:
    """Return the plain model's estimate as a point of this one; None if it is not nested."""
    sample = problem.sample
    keep = ~np.isin(problem.names, EXTENSIONS)
    is_tied = problem.box.pooled(np.ones(len(keep))) > 1
    if (~problem.box.free | is_tied)[~keep].any():
        return None
    plain = _restricted(problem, keep, sample.data, sample.row_weights(problem.weights))
    start = np.where(plain.box.free, _plain_values(plain, least_sigma), given[keep])
    try:
        found = climb(plain, share_values(start, plain.box.leader), _SHORT_CLIMB, 0.01)[0]
    except START_FAILURES:
        return None
    # The likelihood is even in sigma_unit, so it has no slope at zero itself.
    sigma = found.theta[plain.positions["sigma"]]
    absent = {"free_share": 0.0, "df": LIMITS["df"][1], "sigma_unit": 0.01 * sigma}
    theta = np.array([absent.get(name, 0.0) for name in problem.names])
    theta[keep] = found.theta
    return theta
