"""The outer iteration of EM-NPL(q) for a single agent, from one start."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.core._parallel import progress
from choicemodels.dynamic._agent import Agent, Setting, with_curvature
from choicemodels.dynamic._diagnostics import emptied
from choicemodels.dynamic._logit import Index, Logit
from choicemodels.dynamic._mixture import Evaluation, Mixture
from choicemodels.dynamic._sieve import Sieve
from choicemodels.dynamic._starts import RIDGE, from_partition, partition, spread_over_types
from choicemodels.dynamic._types import Types
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import BoolArray, FloatArray

# Types run on threads of their own when each has at least this many unknowns.
THREADED = 200_000
_FLEXIBLE = ("sieve", "frequency")


@dataclass(frozen=True)
class Plan:
    """What every start of a fit shares. ``given`` is NaN where the user gave no value."""

    setting: Setting
    types: Types
    weights: FloatArray
    free: BoolArray
    given: FloatArray
    solver: InnerSolver
    update: str
    max_iter: int
    tol: float
    two_step: bool
    exact_hessian: bool


@dataclass
class Outcome:
    """Where a start ended. ``found`` is the mixture there, with the model fully solved."""

    theta: FloatArray
    found: Evaluation
    mixture: Mixture
    solver: InnerSolver
    converged: bool
    distance: float
    residual: float
    history: list[dict[str, Any]] = field(default_factory=list)


class Iteration:
    """The state of one start: the parameters, and each type's inner solution and logit."""

    agents: list[Agent]
    indexes: list[Index]
    theta: FloatArray
    mixture: Mixture
    _sieve: Sieve | None = None
    _frequency = False

    def __init__(self, plan: Plan) -> None:
        self.plan, self.types, self.setting = plan, plan.types, plan.setting
        self.solver, self.history = copy.deepcopy(plan.solver), list[dict[str, Any]]()
        self.residual, self._accuracy = 0.0, min(1e-8, max(1e-3 * plan.tol, 1e-12))
        self._last: tuple[FloatArray, FloatArray] | None = None

    def _each(self, function: Any) -> list[Any]:
        """Apply a function to each type's number."""
        large = self.agents[0].x.size >= THREADED
        return (map_threads if large else lambda f, m: list(map(f, m)))(
            function, range(self.types.n)
        )

    def _mixture(self, types: Types, free: BoolArray, index: Index) -> Mixture:
        return Mixture(types, self.setting.choices, self.plan.weights, free, index)

    def _move(self, theta: FloatArray) -> bool:
        """Go to ``theta``, or part of the way if utility bends too much; say if all the way."""
        part = _trusted_part(self.agents, theta[self.types.index])
        self.theta = theta if part == 1 else self.theta + part * (theta - self.theta)
        for m, own in enumerate(self.types.index):
            self.agents[m] = self.agents[m].moved_to(self.theta[own])
        return part == 1

    def _record(self, found: Evaluation, distance: float) -> None:
        row = {"loglik": found.at.value, "distance": distance, "inner_residual": self.residual}
        q = np.inf if self.solver.q is None else self.solver.q
        self.history.append(row | {"q": q, "theta": self.theta.copy()})

    # Starts. Each leaves ``agents``, ``theta`` and ``mixture`` ready for the loop.

    def _start_at_given(self) -> None:
        given = self.plan.given
        self.theta = self.types.with_shares(given, self.types.shares(given), self.plan.free)
        self.agents = [Agent(self.setting, values) for values in self.theta[self.types.index]]
        self._choose_solver(self.agents[0], None)
        self._each(lambda m: self.agents[m].solve(1e-8))
        self.mixture = self._mixture(
            self.types, self.plan.free, self.agents[0].index(initial=False)
        )

    def _choose_solver(self, agent: Agent, p: FloatArray | None) -> None:
        if self.solver.name == "auto" and self.setting.bellman:
            self.solver.choose(agent.bellman(), agent.x[-1:])
        elif self.solver.name == "auto":
            self.solver.choose(agent.valuation(p), agent.x)

    def _value(self, agent: Agent, p: FloatArray | None) -> Index:
        """Value a first-stage policy. Later iterations mend a rough solve, if there are any."""
        self._choose_solver(agent, p)
        tol = 1e-12 if self.solver.q is None else 1e-4
        self.residual = max(self.residual, agent.evaluate_policy(self.solver, p, tol).after)
        return agent.index(initial=False)

    def _myopic(self) -> tuple[Agent, Mixture]:
        """Fit one type without continuation values; nonlinear utility keeps its starting values."""
        types, model = self.types, self.setting.process.model
        held = np.where(types.own, np.nan, self.plan.given[types.index[0]])
        agent = Agent(self.setting, np.where(np.isnan(held), model._start, held))
        index = agent.index(initial=False)
        pooled = self._mixture(Types(types.names), np.isnan(held), index)
        if self.setting.payoffs.linear:
            everyone = np.ones((1, len(self.plan.weights)))
            agent.theta = pooled.m_step([index], agent.theta, everyone, tol=3, ridge=RIDGE)
        return agent, pooled

    def _first_stage(self, m: int) -> FloatArray | None:
        """Return a type's first-stage probabilities; None stands for the myopic logit's."""
        if self._sieve is None:
            return None
        return self._sieve.probabilities(m % len(self._sieve.posterior), frequency=self._frequency)

    def _value_first_stage(self) -> list[Index]:
        return self._each(lambda m: self._value(self.agents[m], self._first_stage(m)))

    def _pool(self, agent: Agent, pooled: Mixture, index: Index) -> tuple[Agent, Index]:
        """Fit one type roughly, given the first stage."""
        everyone = np.ones((1, len(self.plan.weights)))
        for _ in range(20):
            centre = pooled.m_step([index], agent.theta, everyone, tol=3, ridge=RIDGE)
            part = _trusted_part([agent], centre[None])
            agent = agent.moved_to(agent.theta + part * (centre - agent.theta))
            if part == 1:
                break
            index = self._value(agent, self._first_stage(0))
        return agent, index

    def _n_groupings(self, index: Index) -> int:
        """Return how many groupings to try: as many as cost little, or little beside the solves."""
        work = index.features.size + 2 * len(self.setting.choices.cell)
        return int(np.clip((2e6 / self.types.n + self.agents[0].x.size) / work, 1, 12))

    def _split(self, method: str, pooled: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Group the units, and return the parameters that fit the best grouping."""
        mixture, index, tried = self.mixture, self.indexes[0], []
        for attempt in range(self._n_groupings(index) if method == "auto" else 1):
            how = "random" if method == "random" or attempt > 1 else "kmeans"
            posterior = partition(mixture, index, pooled, how, rng)
            if method in _FLEXIBLE:
                self._sieve = Sieve(self.setting, self.plan.weights, posterior)
                posterior, self.indexes = self._sieve.posterior, self._value_first_stage()
            tried.append(from_partition(mixture, self.indexes, pooled, self.plan.given, posterior))
        if len(tried) == 1:
            return tried[0]
        climbed = [mixture.improve(self.indexes, theta, max_iter=10, tol=1) for theta in tried]
        return max(climbed, key=lambda theta: mixture.e_step(self.indexes, theta)[1])

    def _start_from_data(self, method: str, rng: np.random.Generator) -> None:
        """Take the first iteration: value first-stage probabilities, and maximise."""
        plan, types, linear = self.plan, self.types, self.setting.payoffs.linear
        agent, pooled = self._myopic()
        self._frequency = method == "frequency"
        if not linear or (method in _FLEXIBLE and types.n == 1):
            self._sieve = Sieve(self.setting, plan.weights, np.ones((1, len(plan.weights))))
        index = self._value(agent, self._first_stage(0))
        self.mixture = self._mixture(types, plan.free, index)
        if types.n > 1:
            agent, index = self._pool(agent, pooled, index)
        self.theta = spread_over_types(self.mixture, agent.theta, plan.given)
        self.agents = [agent.moved_to(values) for values in self.theta[types.index]]
        self.indexes = [index] * types.n
        theta = self.theta if types.n == 1 else self._split(method, agent.theta, rng)

        # Nonlinear utility is linearised anew until the maximum is within its reach.
        tol = plan.tol if plan.two_step else 1.0
        for _ in range(100):
            before = self.theta
            whole = self._move(self.mixture.improve(self.indexes, theta, max_iter=100, tol=tol))
            change = np.abs((self.theta - before) / self.mixture.box.scale).max()
            if linear or (whole and change < (1e-7 if plan.two_step else 0.3)):
                break
            self.indexes, theta = self._value_first_stage(), self.theta
        found = self.mixture.evaluate(self.indexes, self.theta)
        self._record(found, self._distance(found))

    # The loop.

    def _distance(self, found: Evaluation) -> float:
        return self.mixture.distance(found.at, emptied(self.mixture, self.theta))

    def _take_inner_steps(self) -> None:
        """Take ``q`` steps for each type; if they stall, go on with the raised ``q``."""
        self._choose_solver(self.agents[0], None)
        for _ in range(2):
            q, by_type = self.solver.q, self._each(lambda m: self.agents[m].step(self.solver))
            solves = [solved for results in by_type for solved in results]
            self.solver.adapt(solves)
            if self.solver.q == q:
                break
        self.residual = max((solved.after for solved in solves), default=0.0)

    def _evaluate(self) -> Evaluation:
        self.indexes = self._each(lambda m: self.agents[m].index())
        return self.mixture.evaluate(self.indexes, self.theta)

    def _solve_fully(self) -> Evaluation:
        self.residual = max(self._each(lambda m: self.agents[m].solve(self._accuracy)))
        return self._evaluate()

    def _missing_curvature(self, found: Evaluation, tol: float) -> list[FloatArray]:
        weights = found.posterior * self.plan.weights
        return self._each(
            lambda m: self.agents[m].missing_curvature(self.indexes[m], weights[m], tol)
        )

    def _is_slow(self) -> bool:
        """Return whether the last iterations gained little, although their solves were good."""
        distances = [
            row["distance"] for row in self.history[1:] if row["q"] == self.history[-1]["q"]
        ]
        slow = len(distances) >= 4 and distances[-1] > 0.05 * distances[-3]
        return slow and distances[-1] < 3 and self.residual < 1e-3

    def _step_length(self, step: FloatArray, curvature: FloatArray) -> float:
        """Return the part of the M-step's move to take, by Barzilai and Borwein if spectral."""
        update, last = self.plan.update, self._last
        self._last = (self.theta, step)
        if update == "relaxed":
            return 0.5
        if update == "plain" or last is None:
            return 1.0
        moved, change = self.theta - last[0], last[1] - step
        forward, back = moved @ curvature @ moved, moved @ curvature @ change
        length = float(np.clip(forward / back, 0.1, 1.0)) if forward > 0 and back > 0 else 1.0
        return length if update == "spectral" or length < 0.7 else 1.0

    def run(self, method: str, seed: int, verbose: Any = 0) -> Outcome:
        """Iterate from one start until the likelihood's own gradient shows a maximum."""
        plan = self.plan
        if method == "given":
            self._start_at_given()
        else:
            self._start_from_data(method, np.random.default_rng(seed))
        if plan.two_step:
            return self._two_step()
        converged, newton = False, False
        with progress(verbose, "EM-NPL") as bar:
            while len(self.history) < plan.max_iter:
                self._take_inner_steps()
                found = self._evaluate()
                distance = self._distance(found)
                if distance <= plan.tol and self.residual <= plan.tol:
                    found = self._solve_fully()
                    distance = self._distance(found)
                    converged = distance <= plan.tol
                self._record(found, distance)
                bar.update()
                if converged:
                    break
                if not newton and plan.update == "auto" and self._is_slow():
                    newton, self._last = True, None
                if newton and distance < 3:
                    found = self._with_exact_hessian(found, 1e-3)
                step = self.mixture.improve(self.indexes, self.theta, found) - self.theta
                self._move(self.theta + self._step_length(step, found.at.curvature) * step)
        if not converged:
            found = self._solve_fully()
            distance = self._distance(found)
        if plan.exact_hessian:
            found = self._with_exact_hessian(found, 1e-8)
        return self._outcome(found, converged, distance)

    def _with_exact_hessian(self, found: Evaluation, tol: float) -> Evaluation:
        """Give the logits, and their evaluation, the curvature of the likelihood itself."""
        curvature, sizes = found.at.curvature.copy(), found.posterior @ self.plan.weights
        for m, missing in enumerate(self._missing_curvature(found, tol)):
            own = self.types.index[m]
            curvature[np.ix_(own, own)] += missing
            each = missing / max(sizes[m], 1e-300)
            self.indexes[m] = with_curvature(self.indexes[m], self.theta[own], each)
        return found._replace(at=found.at._replace(curvature=curvature))

    def _two_step(self) -> Outcome:
        """Report the pseudo-likelihood's derivatives, with the likelihood's value."""
        found, residual = self.mixture.evaluate(self.indexes, self.theta), self.residual
        distance = self._distance(found)
        outcome = self._outcome(found, distance <= self.plan.tol and residual <= 1e-9, distance)
        at = found.at._replace(value=self._solve_fully().at.value)
        outcome.found = outcome.found._replace(at=at)
        return outcome

    def _outcome(self, found: Evaluation, converged: bool, distance: float) -> Outcome:
        if self.types.n == 1:
            logit = Logit(self.setting.choices, self.indexes[0], self.theta)
            found = found._replace(products=logit.products(self.plan.weights))
        state = (self.mixture, self.solver, converged, distance, self.residual, self.history)
        return Outcome(self.theta, found, *state)


def _trusted_part(agents: list[Agent], targets: FloatArray) -> float:
    """Return how much of the way to its target every type's linearised utility holds."""
    part = 1.0
    for agent, target in zip(agents, targets, strict=True):
        while part > 1e-12 and not agent.trusts(agent.theta + part * (target - agent.theta)):
            part /= 2
    return part


def run_start(plan: Plan, method: str, seed: int, verbose: Any) -> Outcome:
    """Run one start; joblib calls this."""
    return Iteration(plan).run(method, seed, verbose)
