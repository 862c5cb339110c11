"""Maximum likelihood on a `Problem`."""

from typing import Any

import numpy as np

from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._progress import progress
from choicemodels.numerics._optimize import Maximum, maximize
from choicemodels.numerics._types import FloatArray

# What ``max_iter=None`` and ``tol=None`` mean for a deterministic method.
MAX_ITER, TOL = 300, 1e-6


def maximum_likelihood(
    problem: Problem,
    start: FloatArray,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    verbose: Any = 0,
) -> Estimate:
    """Climb from ``start`` until the maximum is within ``tol`` standard errors."""
    max_iter = MAX_ITER if max_iter is None else max_iter
    with progress(verbose, "maximum likelihood") as bar:
        try:
            found = maximize(
                problem.derivatives,
                start,
                problem.box,
                max_iter=max_iter,
                tol=TOL if tol is None else tol,
                callback=bar.update,
            )
        except FloatingPointError:
            raise impossible_start(problem, start) from None
    return as_estimate(found, problem.names, max_iter)


def impossible_start(problem: Problem, start: FloatArray) -> ValueError:
    """Return the error for starting values at which the data cannot occur."""
    with np.errstate(all="ignore"):
        bad = ~np.isfinite(problem.sample.log_likelihood(start)) & (problem.weights > 0)
    which = f" for {bad.sum():,} units, the first at position {np.argmax(bad)}" * bool(bad.any())
    return ValueError(
        f"The likelihood or its gradient is not finite at the starting values{which}. Change "
        "start= or fixed=, or look for extreme values in the data."
    )


def as_estimate(found: Maximum, names: list[str], max_iter: int) -> Estimate:
    """Describe where the optimiser stopped."""
    path = found.path or [(found.theta, found.at.value, found.distance)]
    history = [
        {"loglik": value, "distance": distance, **dict(zip(names, theta, strict=True))}
        for theta, value, distance in path
    ]
    remedy = "Try other values in start=, or a simpler model."
    if len(found.path) >= max_iter:
        remedy = f"Raise max_iter above {max_iter}, or give better values in start=."
    return Estimate(
        found.theta,
        found.converged,
        history,
        "maximum likelihood",
        f"The gradient puts the maximum {found.distance:.2g} standard errors away. {remedy}",
        at=found.at,
        loglik=found.at.value,
        facts={"Distance to the maximum": f"{found.distance:.1e} standard errors"},
    )
