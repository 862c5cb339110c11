"""Estimates from moment conditions: of rho after a first step, or of every parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from choicemodels.binary._fixed._moments._projected import ProjectedScore
from choicemodels.binary._fixed._moments._roots import Root, find_root
from choicemodels.binary._fixed._moments._six_moments import RHO_RANGE, SixMoments, solve_rho
from choicemodels.binary._fixed._sample import FixedEffectsSample
from choicemodels.binary._fixed._working import WorkingModel
from choicemodels.binary._model._base import BinaryModel
from choicemodels.core._covariance import identified_directions
from choicemodels.core._design import gram
from choicemodels.core._likelihood import TOL
from choicemodels.core._parallel import as_generator
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._progress import progress
from choicemodels.core._starts import (
    DEFAULT,
    RANDOM,
    START_FAILURES,
    YOURS,
    Start,
    StartResult,
    random_start,
    rank_starts,
)
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray

# Two roots that are this many standard errors apart count as the same one.
_SAME_ROOT = 0.01
_MAX_ITER = 100
# Within this many standard errors of the root, the Jacobian is as good as that at the root.
_NEARLY = 3e-4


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
    bread : ndarray or None
        Minus the Jacobian of their weighted sum, if the search has found it.
    """

    function: Callable[[FloatArray], FloatArray]
    own: BoolArray
    values: FloatArray
    first: Derivatives | None
    bread: FloatArray | None = None


def rho_mask(problem: Problem[FixedEffectsSample]) -> BoolArray:
    """Return which parameters belong to rho."""
    return np.isin(np.arange(len(problem.names)), problem.sample.where["rho"])


