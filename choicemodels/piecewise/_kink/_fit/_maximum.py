"""The general likelihood's maximum, by the search that its shape calls for."""

from dataclasses import replace

import numpy as np

from choicemodels.core import Estimate
from choicemodels.core._likelihood import MAX_ITER, TOL, as_estimate, impossible_start
from choicemodels.numerics._optimize import Maximum
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._kink._fit import _holes
from choicemodels.piecewise._kink._fit._search import GeneralProblem, climb, default_start
from choicemodels.piecewise._kink._model._scatter import SMALLEST_SD


def general_start(problem: GeneralProblem, given: FloatArray) -> FloatArray:
    """Return the default start; where the likelihood jumps, that of the same incomes in bins."""
    return default_start(_holes.in_bins(problem) if is_rough(problem) else problem, given)


def is_rough(problem: GeneralProblem) -> bool:
    """Return whether the likelihood jumps in a parameter that is estimated."""
    return _holes.has_jumps(problem.sample) and problem.box.free[problem.positions["elasticity"]]


def general_maximum(
    problem: GeneralProblem, start: FloatArray, max_iter: int | None, tol: float | None
) -> Estimate:
    """Maximise the likelihood. Where it jumps, ``extra`` is the problem for standard errors."""
    limits = MAX_ITER if max_iter is None else max_iter, TOL if tol is None else tol
    smooth = None
    found: Maximum | None
    if is_rough(problem):
        smooth = _holes.in_bins(problem)
        pilot = _holes.maximum_in_bins(smooth, start, *limits)
        found = pilot and _holes.maximum_at_jumps(problem, pilot, *limits)
    elif _holes.has_edges(problem.sample) and problem.box.free[problem.positions["elasticity"]]:
        found = _holes.maximum_in_bins(problem, start, *limits)
    else:
        found = climb(problem, start, problem.box, *limits)
    if found is None:
        raise impossible_start(problem, start)
    sharp = None if smooth is not None else _without_scatter(problem, found, *limits)
    estimate = as_estimate(sharp or found, problem.names, limits[0])
    if sharp is not None:
        estimate.held = _of_scatter(problem)
        estimate.notes.append("The data show no scatter: none at all fits as well as any.")
    if smooth is not None and pilot is not None:
        estimate.extra = smooth, pilot.theta
    _name_a_spike(problem, estimate)
    return estimate


def _of_scatter(problem: GeneralProblem) -> BoolArray:
    return np.isin(problem.names, [p.name for p in problem.sample.model.scatter.parameters])


def _without_scatter(
    problem: GeneralProblem, found: Maximum, max_iter: int, tol: float
) -> Maximum | None:
    """Return the maximum with ``scatter_sd`` on its bound, if the likelihood is flat down to it.

    So it is when the scatter is much narrower than the bins, or nobody bunches.
    """
    positions = problem.positions
    scatter = _of_scatter(problem) & problem.box.free
    if "scatter_sd" not in positions or not scatter[positions["scatter_sd"]]:
        return None
    position = positions["scatter_sd"]
    if found.theta[position] ** 2 * found.at.curvature[position, position] > 1:
        return None
    shrunk = np.where(scatter, SMALLEST_SD / found.theta[positions["scatter_sd"]], 1) * found.theta
    shrunk[positions["scatter_sd"]] = SMALLEST_SD
    same_mean = found.theta.copy()
    same_mean[positions["scatter_sd"]] = SMALLEST_SD
    if (problem.box.pooled(np.ones(len(scatter)))[scatter] > 1).any():
        return None
    box = problem.box.holding(scatter)
    for theta in np.unique([shrunk, same_mean], axis=0):
        if abs(problem.log_likelihood(theta) - found.at.value) < 1e-4:
            held = replace(problem, box=box)
            has_corners = not problem.sample.reports.schedule.is_convex
            if has_corners and box.free[positions["elasticity"]]:
                sharp = _holes.maximum_in_bins(held, theta, max_iter, tol)
            else:
                sharp = climb(held, theta, box, max_iter, tol)
            return sharp and replace(sharp, path=found.path + sharp.path)
    return None


def _name_a_spike(problem: GeneralProblem, estimate: Estimate) -> None:
    """Mark the likelihood as unbounded if the scatter has closed in on some exact incomes."""
    if "scatter_sd" not in problem.positions or not problem.sample.exact.any():
        return
    position = problem.positions["scatter_sd"]
    if not problem.box.free[position] or estimate.theta[position] > 10 * SMALLEST_SD:
        return
    wider = np.where(np.arange(len(estimate.theta)) == position, 3, 1) * estimate.theta
    if problem.log_likelihood(wider) < problem.log_likelihood(estimate.theta) - 0.5:
        estimate.unbounded = True
        estimate.converged = False
        estimate.advice = (
            "The likelihood grows without limit as scatter_sd nears zero, because some incomes "
            "are exactly where the bunchers are centred. Use scatter=None with a window, give the "
            "incomes in bins, or list the kink's round number in round_numbers."
        )
