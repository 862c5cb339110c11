"""A game's estimators, as stages of the loop.

NPL (Aguirregabiria and Mira 2007) seeks ``theta`` and ``P`` such that ``theta`` maximises the
pseudo-likelihood given ``P``, and ``P`` is its own best response at ``theta``. EPL (Dearing and
Blevins 2025) puts a Newton step on the equilibrium equation in place of the best response, so its
fixed point maximises the likelihood.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._loop import Loop, Stage
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._search import Method, Outcome, Verdict, verdict
from choicemodels.dynamic._estimation._starts import FirstStage
from choicemodels.dynamic._estimation._updates import BeliefUpdate
from choicemodels.dynamic._games._equilibrium import follow
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._fitting._first_stage import GameFirstStage
from choicemodels.dynamic._games._fitting._mappings import (
    BellmanValuation,
    Efficient,
    GameEquations,
    PolicyValuation,
)
from choicemodels.dynamic._games._fitting._newton import Linearised, NewtonUpdate
from choicemodels.dynamic._games._fitting._restarts import further_starts
from choicemodels.dynamic._games._fitting._secant import SecantUpdate
from choicemodels.dynamic._games._selection import Selection

_ERRORS = ("distance", "residual", "inner_residual")
# EPL is a Newton method, and wanders from probabilities further than this from a best response.
_ROUGH = 0.15
# An EPL step that moves a probability by more than this has left the neighbourhood of its start.
_LOST = 0.3
# Newton's method gets this many iterations.
_NEWTON_STEPS = 30


class NestedPseudoLikelihood(Method):
    """NPL with the policy-valuation mapping."""

    keeps_equations = True
    prefers_converged = True  # The estimator is defined among the fixed points.
    mapping = "policy"

    def __init__(self, data: GameData, earlier: Selection | None) -> None:
        self.data = data
        self.earlier = earlier
        self.choices = data.choices

    def label(self, init: str) -> str:
        return "NPL, policy valuation mapping"

    def first_stage(self, plan: Plan, solver: InnerSolver, init: str) -> FirstStage:
        return GameFirstStage(self.data, plan, solver, init, self.earlier)

    def inits(self, plan: Plan, init: str, n_init: int) -> list[str]:
        """With one type, the later starts draw their first-stage probabilities."""
        if plan.types.n > 1 or len(self.data.game.model.players) == 1:
            return super().inits(plan, init, n_init)
        first = super().inits(plan, "auto" if init == "random" else init, 1)
        return first + ["random"] * (n_init - 1)

    def further_inits(self, plan: Plan, best: Outcome) -> list[str]:
        # Whoever sets the update, or allows only a few iterations, asks for that one iteration.
        if plan.update != "auto" or plan.max_iter < _NEWTON_STEPS:
            return []
        return further_starts(self.data, plan, best)

    def run(self, loop: Loop) -> Verdict:
        plan = loop.plan
        start = cast(PolicyValuation, loop.equations[0])
        if start.by_newton and plan.max_iter >= _NEWTON_STEPS:
            before = list(loop.equations), loop.theta
            if self._newton(loop):
                return verdict(loop, True, "")
            if self.earlier is None:
                return Verdict(False, -np.inf, "Newton's method found no fixed point nearby.")
            loop.equations, loop.theta = before
        ending = self._iterate(loop)
        if ending.converged and self.earlier and not self._has_stayed(loop, self.earlier):
            return Verdict(False, ending.loglik, "The refit left the estimate's equilibrium.")
        return ending

    def _iterate(self, loop: Loop) -> Verdict:
        """Run the estimator's own iteration."""
        converged = loop.iterate(self._last_stage(loop.plan))
        return verdict(loop, converged, self._advice(loop))

    def _newton(self, loop: Loop) -> bool:
        """Seek the nearest fixed point, and return whether it was found."""
        plan = loop.plan
        _switch(loop, partial(Linearised, efficient=self.mapping == "epl"))
        limits = dict.fromkeys(_ERRORS, plan.tol)
        labels = {"mapping": "newton"}
        stage = Stage(NewtonUpdate(), limits, _NEWTON_STEPS, inner_tol=plan.accuracy, labels=labels)
        found = loop.iterate(stage)
        row = loop.history[-1]
        _switch(loop, Linearised.finished)
        reach = _ROUGH if self.mapping == "epl" else 0.01
        if found or row["residual"] > reach or row["distance"] > 30 * reach:
            return found
        # It is close, but slow where the expected derivative is far from the observed one.
        return loop.iterate(replace(self._last_stage(plan), give_up={"residual": 3 * reach}))

    def _has_stayed(self, loop: Loop, earlier: Selection) -> bool:
        """Return whether each type's equilibrium is the one followed from the earlier fit's."""
        for m, own in enumerate(cast(list[GameEquations], loop.equations)):
            followed = follow(earlier.fitted(m), self.data.game.payoffs.utility(own.theta))
            if followed is None or np.abs(followed.probabilities - own.p).max() > 0.01:
                return False
        return True

    def _stage(self, plan: Plan, mapping: str, limits: Mapping[str, float], until: int) -> Stage:
        stable = mapping == "epl" or len(self.data.game.model.players) == 1
        rule = "plain" if stable and plan.update == "auto" else plan.update
        update = BeliefUpdate(rule, damps_parameters=mapping == "epl")
        if mapping == "epl" and plan.update == "auto":
            update = SecantUpdate()
        # A Newton step from a solve that stalled leads astray, so EPL finishes the solve first.
        retries = mapping == "epl"
        labels = {"mapping": mapping}
        return Stage(
            update, limits, until, inner_tol=plan.accuracy, retry_stalls=retries, labels=labels
        )

    def _last_stage(self, plan: Plan) -> Stage:
        return self._stage(plan, self.mapping, dict.fromkeys(_ERRORS, plan.tol), plan.max_iter)

    def _remedies(self, plan: Plan) -> list[str]:
        return ["mapping='epl', which does not need stable best responses"]

    def _advice(self, loop: Loop) -> str:
        """Say why the iteration has not converged, and what to try."""
        plan = loop.plan
        text = (
            f"The probabilities are {loop.history[-1]['residual']:.2g} from their best response, "
            f"and the parameters {loop.distance:.2g} standard errors from their maximum."
        )
        errors = [max(row["residual"], row["distance"]) for row in loop.history]
        half = len(errors) // 2
        if half < 5 or min(errors[-3:]) < 0.5 * min(errors[:half]):
            return f"{text} Raise max_iter above {plan.max_iter}."
        remedies = self._remedies(plan)
        if plan.update in ("plain", "relaxed"):
            remedies.insert(0, "update='spectral'")
        if plan.types.n > 1:
            remedies.append("more starts with n_init, or fewer types")
        return f"{text} The iteration is cycling or stuck. Try {'; or '.join(remedies)}."


