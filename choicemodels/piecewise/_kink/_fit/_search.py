"""Starting values for the general likelihood.

The law of ability is fitted first. The scatter is then chosen from a grid, and where the tax has a
hole, the elasticity from its profile, since the likelihood can peak more than once in these.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._design import gram
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Maximum, maximize, newton_step, take_step
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._fit._general import GeneralSample
from choicemodels.piecewise._kink._model._incomes import INERT, rounding_name
from choicemodels.piecewise._shared import least_squares

GeneralProblem = Problem[GeneralSample]

_ROWS_FOR_STARTS = 3000

# Widths of the scatter, in standard deviations of log income, and shifts, in those widths.
_WIDTHS = (0.005, 0.015, 0.04, 0.1, 0.25, 0.6)
_SHIFTS = (-3.0, -1.5, 0.0, 1.5, 3.0)


def climb(
    problem: GeneralProblem, theta: FloatArray, box: Box, max_iter: int, tol: float
) -> Maximum | None:
    """Maximise within a box; None if the likelihood is zero at the start."""
    sample = problem.sample
    try:
        return maximize(
            lambda point: sample.derivatives(point, problem.weights, box.free),
            theta,
            box,
            max_iter=max_iter,
            tol=tol,
        )
    except FloatingPointError:
        return None


def holding_elasticity(problem: GeneralProblem) -> Box:
    """Return the box in which only the other parameters move."""
    return problem.box.holding(np.array(problem.names) == "elasticity")


def default_start(problem: GeneralProblem, given: FloatArray) -> FloatArray:
    """Return starting values that agree with those ``given``, which are not NaN."""
    sample, weights = problem.sample.thinned(problem.weights, _ROWS_FOR_STARTS)
    box = problem.box.holding(~np.isnan(given))
    thin = replace(problem, sample=sample, weights=weights, box=box)
    spread = sample.reports.log_spread(weights)
    theta = np.where(np.isnan(given), _rough_values(thin, spread), given)
    theta = share_values(theta, box.leader)

    law = [p.name for p in sample.model.law.parameters()]
    of_ability = np.isin(problem.names, law)
    of_ability[sample.parameters.beta] = True
    if not sample.reports.schedule.is_convex:
        theta = _possible(problem, thin, theta, spread)
    if found := climb(thin, theta, box.holding(~of_ability), max_iter=6, tol=5.0):
        theta = found.theta
    theta = _best_scatter(thin, theta, spread)
    if not sample.reports.schedule.is_convex and box.free[problem.positions["elasticity"]]:
        # The rows that were left out may be in the hole.
        theta = _possible(problem, thin, _best_on_profile(thin, theta), spread)
    return theta


def _rough_values(problem: GeneralProblem, spread: float) -> FloatArray:
    """Return a little bunching and scatter, on a regression of log income or a flat series."""
    sample = problem.sample
    reports = sample.reports
    weights = problem.weights
    nets = reports.schedule.log_net
    drop = max((np.max(a - b) for a, b in zip(nets, nets[1:], strict=False)), default=0.0)
    elasticity = min(0.08 * spread / max(drop, 1e-3), 0.5) if reports.schedule.is_convex else 0.01
    values = {"elasticity": elasticity, "scatter_sd": 0.1 * spread, INERT: 0.3}
    for multiple in sample.model.round_numbers:
        values[rounding_name(multiple)] = 0.3 / len(sample.model.round_numbers)
    theta = np.array([values.get(name, 0.0) for name in problem.names])
    if "sigma" in problem.positions:
        ability = reports.typical_logs() - elasticity * reports.schedule.log_net_at(reports.upper)
        beta = least_squares(gram(reports.x, weights), (weights * ability) @ reports.x)
        variance = np.average((ability - reports.x @ beta) ** 2, weights=weights)
        theta[sample.parameters.beta] = beta
        theta[problem.positions["sigma"]] = max(np.sqrt(variance), 0.1 * spread)
    return theta


def _possible(
    problem: GeneralProblem, thin: GeneralProblem, theta: FloatArray, spread: float
) -> FloatArray:
    """Widen the scatter, or narrow the hole, until the data are possible."""
    if not np.isfinite(problem.log_likelihood(theta)):
        theta = _best_scatter(thin, theta, spread)
    moves = thin.box.free & ~holding_elasticity(thin).free
    for shrink in (0.9, 0.7, 0.5, *[0.1] * 8):
        if not moves.any() or np.isfinite(problem.log_likelihood(theta)):
            break
        theta = np.where(moves, shrink * theta, theta)
    return theta


def _best_scatter(problem: GeneralProblem, theta: FloatArray, spread: float) -> FloatArray:
    """Return ``theta`` with the free parameters of the scatter at the best point of a grid."""
    sample = problem.sample
    names = [p.name for p in sample.model.scatter.parameters]
    names = [name for name in names if problem.box.free[problem.positions[name]]]
    if not names:
        return theta
    widths = spread * np.array(_WIDTHS)
    if "scatter_sd" not in names:
        widths = theta[[problem.positions["scatter_sd"]]]
    elif sample.reports.binned:
        # Scatter far narrower than the bins leaves no slope to climb.
        narrowest = np.log(sample.reports.upper / np.maximum(sample.reports.lower, 1e-300)).min()
        widths = np.unique(np.maximum(widths, min(narrowest / 3, spread)))
    grid = [
        {"scatter_sd": width, "scatter_mean": shift * width}
        for width, shift in product(widths, _SHIFTS if "scatter_mean" in names else [0.0])
    ]
    points = np.array([[point[name] for name in names] for point in grid])
    theta = theta.copy()
    totals = sample.totals_at(theta, problem.weights, names, points)
    theta[problem.positions.of(names)] = points[np.argmax(totals)]
    return share_values(theta, problem.box.leader)


def _best_on_profile(problem: GeneralProblem, theta: FloatArray) -> FloatArray:
    """Raise the elasticity in steps, each with a Newton step in the rest, and return the best."""
    position = problem.positions["elasticity"]
    box = holding_elasticity(problem)
    tied = box.pooled(np.arange(len(theta)) == position) > 0
    best = theta
    highest = -np.inf
    drift = np.zeros(len(theta))
    for elasticity in 0.01 * 1.6 ** np.arange(13):
        moved = take_step(theta, drift * (elasticity - theta[position]), box)
        moved = np.where(tied, elasticity, np.where(box.contains(moved), moved, theta))
        found = climb(problem, moved, box, max_iter=4, tol=2.0)
        if found is None:
            break
        step, gain = newton_step(found.theta, found.at.gradient, found.at.curvature, box, 0.5)
        if found.at.value + gain > highest:
            best = found.theta
            highest = found.at.value + gain
        elif found.at.value + gain < highest - 50 and elasticity > 2 * best[position]:
            break
        stepped = take_step(found.theta, step / 2 if gain > 10 else step, box)
        if elasticity > 0.01:
            drift = np.where(tied, 0.0, stepped - theta) / (elasticity - theta[position])
        theta = stepped
    return best
