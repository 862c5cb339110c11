"""The outer iteration of NPL and EPL for a game, from one start."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.core._parallel import progress
from choicemodels.dynamic._diagnostics import emptied
from choicemodels.dynamic._equilibrium import NoEquilibriumError, Play, continued, relative
from choicemodels.dynamic._game_data import GameData
from choicemodels.dynamic._game_mappings import (
    BellmanValuation,
    Efficient,
    Mapping,
    PolicyValuation,
)
from choicemodels.dynamic._game_sieve import first_stage
from choicemodels.dynamic._game_space import Beliefs
from choicemodels.dynamic._logit import Index
from choicemodels.dynamic._mixture import Evaluation, Mixture, posterior_types
from choicemodels.dynamic._starts import RIDGE, from_partition, partition, spread_over_types
from choicemodels.dynamic._types import Types
from choicemodels.dynamic._updates import Update
from choicemodels.numerics._fixed_point import Product
from choicemodels.numerics._types import BoolArray, FloatArray

_ERRORS = ("distance", "residual", "inner_residual")
# EPL is a Newton method, and wanders from probabilities further than this from a best response.
_ROUGH = 0.15
# An EPL step that moves a probability by more than this has left the neighbourhood of its start.
_LOST = 0.3
# Undamped, the reactions within a period are near singular where a state has several equilibria.
_DAMPING = 0.3


@dataclass(frozen=True)
class GamePlan:
    """What every start of a fit shares. ``given`` is NaN where the user gave no value."""

    data: GameData
    types: Types
    weights: FloatArray
    free: BoolArray
    given: FloatArray
    mapping: str
    npl_first: bool
    solver: InnerSolver
    update: str
    max_iter: int
    tol: float


class GameIteration:
    """One start: the parameters, each type's mapping, and the mixture at the last iteration."""

    mappings: list[Mapping]
    indexes: list[Index]
    theta: FloatArray
    mixture: Mixture
    found: Evaluation

    def __init__(self, plan: GamePlan) -> None:
        self.plan, self.types, self.data, self.game = plan, plan.types, plan.data, plan.data.game
        self.solver, self.history = copy.deepcopy(plan.solver), list[dict[str, Any]]()
        self.errors: list[tuple[float, float]] = []  # the residual and the distance
        self.shortfall = 0.0  # of EPL's log-likelihood from NPL's, where that is beyond doubt
        self.converged, self._accuracy = False, min(1e-8, max(1e-3 * plan.tol, 1e-12))

    def _mixture(self, types: Types, free: BoolArray, index: Index) -> Mixture:
        return Mixture(types, self.data.choices, self.plan.weights, free, index)

    def _value(self, mapping: Mapping) -> Index:
        """Value a first-stage policy; later iterations mend a rough solve."""
        mapping.linearise(self.solver, 1e-4, full=True)
        return self.data.choice_index(mapping.theta, mapping.values, mapping.slopes)

    def _trusted(self, before: FloatArray, theta: FloatArray, types: Types) -> FloatArray:
        """Return ``theta``, or a point on the way if the utility bends too much."""
        for _ in range(40):
            pairs = zip(before[types.index], theta[types.index], strict=True)
            if all(self.game.payoffs.is_nearly_linear(*pair) for pair in pairs):
                break
            theta = (theta + before) / 2
        return theta

    def _two_step(
        self, mixture: Mixture, theta: FloatArray, policies: list[FloatArray], posterior: FloatArray
    ) -> tuple[FloatArray, list[Mapping], list[Index]]:
        """Fit the types' parameters to fixed probabilities and a fixed partition."""
        types = mixture.types
        for _ in range(1 if self.game.payoffs.linear else 50):
            pairs = zip(theta[types.index], policies, strict=True)
            mappings: list[Mapping] = [PolicyValuation(self.game, *pair) for pair in pairs]
            indexes = [self._value(mapping) for mapping in mappings]
            wanted = mixture.m_step(indexes, theta, posterior, tol=1, ridge=RIDGE)
            before, theta = theta, self._trusted(theta, wanted, types)
            if np.abs((theta - before) / mixture.box.scale).max() < 0.1:
                break
        for mapping, values in zip(mappings, theta[types.index], strict=True):
            mapping.move(values, mapping.p, 0.0)
        return theta, mappings, indexes

    def _start_from_data(self, method: str, rng: np.random.Generator) -> None:
        plan, types, data = self.plan, self.types, self.data
        p = first_stage(data, plan.weights, method)
        held = np.where(types.own, np.nan, plan.given[types.index[0]])
        theta = np.where(np.isnan(held), self.game.model._start, held)
        flows = self.game.payoffs.terms(theta).expected(Beliefs(self.game.space, p))
        myopic = data.choice_index(theta, 0 * p, flows)
        pooled = self._mixture(Types(types.names), np.isnan(held), myopic)
        everyone = np.ones((1, len(plan.weights)))
        theta, self.mappings, (index,) = self._two_step(pooled, theta, [p], everyone)
        self.mixture = self._mixture(types, plan.free, index)
        self.theta = spread_over_types(self.mixture, theta, plan.given)
        if types.n == 1:
            return
        how = "random" if method == "random" else "kmeans"
        posterior = partition(self.mixture, index, theta, how, rng)
        indexes = [index] * types.n
        sorted_out = from_partition(self.mixture, indexes, theta, plan.given, posterior)
        posterior = self.mixture.evaluate(indexes, sorted_out).posterior
        policies = [first_stage(data, plan.weights * w, method) for w in 0.999 * posterior + 1e-3]
        self.theta = self._trusted(self.theta, sorted_out, types)
        self.theta, self.mappings, _ = self._two_step(self.mixture, self.theta, policies, posterior)

    def _start_at_given(self) -> None:
        """Start each type in the equilibrium that the data's probabilities lead to."""
        plan, game = self.plan, self.game
        self.theta = self.types.with_shares(plan.given, self.types.shares(plan.given), plan.free)
        p, self.mappings = first_stage(self.data, plan.weights, "given"), []
        for values in self.theta[self.types.index]:
            start = p
            if self.types.n > 1:
                utility = game.payoffs.utility(values)
                with suppress(NoEquilibriumError):
                    play = Play(game, utility, game.values_of(utility, p))
                    start = continued(play, utility)[0].probabilities
            self.mappings.append(PolicyValuation(game, values, start))
            index = self._value(self.mappings[-1])
        self.mixture = self._mixture(self.types, plan.free, index)

    def _echo(self) -> Product:
        """Return `Play.echo` for all the types at once."""
        utility = self.game.payoffs.utility
        each = [Play(self.game, utility(m.theta), m.values).echo(_DAMPING) for m in self.mappings]
        return lambda gap: np.array([echo(own) for echo, own in zip(each, gap, strict=True)])

    def _iterate(
        self, name: str, limits: dict[str, float], max_iter: int, bar: Any, lost: float = np.inf
    ) -> bool:
        """Iterate until some columns of the history are within their limits, and say if they are.

        A residual above ``lost`` ends the attempt.
        """
        plan, types, solver = self.plan, self.types, self.solver
        stable = name == "epl" or self.game.space.n_players == 1
        rule = "plain" if stable and plan.update == "auto" else plan.update
        update, size = Update(rule, self._echo), np.nan
        while len(self.history) < max_iter:
            solves = [s for m in self.mappings for s in m.linearise(solver, self._accuracy)]
            indexes = [self.data.index(m.theta, m.values, m.slopes) for m in self.mappings]
            self.indexes, self.found = indexes, self.mixture.evaluate(indexes, self.theta)
            distance = self.mixture.distance(self.found.at, emptied(self.mixture, self.theta))
            theta = self.mixture.improve(indexes, self.theta, self.found)
            theta = self._trusted(self.theta, theta, types)
            pairs = list(zip(self.mappings, theta[types.index], strict=True))
            responses = np.array([self.game.logit(m.target(values))[0] for m, values in pairs])
            state = np.array([m.p for m in self.mappings])
            gap, before = responses - state, size
            size, (length, policies) = float(np.linalg.norm(gap)), update.step(state, gap)
            row: dict[str, Any] = {
                "mapping": name,
                "loglik": self.found.at.value,
                "distance": distance,
                "residual": float(np.abs(gap).max()),
                "contraction_rate": size / before if before > 0 else np.nan,
                "step": length,
                "inner_residual": max(solved.after for solved in solves),
                "q": np.inf if solver.q is None else solver.q,
            }
            named = dict(zip((p.name for p in types.parameters), self.theta, strict=True))
            self.history.append({key + "_" * (key in named): row[key] for key in row} | named)
            self.errors.append((row["residual"], distance))
            bar.update()
            if all(row[column] <= limit for column, limit in limits.items()):
                return True
            if len(self.history) == max_iter or row["residual"] > lost:
                break
            solver.adapt([solved for solved in solves if solved.after > self._accuracy])
            for (mapping, values), p in zip(pairs, policies, strict=True):
                mapping.move(values, p, length)
            self.theta = self.theta + (length if name == "epl" else 1.0) * (theta - self.theta)
            self.theta[types.index] = [mapping.theta for mapping in self.mappings]
        return False

    def run(self, method: str, seed: int, verbose: Any) -> None:
        """Iterate from one start."""
        plan = self.plan
        if method == "given":
            self._start_at_given()
        else:
            self._start_from_data(method, np.random.default_rng(seed))
        with progress(verbose, "EM-NPL") as bar:
            if plan.mapping == "epl":
                self._run_epl(bar)
                return
            if plan.mapping == "bellman":
                self.mappings = [BellmanValuation(mapping) for mapping in self.mappings]
            self._finish(bar)

    def _finish(self, bar: Any, lost: float = np.inf) -> None:
        plan, limits = self.plan, dict.fromkeys(_ERRORS, self.plan.tol)
        self.converged = self._iterate(plan.mapping, limits, plan.max_iter, bar, lost)

    def _run_epl(self, bar: Any) -> None:
        """Run EPL after a few NPL steps; or, if asked or if it wanders, from NPL's estimate."""
        most = self.plan.max_iter
        if not self.plan.npl_first:
            near = self._iterate("policy", {"residual": _ROUGH}, min(most // 2, 15), bar)
            before = self.mappings, self.theta
            self.mappings = [Efficient(mapping) for mapping in self.mappings]
            self._finish(bar, _LOST if near else np.inf)
            if self.converged or len(self.history) == most:
                return
            self.mappings, self.theta = before
        halfway = (len(self.history) + most) // 2
        solved = self._iterate("policy", dict.fromkeys(_ERRORS, 1e-3), halfway, bar)
        # NPL's estimate is an equilibrium too, so the maximum of the likelihood is no lower.
        floor = self.found.at.value if solved else -np.inf
        self.mappings = [Efficient(mapping) for mapping in self.mappings]
        self._finish(bar)
        shortfall = floor - self.found.at.value
        if self.converged and shortfall > 1 + 0.01 * np.sqrt(abs(floor)):
            self.converged, self.shortfall = False, shortfall

    @property
    def values(self) -> FloatArray:
        """Each type's fitted choice values."""
        return relative(np.array([mapping.values for mapping in self.mappings]))

    @property
    def loglik(self) -> float:
        """The log-likelihood; away from a fixed point the pseudo-likelihood would flatter it."""
        if self.converged:
            return self.found.at.value
        by_type = []
        for mapping, values in zip(self.mappings, self.values, strict=True):
            utility = self.game.payoffs.utility(mapping.theta)
            try:
                play = continued(Play(self.game, utility, values), utility)[0]
            except NoEquilibriumError:
                return -np.inf
            by_type.append(self.data.log_likelihood(play))
        each = posterior_types(np.array(by_type), self.types.shares(self.theta))[1]
        return float(self.plan.weights @ each)

    def sort_types(self) -> None:
        """Number the types by falling share."""
        order = self.types.order(self.theta, self.plan.free)
        moved = self.types.permutation(order)
        self.theta, self.mappings = self.theta[moved], [self.mappings[m] for m in order]
        self.indexes = [self.indexes[m] for m in order]
        self.found = self.mixture.evaluate(self.indexes, self.theta)
        names = [p.name for p in self.types.parameters]
        for row in self.history:
            row.update({name: row[names[j]] for name, j in zip(names, moved, strict=True)})

    def advice(self) -> str:
        """Say why the iteration has not converged, and what to try."""
        if self.shortfall:
            return (
                f"EPL stopped at a local maximum, {self.shortfall:.3g} below the log-likelihood of "
                "the NPL estimate. Try update='relaxed' or another q; or use mapping='policy'."
            )
        plan, (residual, distance) = self.plan, self.errors[-1]
        errors = [max(pair) for pair in self.errors]
        half = len(errors) // 2
        text = (
            f"The probabilities are {residual:.2g} from their best response, and the "
            f"parameters {distance:.2g} standard errors from their maximum."
        )
        if half < 5 or min(errors[-3:]) < 0.5 * min(errors[:half]):
            return f"{text} Raise max_iter above {plan.max_iter}."
        remedies = ["update='spectral'"] * (plan.update in ("plain", "relaxed"))
        if plan.mapping != "epl":
            remedies.append("mapping='epl', which does not need stable best responses")
        else:
            remedies += ["init='npl'"] * (not plan.npl_first)
            remedies += ["q=None" if plan.solver.q else "update='relaxed'"]
        remedies += ["more starts with n_init, or fewer types"] * (self.types.n > 1)
        return f"{text} The iteration is cycling or stuck. Try {'; or '.join(remedies)}."


def run_start(plan: GamePlan, method: str, seed: int, verbose: Any) -> GameIteration:
    """Run one start; joblib calls this."""
    iteration = GameIteration(plan)
    iteration.run(method, seed, verbose)
    return iteration
