"""The maximum of a likelihood in which the edge of a hole moves with the elasticity.

The likelihood is smooth only between the *crossings*: the elasticities at which a hole's edge
passes the edge of a bin, where it has a corner, or an exact income, where it jumps. Bins are
searched one smooth piece at a time. With exact incomes the likelihood rises towards each jump, so
the maximum is sought just before the crossings near the estimate from the same incomes in bins.
"""

from dataclasses import replace

import numpy as np

from choicemodels.core._ties import share_values, tie_box
from choicemodels.numerics._optimize import Derivatives, Maximum, newton_step
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._kink._fit._climb import GeneralProblem, climb, holding_elasticity
from choicemodels.piecewise._kink._fit._general import STEP, GeneralSample
from choicemodels.piecewise._kink._model._choice import ability_cuts
from choicemodels.piecewise._kink._model._schedule import Amount, Schedule
from choicemodels.piecewise._shared import distinct_rows

# Differences in the elasticity must not reach across a corner.
_MARGIN = 0.35 * STEP
_MOST_PIECES = 15
# Pieces are compared at this tolerance, and skipped this far below the best log-likelihood.
_ROUGHLY = 0.1
_HOPELESS = 8.0
# Within this many standard errors, a corner spoils the normal interval.
_NEAR = 4.0


def has_edges(sample: GeneralSample) -> bool:
    """Return whether the distribution of reports has a hole with sharp edges."""
    return not sample.reports.schedule.is_convex and not sample.model.scatter.blurs_holes


def has_jumps(sample: GeneralSample) -> bool:
    """Return whether such an edge can pass exact incomes."""
    return has_edges(sample) and not sample.reports.binned


def in_bins(problem: GeneralProblem) -> GeneralProblem:
    """Return the problem with each exact income known only to lie in a narrow bin."""
    sample = problem.sample
    reports = sample.reports
    width = 0.7 * reports.log_spread(problem.weights) * max(sample.exact.sum(), 1) ** (-1 / 3)
    windows = reports.schedule.windows(reports.window)
    low, high = reports.range
    floor = reports.schedule.at_income([low, *(last for _, last in windows)], reports.upper)
    ceiling = reports.schedule.at_income([*(first for first, _ in windows), high], reports.upper)
    origin = windows[0][1]
    cell = np.floor((reports.typical_logs() - np.log(origin)) / width)
    # The bins stop just short of the kinks, whose mass is not theirs.
    lower = np.maximum(origin * np.exp(cell * width), np.maximum(floor, low))
    upper = np.minimum(origin * np.exp((cell + 1) * width), np.minimum(ceiling, high))
    coarse = lower * (1 - 1e-9 * (upper <= lower)), upper * (1 - 1e-13)
    return replace(problem, sample=GeneralSample(sample.model, sample.parameters, reports, coarse))


def _is_chosen(schedule: Schedule, income: FloatArray, elasticity: Amount) -> Amount:
    cuts = ability_cuts(schedule, elasticity)
    ability = np.log(income) - elasticity * schedule.log_net_at(income)
    low = schedule.at_income(cuts[::2], income)
    high = schedule.at_income(cuts[1::2], income)
    return (ability >= low - 1e-13) & (ability <= high + 1e-13)


