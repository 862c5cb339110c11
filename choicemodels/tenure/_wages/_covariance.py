"""The covariance of both steps' estimates (Murphy and Topel 1985).

The two steps' estimating equations are stacked. With ``A`` their Jacobian and ``B`` their variance,
the covariance is ``A^-1 B A^-T``. The lower left block of ``A`` carries the first step's error into
the wage parameters, as in equation (6) of Buhai and Teulings (2013, web appendix).
"""

from dataclasses import replace

import numpy as np

from choicemodels.core._covariance import NotAMaximumError, identified_directions, sandwich
from choicemodels.core._problem import Estimate
from choicemodels.numerics._box import Box
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._wages._parameters import (
    COEFFICIENT_METRIC,
    LOADINGS,
    SCALARS,
    to_coefficients,
)
from choicemodels.tenure._wages._sample import STEP
from choicemodels.tenure._wages._two_steps import (
    CareerProblem,
    first_problem,
    part_of_box,
    wage_system,
)


def two_step_covariance(
    problem: CareerProblem, estimate: Estimate, kind: str, *, first_step_error: bool
) -> FloatArray:
    """Return the covariance of the two steps' stacked estimating equations.

    ``"robust"`` differentiates the equations as they are and clusters them. The other kinds take
    the wage equations' variance and slope to be ``J'V^-1 J``, as for independent rows.
    """
    if estimate.at is None or not estimate.at.finite():
        raise NotAMaximumError
    sample = problem.sample
    theta = estimate.theta
    one, two = sample.first, sample.second
    system = wage_system(problem, theta)
    coefficients, chain = to_coefficients(theta[two])
    bread = estimate.at.curvature.copy()
    meat = estimate.at.curvature.copy()
    if kind == "opg":
        bread[one, one] = meat[one, one] = first_problem(problem).meat(theta[one])

    # As sigma_bar nears zero gamma explodes, but the coefficients stay well determined. So steps
    # and flat directions are measured in the coefficients.
    linear = Box.unbounded(len(coefficients), problem.box.metric[two, two].copy())
    linear.metric[SCALARS, SCALARS] = COEFFICIENT_METRIC
    metric = problem.box.metric.copy()
    ratio = chain[LOADINGS, LOADINGS]
    metric[LOADINGS, LOADINGS] = ratio.T @ linear.metric[LOADINGS, LOADINGS] @ ratio

    def by_coefficients(point: FloatArray) -> FloatArray:
        return system.derivatives(point).gradient

    def by_first_step(point: FloatArray) -> FloatArray:
        near = replace(system, regressors=sample.terms(theta).regressors_near(point))
        return near.derivatives(coefficients).gradient

    gradient = by_coefficients(coefficients)
    if kind == "robust":
        slope = jacobian(by_coefficients, coefficients, linear, step=STEP, at_theta=gradient)
        bread[two, two] = -chain.T @ slope @ chain
        by_change = chain.T @ system.influence(coefficients)
        by_worker = [np.bincount(sample.worker, row, sample.n_units) for row in by_change]
        scores = np.column_stack([sample.jobs.scores(theta[one])[1], *by_worker])
        meat = problem.meat(theta, scores)
    box = part_of_box(problem.box, one)
    if first_step_error and box.free.any():
        slope = jacobian(by_first_step, theta[one], box, step=STEP, at_theta=gradient)
        bread[two, one] = -chain.T @ slope
    in_coefficients = replace(problem.box, metric=metric)
    return sandwich(bread, meat, identified_directions(estimate.at.curvature, in_coefficients)[0])
