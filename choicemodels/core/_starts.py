"""Trying several starting values, and keeping the best result."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._formulas import Formula
from choicemodels.core._parallel import run_tasks, spawn_seeds
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import FloatArray

YOURS, DEFAULT, RANDOM = "start=", "default", "random"

# Two maxima whose log-likelihoods are this close count as the same one.
SAME_MAXIMUM = 0.01

# What a start may raise without ending the fit. NumPy's LinAlgError is a ValueError.
START_FAILURES = (ValueError, ArithmeticError)


class WarmStart(dict[str, float]):
    """The ``start`` of an internal refit: it is the only start tried, and no check of fit runs.

    Attributes
    ----------
    solution : object
        What else the refit must start from, such as a game's equilibrium.
    formulas : dict
        What the formulas learnt, so that a spline's coefficients keep their meaning.
    residuals : dict
        The basis that the values are in, if the fit that makes the refit has changed it.
    """

    solution: Any = None
    formulas: Mapping[str, Formula] = MappingProxyType({})
    residuals: Mapping[str, dict[str, float]] = MappingProxyType({})


@dataclass(frozen=True)
class Start:
    """Starting values, and the word for them in the ``origin`` column of ``starts_``."""

    origin: str
    theta: FloatArray


@dataclass(frozen=True)
class StartResult:
    """Where one start ended.

    Attributes
    ----------
    origin : str
        What kind of start it was.
    loglik : float
        The value by which starts are ranked; NaN if the method has none.
    converged, n_iter
        As for a fit.
    failure : str
        Why the start was dropped, if it raised an error.
    unbounded : bool
        Whether it climbed where the likelihood has no upper limit. Any other result beats it.
    slack : float
        How far ``loglik`` may be below the maximum that the start led to.
    """

    origin: str
    loglik: float = np.nan
    converged: bool = False
    n_iter: int = 0
    failure: str = ""
    unbounded: bool = False
    slack: float = SAME_MAXIMUM


@dataclass(frozen=True)
class Ranking:
    """The start to keep, the table ``starts_``, and what the summary says about them."""

    kept: int
    table: pd.DataFrame
    facts: dict[str, str]
    notes: list[str]


def rank_starts(results: Sequence[StartResult]) -> Ranking:
    """Keep the first start that is as good as any, preferring one that converged."""
    ran = np.array([not r.failure for r in results])
    regular = ran & ~np.array([r.unbounded for r in results])
    converged = np.array([r.converged for r in results], dtype=bool)
    logliks = np.array([r.loglik for r in results], dtype=float)
    slack = max(r.slack for r in results)

    eligible = regular if regular.any() else ran
    values = np.where(eligible & np.isfinite(logliks), logliks, -np.inf)
    near = eligible & (values >= values.max() - slack)
    pool = near & converged if (near & converged).any() else near
    kept = int(np.argmax(pool & (values >= values[pool].max() - slack / 1000)))

    columns = {
        "loglik": logliks,
        "converged": converged,
        "n_iter": np.array([r.n_iter for r in results]),
        "kept": np.arange(len(results)) == kept,
        "origin": np.array([r.origin for r in results], dtype=object),
        "failure": np.array([r.failure for r in results], dtype=object),
    }
    table = pd.DataFrame(columns, pd.RangeIndex(1, len(results) + 1, name="start"), copy=False)
    if len(results) == 1:
        return Ranking(kept, table, {}, [])

    line = f"{len(results)}, of which {near.sum()} reached the best likelihood"
    if not ran.all():
        line += f" and {np.count_nonzero(~ran)} failed"
    notes = [
        _lost_note(result, results[kept])
        for result, good in zip(results, pool, strict=True)
        if result.origin == YOURS and not good
    ]
    return Ranking(kept, table, {"Starts": line}, notes[:1])


def _lost_note(yours: StartResult, kept: StartResult) -> str:
    if yours.failure:
        outcome = "failed"
    elif yours.loglik < kept.loglik - kept.slack:
        outcome = f"led to a log-likelihood of {yours.loglik:,.3f}, which is lower"
    else:
        outcome = "did not lead to a maximum"
    return f"The values in start= {outcome}, so this fit is from the {kept.origin} start."


def random_start(centre: FloatArray, box: Box, rng: np.random.Generator) -> FloatArray:
    """Draw values a large change away from ``centre``, inside the bounds."""
    basis = box.basis()
    step = basis @ rng.normal(size=basis.shape[1]) / np.sqrt(max(basis.shape[1] / 4, 1.0))
    # A step towards a bound covers a share of the room, so that it stays inside.
    room = np.where(step < 0, centre - box.lower, box.upper - centre)
    limited = np.isfinite(room) & (room > 0)
    step[limited] = room[limited] * np.tanh(step[limited] / (room[limited] + np.abs(step[limited])))
    step[room <= 0] = 0.0
    return centre + step


@dataclass
class Trial:
    """One start, run on a copy of the estimator, so that only the one kept leaves a trace."""

    result: StartResult
    model: Any
    estimate: Estimate | None = None
    warnings: list[Warning] = field(default_factory=list)
    error: Exception | None = None


def run_starts(
    model: Any, problem: Problem, starts: Sequence[Start], *, first: bool = True
) -> list[Trial]:
    """Estimate from each start. The ``first`` of a fit uses the model's own ``random_state``."""
    seeds: list[Any] = [model.random_state] if first else []
    if len(starts) > len(seeds):
        seeds += spawn_seeds(copy.deepcopy(model.random_state), len(starts) - len(seeds))
    tasks = [(_copy(model, seed), problem, s) for seed, s in zip(seeds, starts, strict=True)]
    verbose = model.verbose if len(starts) > 1 else 0
    return run_tasks(_run, tasks, n_jobs=model.n_jobs, verbose=verbose, description="starts")


def _copy(model: Any, random_state: Any) -> Any:
    """Return a copy that shares the model's caches, and has records of its own."""
    other = object.__new__(type(model))
    vars(other).update(vars(model))
    other._layout = copy.copy(model._layout)
    other._report = copy.deepcopy(model._report)
    other.random_state = random_state
    return other


def _run(model: Any, problem: Problem, start: Start) -> Trial:
    with hold_warnings() as held:
        try:
            estimate = model._estimate(problem, start.theta.copy())
            estimate.require_finite(problem.names)
            if estimate.loglik is None:
                estimate.loglik = problem.log_likelihood(estimate.theta)
        except START_FAILURES as error:
            failure = str(error) or type(error).__name__
            return Trial(StartResult(start.origin, failure=failure), model, error=error)
    result = StartResult(
        start.origin,
        estimate.loglik,
        bool(estimate.converged),
        len(estimate.history),
        unbounded=estimate.unbounded,
        slack=estimate.slack,
    )
    return Trial(result, model, estimate, held)


def keep_best(model: Any, trials: Sequence[Trial]) -> Estimate:
    """Give the model the state, the warnings and the estimate of the best trial."""
    errors = [trial.error for trial in trials if trial.error is not None]
    if len(errors) == len(trials):
        raise errors[0]
    ranking = rank_starts([trial.result for trial in trials])
    kept = trials[ranking.kept]
    assert kept.estimate is not None
    arguments = {name: getattr(model, name) for name in model._get_param_names()}
    vars(model).clear()
    vars(model).update(vars(kept.model) | arguments)
    for warning in kept.warnings:
        warn(str(warning), type(warning))
    model.starts_ = ranking.table
    kept.estimate.facts |= ranking.facts
    kept.estimate.notes += ranking.notes
    return kept.estimate
