"""Reporting a climb in the natural parameters: bounds, flat directions and the covariance."""

from dataclasses import dataclass, replace

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._covariance import identified_directions, likelihood_covariance
from choicemodels.core._likelihood import as_estimate
from choicemodels.core._problem import Estimate
from choicemodels.duration._bmph_fit import Climb
from choicemodels.duration._bmph_increments import Increments
from choicemodels.duration._bmph_sample import BMPHSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Inference:
    """What the covariance needs. ``flat`` marks the natural parameters that can drift freely."""

    climb: Climb
    box: Box
    jacobian: FloatArray
    flat: BoolArray

    def covariance(self, problem: Problem[BMPHSample], kind: str) -> FloatArray:
        """Return the working parameters' covariance, carried over by the delta method."""
        found = self.climb.found
        sample = replace(problem.sample.working, rule=self.climb.likelihood.rule)
        working = Problem(
            sample, problem.weights, problem.names, self.box, problem.clusters, problem.sampling
        )
        cov = likelihood_covariance(working, found.theta, kind, found.at)
        return self.jacobian @ cov @ self.jacobian.T


def describe(
    problem: Problem[BMPHSample], climb: Climb, weights: FloatArray, max_iter: int
) -> Estimate:
    """Return the estimate, whose ``extra`` is an `Inference`; ``weights`` are the climb's."""
    found, likelihood, natural = climb.found, climb.likelihood, problem.box
    frailty, end = likelihood.frailty, likelihood.offsets[-1]
    names = np.array(problem.names, dtype=object)
    increments = Increments(likelihood, weights, natural.free)
    zero = increments.zero(found.theta)
    bound, idle = (np.append(np.zeros(end, bool), m) for m in frailty.statuses(found.theta[end:]))
    box = climb.box.holding(bound | idle)
    jacobian: FloatArray = np.eye(len(names))
    if frailty.names:
        jacobian = complex_step(climb.natural, found.theta).T

    curved, _, condition = identified_directions(found.at.curvature, box)
    basis, flat = box.basis(), np.zeros(len(names), bool)
    if curved.shape[1] < basis.shape[1]:
        drift = jacobian @ (basis - curved @ (curved.T @ box.metric @ basis))
        loading = np.linalg.norm(drift, axis=1) / natural.scale
        flat = natural.free & (loading > 1e-3 * min(loading.max(), 1.0)) & (loading > 1e-9)

    def report(working: FloatArray) -> FloatArray:
        return np.clip(climb.natural(increments.finish(working)), natural.lower, natural.upper)

    theta = np.where(idle & (natural.lower < 0), 0.0, report(found.theta))
    for edge in (natural.lower, natural.upper):
        theta = np.where(natural.closed & (np.abs(theta - edge) < 1e-12), edge, theta)
    path = [(report(point), value, distance) for point, value, distance in found.path]
    estimate = as_estimate(replace(found, theta=theta, path=path), problem.names, max_iter)
    estimate.at, estimate.extra = None, Inference(climb, box, jacobian, flat)
    correlation = np.flatnonzero(natural.lower == -1)
    singular = np.zeros(len(names), bool)
    if len(correlation) == 3 and bound[correlation].any():
        singular[correlation] = _singular_correlations(
            theta[correlation], jacobian[-3:], natural.free[-3:]
        )
        bound[correlation] = False
        singular &= natural.free & ~idle
    estimate.held = zero | increments.certain | bound | singular
    estimate.unidentified = (flat | idle | increments.unseen) & natural.free & ~estimate.held
    estimate.facts["Condition number"] = f"{condition:.1e}"
    for which, note in (
        (zero, "An increment of zero, whose logarithm is shown as -9999: {}."),
        (
            increments.certain,
            "No spell at risk outlasts the interval, so the increment is infinite and the value "
            "shown only stands for that: {}.",
        ),
        (increments.unseen, "Nobody is at risk, so the rate of the interval before is shown: {}."),
        (idle & natural.free, "These have no effect, since a frailty does not vary: {}."),
        (singular, "The frailties' correlation matrix is singular, which bounds {}."),
    ):
        if which.any():
            estimate.notes.append(note.format(", ".join(names[which])))
    return estimate


def _singular_correlations(values: FloatArray, rows: FloatArray, free: BoolArray) -> BoolArray:
    """Return which of three correlations with a singular matrix have no standard error.

    That is all of them, unless a single one is perfect. The other two are then one parameter, and
    their ``rows`` of the Jacobian are made to say so.
    """
    perfect = np.abs(values) == 1
    if perfect.sum() != 1 or not free[~perfect].all():
        return np.ones(3, bool)
    signs = np.array([[1.0], values[perfect]])
    rows[~perfect] = signs * (signs * rows[~perfect]).mean(axis=0)
    return perfect


def flat_message(names: list[str]) -> str:
    """Explain why the likelihood is flat along some parameters."""
    message = f"The data do not identify {', '.join(names)}: the likelihood is flat along them."
    slopes = [name for name in names if name.startswith("beta_") and "[intercept]" not in name]
    if {"alpha_joint", "beta_joint[intercept]"} <= set(names) or names == ["beta_joint[intercept]"]:
        message += (
            " The couple hazard may be zero, if there are no more ties than grouping explains: "
            "compare with joint=False."
        )
    if slopes:
        message += (
            f" If the estimate of {' or '.join(slopes)} is extreme, this is separation: the hazard "
            "has no events at some values of that covariate. Drop the covariate from that hazard, "
            "or hold its coefficient with fixed=."
        )
    if any(name.startswith("frailty_") for name in names):
        message += " The frailty may be richer than the data can support: try a simpler one."
    return message
