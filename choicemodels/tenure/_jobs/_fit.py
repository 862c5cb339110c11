"""The maximum of the likelihood of job lengths."""

from dataclasses import replace

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._likelihood import (
    MAX_ITER,
    TOL,
    as_estimate,
    impossible_start,
    maximum_likelihood,
)
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import random_start
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Maximum, maximize, newton_step
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.tenure._jobs._effects import NO_EFFECTS, Rule, hermite_rule
from choicemodels.tenure._jobs._likelihood import JobSample

JobProblem = Problem[JobSample]

# The fixed grid that brings the search near the maximum before an adaptive rule takes over.
_ROUGH_NODES = 7
_MOST_ADAPTATIONS = 30


def check_jobs_end(sample: JobSample) -> None:
    """Raise unless the jobs say something about when jobs end."""
    ends = sample.ends
    if not ends.ended.any():
        raise ValueError(
            "No job is completed, so the distribution of lengths is not identified. Check that 1 "
            "marks a job that ended, and 0 one that is censored; or, with lower and upper, that "
            "upper is finite for a job that ended."
        )
    if not (ends.latest > sample.entry).any():
        raise ValueError(
            "Every job's length equals its tenure at entry, so no job is seen to survive. Entry is "
            "the tenure at which a job was first seen."
        )
    longest = ends.reached.max()
    if longest <= ends.latest[ends.ended].min():
        has = "may have" if ends.span.any() else "has"
        raise ValueError(
            f"Every completed job {has} length {ends.latest[ends.ended].min():g} and no job is "
            "longer, so the likelihood has no maximum. Use more jobs, or lengths that are measured "
            "more finely."
        )


def typical_surplus(problem: JobProblem) -> float:
    """Return the root of a typical completed length: the scale of ``omega``, and of ``1 / pi``."""
    ends = problem.sample.ends
    middle = np.where(ends.ended, ends.reached + ends.span / 2, 1.0)
    weights = problem.weights[problem.sample.unit] * ends.ended
    return float(np.exp(np.average(np.log(middle), weights=weights) / 2))


def _with_rule(problem: JobProblem, rule: Rule) -> JobProblem:
    return replace(problem, sample=replace(problem.sample, rule=rule, laws=None))


def _is_sigma(problem: JobProblem) -> BoolArray:
    mask = np.zeros(len(problem.names), bool)
    mask[problem.sample.blocks.effects] = True
    return mask


def _plain_start(problem: JobProblem, given: FloatArray) -> FloatArray:
    """Complete ``given`` with no drift, no effects and a typical length."""
    start = np.zeros(len(given))
    start[problem.sample.blocks.omega_intercept] = np.log(typical_surplus(problem))
    start = np.clip(start, problem.box.lower, problem.box.upper)
    return share_values(np.where(np.isnan(given), start, given), problem.box.leader)


def _fit_without_effects(problem: JobProblem, given: FloatArray) -> Estimate:
    """Maximise over the coefficients that are not ``given``, as if workers had no effects."""
    box = problem.box.holding(~np.isnan(given) | _is_sigma(problem))
    plain = replace(_with_rule(problem, NO_EFFECTS), box=box)
    return maximum_likelihood(plain, _plain_start(problem, given))


def start_jobs(problem: JobProblem, given: FloatArray) -> FloatArray:
    """Start from no drift and a typical length; with effects, from the fit without them."""
    blocks = problem.sample.blocks
    if not blocks.random_effects:
        return _plain_start(problem, given)
    start = _fit_without_effects(problem, given).theta
    start[blocks.effects] = 0.25, 0.1 / typical_surplus(problem)
    return np.where(np.isnan(given), start, given)


