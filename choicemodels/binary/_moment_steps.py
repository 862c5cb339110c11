"""Estimates from moment conditions, and covariances that allow for a first step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary._effects import fit_effects
from choicemodels.binary._projected import ProjectedScore
from choicemodels.binary._roots import find_root
from choicemodels.binary._six_moments import RHO_RANGE, SixMoments, solve_rho
from choicemodels.core._bootstrap import resample, resampled_groups
from choicemodels.core._covariance import (
    identified_directions,
    invert,
    likelihood_covariance,
    sandwich,
)
from choicemodels.core._design import gram
from choicemodels.core._likelihood import TOL
from choicemodels.core._parallel import as_generator, progress, spawn_seeds
from choicemodels.core._problem import Estimate, Problem
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Equations:
    """The estimating equations of the parameters that the conditional likelihood leaves.

    Attributes
    ----------
    function : callable
        Returns a row for each distinct history, and a column for each parameter.
    own : ndarray of bool
        The parameters that they estimate.
    values : ndarray
        The function at the estimate.
    first : Derivatives or None
        Those of the conditional likelihood at its maximum, if that was the first step.
    """

    function: Callable[[FloatArray], FloatArray]
    own: BoolArray
    values: FloatArray
    first: Derivatives | None


def rho_mask(problem: Problem) -> BoolArray:
    """Return which parameters belong to rho."""
    return np.arange(len(problem.names)) >= problem.sample.where["rho"].start


def projected_step(
    problem: Problem,
    start: FloatArray,
    given: BoolArray,
    first: Estimate | None,
    *,
    max_iter: int | None,
    tol: float | None,
    verbose: Any,
) -> Estimate:
    """Solve the projected score for rho after a ``first`` step, or else for every parameter.

    The search starts from the fit of the working model, except where ``start`` is ``given``.
    """
    sample = problem.sample
    own = problem.box.free & (rho_mask(problem) | (first is None))
    box, weights = problem.box.holding(~own), sample.by_kind(problem.weights)
    theta = start if first is None else first.theta
    length = min(2 + sample.n_effects, sample.histories.longest_spell)
    windows, counts = sample.histories.windows(length)
    effects, working = fit_effects(
        windows, weights @ counts, np.where(own, 0.0, theta), box, sample.n_effects, centred=True
    )
    score = ProjectedScore(windows, effects, rho_only=first is not None)
    latest: dict[bytes, FloatArray] = {}

    def function(point: FloatArray) -> FloatArray:
        if point.tobytes() not in latest:
            latest.clear()
            latest[point.tobytes()] = counts @ score(point) * own
        return latest[point.tobytes()]

    def totals(point: FloatArray) -> tuple[FloatArray, FloatArray]:
        return weights @ function(point), gram(function(point), weights)

    max_iter, tol = 100 if max_iter is None else max_iter, TOL if tol is None else tol
    with progress(verbose, "projected score") as bar:
        origin = np.where(given, theta, working)
        root = find_root(totals, origin, box, max_iter=max_iter, tol=tol, callback=bar.update)
    equations = Equations(function, own, function(root.theta), None if first is None else first.at)
    which = "rho" if first else "the parameters"
    advice = (
        f"The projected score is {root.distance:.2g} standard errors from a root. It may have "
        f"none: too few units may change state for the data to identify {which}. Use more units "
        "or fewer parameters, or try start= or max_iter=."
    )
    name = "projected score"
    estimate = _combine(problem, first, equations, root.path, root.variance, name)
    estimate.facts["Distance to the root"] = f"{root.distance:.1e} standard errors"
    if sample.histories.lengths.max() > score.length:
        estimate.facts["Windows"] = f"all runs of {score.length} periods after an initial one"
    return estimate if root.converged else replace(estimate, converged=False, advice=advice)


def six_moment_step(problem: Problem, first: Estimate) -> Estimate:
    """Estimate rho by the GMM of the paper's section 6.2."""
    sample, own = problem.sample, rho_mask(problem)
    moments, weights = SixMoments(sample.histories), sample.by_kind(problem.weights)
    rho, combination = solve_rho(*moments(first.theta), weights)
    if np.isnan(rho):
        raise ValueError(
            "rho is not identified by the six moments: no unit has one of their histories, or "
            "the gammas are zero. Use rho_method='projected'."
        )

    def function(point: FloatArray) -> FloatArray:
        intercepts, slopes = moments(point)
        return np.outer((intercepts + np.exp(point[-1]) * slopes) @ combination, own)

    theta = np.where(own, rho, first.theta)
    equations = Equations(function, own, function(theta), first.at)
    slope = np.exp(rho) * weights @ moments(theta)[1] @ combination
    variance = weights @ equations.values[:, -1] ** 2
    # A single history can be fitted exactly, which is no evidence.
    information = (slope**2 / variance if variance > 1e-20 * slope**2 else 0.0) * np.diag(own)
    estimate = _combine(problem, first, equations, [(theta, 0.0)], information, "six moments")
    return replace(estimate, held=own & (rho in RHO_RANGE))


