"""A game's start: two-step estimates from first-stage probabilities."""

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._errors import NoEquilibriumError
from choicemodels.dynamic._estimation._equations import trusted
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import RIDGE
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._starts import FirstStage, Guess
from choicemodels.dynamic._games._equilibrium import Strategies, continued
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._fitting._mappings import PolicyValuation
from choicemodels.dynamic._games._fitting._sieve import (
    NEAR_DATA,
    NEWTON,
    first_stage_probabilities,
    perturbed,
)
from choicemodels.dynamic._games._selection import Selection
from choicemodels.numerics._types import FloatArray


class GameFirstStage(FirstStage):
    """Starts every type with policy valuation, whatever mapping follows.

    In a refit, ``earlier`` holds the equilibria of the fit that asked for it.
    """

    _pooled: list[PolicyValuation]

    def __init__(
        self, data: GameData, plan: Plan, solver: InnerSolver, init: str, earlier: Selection | None
    ) -> None:
        super().__init__(plan, solver, init)
        self.data = data
        self.game = data.game
        self.earlier = earlier

    def at(self, theta: FloatArray) -> tuple[Guess, LinearValues]:
        """Start each type in the equilibrium that the earlier fit or the data lead to."""
        types = self.plan.types
        if self.earlier is None:
            policies = [
                first_stage_probabilities(self.data, self.plan.weights, self.init)
            ] * types.n
        else:
            policies = [self.earlier.fitted(m).probabilities for m in range(types.n)]
        equations = []
        for own, p in zip(theta[types.index], policies, strict=True):
            beliefs = p if types.n == 1 else self._equilibrium_near(p, own)
            equations.append(PolicyValuation(self.data, own, beliefs))
            equations[-1].by_newton = self.earlier is not None and self.earlier.by_newton
            linear = self._value(equations[-1])
        return Guess(theta, equations), linear

    def pooled(self) -> tuple[FloatArray, LinearValues]:
        plan = self.plan
        game = self.game
        p = self._first_probabilities()
        theta = plan.pooled_start(game.model._start)
        flows = game.payoffs.terms(theta).expected(game.space.beliefs(p))
        mixture = plan.pooled_mixture(self.data.choice_values(theta, 0 * p, flows))
        theta, self._pooled, linear_values = self._two_step(mixture, theta, [p], plan.one_group)
        return theta, linear_values[0]

    def separate(
        self,
        mixture: Mixture,
        alike: FloatArray,
        apart: FloatArray,
        linear_values: list[LinearValues],
    ) -> Guess:
        plan = self.plan
        if plan.types.n == 1:
            return Guess(alike, self._pooled)
        posterior = mixture.evaluate(linear_values, apart).posterior
        # Every market keeps a little weight in every type's first stage.
        weights = plan.weights * (0.999 * posterior + 1e-3)
        policies = [first_stage_probabilities(self.data, own, self.init) for own in weights]
        equations = [self._pooled[0].moved_to(own) for own in alike[plan.types.index]]
        theta = trusted(equations, plan.types, alike, apart)
        theta, equations, _ = self._two_step(mixture, theta, policies, posterior)
        return Guess(theta, equations)

    def _first_probabilities(self) -> FloatArray:
        weights = self.plan.weights
        if self.init == "random" and self.plan.types.n == 1:
            # Half of the random starts seek the nearest fixed point, and half a stable one.
            p = first_stage_probabilities(self.data, weights, NEWTON)
            self.init = NEWTON if self.rng.random() < 0.5 else self.init
            return perturbed(self.data, weights, p, self.rng)
        p = first_stage_probabilities(self.data, weights, self.init)
        if self.init in NEAR_DATA[1:]:
            rng = np.random.default_rng(NEAR_DATA.index(self.init))
            return perturbed(self.data, weights, p, rng)
        return p

    def _equilibrium_near(self, p: FloatArray, theta: FloatArray) -> FloatArray:
        """Return the probabilities of the equilibrium that ``p`` leads to; ``p`` if none."""
        utility = self.game.payoffs.utility(theta)
        start = Strategies.playing(self.game, utility, p)
        try:
            return continued(start, utility)[0].probabilities
        except NoEquilibriumError:
            return p

    def _value(self, equations: PolicyValuation) -> LinearValues:
        """Value a first-stage policy; later iterations mend a rough solve."""
        equations.step(self.solver, 1e-4, full=True)
        return self.data.choice_values(equations.theta, equations.values, equations.slopes)

    def _two_step(
        self, mixture: Mixture, theta: FloatArray, policies: list[FloatArray], posterior: FloatArray
    ) -> tuple[FloatArray, list[PolicyValuation], list[LinearValues]]:
        """Fit the types' parameters to fixed probabilities and a fixed partition."""
        types = mixture.types
        for _ in range(1 if self.game.payoffs.linear else 50):
            pairs = zip(theta[types.index], policies, strict=True)
            equations = [PolicyValuation(self.data, own, p) for own, p in pairs]
            linear_values = [self._value(own) for own in equations]
            target = mixture.m_step(linear_values, theta, posterior, tol=1, ridge=RIDGE)
            before = theta
            theta = trusted(equations, types, theta, target)
            if np.abs((theta - before) / mixture.box.scale).max() < 0.1:
                break
        moved = [equations[m].moved_to(theta[own]) for m, own in enumerate(types.index)]
        for own in moved:
            own.by_newton = self.init in NEAR_DATA
        return theta, moved, linear_values
