"""Newton's method on the general likelihood.

A change in the elasticity shifts every ability, so the law of ability must follow it along a ridge
that may be narrow and curved. Where plain steps are slow, that law is profiled out: given the other
parameters, it is a nearly concave problem of its own.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from choicemodels.core import Problem
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum, maximize
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._kink._fit._general import GeneralSample

GeneralProblem = Problem[GeneralSample]

_PLAIN_STEPS = 15
_PROFILE_STEPS = 30
# Within this many standard errors, the noise of differences can keep Newton's method from stopping.
_DIFFERENCING_FLOOR = 1e-4


def holding_elasticity(problem: GeneralProblem) -> Box:
    """Return the box in which only the other parameters move."""
    return problem.box.holding(np.array(problem.names) == "elasticity")


def of_ability(problem: GeneralProblem) -> BoolArray:
    """Mark the parameters of the law of ability, with its coefficients."""
    law = [p.name for p in problem.sample.model.law.parameters()]
    marked = np.array([name in law for name in problem.names])
    marked[problem.sample.parameters.beta] = True
    return marked


def climb(
    problem: GeneralProblem, theta: FloatArray, box: Box, max_iter: int, tol: float
) -> Maximum | None:
    """Maximise within a box; None if the likelihood is zero at the start."""
    found = _newton(problem, theta, box, min(max_iter, _PLAIN_STEPS), tol)
    if found is None or found.converged or max_iter <= _PLAIN_STEPS:
        return found
    theta = _along_profile(problem, found, box)
    # What the profile has not settled, a few more steps will finish or none will.
    rest = _newton(problem, theta, box, min(max_iter - _PLAIN_STEPS, max_iter // 10), tol)
    if rest is None:
        return found
    settled = rest.converged or rest.distance <= _DIFFERENCING_FLOOR
    return replace(rest, converged=settled, path=found.path + rest.path)


def _newton(
    problem: GeneralProblem, theta: FloatArray, box: Box, max_iter: int, tol: float
) -> Maximum | None:
    def derivatives(point: FloatArray) -> Derivatives:
        return problem.sample.derivatives(point, problem.weights, box.free)

    try:
        return maximize(
            derivatives, theta, problem.sample.well_scaled(box, theta), max_iter=max_iter, tol=tol
        )
    except FloatingPointError:
        return None


def _along_profile(problem: GeneralProblem, found: Maximum, box: Box) -> FloatArray:
    """Return the best point that Newton's method reaches with the law of ability profiled out."""
    inner = box.holding(~of_ability(problem))
    outer = box.holding(inner.free)
    if not (inner.free.any() and outer.free.any()):
        return found.theta
    basis = problem.sample.well_scaled(inner, found.theta).basis()
    best = found

    def following(at: Derivatives) -> FloatArray:
        """Return how the law's parameters (rows) follow each parameter, to stay at their best."""
        own = np.linalg.pinv(basis.T @ at.curvature @ basis, hermitian=True)
        return -basis @ own @ basis.T @ at.curvature

    def profile(point: FloatArray) -> Derivatives:
        nonlocal best
        step = np.where(outer.free, point - best.theta, 0.0)
        guess = np.where(outer.free, point, best.theta + following(best.at) @ step)
        guess = np.where(box.contains(guess), guess, best.theta)
        there = _newton(problem, guess, inner, 5, 1e-3)
        if there is None:
            return best.at._replace(value=-np.inf)
        at = problem.sample.derivatives(there.theta, problem.weights, box.free)
        if not at.finite():
            return at
        if at.value > best.at.value:
            best = replace(there, at=at)
        total = np.eye(len(point)) + following(at)
        return Derivatives(at.value, at.gradient @ total, total.T @ at.curvature @ total, True)

    with suppress(FloatingPointError):
        maximize(profile, found.theta, outer, max_iter=_PROFILE_STEPS, tol=1e-2)
    return best.theta
