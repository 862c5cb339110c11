"""The general likelihood's maximum, by the search that its shape calls for."""

from dataclasses import dataclass, replace

import numpy as np

from choicemodels.core import Estimate
from choicemodels.core._likelihood import MAX_ITER, TOL, as_estimate, impossible_start
from choicemodels.numerics._optimize import Maximum
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._kink._fit import _holes
from choicemodels.piecewise._kink._fit._centring import Centring
from choicemodels.piecewise._kink._fit._climb import GeneralProblem, climb
from choicemodels.piecewise._kink._fit._general import GeneralSample
from choicemodels.piecewise._kink._fit._search import (
    ROWS_FOR_STARTS,
    best_scatter,
    bin_width_at_kinks,
    default_start,
)
from choicemodels.piecewise._kink._model._ability import SeriesLaw
from choicemodels.piecewise._kink._model._scatter import SMALLEST_SD

Limits = tuple[int, float]
"""``max_iter`` and ``tol``."""

_TOO_WIDE = (
    "The scatter has reached a quarter of the log range, the most that is allowed with a series, "
    "from which it can then hardly be told. Try another kind of scatter, or a wider range."
)
_CORNER = (
    "The edge of a hole is close to the edge of a bin, where the likelihood has a corner. The "
    "normal interval of the elasticity may then be too narrow, and profile_interval is safer."
)


@dataclass(frozen=True)
class Inference:
    """Where standard errors come from: the centred sample, in bins if the likelihood jumps.

    ``point`` is its maximum, and ``jacobian`` the derivative there of the model's own parameters.
    """

    sample: GeneralSample
    point: FloatArray
    jacobian: FloatArray


def general_start(problem: GeneralProblem, given: FloatArray) -> FloatArray:
    """Return the default start; where the likelihood jumps, that of the same incomes in bins."""
    centring = Centring(_with_scatter_limited(problem), given)
    smooth = _holes.in_bins(centring.problem) if is_rough(problem) else centring.problem
    return centring.to_theta(default_start(smooth, given))


def is_rough(problem: GeneralProblem) -> bool:
    """Return whether the likelihood jumps in a parameter that is estimated."""
    return _holes.has_jumps(problem.sample) and problem.box.free[problem.positions["elasticity"]]


def general_maximum(
    problem: GeneralProblem, start: FloatArray, max_iter: int | None, tol: float | None
) -> Estimate:
    """Maximise the likelihood. The estimate's ``at`` belongs to its ``extra``, an `Inference`."""
    limits = MAX_ITER if max_iter is None else max_iter, TOL if tol is None else tol
    centring = Centring(_with_scatter_limited(problem))
    problem = centring.problem
    start = np.clip(centring.to_point(start), problem.box.lower, problem.box.upper)
    smooth = _holes.in_bins(problem) if is_rough(problem) else problem
    found = pilot = _over_scatter(smooth, start, limits)
    if pilot is not None and smooth is not problem:
        # Exact incomes may show a scatter that is narrower than the bins.
        floor = np.where(_is_sd(problem), bin_width_at_kinks(smooth.sample) / 4, -np.inf)
        opened = replace(pilot, theta=np.maximum(pilot.theta, floor))
        found = _holes.maximum_at_jumps(problem, opened, *limits)
    if pilot is None or found is None:
        raise impossible_start(problem, start)

    path = [(centring.to_theta(point), value, distance) for point, value, distance in found.path]
    natural = replace(found, theta=centring.to_theta(found.theta), path=path)
    estimate = as_estimate(natural, problem.names, limits[0])
    estimate.extra = Inference(smooth.sample, pilot.theta, centring.jacobian(pilot.theta))
    if smooth is problem and _holes.is_near_a_corner(problem, found):
        estimate.notes.append(_CORNER)
    if (is_sd := _is_sd(problem)).any():
        estimate.held = _of_scatter(problem) & problem.box.on_bound(found.theta)
        if found.theta[is_sd][0] <= 10 * SMALLEST_SD:
            estimate.held = _of_scatter(problem)
            _describe_no_scatter(problem, found.theta, estimate)
        elif estimate.held.any():
            estimate.notes.append(_TOO_WIDE)
    return estimate


def _of_scatter(problem: GeneralProblem) -> BoolArray:
    """Mark the scatter's parameters that are free, and tied to no other."""
    names = [p.name for p in problem.sample.model.scatter.parameters]
    alone = problem.box.pooled(np.ones(len(problem.names))) == 1
    return np.array([name in names for name in problem.names]) & problem.box.free & alone


def _is_sd(problem: GeneralProblem) -> BoolArray:
    return _of_scatter(problem) & (np.array(problem.names) == "scatter_sd")


