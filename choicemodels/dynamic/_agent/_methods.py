"""A single agent's estimators, as stages of the loop.

The derivative of the policy iteration in the probabilities is zero at its fixed point
(Aguirregabiria and Mira 2002), so the limit of the iteration maximises the likelihood itself.
"""

from dataclasses import replace

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._agent._first_stage import FLEXIBLE, AgentFirstStage
from choicemodels.dynamic._agent._stationary import AgentData
from choicemodels.dynamic._estimation._loop import Loop, Stage
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._search import Method, Verdict
from choicemodels.dynamic._estimation._starts import FirstStage
from choicemodels.dynamic._estimation._updates import ParameterUpdate


class AgentMethod(Method):
    """EM-NPL(q) to convergence. ``exact_hessian`` says whether the covariance will need it."""

    def __init__(self, data: AgentData, exact_hessian: bool) -> None:
        self.data = data
        self.choices = data.choices
        self.exact_hessian = exact_hessian

    def label(self, init: str) -> str:
        return f"EM-NPL, {self.data.mapping.label} mapping"

    def first_stage(self, plan: Plan, solver: InnerSolver, init: str) -> FirstStage:
        return AgentFirstStage(self.data, plan, solver, init)

    def run(self, loop: Loop) -> Verdict:
        plan = loop.plan
        limits = {"distance": plan.tol, "inner_residual": plan.tol}
        stage = Stage(ParameterUpdate(plan.update), limits, plan.max_iter, retry_stalls=True)
        if loop.equations[0].is_large:
            stage = replace(stage, inner_tol=plan.accuracy)
        converged = loop.iterate(stage)
        if not converged:
            # The last M-step counts, so that ``max_iter=K`` is the K-step estimator.
            if loop.proposed is not None:
                loop.take(loop.proposed)
            loop.polish()
        if self.exact_hessian:
            loop.use_exact_hessian(1e-8)
        return Verdict(converged, loop.found.at.value, _advice(loop))


class TwoStep(AgentMethod):
    """The estimator of Hotz and Miller (1993), which is the first iteration alone."""

    def label(self, init: str) -> str:
        return f"two-step Hotz-Miller, {init} first stage"

    def inits(self, plan: Plan, init: str, n_init: int) -> list[str]:
        """Take the frequencies if every available action is seen in every state."""
        if init in FLEXIBLE:
            return [init]
        choices = self.choices
        space = self.data.process.space
        covered = np.zeros((len(space.actions), choices.n_cells), bool)
        covered[choices.action, choices.cell] = True
        if (available := self.data.payoffs.available) is not None:
            covered |= ~available[:, 0]
        everywhere = choices.n_cells == space.size and not space.continuous
        return ["frequency" if everywhere and covered.all() else "sieve"]

    def first_stage(self, plan: Plan, solver: InnerSolver, init: str) -> FirstStage:
        return AgentFirstStage(self.data, plan, solver, init, exact=True)

    def run(self, loop: Loop) -> Verdict:
        """Report the pseudo-likelihood's derivatives, with the likelihood's value."""
        converged = loop.distance <= loop.plan.tol and loop.inner_residual <= 1e-9
        return Verdict(converged, loop.log_likelihood(), _advice(loop))


def _advice(loop: Loop) -> str:
    residual = loop.history[-1]["inner_residual"]
    return (
        f"The gradient puts the maximum {loop.distance:.2g} standard errors away, and the inner "
        f"residual was {residual:.1e}. Raise max_iter above {loop.plan.max_iter}, raise q or use "
        "solver='newton', or try update='relaxed', other starts or fewer types."
    )
