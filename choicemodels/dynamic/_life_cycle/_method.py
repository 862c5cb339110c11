"""Maximum likelihood for a life-cycle model: its start, and its one stage of the loop."""

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._equations import trusted, trusted_part
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._loop import Loop, Stage
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import RIDGE
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._search import Method, Verdict
from choicemodels.dynamic._estimation._starts import FirstStage, Guess
from choicemodels.dynamic._estimation._updates import ParameterUpdate
from choicemodels.dynamic._life_cycle._equations import LifeData, LifeEquations
from choicemodels.dynamic._life_cycle._solution import Preferences, Solution
from choicemodels.numerics._types import FloatArray

# A utility that is not linear is linearised anew at most this often on the way to a start.
_MOST_LINEARISATIONS = 30


class LifeFirstStage(FirstStage):
    """Fits a myopic logit, and values its probabilities as Hotz and Miller (1993) do."""

    _pooled: LifeEquations

    def __init__(self, data: LifeData, plan: Plan, solver: InnerSolver, init: str) -> None:
        super().__init__(plan, solver, init)
        self.data = data

    def at(self, theta: FloatArray) -> tuple[Guess, LinearValues]:
        equations = [LifeEquations(self.data, own) for own in theta[self.plan.types.index]]
        return Guess(theta, equations), equations[0].linear_values()

    def pooled(self) -> tuple[FloatArray, LinearValues]:
        data = self.data
        own = LifeEquations(data, self.plan.pooled_start(data.payoffs.model._start))
        for _ in range(_MOST_LINEARISATIONS):
            own, arrived = self._climb(own, data.myopic_values(own.theta))
            if arrived:
                break
        policy = Solution.myopic(data.graph, Preferences.at(data.graph, own.theta))
        linear = data.linear_values(policy, own.theta)
        # Types are told apart by scores near the pooled maximum. One type needs no such steps.
        for _ in range(2 if self.plan.types.n > 1 else 0):
            own = self._climb(own, linear)[0]
            linear = own.linear_values()
        self._pooled = own
        return own.theta, linear

    def _climb(self, own: LifeEquations, linear: LinearValues) -> tuple[LifeEquations, bool]:
        """Move one type for all units towards a logit's maximum, and say whether it got there."""
        plan = self.plan
        mixture = plan.pooled_mixture(linear)
        target = mixture.m_step([linear], own.theta, plan.one_group, tol=1, ridge=RIDGE)
        part = trusted_part([own], target[None])
        return own.moved_to(own.theta + part * (target - own.theta)), part == 1

    def n_groupings(self, pooled: LinearValues) -> int:
        """Try as many as cost little, or little beside the solves."""
        work = pooled.features.size + 2 * len(self.data.choices.cell)
        solve = self.data.graph.size * pooled.features.shape[2]
        return int(np.clip((2e6 / self.plan.types.n + solve) / work, 1, 12))

    def separate(
        self,
        mixture: Mixture,
        alike: FloatArray,
        apart: FloatArray,
        linear_values: list[LinearValues],
    ) -> Guess:
        types = self.plan.types
        equations = [self._pooled.moved_to(own) for own in alike[types.index]]
        target = mixture.improve(linear_values, apart, max_iter=100, tol=1.0)
        theta = trusted(equations, types, alike, target)
        pairs = zip(equations, theta[types.index], strict=True)
        return Guess(theta, [own.moved_to(values) for own, values in pairs])


class LifeMethod(Method):
    """``exact_hessian`` says whether the covariance will need the likelihood's own curvature."""

    def __init__(self, data: LifeData, exact_hessian: bool) -> None:
        self.data = data
        self.choices = data.choices
        self.exact_hessian = exact_hessian

    def label(self, init: str) -> str:
        if self.data.graph.numbering.clock is None:
            return "maximum likelihood, nested fixed point"
        return "maximum likelihood, backward induction"

    def first_stage(self, plan: Plan, solver: InnerSolver, init: str) -> FirstStage:
        return LifeFirstStage(self.data, plan, solver, init)

    def run(self, loop: Loop) -> Verdict:
        plan = loop.plan
        stage = Stage(ParameterUpdate(plan.update), {"distance": plan.tol}, plan.max_iter)
        converged = loop.iterate(stage)
        if self.exact_hessian:
            loop.use_exact_hessian(1e-8)
        advice = (
            f"The gradient puts the maximum {loop.distance:.2g} standard errors away. Raise "
            f"max_iter above {plan.max_iter}, or try other starts or fewer types."
        )
        return Verdict(converged, loop.found.at.value, advice)