class BellmanPseudoLikelihood(NestedPseudoLikelihood):
    """NPL with each player's Bellman equation as the inner mapping."""

    mapping = "bellman"

    def label(self, init: str) -> str:
        return "NPL, Bellman mapping"

    def _iterate(self, loop: Loop) -> Verdict:
        _switch(loop, BellmanValuation)
        return super()._iterate(loop)


class EfficientPseudoLikelihood(NestedPseudoLikelihood):
    """EPL after a few NPL steps; or, with ``npl_first`` or if it wanders, from NPL's estimate."""

    mapping = "epl"
    prefers_converged = False

    def __init__(self, data: GameData, earlier: Selection | None, npl_first: bool) -> None:
        super().__init__(data, earlier)
        self.npl_first = npl_first

    def label(self, init: str) -> str:
        return "efficient pseudo-likelihood"

    def inits(self, plan: Plan, init: str, n_init: int) -> list[str]:
        return super().inits(plan, "auto" if init == "npl" else init, n_init)

    def _iterate(self, loop: Loop) -> Verdict:
        plan = loop.plan
        if not self.npl_first:
            rough = self._stage(plan, "policy", {"residual": _ROUGH}, min(plan.max_iter // 2, 15))
            give_up = {"residual": _LOST} if loop.iterate(rough) else {}
            before = loop.equations, loop.theta
            _switch(loop, Efficient)
            converged = loop.iterate(replace(self._last_stage(plan), give_up=give_up))
            if converged or len(loop.history) == plan.max_iter:
                return verdict(loop, converged, self._advice(loop))
            loop.equations, loop.theta = before
        return self._run_from_npl(loop)

    def _run_from_npl(self, loop: Loop) -> Verdict:
        plan = loop.plan
        halfway = (len(loop.history) + plan.max_iter) // 2
        solved = loop.iterate(self._stage(plan, "policy", dict.fromkeys(_ERRORS, 1e-3), halfway))
        # NPL's estimate is an equilibrium too, so the maximum of the likelihood is no lower.
        floor = loop.found.at.value if solved else -np.inf
        _switch(loop, Efficient)
        converged = loop.iterate(self._last_stage(plan))
        shortfall = floor - loop.found.at.value
        if converged and shortfall > 1 + 0.01 * np.sqrt(abs(floor)):
            advice = (
                f"EPL stopped at a local maximum, {shortfall:.3g} below the log-likelihood of "
                "the NPL estimate. Try update='relaxed' or another q; or use mapping='policy'."
            )
            return verdict(loop, False, advice)
        return verdict(loop, converged, self._advice(loop))

    def _remedies(self, plan: Plan) -> list[str]:
        remedies = [] if self.npl_first else ["init='npl'"]
        return [*remedies, "q=None" if plan.solver.q else "update='relaxed'"]


def _switch(loop: Loop, mapping: Callable[[Any], GameEquations]) -> None:
    """Go on with another mapping, from where each type is."""
    loop.equations = [mapping(own) for own in loop.equations]