def random_job_start(
    problem: JobProblem, default: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw a start whose drift suits the unit of time."""
    size = np.full(len(default), typical_surplus(problem))
    blocks = problem.sample.blocks
    size[blocks.omega] = 1.0
    if blocks.random_effects:
        size[blocks.sigma_omega] = 1.0
    box = replace(problem.box, metric=problem.box.metric * size * size[:, None])
    return random_start(default, box, rng)


def fit_jobs(
    problem: JobProblem, start: FloatArray, *, max_iter: int | None, tol: float | None, verbose: int
) -> Estimate:
    """Maximise the likelihood; with worker effects, also check the integration."""
    rule = problem.sample.rule
    if rule is None:
        return maximum_likelihood(problem, start, max_iter=max_iter, tol=tol, verbose=verbose)
    max_iter = max_iter or MAX_ITER
    tol = TOL if tol is None else tol
    try:
        rough = _with_rule(problem, hermite_rule(_ROUGH_NODES)) if rule.adaptive else problem
        found = _Climb(start, max_iter, tol).over_both_signs(rough).finish(problem)
        found = _at_least_nested(problem, found, max_iter, tol)
    except FloatingPointError:
        raise impossible_start(problem, start) from None
    estimate = as_estimate(found, problem.names, max_iter)
    if estimate.converged and problem.sample.blocks.sigmas(found.theta).any():
        _check_integration(_with_rule(problem, hermite_rule(rule.finer, adaptive=True)), estimate)
    return estimate


class _Climb:
    """A search in stages, which share one path and one limit on the iterations."""

    def __init__(self, start: FloatArray, max_iter: int, tol: float) -> None:
        self.theta = start
        self.max_iter = max_iter
        self.tol = tol
        self.path: list[tuple[FloatArray, float, float]] = []

    def _stage(self, problem: JobProblem, box: Box, tol: float) -> Maximum:
        left = self.max_iter - len(self.path)
        found = maximize(problem.derivatives, self.theta, box, max_iter=left, tol=tol)
        sigma = _is_sigma(problem)
        self.theta = np.where(sigma, np.abs(found.theta), found.theta)
        self.path += [(np.where(sigma, np.abs(at), at), *rest) for at, *rest in found.path]  # type: ignore[misc]
        return replace(found, path=self.path)

    def over_both_signs(self, problem: JobProblem) -> "_Climb":
        """Search without the bounds on the standard deviations, in which the likelihood is even.

        The gradient in each is zero at zero, where a bounded search could stick.
        """
        box = problem.box
        sigma = _is_sigma(problem)
        small = np.zeros(len(sigma))
        small[sigma] = 0.05, 0.02 / typical_surplus(problem)
        nudged = np.where(box.free & (self.theta == 0), small, self.theta)
        self.theta = share_values(nudged, box.leader)
        # A standard deviation that is tied to a coefficient cannot change its sign.
        even = box.pooled((~sigma).astype(float)) == 0
        unbounded = replace(box, lower=np.where(even, -np.inf, box.lower))
        self._stage(problem, unbounded, max(self.tol, 1e-3))
        return self

    def finish(self, problem: JobProblem) -> Maximum:
        """Climb within the bounds, and move an adaptive rule until the maximum stays put.

        The nodes are held during each climb, so that value and derivatives agree exactly.
        """
        for _ in range(_MOST_ADAPTATIONS):
            before = self.theta
            held = problem.sample.adapted(before)
            found = self._stage(replace(problem, sample=held), problem.box, self.tol)
            move = found.theta - before
            settled = abs(move @ found.at.curvature @ move) < 1e-4
            if held is problem.sample or settled or not found.converged:
                return found
        return replace(found, converged=False)


def _at_least_nested(problem: JobProblem, found: Maximum, max_iter: int, tol: float) -> Maximum:
    """Climb again from the model without worker effects, if that fits better than ``found``."""
    sigma = _is_sigma(problem)
    fixed = np.where(problem.box.free, np.nan, found.theta)
    if np.nansum(fixed[sigma]) > 0 or len(found.path) >= max_iter:
        return found
    nested = _fit_without_effects(problem, fixed)
    assert nested.loglik is not None
    if found.at.value >= nested.loglik - 1e-6:
        return found
    again = _Climb(nested.theta, max_iter, tol).over_both_signs(problem).finish(problem)
    if again.at.value >= nested.loglik - 1e-6:
        return again
    return _Climb(nested.theta, max_iter, tol).finish(problem)


def _check_integration(finer: JobProblem, estimate: Estimate) -> None:
    """Withdraw convergence if a finer rule would move the estimate."""
    at = finer.derivatives(estimate.theta)
    if not at.finite():
        return
    gain = newton_step(estimate.theta, at.gradient, at.curvature, finer.box)[1]
    distance = np.sqrt(2 * max(gain, 0.0))
    estimate.facts["Integration error"] = f"{distance:.1e} standard errors"
    if distance > 0.5:
        estimate.converged = False
        estimate.advice = (
            f"Finer integration over the worker effects would move the estimate by {distance:.2g} "
            "standard errors. Raise n_nodes, or n_draws for integration='simulation'."
        )
