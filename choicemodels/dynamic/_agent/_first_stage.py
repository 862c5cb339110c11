"""A single agent's first iteration: value first-stage probabilities, and maximise.

With one type and a full solve this is the two-step estimator of Hotz and Miller (1993).
"""

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._agent._sieve import Sieve
from choicemodels.dynamic._agent._stationary import AgentData, StationaryEquations
from choicemodels.dynamic._estimation._equations import each_type, trusted, trusted_part
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import RIDGE
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._starts import FirstStage, Guess
from choicemodels.numerics._types import FloatArray

FLEXIBLE = ("sieve", "frequency")


class AgentFirstStage(FirstStage):
    """Starts from a myopic logit, or from a `Sieve` if asked or if utility is not linear.

    With ``exact`` the pseudo-likelihood is maximised to the fit's tolerance, and not roughly.
    """

    _pooled: StationaryEquations

    def __init__(
        self, data: AgentData, plan: Plan, solver: InnerSolver, init: str, exact: bool = False
    ) -> None:
        super().__init__(plan, solver, init)
        self.data = data
        self.exact = exact
        self._sieve: Sieve | None = None
        self._agents: list[StationaryEquations] = []
        self._residual = 0.0

    def at(self, theta: FloatArray) -> tuple[Guess, LinearValues]:
        agents = [StationaryEquations(self.data, own) for own in theta[self.plan.types.index]]
        agents[0].choose_solver(self.solver)
        each_type(lambda m: agents[m].polish(1e-8), agents)
        return Guess(theta, agents), agents[0].linear_values(initial=False)

    def pooled(self) -> tuple[FloatArray, LinearValues]:
        plan = self.plan
        data = self.data
        agent = StationaryEquations(data, plan.pooled_start(data.process.model._start))
        myopic = agent.linear_values(initial=False)
        mixture = plan.pooled_mixture(myopic)
        if data.payoffs.linear:
            agent.theta = mixture.m_step([myopic], agent.theta, plan.one_group, tol=3, ridge=RIDGE)
        if not data.payoffs.linear or (self.init in FLEXIBLE and plan.types.n == 1):
            self._sieve = Sieve(data, plan.weights, plan.one_group)
        linear = self._value(agent, 0)

        # Types are told apart by scores near the pooled maximum. One type needs no such step.
        for _ in range(20 if plan.types.n > 1 else 0):
            centre = mixture.m_step([linear], agent.theta, plan.one_group, tol=3, ridge=RIDGE)
            part = trusted_part([agent], centre[None])
            agent = agent.moved_to(agent.theta + part * (centre - agent.theta))
            if part == 1:
                break
            linear = self._value(agent, 0)
        self._pooled = agent
        return agent.theta, linear

    def n_groupings(self, pooled: LinearValues) -> int:
        """Try as many as cost little; with four types or more, whatever is not large."""
        if self._pooled.is_large:
            return 1
        work = pooled.features.size + 2 * len(self.data.choices.cell)
        n_types = self.plan.types.n
        affordable = min(int(2e6 / n_types / work), 12)
        if n_types >= 4 and work < 1e6:
            return max(affordable, 4)
        return affordable if affordable >= 4 else 1

    def grouped(
        self, posterior: FloatArray, pooled: LinearValues
    ) -> tuple[FloatArray, list[LinearValues]]:
        if self.init not in FLEXIBLE:
            return super().grouped(posterior, pooled)
        given = self.plan.given[self.plan.types.index]
        thetas = np.where(np.isnan(given), self._pooled.theta, given)
        self._agents = [self._pooled.moved_to(own) for own in thetas]
        self._sieve = Sieve(self.data, self.plan.weights, posterior)
        return self._sieve.posterior, self._value_each(self._agents)

    def separate(
        self,
        mixture: Mixture,
        alike: FloatArray,
        apart: FloatArray,
        linear_values: list[LinearValues],
    ) -> Guess:
        types = self.plan.types
        agents = self._agents or [self._pooled.moved_to(own) for own in alike[types.index]]
        tol, small = (self.plan.tol, 1e-7) if self.exact else (1.0, 0.3)
        theta = alike
        start = apart
        # Nonlinear utility is linearised anew until the maximum is within its reach.
        for _ in range(100):
            target = mixture.improve(linear_values, start, max_iter=100, tol=tol)
            reached = trusted(agents, types, theta, target)
            change = np.abs((reached - theta) / mixture.box.scale).max()
            theta = start = reached
            for m, own in enumerate(types.index):
                agents[m] = agents[m].moved_to(theta[own])
            if self.data.payoffs.linear or (reached is target and change < small):
                break
            linear_values = self._value_each(agents)
        return Guess(theta, agents, linear_values, self._residual)

    def _value_each(self, agents: list[StationaryEquations]) -> list[LinearValues]:
        return each_type(lambda m: self._value(agents[m], m), agents)

    def _value(self, agent: StationaryEquations, m: int) -> LinearValues:
        """Value a type's first-stage policy. Later iterations, if any, mend a rough solve."""
        p = None  # the agent's own logit
        if self._sieve is not None:
            group = m % len(self._sieve.posterior)
            p = self._sieve.probabilities(group, frequency=self.init == "frequency")
        agent.choose_solver(self.solver, p)
        tol = 1e-12 if self.solver.q is None else 1e-4
        self._residual = max(self._residual, agent.evaluate_policy(self.solver, p, tol).after)
        return agent.linear_values(initial=False)