def _with_scatter_limited(problem: GeneralProblem) -> GeneralProblem:
    """Bound the scatter, which would otherwise grow into one more term of a series."""
    law = problem.sample.model.law
    if not isinstance(law, SeriesLaw):
        return problem
    box = problem.box
    scatter = _of_scatter(problem)
    upper = np.where(scatter, law.half / 2, box.upper)
    lower = np.where(scatter, np.maximum(box.lower, -law.half / 2), box.lower)
    return replace(problem, box=replace(box, lower=lower, upper=upper, closed=box.closed | scatter))


def _smooth_maximum(problem: GeneralProblem, start: FloatArray, limits: Limits) -> Maximum | None:
    if _holes.has_edges(problem.sample) and problem.box.free[problem.positions["elasticity"]]:
        return _holes.maximum_in_bins(problem, start, *limits)
    return climb(problem, start, problem.box, *limits)


def _narrowing_slowly(problem: GeneralProblem, start: FloatArray, limits: Limits) -> Maximum | None:
    """Maximise, but let the scatter narrow only when the other parameters have settled.

    Below the width of the bins the likelihood is flat, and a long early step would end there.
    """
    is_sd = _is_sd(problem)
    lower = np.where(is_sd, np.maximum(start / 2.5, problem.box.lower), problem.box.lower)
    inner = replace(problem, box=replace(problem.box, lower=lower))
    first = _smooth_maximum(inner, start, limits)
    if first is None or (first.theta > lower)[is_sd].all():
        return first
    open_ended = replace(problem.box, closed=problem.box.closed & ~is_sd)
    slow = climb(problem, first.theta, open_ended, min(limits[0], 4), limits[1]) or first
    found = _smooth_maximum(problem, slow.theta, limits) or first
    return replace(found, path=first.path + slow.path + found.path)


def _over_scatter(problem: GeneralProblem, start: FloatArray, limits: Limits) -> Maximum | None:
    """Maximise from a start, and again if a point on the grid of scatters then does better."""
    if not _is_sd(problem).any():
        return _smooth_maximum(problem, start, limits)
    found = _narrowing_slowly(problem, start, limits)
    if found is None:
        return None
    sample, weights = problem.sample.thinned(problem.weights, ROWS_FOR_STARTS)
    thin = replace(problem, sample=sample, weights=weights)
    other = best_scatter(thin, found.theta, sample.reports.log_spread(weights))
    if _is_flat_in_sd(problem, found) or problem.log_likelihood(other) > found.at.value:
        again = _narrowing_slowly(problem, other, limits)
        if again is not None and again.at.value > found.at.value + 1e-6:
            found = again
    return _without_scatter(problem, found, limits) or found


def _is_flat_in_sd(problem: GeneralProblem, found: Maximum) -> bool:
    position = problem.positions["scatter_sd"]
    return bool(found.theta[position] ** 2 * found.at.curvature[position, position] < 1)


def _without_scatter(problem: GeneralProblem, found: Maximum, limits: Limits) -> Maximum | None:
    """Return the maximum with ``scatter_sd`` on its bound, if the likelihood is flat down to it.

    So it is when the scatter is much narrower than the bins, or nobody bunches.
    """
    if not _is_flat_in_sd(problem, found):
        return None
    is_sd = _is_sd(problem)
    scatter = _of_scatter(problem)
    # The mean may say which bin the bunchers are in, or how they divide at an edge.
    shrunk = np.where(scatter, SMALLEST_SD / found.theta[is_sd][0], 1) * found.theta
    held = replace(problem, box=problem.box.holding(scatter))
    for theta in np.unique(np.where(is_sd, SMALLEST_SD, [shrunk, found.theta]), axis=0):
        if abs(problem.log_likelihood(theta) - found.at.value) < 1e-4:
            sharp = _smooth_maximum(held, theta, limits)
            return sharp and replace(sharp, path=found.path + sharp.path)
    return None


def _describe_no_scatter(problem: GeneralProblem, theta: FloatArray, estimate: Estimate) -> None:
    """Say that the scatter has vanished, or that it has closed in on some exact incomes."""
    wider = np.where(_is_sd(problem), 3, 1) * theta
    falls = problem.log_likelihood(wider) < problem.log_likelihood(theta) - 0.5
    if not (falls and problem.sample.exact.any()):
        estimate.notes.append("The data show no scatter: none at all fits as well as any.")
        return
    estimate.unbounded = True
    estimate.converged = False
    estimate.advice = (
        "The likelihood grows without limit as scatter_sd nears zero, because some incomes are "
        "exactly where the bunchers are centred. Use scatter=None with a window, give the incomes "
        "in bins, or list the kink's round number in round_numbers."
    )
