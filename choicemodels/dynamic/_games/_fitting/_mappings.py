"""The three ways to make a game's choice values linear in the parameters.

Each holds one type's beliefs and warm starts, and gives ``v(theta') = values + slopes (theta' -
theta)``. Solving for the values themselves, not for an intercept, keeps the error of a truncated
solve in the slopes from reaching the probabilities.
"""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._errors import NoEquilibriumError
from choicemodels.dynamic._estimation._equations import StrategicEquations
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._games._equilibrium import Strategies, continued
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._rules import Game, sizes
from choicemodels.dynamic._games._spaces._base import Beliefs
from choicemodels.dynamic._games._spaces._markets import ByMarket, MarketAffine
from choicemodels.numerics._fixed_point import Product, Solved
from choicemodels.numerics._types import FloatArray

# Undamped, the reactions within a period are near singular where a state has several equilibria.
_DAMPING = 0.3
# The inner steps end at a multiple of the last move in the probabilities, or at the roughest
# residual allowed: the next move will spoil the solution in proportion to its length.
_NPL_FORCING = 0.01
_EPL_FORCING = 0.03
_ROUGHEST = 0.01
# While the probabilities move by more than this, the errors of rough beliefs are lost in the move.
_FAR = 1e-4


class GameEquations(StrategicEquations):
    """One type's beliefs and choice values, under one of the mappings.

    Attributes
    ----------
    theta : ndarray
        Its parameters.
    p, values : ndarray of shape (roles, actions, states)
        The probabilities that the players expect, and the choice values at ``theta``.
    slopes : ndarray of shape (parameters, roles, actions, states)
        The derivatives of ``values``.
    """

    values: FloatArray
    slopes: FloatArray
    _forcing: float

    def __init__(self, data: GameData, theta: FloatArray, p: FloatArray) -> None:
        self.data = data
        self.game = data.game
        self.space = data.game.space
        self.theta = theta
        self.p = p
        self._last_move = 0.0

    @abstractmethod
    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        """Take the inner steps, and set ``values`` and ``slopes``."""

    def _run(
        self, solver: InnerSolver, equation: MarketAffine, start: FloatArray, tol: float, full: bool
    ) -> Solved:
        """Take the solver's steps on an equation, but none that the next move would waste."""
        enough = tol
        if solver.q and not full:
            enough = max(tol, min(self._forcing * self._last_move, _ROUGHEST))
        solved = solver.run(equation, start, full=full, tol=enough)
        # A solve that went far enough gives no cause to raise q.
        return solved._replace(before=np.inf) if solved.after <= enough else solved

    def linear_values(self) -> LinearValues:
        return self.data.linear_values(self.theta, self.values, self.slopes)

    def trusts(self, theta: FloatArray) -> bool:
        return self.game.payoffs.is_nearly_linear(self.theta, theta)

    def best_response(self, theta: FloatArray) -> FloatArray:
        return self.game.logit(self.values + np.tensordot(theta - self.theta, self.slopes, 1))[0]

    def reaction_map(self) -> Product:
        utility = self.game.payoffs.utility(self.theta)
        return Strategies(self.game, utility, self.values).reaction_map(_DAMPING)

    def log_likelihood(self, tol: float) -> FloatArray:
        """Use the equilibrium that the current values lead to; ``-inf`` if there is none."""
        utility = self.game.payoffs.utility(self.theta)
        start = Strategies(self.game, utility, self.space.relative(self.values))
        try:
            return self.data.log_likelihood(continued(start, utility)[0])
        except NoEquilibriumError:
            return np.full(self.data.choices.n_units, -np.inf)


class PolicyValuation(GameEquations):
    """The value of playing ``p`` for ever (Aguirregabiria and Mira 2007).

    A start sets ``by_newton`` if it seeks the nearest fixed point, whether stable or not.
    """

    by_newton = False
    _forcing = _NPL_FORCING

    def __init__(self, data: GameData, theta: FloatArray, p: FloatArray) -> None:
        super().__init__(data, theta, p)
        # The present value of each feature for each role, and last of the utility.
        self.present: FloatArray = np.zeros((len(theta) + 1, self.space.n_roles, self.space.size))

    def _flows(self, beliefs: Beliefs) -> FloatArray:
        payoffs = self.game.payoffs
        terms = payoffs.terms(self.theta).expected(beliefs)
        if payoffs.linear:
            return np.concatenate([terms, np.tensordot(self.theta, terms, 1)[None]])
        return np.concatenate([terms, payoffs.utility(self.theta).expected(beliefs)])

    def _keep(self, flows: FloatArray) -> None:
        self.slopes = flows[:-1]
        self.values = flows[-1]

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        beliefs = self.space.beliefs(self.p)
        flows = self._flows(beliefs)
        if not self.game.discount:
            self._keep(flows)
            return []
        if solver.q and not full and self._last_move > _FAR:
            beliefs = beliefs.rough
        mean = np.einsum("jax,kjax->kjx", self.p, flows)
        mean[-1] -= np.einsum("jax,jax->jx", self.p, np.log(np.maximum(self.p, 1e-300)))
        solved = self._solve(beliefs, mean, solver, tol, full)
        # The solver left out the levels, which follow from the rest.
        ahead = self.game.continuation(beliefs, self.present)
        mean += np.einsum("jax,kjax->kjx", self.p, ahead)
        later = self.space.levels.later(mean, self.game.discount)
        self.present += self.space.levels.of(mean) + later
        flows += ahead
        flows += later[:, :, None]
        self._keep(flows)
        return [solved]

    def _solve(
        self, beliefs: Beliefs, mean: FloatArray, solver: InnerSolver, tol: float, full: bool
    ) -> Solved:
        """Move ``present`` towards the present value of ``mean``, without its levels."""
        space = self.space
        used = mean.any(axis=2)
        start = space.to_rows(space.levels.removed(self.present[used]))
        solved = self._run(solver, self.game.valuation(beliefs, mean[used]), start, tol, full)
        self.present = np.zeros_like(mean)
        self.present[used] = space.from_rows(solved.x)
        return solved

    def with_beliefs(self, p: FloatArray, length: float) -> Self:
        other = copy.copy(self)
        other.p = p
        other._last_move = float(np.abs(p - self.p).max())
        return other

    def moved_to(self, theta: FloatArray) -> Self:
        other = copy.copy(self)
        other.theta = theta
        other.present = self.present.copy()
        other.present[-1] += np.tensordot(theta - self.theta, self.present[:-1], 1)
        return other