def _crossings(sample: GeneralSample, low: float, high: float, most: int) -> FloatArray:
    """Return the crossings between two elasticities; if there are too many, an even selection."""
    rows: IntArray = np.flatnonzero(sample.reports.inside)
    lower, upper = sample.coarse or sample.cells
    if has_jumps(sample) and sample.coarse is None:
        rows = np.flatnonzero(sample.exact)
    income = np.concatenate([lower[rows], upper[rows]])
    rows = np.tile(rows, 2)
    kept = distinct_rows([sample.reports.groups[1][rows], income], len(rows))[0]
    kept = kept[(income[kept] > 0) & np.isfinite(income[kept])]
    schedule = sample.reports.schedule.take(rows[kept])
    kept = kept[_is_chosen(schedule, income[kept], low) & ~_is_chosen(schedule, income[kept], high)]
    kept = kept[:: len(kept) // most + 1]
    schedule = sample.reports.schedule.take(rows[kept])
    income = income[kept]

    # Holes widen with the elasticity, so each income is chosen up to some value of it. Each round
    # narrows the interval that holds this value to one of several parts.
    parts = int(np.clip(1000 / max(len(kept), 1), 3, 200))
    left = np.full(len(kept), low)
    width = high - low
    while width > 1e-8 and len(kept):
        width /= parts
        trials = left + width * np.arange(1, parts)[:, None]
        left += width * _is_chosen(schedule, income, trials).sum(axis=0)
    return np.unique(np.maximum(left - 1e-10, low))


def _along_ridge(problem: GeneralProblem, found: Maximum, elasticity: float) -> FloatArray:
    """Return values with another elasticity, and the rest as its curvature says they follow it."""
    position = problem.positions["elasticity"]
    box = problem.sample.well_scaled(holding_elasticity(problem), found.theta)
    pull = found.at.curvature[position] * (found.theta[position] - elasticity)
    # Shares stay clear of their bounds, at which the likelihood may be zero.
    inner = replace(box, closed=np.zeros(len(pull), bool))
    theta = found.theta + newton_step(found.theta, pull, found.at.curvature, inner, 2.0)[0]
    theta[problem.box.pooled(np.arange(len(theta)) == position) > 0] = elasticity
    return share_values(theta, box.leader)


def _within(
    problem: GeneralProblem, near: Maximum, low: float, high: float, max_iter: int, tol: float
) -> Maximum | None:
    """Maximise with the elasticity between two neighbouring crossings."""
    position = problem.positions["elasticity"]
    lower = problem.box.lower.copy()
    upper = problem.box.upper.copy()
    lower[position] = low + _MARGIN if low > 0 else 0.0
    upper[position] = high - _MARGIN
    if upper[position] <= lower[position]:
        return None
    start = near.theta[position]
    if not lower[position] <= start <= upper[position]:
        inset = min(0.2 * (upper[position] - lower[position]), 0.05)
        start = np.clip(start, lower[position] + inset, upper[position] - inset)
    box = tie_box(replace(problem.box, lower=lower, upper=upper), problem.box.leader)
    if start != near.theta[position]:
        return climb(problem, _along_ridge(problem, near, float(start)), box, max_iter, tol)
    return climb(problem, near.theta, box, max_iter, tol)


def _held_at(
    problem: GeneralProblem, near: Maximum, elasticity: float, max_iter: int, tol: float
) -> Maximum | None:
    """Maximise over the other parameters, and keep the curvature of the smooth point ``near``."""
    start = _along_ridge(problem, near, elasticity)
    found = climb(problem, start, holding_elasticity(problem), max_iter, tol)
    if found is None:
        return None
    return replace(found, at=near.at._replace(value=found.at.value), path=near.path + found.path)


def _height(found: Maximum | None) -> float:
    return -np.inf if found is None else found.at.value


def maximum_in_bins(
    problem: GeneralProblem, start: FloatArray, max_iter: int, tol: float
) -> Maximum | None:
    """Return the best of the smooth pieces around the point that Newton's method leads to."""
    position = problem.positions["elasticity"]
    near = climb(problem, start, problem.box, min(max_iter, 6), 0.5)
    if near is None:
        return None
    centre = near.theta[position]
    reach = 8 * _standard_error(problem, near.at) + 0.1 * centre
    corners = _crossings(problem.sample, max(centre - reach, 0.0), centre + reach, 300)
    ends = np.concatenate(([0.0], corners, [np.inf]))
    own = int(np.searchsorted(corners, centre))
    found = {own: _within(problem, near, ends[own], ends[own + 1], max_iter, _ROUGHLY)}
    for direction in (-1, 1):
        last = found[own] or near
        for piece in range(own + direction, own + direction * _MOST_PIECES, direction):
            highest = max(map(_height, found.values()))
            if not 0 <= piece <= len(corners):
                break
            # The likelihood is continuous, so a piece that starts far down is not the best.
            corner = corners[piece if direction < 0 else piece - 1]
            distance = (corner - last.theta[position]) / _standard_error(problem, last.at)
            if last.at.value - distance**2 / 2 < highest - _HOPELESS:
                break
            found[piece] = _within(problem, last, ends[piece], ends[piece + 1], max_iter, _ROUGHLY)
            if found[piece] is None and ends[piece + 1] - ends[piece] > 2 * _MARGIN:
                break
            last = found[piece] or last
    piece = max(found, key=lambda k: _height(found[k]) + _left_to_gain(found[k]))
    rough = found[piece] or near
    best = _within(problem, rough, ends[piece], ends[piece + 1], max_iter, tol)
    if best is None:
        return _held_at(problem, rough, rough.theta[position], max_iter, tol)
    best.path = near.path + rough.path + best.path
    for corner in ends[piece : piece + 2]:
        if corner > 0 and abs(best.theta[position] - corner) <= 1.01 * _MARGIN:
            best = _better(best, _held_at(problem, best, corner, max_iter, tol))
    return best


def is_near_a_corner(problem: GeneralProblem, found: Maximum) -> bool:
    """Return whether a hole's edge passes a bin's within a few standard errors of an estimate."""
    position = problem.positions["elasticity"]
    if not (has_edges(problem.sample) and problem.box.free[position] and found.at.finite()):
        return False
    centre = found.theta[position]
    reach = _NEAR * _standard_error(problem, found.at)
    return len(_crossings(problem.sample, max(centre - reach, 0.0), centre + reach, 1)) > 0


def _left_to_gain(found: Maximum | None) -> float:
    return 0.0 if found is None else min(found.distance, _ROUGHLY) ** 2 / 2


def _better(found: Maximum, other: Maximum | None) -> Maximum:
    return other if other is not None and other.at.value > found.at.value else found


def maximum_at_jumps(
    problem: GeneralProblem, pilot: Maximum, max_iter: int, tol: float
) -> Maximum | None:
    """Return the best point just before a crossing, given the ``pilot`` estimate from bins."""
    position = problem.positions["elasticity"]
    sample = problem.sample
    centre = pilot.theta[position]
    follows = _explained(problem, pilot.at)
    error = _standard_error(problem, pilot.at)
    most = int(np.clip(2e7 / sample.n_units, 30, 600))
    jumps = _crossings(sample, max(centre - 5 * error, 0.0), centre + 5 * error, most)

    best = _held_at(problem, pilot, centre, max_iter, tol)
    if best is None:
        # Someone is in the pilot's hole, so the maximum is before the first crossing of all.
        jumps = _crossings(sample, 0.0, centre, sample.n_units)[:1]
    tried: set[float] = set()
    for _ in range(3 if len(jumps) else 0):
        around = best or pilot
        totals = sample.totals_at(around.theta, problem.weights, ["elasticity"], jumps[:, None])
        profile = totals + follows * (jumps - around.theta[position]) ** 2 / 2
        for jump in set(jumps[np.argsort(-profile)[:4]]) - tried:
            tried.add(jump)
            found = _held_at(problem, pilot, jump, max_iter, tol)
            best = found if best is None else _better(best, found)
    if best is None:
        return None
    # Where the crossings are far apart, the maximum may lie between two of them.
    elasticity = best.theta[position]
    before = _crossings(sample, max(elasticity - error, 0.0), elasticity, sample.n_units)
    after = _crossings(sample, elasticity, elasticity + error, sample.n_units)
    low = before[before < elasticity - 1e-7].max(initial=max(elasticity - error, 0.0))
    between = _within(problem, best, low, after.min(initial=elasticity + error), max_iter, tol)
    if between is not None:
        best = _better(best, replace(between, at=pilot.at._replace(value=between.at.value)))
    return best


def _standard_error(problem: GeneralProblem, at: Derivatives) -> float:
    """Return the elasticity's standard error, up to a half."""
    position = problem.positions["elasticity"]
    return max(at.curvature[position, position] - _explained(problem, at), 4.0) ** -0.5


def _explained(problem: GeneralProblem, at: Derivatives) -> float:
    """Return the part of the elasticity's curvature that the other parameters take up."""
    basis = holding_elasticity(problem).basis()
    cross = basis.T @ at.curvature[problem.positions["elasticity"]]
    return float(cross @ np.linalg.pinv(basis.T @ at.curvature @ basis, hermitian=True) @ cross)
