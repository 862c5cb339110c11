"""Maximising on the scale of `_scale`, and reporting on the natural one."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from choicemodels.core import Problem
from choicemodels.core._covariance import likelihood_covariance
from choicemodels.core._likelihood import maximum_likelihood
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import SAME_MAXIMUM
from choicemodels.core._warnings import warn
from choicemodels.duration._hdp._sample import BargainSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray

HOPELESS = -1e3
"""A couple's log-likelihood that is too low for its slope to say anything useful."""


def on_search_scale(problem: Problem[BargainSample]) -> Problem[BargainSample]:
    """Return the problem with ``z`` in the place of ``delta``, unless that is fixed or tied."""
    box, sample = problem.box, problem.sample
    delta = sample.couples.places.delta
    if not moves_alone(box, delta):
        return problem
    lower = box.lower.copy()
    lower[delta] = 0.0
    stretched = sample.on_scale(sample.stretched_scale(problem.weights))
    return replace(problem, sample=stretched, box=replace(box, lower=lower))


def off_the_bound_if_tied(problem: Problem[BargainSample]) -> Problem[BargainSample]:
    """Exact ties are impossible at ``delta = 1``, so then nothing may step onto that bound."""
    if not problem.sample.durations.tied.any():
        return problem
    closed = problem.box.closed & ~is_delta(problem)
    return replace(problem, box=replace(problem.box, closed=closed))


def moves_alone(box: Box, place: int) -> bool:
    """Return whether a parameter is neither fixed nor tied to another."""
    return bool(box.free[place] and box.pooled(np.ones(len(box.free)))[place] == 1)


def is_delta(problem: Problem[BargainSample]) -> BoolArray:
    """Mark ``delta`` among the parameters, and any that are tied to it."""
    alone = np.arange(len(problem.names)) == problem.positions["delta"]
    return problem.box.pooled(alone.astype(float)) > 0


@dataclass(frozen=True)
class Found:
    """An estimate on the scale of the search: the ``extra`` of its natural `Estimate`."""

    problem: Problem[BargainSample]
    point: FloatArray
    at: Derivatives | None

    def natural_box(self, box: Box) -> Box:
        """Return the box of the natural parameters, with lengths measured as in the search."""
        inverse = np.linalg.inv(self.problem.sample.couples.jacobian(self.point))
        return replace(box, metric=inverse.T @ box.metric @ inverse)

    def covariance(self, free: BoolArray, kind: str) -> FloatArray:
        """Return the covariance of the ``free`` natural parameters, from the information here."""
        problem = replace(self.problem, box=replace(self.problem.box, free=free))
        at = self.at
        if kind != "opg" and at is not None and at.finite():
            at = problem.sample.with_hessian(self.point, problem.weights, at)
        jacobian = problem.sample.couples.jacobian(self.point)
        return jacobian @ likelihood_covariance(problem, self.point, kind, at) @ jacobian.T


def as_natural(estimate: Estimate, searched: Problem[BargainSample]) -> Estimate:
    """Restate an estimate of the problem ``searched`` for the natural parameters."""
    couples = searched.sample.couples
    point, at, noise = estimate.theta, estimate.at, estimate.noise
    jacobian = couples.jacobian(point)
    if at is not None:
        inverse = np.linalg.inv(jacobian)
        at = at._replace(
            gradient=at.gradient @ inverse, curvature=inverse.T @ at.curvature @ inverse
        )
    history = pd.DataFrame(estimate.history)
    if len(history):
        path = history[searched.names].to_numpy()
        history["delta"] = [couples.natural(row)[couples.places.delta] for row in path]
    return replace(
        estimate,
        theta=couples.natural(point),
        history=history,
        at=at,
        noise=None if noise is None else jacobian @ noise @ jacobian.T,
        extra=Found(searched, point, estimate.at),
    )


def after_rounding(problem: Problem[BargainSample], estimate: Estimate) -> Estimate:
    """Return an estimate whose log-likelihood is that of ``theta``, with ``delta`` as a float.

    Floats above 1 are 2e-16 apart, which is coarse for the smallest premiums. If rounding costs
    anything, the other parameters are fitted again at each of the two neighbouring floats.
    """
    found: Found = estimate.extra
    couples = found.problem.sample.couples
    delta = couples.places.delta
    premium = couples.bargain(found.point).premium
    rounded = estimate.theta[delta]
    if estimate.loglik is None or not abs(rounded - 1 - premium) > 1e-12 * premium:
        return estimate
    loglik = problem.log_likelihood(estimate.theta)
    if abs(loglik - estimate.loglik) < 1e-4 or not np.isfinite(estimate.loglik):
        return replace(estimate, loglik=loglik)

    held = replace(problem, box=problem.box.holding(is_delta(problem)))
    fits = []
    for theta, value in _storable_starts(estimate, problem.names, premium):
        start = np.where(is_delta(problem), value, theta)
        if problem.sample.log_likelihood(start).min() > HOPELESS:
            with suppress(ValueError):
                fits.append(maximum_likelihood(held, start))
    if not fits:
        raise ValueError(_too_small(premium, np.inf))
    best = max(fits, key=lambda fit: problem.log_likelihood(fit.theta))
    loglik = problem.log_likelihood(best.theta)
    if loglik < estimate.loglik - SAME_MAXIMUM:
        best.notes.append(_too_small(premium, estimate.loglik - loglik))
        warn(best.notes[-1])
        return as_natural(replace(best, held=is_delta(problem)), held)
    point = couples.rescaled(best.theta)
    moved = replace(estimate, theta=point, at=found.problem.derivatives(point), history=[])
    moved = as_natural(moved, found.problem)
    return replace(estimate, theta=best.theta, loglik=loglik, at=moved.at, extra=moved.extra)


def _storable_starts(
    estimate: Estimate, names: list[str], premium: float
) -> Iterator[tuple[FloatArray, float]]:
    """Yield values of ``delta`` next to ``1 + premium``, each with other parameters to suit."""
    rounded = 1 + premium
    yield estimate.theta, rounded
    yield estimate.theta, np.nextafter(rounded, 2.0 if rounded - 1 < premium else 0.0)
    if rounded == 1:
        # The shapes may have run far since the path left the floats, so go back along it.
        path = estimate.history
        yield path[names].to_numpy()[0], 1.0
        for theta in path.loc[path["delta"] > 1, names].to_numpy()[-1:]:
            yield theta, np.nextafter(1.0, 2.0)


def _too_small(premium: float, gain: float) -> str:
    return (
        f"The log-likelihood would be higher by {gain:.3g} at delta = 1 + {premium:.1e}, which a "
        "floating-point number cannot hold. The fit is the best with a delta that it can. So small "
        "a delta matters because the shapes alpha differ much and there is little discounting: "
        "check that discount_rate is per unit of your times, or count time from a later origin."
    )
