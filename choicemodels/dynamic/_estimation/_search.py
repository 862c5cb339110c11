"""Running the loop from each start, and keeping the best result."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from choicemodels.core._covariance import NotAMaximumError, invert
from choicemodels.core._inner_solver import InnerSolver
from choicemodels.core._parallel import run_tasks, spawn_seeds
from choicemodels.core._progress import progress
from choicemodels.core._starts import (
    DEFAULT,
    RANDOM,
    SAME_MAXIMUM,
    START_FAILURES,
    YOURS,
    Ranking,
    StartResult,
    random_start,
    rank_starts,
)
from choicemodels.dynamic._estimation._equations import StrategicEquations
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit
from choicemodels.dynamic._estimation._loop import Loop, Stage
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._pseudo_likelihood import Evaluation
from choicemodels.dynamic._estimation._starts import GIVEN, FirstStage, make_guesses
from choicemodels.dynamic._estimation._updates import ParameterUpdate
from choicemodels.numerics._types import FloatArray

_N_TRIAL_ITERATIONS = 4
_N_ROUGH_ITERATIONS = 8
_ROUGH_TOL = 0.01
# With a standard error below this, a discount factor needs no second start.
_PRECISE = 0.05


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
    prefers_converged : bool
        Whether any start that converged beats those that did not, whatever their likelihoods.
    """

    choices: Choices
    keeps_equations = False
    prefers_converged = False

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

    def origin(self, init: str, position: int) -> str:
        """Return the word for one of `inits` in ``starts_``."""
        return RANDOM if position else DEFAULT

    def further_inits(self, plan: Plan, best: "Outcome") -> list[str]:
        """Name the starts that are worth adding, given the best of the others."""
        return []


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
    linear_values: list[LinearValues]
    one_type: tuple[FloatArray, float] | None

    def history_table(self, names: Sequence[str]) -> pd.DataFrame:
        """Label the iterations; a diagnostic that is named like a parameter gets an underscore."""
        columns = {}
        for key in self.history[0]:
            label = f"{key}_" if key in names else key
            columns[label] = np.array([row[key] for row in self.history])
        return pd.DataFrame(columns | dict(zip(names, self.path.T, strict=True)))


def _most_promising(loops: Sequence[Loop]) -> Loop:
    """Return the loop that is highest after a few iterations with each type's own values."""
    first = loops[0]
    has_beliefs = isinstance(first.equations[0], StrategicEquations)
    if len(loops) == 1 or has_beliefs or first.plan.max_iter <= 2 * _N_TRIAL_ITERATIONS:
        return first

    def promise(loop: Loop) -> float:
        stage = Stage(ParameterUpdate("auto"), {"distance": 1.0}, _N_TRIAL_ITERATIONS)
        try:
            loop.iterate(stage)
        except START_FAILURES:
            return -np.inf
        return loop.found.at.value + min(loop.distance**2 / 2, 1.0)

    loop = max(loops, key=promise)
    if loop.proposed is not None and loop.distance <= 1.0:
        loop.take(loop.proposed)
    return loop


def run_start(method: Method, plan: Plan, init: str, seed: int, verbose: int) -> Outcome:
    """Iterate from one start."""
    solver = copy.deepcopy(plan.solver)
    first = method.first_stage(plan.holding_discount(), solver, init)
    mixture, guesses = make_guesses(first, np.random.default_rng(seed))
    mixture = mixture.freeing(plan.free)
    one_type = guesses[0].one_type
    with progress(verbose, "EM-NPL") as bar:
        loops = [Loop(plan, solver, mixture, guess, bar.update) for guess in guesses]
        del first, guesses  # Their arrays are large, and the loop replaces them.
        loop = _most_promising(loops)
        ending = method.run(loop)

    found = loop.found
    if plan.types.n == 1:
        logit = Logit(plan.choices, loop.linear_values[0], loop.theta)
        found = found._replace(products=logit.products(plan.weights))
    outcome = Outcome(
        init,
        ending,
        loop.theta,
        found,
        loop.mixture,
        solver,
        loop.equations if method.keeps_equations else [],
        loop.distance,
        loop.inner_residual,
        loop.history,
        np.array(loop.path),
        loop.linear_values,
        one_type,
    )
    return outcome if plan.types.n == 1 else _by_falling_share(outcome, plan)


