"""What goes wrong when no job is seen from its start.

The hazard of an old job hardly depends on ``omega``, and has a limit as ``omega`` goes to zero. So
the likelihood can have several maxima in the coefficients of ``omega``, or none before that limit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from choicemodels.core._covariance import NotAMaximumError, identified_directions, invert
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import SAME_MAXIMUM, Start, Trial
from choicemodels.core._ties import share_values
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.tenure._jobs._fit import JobProblem

# From this standard error of log(omega) on, the likelihood is far from quadratic.
_WEAK = 0.15
_MOST_DIRECTIONS = 4


def _all_are_old(problem: JobProblem) -> bool:
    return bool((problem.sample.entry > 0).all())


def _in_omega(problem: JobProblem) -> BoolArray:
    mask = np.zeros(len(problem.names), bool)
    mask[problem.sample.blocks.omega] = True
    return mask


def further_starts(problem: JobProblem, best: Estimate, default: FloatArray) -> list[Start]:
    """Return starts with steep slopes in ``omega``, if the ``best`` fit says little of it."""
    if not _all_are_old(problem) or best.at is None or not best.at.finite():
        return []
    # The first direction is the intercept's, and each other a covariate's given those before it.
    basis = problem.box.holding(~_in_omega(problem)).basis()
    curvatures = np.einsum("ij,ik,kj->j", basis, best.at.curvature, basis)
    if not len(curvatures) or curvatures.min() > 1 / _WEAK**2:
        return []
    level, *slopes = basis.T[: 1 + _MOST_DIRECTIONS]
    steps = [sign * 3 * slope - 4 * level for slope in slopes for sign in (1, -1)]
    centre = np.where(_in_omega(problem), default, best.theta)
    leader = problem.box.leader
    return [Start("weak omega", share_values(centre + step, leader)) for step in steps]


def set_aside_runaways(trials: list[Trial], best: Estimate) -> list[Trial]:
    """Let a regular maximum beat further trials whose slopes in ``omega`` ran off to infinity.

    Those fit the few youngest jobs by chance, and give the other workers an ``omega`` that is zero
    or absurdly large.
    """

    def is_regular(estimate: Estimate | None) -> bool:
        return estimate is not None and estimate.converged and estimate.unidentified is None

    if not is_regular(best):
        return trials
    return [
        t if is_regular(t.estimate) else replace(t, result=replace(t.result, unbounded=True))
        for t in trials
    ]


def rival_maximum(starts: pd.DataFrame) -> list[str]:
    """Return a note if the table ``starts_`` has a second maximum that the data do not reject."""
    shortfall = starts["loglik"][starts["kept"]].item() - starts["loglik"]
    if shortfall.min() < -SAME_MAXIMUM:
        return [
            f"This is a local maximum: the likelihood is {-shortfall.min():.2g} higher where the "
            "coefficients of omega run off to infinity. Few jobs are seen when young: use fewer "
            "features."
        ]
    rivals = shortfall[starts["converged"] & (shortfall > SAME_MAXIMUM) & (shortfall < 3)]
    if rivals.empty:
        return []
    return [
        f"The likelihood has another maximum, only {rivals.min():.2g} lower, so the standard "
        "errors of omega understate the doubt. Few jobs are seen when young: use fewer features."
    ]


def notice_vanishing_omega(problem: JobProblem, estimate: Estimate) -> str:
    """Mark the coefficients of an ``omega`` that has gone to its limit, and return a warning."""
    at = estimate.at
    if not _all_are_old(problem) or at is None or not at.finite():
        return ""
    box = problem.box.holding(problem.box.on_bound(estimate.theta))
    directions, flat, _ = identified_directions(at.curvature, box)
    if not flat.any() or (flat & ~_in_omega(problem)).any():
        return ""
    try:
        distance = np.sqrt(at.gradient @ invert(at.curvature, directions) @ at.gradient)
    except NotAMaximumError:
        return ""
    # Along the flat directions the gradient is rounding error, and must not count.
    if "Integration error" not in estimate.facts:
        estimate.converged |= bool(distance < 1e-3)
    estimate.unidentified = flat
    names = ", ".join(np.array(problem.names)[flat])
    return (
        f"The data do not identify {names}: no job is seen from its start, and older jobs fit best "
        "as the initial surplus goes to zero. The drift is still estimated, but curves for new "
        "jobs have no meaning. Add jobs that are seen when young, or hold omega with fixed=."
    )
