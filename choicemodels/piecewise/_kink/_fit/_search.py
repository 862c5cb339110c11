"""Starting values for the general likelihood.

The law of ability is fitted first. The scatter is then chosen from a grid, and where the tax has a
hole, so is the elasticity, since the likelihood can peak more than once in these.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from choicemodels.core._design import gram
from choicemodels.core._ties import share_values
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._fit._climb import (
    GeneralProblem,
    climb,
    holding_elasticity,
    of_ability,
)
from choicemodels.piecewise._kink._fit._general import GeneralSample
from choicemodels.piecewise._kink._model._incomes import INERT, rounding_name
from choicemodels.piecewise._kink._model._scatter import AmongBunchers
from choicemodels.piecewise._shared import least_squares

ROWS_FOR_STARTS = 3000
_ELASTICITIES = tuple(0.005 * 1.35 ** np.arange(22))

# Widths of the scatter, in standard deviations of log income, and shifts, in those widths.
_WIDTHS = (0.005, 0.015, 0.04, 0.1, 0.25, 0.6)
_SHIFTS = (-3.0, -1.5, 0.0, 1.5, 3.0)


def default_start(problem: GeneralProblem, given: FloatArray) -> FloatArray:
    """Return starting values that agree with those ``given``, which are not NaN."""
    sample, weights = problem.sample.thinned(problem.weights, ROWS_FOR_STARTS)
    box = problem.box.holding(~np.isnan(given))
    thin = replace(problem, sample=sample, weights=weights, box=box)
    spread = sample.reports.log_spread(weights)
    theta = np.where(np.isnan(given), _rough_values(thin, spread), given)
    theta = share_values(theta, box.leader)

    if sample.reports.schedule.is_convex:
        return best_scatter(thin, _fit_ability(thin, theta), spread)
    theta = _fit_ability(thin, _possible(problem, thin, theta, spread))
    if not box.free[problem.positions["elasticity"]]:
        return best_scatter(thin, theta, spread)
    theta = _fit_ability(thin, _best_hole(thin, theta, spread))
    # The rows that were left out may be in the hole.
    return theta if sample is problem.sample else _possible(problem, thin, theta, spread)


def _fit_ability(problem: GeneralProblem, theta: FloatArray) -> FloatArray:
    """Return ``theta`` with the law of ability roughly fitted, given the rest."""
    sample = problem.sample
    # Noise in every income is costly, and where there is no hole it hardly alters this fit.
    if sample.model.scatter.blurs_holes and sample.reports.schedule.is_convex:
        model = replace(sample.model, scatter=AmongBunchers)
        problem = replace(problem, sample=GeneralSample(model, sample.parameters, sample.reports))
    found = climb(problem, theta, problem.box.holding(~of_ability(problem)), max_iter=6, tol=5.0)
    return theta if found is None else found.theta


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
        theta = best_scatter(thin, theta, spread)
    moves = thin.box.free & ~holding_elasticity(thin).free
    for shrink in (0.9, 0.7, 0.5, *[0.1] * 8):
        if not moves.any() or np.isfinite(problem.log_likelihood(theta)):
            break
        theta = np.where(moves, shrink * theta, theta)
    return theta


def bin_width_at_kinks(sample: GeneralSample) -> float:
    """Return the usual width in logs of the intervals next to the kinks; zero for exact incomes."""
    reports = sample.reports
    if not reports.binned and sample.coarse is None:
        return 0.0
    lower, upper = sample.coarse or sample.cells
    widths = [np.empty(0)]
    for kink in reports.schedule.kinks:
        reach = upper - lower
        near = reports.inside & (lower > 0) & (np.abs((lower + upper) / 2 - kink) < 1.6 * reach)
        widths.append(np.log(upper[near] / lower[near]))
    found = np.concatenate(widths)
    return float(np.median(found)) if len(found) else 0.0


def best_scatter(problem: GeneralProblem, theta: FloatArray, spread: float) -> FloatArray:
    """Return ``theta`` with the free parameters of the scatter at the best point of a grid."""
    sample = problem.sample
    names = [p.name for p in sample.model.scatter.parameters]
    names = [name for name in names if problem.box.free[problem.positions[name]]]
    if not names:
        return theta
    widths = spread * np.array(_WIDTHS)
    if "scatter_sd" not in names:
        widths = theta[[problem.positions["scatter_sd"]]]
    else:
        # Scatter far narrower than the bins leaves no slope to climb.
        widths = np.unique(np.maximum(widths, min(bin_width_at_kinks(sample) / 3, spread)))
        widths = np.minimum(widths, problem.box.upper[problem.positions["scatter_sd"]] / 2)
    grid = [
        {"scatter_sd": width, "scatter_mean": shift * width}
        for width, shift in product(widths, _SHIFTS if "scatter_mean" in names else [0.0])
    ]
    points = np.array([[point[name] for name in names] for point in grid])
    theta = theta.copy()
    totals = sample.totals_at(theta, problem.weights, names, points)
    theta[problem.positions.of(names)] = points[np.argmax(totals)]
    return share_values(theta, problem.box.leader)


def _best_hole(problem: GeneralProblem, theta: FloatArray, spread: float) -> FloatArray:
    """Return ``theta`` with the elasticity and the inert share at the best point of a grid.

    Relative to the first bracket's rate, the elasticity moves no income in that bracket, so one
    law of ability serves for the whole grid.
    """
    sample = problem.sample
    positions = problem.positions
    schedule = sample.reports.schedule
    reports = replace(sample.reports, schedule=schedule.relative_to(1 - schedule.rates[0]))
    relative = GeneralSample(sample.model, sample.parameters, reports, sample.coarse)
    grids: dict[str, tuple[float, ...]] = {"elasticity": _ELASTICITIES, INERT: (0.1, 0.5)}
    if not sample.model.inert:
        # Only the scatter can then explain people in the hole.
        grids |= {"scatter_sd": (0.04 * spread, 0.15 * spread), "scatter_mean": (0.0, 0.1 * spread)}
    names = [name for name in grids if name in positions and problem.box.free[positions[name]]]
    points = np.array(list(product(*(grids[name] for name in names))))
    totals = relative.totals_at(theta, problem.weights, names, points)
    theta = theta.copy()
    if np.isfinite(totals.max()):
        theta[positions.of(names)] = points[np.argmax(totals)]
    theta = share_values(theta, problem.box.leader)
    return best_scatter(replace(problem, sample=relative), theta, spread)