def _by_falling_share(outcome: Outcome, plan: Plan) -> Outcome:
    """Renumber the types."""
    types = plan.types
    if types.has_covariates and plan.is_refit:
        return outcome  # The coefficients stay relative to the estimate's first type.
    shares = outcome.mixture.shares(outcome.theta)
    order = types.order(
        shares @ plan.weights if shares.ndim > 1 else shares, plan.free, plan.leader
    )
    forward = types.relabelling(order)
    back = types.relabelling(np.argsort(order))
    found = outcome.found
    at = found.at._replace(
        gradient=found.at.gradient @ back, curvature=back.T @ found.at.curvature @ back
    )
    return replace(
        outcome,
        theta=forward @ outcome.theta,
        found=Evaluation(at, found.posterior[order], found.scores @ back),
        equations=[outcome.equations[m] for m in order] if outcome.equations else [],
        path=outcome.path @ forward.T,
        linear_values=[outcome.linear_values[m] for m in order],
    )


def _try_start(
    method: Method, plan: Plan, init: str, seed: int, verbose: int
) -> Outcome | Exception:
    try:
        return run_start(method, plan, init, seed, verbose)
    except START_FAILURES as error:
        return error


class _Start(NamedTuple):
    origin: str
    plan: Plan
    init: str


def _starts(method: Method, plan: Plan, inits: Sequence[str]) -> list[_Start]:
    """List the starts: the user's, the default beside it, and the further ones."""
    if plan.is_refit:
        return [_Start(YOURS, plan, inits[0])]
    plain = plan.without_start()
    starts = [_Start(method.origin(init, k), plain, init) for k, init in enumerate(inits)]
    if np.isnan(plan.given[plan.free]).all():
        return starts
    default = method.inits(plain, "auto" if inits[0] == GIVEN else inits[0], 1)[0]
    return [_Start(YOURS, plan, inits[0]), _Start(DEFAULT, plain, default), *starts[2:]]


class _Search:
    """The starts that have run so far, and how each ended."""

    def __init__(self, method: Method, n_jobs: int | None, verbose: int) -> None:
        self.method = method
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.starts: list[_Start] = []
        self.seeds: list[int] = []
        self.outcomes: list[Outcome | Exception] = []

    def run(self, starts: Sequence[_Start], seeds: Sequence[int]) -> None:
        each, whole = (0, self.verbose) if len(starts) > 1 else (self.verbose, 0)
        pairs = zip(starts, seeds, strict=True)
        tasks = [(self.method, start.plan, start.init, seed, each) for start, seed in pairs]
        self.starts += starts
        self.seeds += seeds
        self.outcomes += run_tasks(
            _try_start, tasks, n_jobs=self.n_jobs, verbose=whole, description="starts"
        )

    def best(self) -> tuple[Outcome, Ranking]:
        """Return the best so far; if every start failed, raise the first error."""
        errors = [outcome for outcome in self.outcomes if isinstance(outcome, Exception)]
        if len(errors) == len(self.outcomes):
            raise errors[0]
        results = list(map(_summarise, [start.origin for start in self.starts], self.outcomes))
        if self.method.prefers_converged and any(result.converged for result in results):
            results = [replace(result, unbounded=not result.converged) for result in results]
        ranking = rank_starts(results)
        return cast(Outcome, self.outcomes[ranking.kept]), ranking

    def finish(self, plan: Plan, rough: Plan) -> None:
        """Run the rough starts that may be best again, to the fit's own tolerance."""
        ended = {k: o for k, o in enumerate(self.outcomes) if isinstance(o, Outcome)}
        pending = [k for k in ended if self.starts[k].plan is rough]
        pending.sort(key=lambda k: -ended[k].verdict.loglik)
        for place, k in enumerate(pending):
            best, ranking = self.best()
            verdict = ended[k].verdict
            hope = verdict.loglik + min(2 * ended[k].distance ** 2, 1.0)
            close = not verdict.converged and hope > best.verdict.loglik + SAME_MAXIMUM
            if k == ranking.kept or (close and place < 2):
                start = self.starts[k]
                self.outcomes[k] = _try_start(self.method, plan, start.init, self.seeds[k], 0)
                self.starts[k] = start._replace(plan=plan)
        if self.starts[self.best()[1].kept].plan is rough:
            self.finish(plan, rough)


