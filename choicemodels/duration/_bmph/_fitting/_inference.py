"""Reporting a climb in the natural parameters: bounds, flat directions and the covariance."""

from dataclasses import dataclass, replace

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._covariance import identified_directions, likelihood_covariance
from choicemodels.core._likelihood import as_estimate
from choicemodels.core._problem import Estimate
from choicemodels.core._ties import share_values
from choicemodels.duration._bmph._fitting._climb import Climb, Fitter
from choicemodels.duration._bmph._fitting._increments import Increments
from choicemodels.duration._bmph._likelihood import BMPHSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Inference:
    """What the covariance needs, and the messages about parameters that the data leave open."""

    climb: Climb
    box: Box
    jacobian: FloatArray
    complaints: list[str]

    def covariance(self, problem: Problem[BMPHSample], kind: str) -> FloatArray:
        """Return the working parameters' covariance, carried over by the delta method."""
        found, likelihood = self.climb.found, self.climb.likelihood
        sample = problem.sample
        if sample.distinct is not sample.working:
            likelihood = sample.working.with_rules(
                likelihood.rule, likelihood.levels[sample.copies]
            )
        working = Problem(
            likelihood, problem.weights, problem.names, self.box, problem.clusters, problem.sampling
        )
        cov = likelihood_covariance(working, found.theta, kind, found.at)
        return self.jacobian @ cov @ self.jacobian.T


def describe(problem: Problem[BMPHSample], fitter: Fitter, climb: Climb) -> Estimate:
    """Return the estimate, whose ``extra`` is an `Inference`."""
    found = climb.found
    model = fitter.model
    natural = problem.box
    names = np.array(problem.names, dtype=object)
    increments = Increments(climb.likelihood, fitter.weights, natural)
    zero = increments.zero(found.theta)
    absent = fitter.couple_hazard.held(found.theta)
    unfollowed = natural.free & ~fitter.box.free
    bound, idle, at_limit = np.zeros((3, len(names)), bool)
    own = model.frailty_block
    bound[own], idle[own] = model.frailty.statuses(found.theta[own])
    at_limit[own] = model.frailty.at_limit(found.theta[own])
    least_shape = (
        fitter.box.free & (fitter.box.lower > natural.lower) & fitter.box.on_bound(found.theta)
    )
    bound |= least_shape
    box = climb.box.holding(bound | idle)
    jacobian: FloatArray = np.eye(len(names))
    if model.frailty.names:
        jacobian = complex_step(model.to_natural, found.theta).T
    flat, condition = _flat_parameters(found.at.curvature, box, jacobian, natural)

    def report(working: FloatArray) -> FloatArray:
        return np.clip(model.to_natural(increments.finish(working)), natural.lower, natural.upper)

    is_correlation = natural.lower == -1
    theta = share_values(np.where(idle & is_correlation, 0.0, report(found.theta)), natural.leader)
    for edge in (natural.lower, natural.upper):
        theta = np.where(natural.closed & (np.abs(theta - edge) < 1e-12), edge, theta)
    path = [(report(point), value, distance) for point, value, distance in found.path]
    estimate = as_estimate(replace(found, theta=theta, path=path), problem.names, fitter.max_iter)
    estimate.at = None
    estimate.facts["Condition number"] = f"{condition:.1e}"

    singular = np.zeros(len(names), bool)
    if is_correlation.sum() == 3 and bound[is_correlation].any():
        singular[is_correlation] = _singular_correlations(
            theta[is_correlation], jacobian[-3:], natural.free[-3:]
        )
        bound[is_correlation] = False
        singular &= natural.free & ~idle
    no_couple_hazard = absent & fitter.couple_hazard.level
    estimate.held = zero | increments.certain | bound | singular | no_couple_hazard
    open_ended = flat | idle | increments.unseen | absent | unfollowed
    estimate.unidentified = open_ended & natural.free & ~estimate.held
    for which, note in (
        (zero, "An increment of zero, whose logarithm is shown as -9999: {}."),
        (
            increments.certain,
            "No spell at risk outlasts the interval, so the increment is infinite and the value "
            "shown only stands for that: {}.",
        ),
        (
            increments.unseen & ~increments.early,
            "Nobody is at risk, so the rate of the interval before is shown: {}.",
        ),
        (increments.early, "Nobody has entered, so the increment is taken as zero (-9999): {}."),
        (
            least_shape,
            "The hazard falls as fast as a Weibull one can, like 1 / t, which bounds {}.",
        ),
        (idle & natural.free, "These have no effect, since a frailty does not vary: {}."),
        (singular, "The frailties' correlation matrix is singular, which bounds {}."),
    ):
        if which.any():
            estimate.notes.append(note.format(", ".join(names[which])))

    complaints = [_limit_message(n, theta[names == n][0]) for n in names[at_limit & natural.free]]
    if absent.any():
        complaints.append(_absent_message(fitter.couple_hazard.barred))
    if unfollowed.any():
        complaints.append(
            f"The data do not identify {', '.join(names[unfollowed])}: that spell is never "
            "followed past the other's end. It is held at zero; set spillover=False, or fix it."
        )
    if climb.spike is not None:
        estimate.unbounded = True
        estimate.advice = (
            f"The likelihood is unbounded: as {names[climb.spike]} grows, that hazard becomes a "
            "spike at one exact time. Hold it with fixed=, use baseline='exponential', or set "
            "interval= to the precision of the times."
        )
    elif flat.any():
        complaints.append(flat_message(list(names[flat])))
    estimate.extra = Inference(climb, box, jacobian, complaints)
    return estimate


def _flat_parameters(
    curvature: FloatArray, box: Box, jacobian: FloatArray, natural: Box
) -> tuple[BoolArray, float]:
    """Return the natural parameters that can drift freely, and the condition number of the rest."""
    curved, _, condition = identified_directions(curvature, box)
    basis = box.basis()
    if curved.shape[1] == basis.shape[1]:
        return np.zeros(len(basis), bool), condition
    drift = jacobian @ (basis - curved @ (curved.T @ box.metric @ basis))
    loading = np.linalg.norm(drift, axis=1) / natural.scale
    return natural.free & (loading > 1e-3 * min(loading.max(), 1.0)) & (loading > 1e-9), condition


def _limit_message(name: str, limit: float) -> str:
    return (
        f"{name} stopped at its limit of {limit:g}, where the likelihood still rises. The data "
        "cannot tell frailty from duration dependence in that hazard: add covariates, use a "
        "simpler frailty, or hold it with fixed=."
    )


def _absent_message(barred: bool) -> str:
    cause = "the data have no more ties than grouping explains"
    if barred:
        cause = (
            "no two spells end together. (With a free shape, the likelihood of exact times is then "
            "unbounded along a spike at one exit, which is no estimate)"
        )
    return (
        f"The couple hazard may be zero, and is estimated at that bound: {cause}. Its intercept is "
        "shown as -9999, and its other parameters have no effect. joint=False gives the same fit."
    )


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
    if any(name.startswith("spillover") for name in names):
        message += (
            " If a spillover is extreme, the spell always or never ends once the other has: hold "
            "it with fixed=, or tie the two with equal=."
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
