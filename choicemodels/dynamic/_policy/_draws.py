"""Standard errors of counterfactuals, from draws of the parameters."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._delta import covariance_root
from choicemodels.core._parallel import as_generator, run_tasks
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.dynamic._errors import NoEquilibriumError, NonFinitePayoffError
from choicemodels.dynamic._estimation._transitions import drawn_transitions
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._statistics import Statistic
from choicemodels.numerics._types import FloatArray

# Draws of a discount factor stop here, where an infinite horizon still has finite values.
_MOST_PATIENT = 0.9999


class Draws(NamedTuple):
    """The parameters, and the sources of error in the estimated transitions: a row a draw."""

    theta: FloatArray
    sources: FloatArray


def draw_parameters(estimator: Any, types: Types, n_draws: int, random_state: Any) -> Draws:
    """Draw from the estimates' joint normal distribution.

    Shares are drawn on the log scale to stay positive, and a discount factor stops at its bounds.
    """
    theta = estimator._theta
    root = covariance_root(estimator)
    if root.shape[1] == 0:
        raise ValueError(
            "n_draws needs the estimates' covariance, and this model has none: its values were "
            "given, or it was fitted with cov_type=None, or the fit failed. Set n_draws=0."
        )
    rng = as_generator(random_state)
    standard = rng.normal(size=(n_draws, root.shape[1]))
    sources: FloatArray = np.zeros((n_draws, 0))
    if (record := estimator._layout.transition_errors) is not None:
        sources = _correlated_sources(standard, root, record["response"], rng)
    noise = standard @ root.T
    draws = theta + noise
    if types.estimates_discount and root[-1].any():
        draws[:, -1] = np.clip(draws[:, -1], 0.0, max(theta[-1], _MOST_PATIENT))
    shares = types.share_index
    if len(moved := shares[root[shares].any(axis=1)]):
        logs = np.log(theta[moved]) + noise[:, moved] / theta[moved]
        odds = np.exp(logs - logs.max(axis=1, keepdims=True))
        draws[:, moved] = theta[moved].sum() * odds / odds.sum(axis=1, keepdims=True)
    return Draws(draws, sources)


def _correlated_sources(
    standard: FloatArray, root: FloatArray, response: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw the transitions' sources of error, given the parameters' ``standard @ root.T``.

    ``response`` is the covariance between the two.
    """
    errors = np.linalg.norm(root, axis=1, keepdims=True)
    known = errors[:, 0] > 0
    sizes = errors[known]
    loadings = np.linalg.lstsq(root[known] / sizes, response[known] / sizes, rcond=None)[0]
    left, correlations, right = np.linalg.svd(loadings, full_matrices=False)
    correlations = np.minimum(correlations, 1.0)
    fresh = rng.normal(size=(len(standard), response.shape[1]))
    along = fresh @ right.T
    wanted = standard @ left * correlations + along * np.sqrt(1 - correlations**2)
    return fresh + (wanted - along) @ right


def _with_drawn_transitions(estimator: Any, sources: FloatArray) -> Any:
    layout = copy.copy(estimator._layout)
    layout.transitions = drawn_transitions(layout.transitions, layout.transition_errors, sources)
    return estimator._variant(_layout=layout)


def _evaluate(estimator: Any, statistic: Callable[[Economy], Statistic], draws: Draws) -> list[Any]:
    """Return the statistic at each draw with its count of jumps, or None where it has no value."""
    at = None
    results = list[Any]()
    for theta, sources in zip(*draws, strict=True):
        try:
            if len(sources):
                at = statistic(_with_drawn_transitions(estimator, sources)._new_economy())
            elif at is None:
                at = statistic(estimator._new_economy())
            results.append(at(theta))
        except (NoEquilibriumError, NonFinitePayoffError):
            results.append(None)
    return results


def standard_errors(
    estimator: Any,
    statistic: Callable[[Economy], Statistic],
    estimate: FloatArray,
    draws: Draws,
) -> FloatArray:
    """Return a statistic's standard deviation over the draws, spread over ``n_jobs`` workers."""
    if loose := estimator._with_status("not identified"):
        message = f"There are no standard errors, since {', '.join(loose)} are not identified."
        warn(message, IdentificationWarning)
        return np.full(estimate.shape, np.nan)
    batches = 20 if estimator.verbose else effective_n_jobs(estimator.n_jobs)
    n_draws = len(draws.theta)
    groups = np.array_split(np.arange(n_draws), min(batches, n_draws))
    parts = run_tasks(
        _evaluate,
        [(estimator, statistic, Draws(draws.theta[k], draws.sources[k])) for k in groups],
        n_jobs=estimator.n_jobs,
        verbose=estimator.verbose,
        description="draws",
    )
    results = [result for part in parts for result in part if result is not None]
    if lost := n_draws - len(results):
        warn(
            f"{lost} of {n_draws} draws had no equilibrium or no finite payoffs and are left "
            "out, which can make the standard errors too small. Try a smaller change, or hold "
            "imprecise parameters with fixed=.",
            ConvergenceWarning,
        )
    if jumped := sum(jumps > 0 for _, jumps in results):
        warn(
            f"In {jumped} of {n_draws} draws the equilibrium could not be followed "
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