def _combine(
    problem: Problem,
    first: Estimate | None,
    equations: Equations,
    path: list[tuple[FloatArray, float]],
    information: FloatArray,
    name: str,
) -> Estimate:
    """Describe the moment step, after the first step if there was one."""
    loglik = np.nan if first is None else first.loglik
    history = [
        {"loglik": loglik, "distance": distance, **dict(zip(problem.names, theta, strict=True))}
        for theta, distance in path
    ]
    theta = path[-1][0]
    at = Derivatives(0.0, np.zeros(len(theta)), information)
    if first is None or first.at is None:
        return Estimate(theta, True, history, name, at=at, loglik=loglik, extra=equations)
    return replace(
        first,
        theta=theta,
        history=first.history + history,
        method=f"{first.method}, then {name} for rho",
        at=at._replace(curvature=information + first.at.curvature),
        extra=equations,
    )


def moment_covariance(problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
    """Return the sandwich of the stacked equations, with the first step's own block of ``kind``."""
    sample, theta, equations = problem.sample, estimate.theta, estimate.extra
    weights = sample.by_kind(problem.weights)
    assert estimate.at is not None
    directions = identified_directions(estimate.at.curvature, problem.box)[0]
    bread = -jacobian(
        lambda point: weights @ equations.function(point),
        theta,
        problem.box,
        step=1e-4,
        at_theta=weights @ equations.values,
    )
    scores = equations.values
    if equations.first is not None:
        bread = bread + equations.first.curvature
        scores = scores + sample.evaluate(theta, weights)[1]
    if problem.clusters is None:
        meat = gram(scores, sample.by_kind(problem.weights ** (2 if problem.sampling else 1)))
    else:
        meat = problem.meat(theta, scores[sample.kind])
    cov = sandwich(bread, meat, directions)
    if equations.first is None or kind == "robust":
        return cov
    # Rho keeps its regression on the first step's estimates, and the variance around that.
    alone = replace(problem, box=problem.box.holding(equations.own))
    span = alone.box.metric @ identified_directions(equations.first.curvature, alone.box)[0]
    slopes = cov @ span @ np.linalg.pinv(span.T @ cov @ span, hermitian=True) @ span.T
    wanted = likelihood_covariance(alone, theta, kind, equations.first)
    return cov + slopes @ (wanted - cov) @ slopes.T


def influence_bootstrap(
    problem: Problem, estimate: Estimate, n_bootstrap: int, random_state: Any
) -> pd.DataFrame:
    """Return the replications of the bootstrap under the paper's Table 10 that have a rho.

    The gammas move by their resampled influence function. Rho is estimated again, with new weights
    for the moments.
    """
    sample, theta, equations = problem.sample, estimate.theta, estimate.extra
    moments, weights = SixMoments(sample.histories), sample.by_kind(problem.weights)
    curvature, box = equations.first.curvature, problem.box.holding(equations.own)
    inverse = invert(curvature, identified_directions(curvature, box)[0])
    influence = sample.evaluate(theta, weights)[1] @ inverse
    groups = resampled_groups(problem)
    draws = np.empty((n_bootstrap, len(theta)))
    for draw, seed in zip(draws, spawn_seeds(random_state, n_bootstrap), strict=True):
        if groups is None:
            drawn = resample(weights, None, as_generator(seed))
        else:
            drawn = sample.by_kind(resample(problem.weights, groups, as_generator(seed)))
        draw[:] = theta + (drawn - weights) @ influence
        draw[-1] = solve_rho(*moments(draw), drawn)[0]
    names = pd.Index(problem.names, name="parameter")
    return pd.DataFrame(draws, columns=names).rename_axis("replication").dropna()
