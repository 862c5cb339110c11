"""Running the loop from each start, and keeping the best result."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.core._parallel import progress, run_tasks, spawn_seeds
from choicemodels.core._starts import (
    DEFAULT,
    RANDOM,
    START_FAILURES,
    YOURS,
    Ranking,
    StartResult,
    rank_starts,
)
from choicemodels.dynamic._estimation._logit import Choices, Logit
from choicemodels.dynamic._estimation._loop import Loop
from choicemodels.dynamic._estimation._mixture import Evaluation, Mixture
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._starts import GIVEN, FirstStage, make_guess
from choicemodels.numerics._types import FloatArray


@dataclass(frozen=True)
class Verdict:
    """How a start ended: its true log-likelihood, and what to try if it did not converge."""

    converged: bool
    loglik: float
    advice: str = ""


class Method(ABC):
    """What a kind of model hands the loop: its data, its first stage and its stages.

    It goes to other processes with each start, so it holds no estimator.

    Attributes
    ----------
    choices : Choices
        The observed choices, by the cells on which the equations give their values.
    keeps_equations : bool
        Whether the `Outcome` keeps each type's equations, which can be large.
    """

    choices: Choices
    keeps_equations = False

    @abstractmethod
    def label(self, init: str) -> str:
        """Name the method for the summary."""

    @abstractmethod
    def first_stage(self, plan: Plan, solver: InnerSolver, init: str) -> FirstStage:
        """Return the model's part of a start."""

    @abstractmethod
    def run(self, loop: Loop) -> Verdict:
        """Take the loop through this method's stages."""

    def inits(self, plan: Plan, init: str, n_init: int) -> list[str]:
        """Name each start. Later ones are random, since the others would repeat themselves."""
        first = init if np.isnan(plan.given).any() else GIVEN
        later = "random" if init == "auto" else init
        return [first] + [later] * (n_init - 1 if plan.types.n > 1 else 0)


def verdict(loop: Loop, converged: bool, advice: str) -> Verdict:
    """Judge the end of the last stage. At a fixed point the pseudo-likelihood is the true one."""
    loglik = loop.found.at.value if converged else loop.log_likelihood()
    return Verdict(converged, loglik, advice)


@dataclass(frozen=True)
class Outcome:
    """Where a start ended, with the types numbered by falling share. See `Loop` for the fields."""

    init: str
    verdict: Verdict
    theta: FloatArray
    found: Evaluation
    mixture: Mixture
    solver: InnerSolver
    equations: list[Any]
    distance: float
    inner_residual: float
    history: list[dict[str, Any]]
    path: FloatArray

    def history_table(self, names: Sequence[str]) -> pd.DataFrame:
        """Label the iterations; a diagnostic that is named like a parameter gets an underscore."""
        columns = {}
        for key in self.history[0]:
            label = f"{key}_" if key in names else key
            columns[label] = np.array([row[key] for row in self.history])
        return pd.DataFrame(columns | dict(zip(names, self.path.T, strict=True)))


def run_start(method: Method, plan: Plan, init: str, seed: int, verbose: int) -> Outcome:
    """Iterate from one start."""
    solver = copy.deepcopy(plan.solver)
    mixture, guess = make_guess(method.first_stage(plan, solver, init), np.random.default_rng(seed))
    with progress(verbose, "EM-NPL") as bar:
        loop = Loop(plan, solver, mixture, guess, bar.update)
        del guess  # Its arrays are large, and the loop replaces them.
        ending = method.run(loop)

    order = plan.types.order(plan.types.shares(loop.theta), plan.free, None)
    moved = plan.types.relabelling(order).argmax(axis=1)
    at, posterior, scores, products = loop.found
    at = at._replace(gradient=at.gradient[moved], curvature=at.curvature[np.ix_(moved, moved)])
    if plan.types.n == 1:
        products = Logit(plan.choices, loop.linear_values[0], loop.theta).products(plan.weights)
    return Outcome(
        init,
        ending,
        loop.theta[moved],
        Evaluation(at, posterior[order], scores[:, moved], products),
        mixture,
        solver,
        [loop.equations[m] for m in order] if method.keeps_equations else [],
        loop.distance,
        loop.inner_residual,
        loop.history,
        np.array(loop.path)[:, moved],
    )


def _try_start(
    method: Method, plan: Plan, init: str, seed: int, verbose: int
) -> Outcome | Exception:
    try:
        return run_start(method, plan, init, seed, verbose)
    except START_FAILURES as error:
        return error


def search(
    method: Method,
    plan: Plan,
    inits: Sequence[str],
    *,
    random_state: Any,
    n_jobs: int | None,
    verbose: int,
) -> tuple[Outcome, Ranking]:
    """Run every start and return the best. One that fails is dropped, unless all do."""
    seeds = spawn_seeds(random_state, len(inits))
    several = len(inits) > 1
    tasks = [
        (method, plan, init, seed, 0 if several else verbose)
        for init, seed in zip(inits, seeds, strict=True)
    ]
    outcomes = run_tasks(
        _try_start, tasks, n_jobs=n_jobs, verbose=verbose if several else 0, description="starts"
    )
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if len(errors) == len(outcomes):
        raise errors[0]

    origins = [YOURS if inits[0] == GIVEN else DEFAULT] + [RANDOM] * (len(inits) - 1)
    ranking = rank_starts(list(map(_summarise, origins, outcomes)))
    kept = outcomes[ranking.kept]
    assert isinstance(kept, Outcome)
    return kept, ranking


def _summarise(origin: str, outcome: Outcome | Exception) -> StartResult:
    if isinstance(outcome, Exception):
        return StartResult(origin, failure=str(outcome) or type(outcome).__name__)
    ending = outcome.verdict
    return StartResult(origin, ending.loglik, ending.converged, len(outcome.history))
