"""Standard errors of counterfactuals, from draws of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._delta import covariance_root
from choicemodels.core._parallel import as_generator, run_tasks
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.dynamic._errors import NoEquilibriumError, NonFinitePayoffError
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._statistics import Statistic
from choicemodels.numerics._types import FloatArray


def draw_parameters(estimator: Any, types: Types, n_draws: int, random_state: Any) -> FloatArray:
    """Draw from the estimates' normal distribution; shares on the log scale, to stay positive."""
    theta = estimator._theta
    root = covariance_root(estimator)
    if root.shape[1] == 0:
        raise ValueError(
            "n_draws needs the estimates' covariance, and this model has none: its values were "
            "given, or it was fitted with cov_type=None, or the fit failed. Set n_draws=0."
        )
    noise = as_generator(random_state).normal(size=(n_draws, root.shape[1])) @ root.T
    draws = theta + noise
    shares = types.share_index
    if len(moved := shares[root[shares].any(axis=1)]):
        logs = np.log(theta[moved]) + noise[:, moved] / theta[moved]
        odds = np.exp(logs - logs.max(axis=1, keepdims=True))
        draws[:, moved] = theta[moved].sum() * odds / odds.sum(axis=1, keepdims=True)
    return draws


def _evaluate(
    estimator: Any, statistic: Callable[[Economy], Statistic], draws: FloatArray
) -> list[Any]:
    """Return the statistic at each draw with its count of jumps, or None where it has no value."""
    at = statistic(estimator._new_economy())
    results = list[Any]()
    for theta in draws:
        try:
            results.append(at(theta))
        except (NoEquilibriumError, NonFinitePayoffError):
            results.append(None)
    return results


def standard_errors(
    estimator: Any,
    statistic: Callable[[Economy], Statistic],
    estimate: FloatArray,
    draws: FloatArray,
) -> FloatArray:
    """Return a statistic's standard deviation over the draws, spread over ``n_jobs`` workers."""
    if loose := estimator._with_status("not identified"):
        message = f"There are no standard errors, since {', '.join(loose)} are not identified."
        warn(message, IdentificationWarning)
        return np.full(estimate.shape, np.nan)
    batches = 20 if estimator.verbose else effective_n_jobs(estimator.n_jobs)
    parts = run_tasks(
        _evaluate,
        [(estimator, statistic, part) for part in np.array_split(draws, min(batches, len(draws)))],
        n_jobs=estimator.n_jobs,
        verbose=estimator.verbose,
        description="draws",
    )
    results = [result for part in parts for result in part if result is not None]
    if lost := len(draws) - len(results):
        warn(
            f"{lost} of {len(draws)} draws had no equilibrium or no finite payoffs and are left "
            "out, which can make the standard errors too small. Try a smaller change, or hold "
            "imprecise parameters with fixed=.",
            ConvergenceWarning,
        )
    if jumped := sum(jumps > 0 for _, jumps in results):
        warn(
            f"In {jumped} of {len(draws)} draws the equilibrium could not be followed "
            "continuously, so the standard errors include jumps to other equilibria.",
            ConvergenceWarning,
        )
    if len(results) < 2:
        return np.full(estimate.shape, np.nan)
    errors = np.std([value for value, _ in results], axis=0, ddof=1)
    if (undefined := np.isnan(errors) & ~np.isnan(estimate)).any():
        warn(
            f"{undefined.sum()} of these {undefined.size} values are undefined in some draws, as "
            "when the marginal utility of money changes sign, so they have no standard error. "
            "Fit fewer types, or list the price coefficient in common=."
        )
    return errors
