"""Covariances of estimates from moment conditions, which allow for a first step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary._fixed._moments._six_moments import SixMoments, solve_rho
from choicemodels.binary._fixed._moments._steps import Equations, minus_jacobian
from choicemodels.binary._fixed._sample import FixedEffectsSample
from choicemodels.core._bootstrap import resample, resampled_groups
from choicemodels.core._covariance import (
    identified_directions,
    invert,
    likelihood_covariance,
    sandwich,
)
from choicemodels.core._design import gram
from choicemodels.core._parallel import as_generator, spawn_seeds
from choicemodels.core._problem import Estimate, Problem
from choicemodels.numerics._types import FloatArray


def moment_covariance(
    problem: Problem[FixedEffectsSample], estimate: Estimate, kind: str
) -> FloatArray:
    """Return the sandwich of the stacked equations, with the first step's own block of ``kind``."""
    sample = problem.sample
    theta = estimate.theta
    equations: Equations = estimate.extra
    weights = sample.by_kind(problem.weights)
    assert estimate.at is not None
    directions = identified_directions(estimate.at.curvature, problem.box)[0]
    bread = equations.bread
    if bread is None:
        at_theta = weights @ equations.values
        bread = minus_jacobian(
            lambda point: weights @ equations.function(point), theta, problem.box, at_theta
        )
    scores = equations.values
    if equations.first is not None:
        bread = bread + equations.first.curvature
        scores = scores + sample.evaluate(theta, weights).scores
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
    problem: Problem[FixedEffectsSample], estimate: Estimate, n_bootstrap: int, random_state: Any
) -> pd.DataFrame:
    """Return the replications of the bootstrap under the paper's Table 10 that have a rho.

    The gammas move by their resampled influence function. Rho is estimated again, with new weights
    for the moments.
    """
    sample = problem.sample
    theta = estimate.theta
    equations: Equations = estimate.extra
    assert equations.first is not None
    moments = SixMoments(sample.histories)
    weights = sample.by_kind(problem.weights)
    curvature = equations.first.curvature
    directions = identified_directions(curvature, problem.box.holding(equations.own))[0]
    influence = sample.evaluate(theta, weights).scores @ invert(curvature, directions)
    groups = resampled_groups(problem)
    draws = np.empty((n_bootstrap, len(theta)))
    for draw, seed in zip(draws, spawn_seeds(random_state, n_bootstrap), strict=True):
        if groups is None:
            drawn = resample(weights, None, as_generator(seed))
        else:
            drawn = sample.by_kind(resample(problem.weights, groups, as_generator(seed)))
        draw[:] = theta + (drawn - weights) @ influence
        draw[problem.positions["rho"]] = solve_rho(*moments(draw), drawn)[0]
    names = pd.Index(problem.names, name="parameter")
    return pd.DataFrame(draws, columns=names).rename_axis("replication").dropna()