def search(
    method: Method,
    plan: Plan,
    inits: Sequence[str],
    *,
    random_state: Any,
    n_jobs: int | None,
    verbose: int,
    n_init: int = 1,
) -> tuple[Outcome, Ranking]:
    """Run every start and return the best. One that fails is dropped, unless all do."""
    starts = _starts(method, plan, inits)
    seeds = spawn_seeds(random_state, len(starts))
    plain = plan.without_start() if not plan.is_refit else plan
    # Random starts run only until they can be ranked. A game's can still move far after that.
    rough = replace(plain, tol=max(plan.tol, _ROUGH_TOL), max_iter=_N_ROUGH_ITERATIONS)
    if not method.keeps_equations and plan.max_iter > 2 * _N_ROUGH_ITERATIONS:
        starts = [s._replace(plan=rough) if s.origin == RANDOM else s for s in starts]
    runs = _Search(method, n_jobs, verbose)
    runs.run(starts, seeds)
    if any(start.plan is rough for start in starts):
        runs.finish(plain, rough)
    best, ranking = runs.best()
    if plan.is_refit:
        return best, ranking
    further = [_Start(init, plain, init) for init in method.further_inits(plain, best)]
    for discount in _other_discounts(plain, best):
        # Freed at once, the discount factor would drift while the payoffs are still far off.
        if (held := _nested(method, plain, [-1], discount, seeds[0])) is not None:
            further.append(_Start(f"discount={discount:g}", replace(plain, given=held), GIVEN))
    further += _around(plain, best, n_init - len(starts), seeds[0])
    if further:
        runs.run(further, spawn_seeds(seeds[0], len(further)))
        best, ranking = runs.best()
    if (constant := _with_constant_shares(method, plain, seeds[0])) is not None:
        runs.run([_Start("constant shares", replace(plan, given=constant), GIVEN)], seeds[:1])
        best, ranking = runs.best()
    if (alike := _one_type_within_reach(runs.outcomes, best)) is not None:
        runs.run([_Start("one type", replace(plan, given=alike), GIVEN)], seeds[:1])
        # It is listed only if it wins, since it is a check and no further start.
        if (nested := runs.best())[0] is runs.outcomes[-1]:
            return nested
    return best, ranking


def _around(plan: Plan, best: Outcome, count: int, seed: int) -> list[_Start]:
    """Draw parameters for the starts that are still wanted, as one type has no units to group."""
    if plan.types.n > 1 or plan.max_iter == 1:  # One iteration asks for the two-step estimator.
        return []
    rng = np.random.default_rng(seed)
    drawn = (random_start(best.theta, best.mixture.box, rng) for _ in range(count))
    return [_Start(RANDOM, replace(plan, given=theta), GIVEN) for theta in drawn]


def _with_constant_shares(method: Method, plan: Plan, seed: int) -> FloatArray | None:
    """Return the estimate of the nested model whose shares do not depend on the covariates."""
    slopes = plan.types.logit_index[:, 1:].ravel()
    slopes = slopes[plan.free[slopes]]
    if not len(slopes) or plan.leader is not None:
        return None
    return _nested(method, plan, slopes, 0.0, seed)


def _nested(method: Method, plan: Plan, held: Any, value: float, seed: int) -> FloatArray | None:
    """Return the estimate with the parameters at the positions ``held`` fixed at one value."""
    given = plan.given.copy()
    given[held] = value
    free = plan.free.copy()
    free[held] = False
    nested = replace(plan, given=given, free=free)
    outcome = _try_start(method, nested, method.inits(nested, "auto", 1)[0], seed, 0)
    return outcome.theta if isinstance(outcome, Outcome) else None


def _other_discounts(plan: Plan, best: Outcome) -> list[float]:
    """Return more starts for a discount factor that is imprecise or on a bound.

    The likelihood may then have a second peak, often at the other bound.
    """
    if not (plan.types.estimates_discount and plan.free[-1]):
        return []
    if best.verdict.converged and 0 < best.theta[-1] < 1:
        curvature = best.found.at.curvature
        with suppress(NotAMaximumError):
            if invert(curvature, best.mixture.directions(curvature)[0])[-1, -1] < _PRECISE**2:
                return []
    return [0.0, 0.9, 0.9999]


def _one_type_within_reach(
    outcomes: Sequence[Outcome | Exception], best: Outcome
) -> FloatArray | None:
    """Return the first stage's estimate with all types alike, unless the best fit is far above."""
    known = [o.one_type for o in outcomes if isinstance(o, Outcome) and o.one_type is not None]
    if not known:
        return None
    theta, value = known[-1]
    return None if best.verdict.loglik > value + 10 + 0.01 * abs(value) else theta


def _summarise(origin: str, outcome: Outcome | Exception) -> StartResult:
    if isinstance(outcome, Exception):
        return StartResult(origin, failure=str(outcome) or type(outcome).__name__)
    ending = outcome.verdict
    return StartResult(origin, ending.loglik, ending.converged, len(outcome.history))