class _BestResponses(ByMarket):
    """Every role's Bellman equation against fixed beliefs, as one system in each market."""

    linear = False

    def __init__(self, game: Game, beliefs: Beliefs, flow: FloatArray) -> None:
        self.game = game
        self.space = space = game.space
        self.beliefs = beliefs
        self.flow = flow
        self.n_markets = space.markets.size
        self.size = flow[:, 0].size // self.n_markets
        self.cost = space.n_roles * space.cost / self.n_markets

    def _ahead(self, rows: FloatArray) -> FloatArray:
        return self.game.continuation(self.beliefs, self.space.from_rows(rows, self.space.n_roles))

    def centred(self, values: FloatArray) -> FloatArray:
        """Return (k, roles, states) as the solver's rows, less each role's mean in each market."""
        return self.space.to_rows(self.space.relative(values[:, :, None]))

    def logit(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.game.logit(self.flow + self._ahead(x)[0])

    def residual(self, x: FloatArray) -> FloatArray:
        return self.centred(self.logit(x)[1][None]) - x

    def under(self, p: FloatArray) -> Product:
        """Return the discounted transition of each player who plays ``p`` against the beliefs."""
        return lambda rows: self.centred(np.einsum("jax,kjax->kjx", p, self._ahead(rows)))

    def jacobian(self, x: FloatArray) -> Product:
        return self.under(self.logit(x)[0])


class BellmanValuation(PolicyValuation):
    """The value of each player's best response to the rivals' ``p``.

    The slopes solve the derivative of the Bellman equation, warm-started as the values are, so the
    fixed point is that of policy valuation for every ``q``.
    """

    def __init__(self, start: PolicyValuation) -> None:
        super().__init__(start.data, start.theta, start.p)
        self.present = self.space.relative(start.present[:, :, None])[:, :, 0]

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        beliefs = self.space.beliefs(self.p)
        space = self.space
        flows = self._flows(beliefs)
        bellman = _BestResponses(self.game, beliefs, flows[-1])
        values = solver.run(bellman, space.to_rows(self.present[-1:]), full=full, tol=tol)
        best = bellman.logit(values.x)[0]
        mean = np.einsum("jax,kjax->kjx", best, flows[:-1])
        scale = sizes(space.to_rows(mean))
        cost = space.n_roles * space.cost
        equation = MarketAffine(
            bellman.centred(mean), bellman.under(best), cost, scale, bellman.n_markets
        )
        slopes = solver.run(equation, space.to_rows(self.present[:-1]), full=full, tol=tol)
        self.present = space.from_rows(np.vstack([slopes.x, values.x]), space.n_roles)
        self._keep(flows + self.game.continuation(beliefs, self.present))
        return [values, slopes]


class Efficient(GameEquations):
    """A Newton step on the equilibrium equation (Dearing and Blevins 2025), without its matrix.

    It starts from the choice values ``point``, whose largest gap at the last step is ``residual``.
    """

    residual = np.inf
    _forcing = _EPL_FORCING

    def __init__(self, start: GameEquations) -> None:
        super().__init__(start.data, start.theta, start.p)
        self.slopes = self.space.relative(start.slopes)
        self._solved_at = self.p
        self._last_move = 1.0
        self.point = self.game.values_of(self.game.payoffs.utility(self.theta), self.p)

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        payoffs = self.game.payoffs
        strategies = Strategies(self.game, payoffs.utility(self.theta), self.point)
        flows = np.concatenate(
            [payoffs.terms(self.theta).expected(strategies.beliefs), strategies.gap[None]]
        )
        self.residual = strategies.residual
        self._solved_at = self.p
        equation = strategies.response(flows)
        if equation.is_static:
            self._take(equation.changes(equation.constant))
            return []
        equation.scale[-equation.n_markets :] = 1.0  # The gap is in units of payoff.
        start = np.concatenate([self.slopes, np.zeros_like(flows[:1])])
        solved = self._run(solver, equation, equation.start(start), tol, full)
        self._take(equation.changes(solved.x))
        return [solved]

    def _take(self, columns: FloatArray) -> None:
        """Keep the slopes, and apply the correction that comes after them."""
        self.slopes = columns[:-1]
        self.values = self.point + columns[-1]

    def with_beliefs(self, p: FloatArray, length: float) -> Self:
        """Take ``length`` of the Newton step: beliefs follow from the values, not ``p``."""
        return self._at(self.theta, self.point + length * (self.values - self.point))

    def moved_to(self, theta: FloatArray) -> Self:
        return self._at(theta, self.point + np.tensordot(theta - self.theta, self.slopes, 1))

    def _at(self, theta: FloatArray, point: FloatArray) -> Self:
        other = copy.copy(self)
        other.theta = theta
        other.point = point
        other.p = self.game.logit(point)[0]
        other._last_move = float(np.abs(other.p - self._solved_at).max())
        return other