class WindowMoments:
    """The projected score of each history, summed over its windows.

    Attributes
    ----------
    working_theta : ndarray
        The fit of the working model, in the parameters that are free in ``box``.
    score : ProjectedScore
        That of the distinct windows.
    counts : sparse matrix
        How often each history has each window.
    """

    def __init__(
        self, problem: Problem[FixedEffectsSample], theta: FloatArray, box: Box, *, rho_only: bool
    ) -> None:
        sample = problem.sample
        kind = sample.effect_kind
        self.free = box.free
        self.weights = sample.by_kind(problem.weights)
        length = min(kind.window, sample.histories.longest_spell)
        windows, self.counts = sample.histories.windows(length)
        working = WorkingModel(windows, self.weights @ self.counts, kind, centred=True)
        distribution, self.working_theta = working.fit(theta, box)
        self.score = ProjectedScore(windows, kind, distribution, rho_only=rho_only)
        self._latest: dict[bytes, FloatArray] = {}

    def __call__(self, theta: FloatArray) -> FloatArray:
        if theta.tobytes() not in self._latest:
            self._latest = {theta.tobytes(): self.counts @ self.score(theta) * self.free}
        return self._latest[theta.tobytes()]

    def total(self, theta: FloatArray) -> FloatArray:
        """Return the weighted sum of the moments, and leave the latest values in store."""
        return self.weights @ self.counts @ self.score(theta) * self.free

    def sum_and_variance(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the weighted sum of the moments, and of their outer products."""
        return self.weights @ self(theta), gram(self(theta), self.weights)


def projected_step(
    model: BinaryModel,
    problem: Problem[FixedEffectsSample],
    given: FloatArray,
    first: Estimate | None,
) -> tuple[Estimate, pd.DataFrame]:
    """Solve the projected score for rho after a ``first`` step, or else for every parameter.

    Returns the estimate and the table of starts. The default start is the working model's fit.
    """
    own = problem.box.free & (rho_mask(problem) | (first is None))
    box = problem.box.holding(~own)
    known = np.where(own, 0.0, given if first is None else first.theta)
    moments = WindowMoments(problem, known, box, rho_only=first is not None)
    starts = _starts(model, moments.working_theta, np.where(own, given, np.nan), box)
    tol = TOL if model.tol is None else model.tol
    # The covariance needs the Jacobian. Taken a little early, it also saves the last few steps.
    early = first is None and model.cov_type not in (None, "bootstrap") and tol < _NEARLY
    solve = partial(_solve, model, moments, box)
    search = partial(solve, tol=_NEARLY if early else tol)
    root, results = _best_root(search, moments.working_theta, starts, box)
    bread = None
    if early and root.converged:
        bread = minus_jacobian(
            moments.total, root.theta, box, moments.sum_and_variance(root.theta)[0]
        )
        closer = solve(root.theta, tol=tol, bread=bread)
        root = closer._replace(path=root.path + closer.path[1:])
    ranking = rank_starts(results)

    first_step = None if first is None else first.at
    equations = Equations(moments, own, moments(root.theta), first_step, bread)
    estimate = _combine(problem, first, equations, root.path, root.variance, "projected score")
    estimate.facts["Distance to the root"] = f"{root.distance:.1e} standard errors"
    if problem.sample.histories.lengths.max() > moments.score.length:
        length = moments.score.length
        estimate.facts["Windows"] = f"all runs of {length} periods after an initial one"
    if first is None and len(starts) > 1:
        reached = sum(result.converged for result in results)
        estimate.facts["Starts"] = f"{len(starts)}, of which {reached} reached the root kept"
    if starts[0].origin == YOURS and ranking.kept > 0:
        estimate.notes.append(
            "The values in start= did not lead to the root of the projected score that is nearest "
            f"to the working model's fit, so this fit is from the {starts[ranking.kept].origin} "
            "start."
        )
    if not root.converged:
        estimate.converged = False
        estimate.advice = (
            f"The projected score is {root.distance:.2g} standard errors from a root. It may have "
            "none: too few units may change state for the data to identify "
            f"{'rho' if first else 'the parameters'}. Use more units or fewer parameters, or try "
            "start=, n_init= or max_iter=."
        )
    return estimate, ranking.table


def minus_jacobian(
    total: Callable[[FloatArray], FloatArray], theta: FloatArray, box: Box, at_theta: FloatArray
) -> FloatArray:
    """Difference the sum of some moments, with a step that is large beside the ridge's noise."""
    return -jacobian(total, theta, box, step=1e-4, at_theta=at_theta)


def _solve(
    model: BinaryModel,
    moments: WindowMoments,
    box: Box,
    start: FloatArray,
    tol: float,
    bread: FloatArray | None = None,
) -> Root:
    with progress(model.verbose, "projected score") as bar, np.errstate(all="ignore"):
        return find_root(
            moments.sum_and_variance,
            start,
            box,
            max_iter=model.max_iter or _MAX_ITER,
            tol=tol,
            callback=bar.update,
            bread=bread,
        )


def _starts(model: BinaryModel, working: FloatArray, given: FloatArray, box: Box) -> list[Start]:
    """List the user's start, the working model's fit, and random values around that."""
    starts = []
    if model._is_refit or not np.isnan(given).all():
        yours = np.where(np.isnan(given), working, given)
        starts.append(Start(YOURS, share_values(yours, box.leader)))
    if model._is_refit:
        return starts
    starts.append(Start(DEFAULT, working))
    if count := max((model.n_init or 1) - len(starts), 0):
        rng = as_generator(model.random_state)
        starts += [Start(RANDOM, random_start(working, box, rng)) for _ in range(count)]
    return starts


def _best_root(
    solve: Callable[[FloatArray], Root], working: FloatArray, starts: list[Start], box: Box
) -> tuple[Root, list[StartResult]]:
    """Search from each start. In the results, only those that reached the best root converged.

    No objective ranks the roots, and far out all moments fade to zero. The best root is one where
    most parameters are identified, and of those the nearest to the working model's fit.
    """
    found: list[Root | Exception] = []
    for start in starts:
        try:
            found.append(solve(start.theta))
        except START_FAILURES as error:
            found.append(error)
    roots = [root for root in found if isinstance(root, Root)]
    if not roots:
        raise next(error for error in found if isinstance(error, Exception))

    def badness(root: Root) -> tuple[int, bool, float]:
        n_identified = identified_directions(root.variance, box)[0].shape[1]
        gap = root.theta - working
        return -n_identified, not root.converged, float(gap @ box.metric @ gap)

    best = min(roots, key=badness)

    def is_best(root: Root) -> bool:
        gap = root.theta - best.theta
        near = gap @ best.variance @ gap < _SAME_ROOT**2
        return bool(near) and badness(root)[:2] == badness(best)[:2]

    kept = next(root for root in roots if is_best(root))
    results = []
    for start, root in zip(starts, found, strict=True):
        if isinstance(root, Exception):
            results.append(StartResult(start.origin, failure=str(root)))
        elif is_best(root):
            results.append(StartResult(start.origin, np.nan, root.converged, len(root.path)))
        else:
            failure = "It led to another root." if root.converged else "It led to no root."
            results.append(StartResult(start.origin, n_iter=len(root.path), failure=failure))
    return kept, results


def six_moment_step(problem: Problem[FixedEffectsSample], first: Estimate) -> Estimate:
    """Estimate rho by the GMM of section 6.2 of Honoré, Hu, Kyriazidou and Weidner (2022)."""
    sample = problem.sample
    own = rho_mask(problem)
    position = problem.positions["rho"]
    moments = SixMoments(sample.histories)
    weights = sample.by_kind(problem.weights)
    rho, combination = solve_rho(*moments(first.theta), weights)
    if np.isnan(rho):
        raise ValueError(
            "rho is not identified by the six moments: no unit has one of their histories, or "
            "the gammas are zero. Use rho_method='projected'."
        )

    def function(point: FloatArray) -> FloatArray:
        intercepts, slopes = moments(point)
        return np.outer((intercepts + np.exp(point[position]) * slopes) @ combination, own)

    theta = np.where(own, rho, first.theta)
    equations = Equations(function, own, function(theta), first.at)
    slope = np.exp(rho) * weights @ moments(theta)[1] @ combination
    variance = weights @ equations.values[:, position] ** 2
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
