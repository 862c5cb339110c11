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
from choicemodels.dynamic._games._data import GameData
from choicemodels.dynamic._games._equilibrium import (
    Game,
    Response,
    Strategies,
    continued,
    relative,
    sizes,
)
from choicemodels.dynamic._games._space import Beliefs
from choicemodels.numerics._fixed_point import Affine, FixedPoint, Product, Solved
from choicemodels.numerics._types import FloatArray

# Undamped, the reactions within a period are near singular where a state has several equilibria.
_DAMPING = 0.3


class GameEquations(StrategicEquations):
    """One type's beliefs and choice values, under one of the mappings.

    Attributes
    ----------
    theta : ndarray
        Its parameters.
    p, values : ndarray of shape (players, actions, states)
        The probabilities that the players expect, and the choice values at ``theta``.
    slopes : ndarray of shape (parameters, players, actions, states)
        The derivatives of ``values``.
    """

    values: FloatArray
    slopes: FloatArray

    def __init__(self, data: GameData, theta: FloatArray, p: FloatArray) -> None:
        self.data = data
        self.game = data.game
        self.theta = theta
        self.p = p

    @abstractmethod
    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        """Take the inner steps, and set ``values`` and ``slopes``."""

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
        start = Strategies(self.game, utility, relative(self.values.copy()))
        try:
            return self.data.log_likelihood(continued(start, utility)[0])
        except NoEquilibriumError:
            return np.full(self.data.choices.n_units, -np.inf)


class PolicyValuation(GameEquations):
    """The value of playing ``p`` for ever (Aguirregabiria and Mira 2007)."""

    def __init__(self, data: GameData, theta: FloatArray, p: FloatArray) -> None:
        super().__init__(data, theta, p)
        game = data.game
        # The present value of each feature for each player, and last of the utility.
        self.present: FloatArray = np.zeros((len(theta) + 1, game.space.n_players, game.space.size))

    def _flows(self, beliefs: Beliefs) -> FloatArray:
        payoffs = self.game.payoffs
        terms = payoffs.terms(self.theta).expected(beliefs)
        if payoffs.linear:
            return np.concatenate([terms, np.tensordot(self.theta, terms, 1)[None]])
        return np.concatenate([terms, payoffs.utility(self.theta).expected(beliefs)])

    def _finish(self, beliefs: Beliefs, flows: FloatArray) -> None:
        flows += beliefs.continuation(self.game.discount * self.present)
        self.slopes = flows[:-1]
        self.values = flows[-1]

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        beliefs = Beliefs(self.game.space, self.p)
        flows = self._flows(beliefs)
        mean = np.einsum("jax,kjax->kjx", self.p, flows)
        mean[-1] -= np.einsum("jax,jax->jx", self.p, np.log(np.maximum(self.p, 1e-300)))
        used = mean.any(axis=2)
        equation = self.game.valuation(beliefs, mean[used])
        solved = solver.run(equation, self.present[used], full=full, tol=tol)
        self.present = np.zeros_like(mean)
        self.present[used] = solved.x
        self._finish(beliefs, flows)
        return [solved]

    def with_beliefs(self, p: FloatArray, length: float) -> Self:
        other = copy.copy(self)
        other.p = p
        return other

    def moved_to(self, theta: FloatArray) -> Self:
        other = copy.copy(self)
        other.theta = theta
        other.present = self.present.copy()
        other.present[-1] += np.tensordot(theta - self.theta, self.present[:-1], 1)
        return other


class _BestResponses(FixedPoint):
    """Every player's Bellman equation against fixed beliefs, as one system."""

    linear = False

    def __init__(self, game: Game, beliefs: Beliefs, flow: FloatArray) -> None:
        self.game = game
        self.beliefs = beliefs
        self.flow = flow
        self.size = flow[:, 0].size
        self.cost = game.space.n_players * game.cost

    def _ahead(self, rows: FloatArray) -> FloatArray:
        values = rows.reshape(len(rows), self.game.space.n_players, -1)
        return self.beliefs.continuation(self.game.discount * values)

    def logit(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.game.logit(self.flow + self._ahead(x)[0])

    def residual(self, x: FloatArray) -> FloatArray:
        return _centred(self.logit(x)[1][None]) - x

    def under(self, p: FloatArray) -> Product:
        """Return the discounted transition of each player who plays ``p`` against the beliefs."""
        return lambda rows: _centred(np.einsum("jax,kjax->kjx", p, self._ahead(rows)))

    def jacobian(self, x: FloatArray) -> Product:
        return self.under(self.logit(x)[0])


def _centred(values: FloatArray) -> FloatArray:
    return (values - values.mean(axis=2, keepdims=True)).reshape(len(values), -1)


class BellmanValuation(PolicyValuation):
    """The value of each player's best response to the rivals' ``p``.

    The slopes solve the derivative of the Bellman equation, warm-started as the values are, so the
    fixed point is that of policy valuation for every ``q``.
    """

    def __init__(self, start: PolicyValuation) -> None:
        super().__init__(start.data, start.theta, start.p)
        self.present = start.present

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        beliefs = Beliefs(self.game.space, self.p)
        present = self.present
        flows = self._flows(beliefs)
        bellman = _BestResponses(self.game, beliefs, flows[-1])
        values = solver.run(bellman, present[-1].reshape(1, -1), full=full, tol=tol)
        best = bellman.logit(values.x)[0]
        mean = np.einsum("jax,kjax->kjx", best, flows[:-1])
        scale = sizes(mean.reshape(len(mean), -1))
        equation = Affine(_centred(mean), bellman.under(best), bellman.cost, scale)
        slopes = solver.run(equation, present[:-1].reshape(len(mean), -1), full=full, tol=tol)
        self.present = np.vstack([slopes.x, values.x]).reshape(present.shape)
        self._finish(beliefs, flows)
        return [values, slopes]


class Efficient(GameEquations):
    """A Newton step on the equilibrium equation (Dearing and Blevins 2025), without its matrix."""

    def __init__(self, start: GameEquations) -> None:
        super().__init__(start.data, start.theta, start.p)
        self.slopes = relative(start.slopes.copy())
        self._point = self.game.values_of(self.game.payoffs.utility(self.theta), self.p)

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        payoffs = self.game.payoffs
        strategies = Strategies(self.game, payoffs.utility(self.theta), self._point)
        flows = np.concatenate(
            [payoffs.terms(self.theta).expected(strategies.beliefs), strategies.gap[None]]
        )
        equation = Response(strategies, flows)
        equation.scale[-1] = 1.0
        start = np.concatenate([self.slopes, np.zeros_like(flows[:1])]).reshape(len(flows), -1)
        solved = solver.run(equation, start, full=full, tol=tol)
        columns = solved.x.reshape(flows.shape)
        self.slopes = columns[:-1]
        self.values = self._point + columns[-1]
        return [solved]

    def with_beliefs(self, p: FloatArray, length: float) -> Self:
        """Take ``length`` of the Newton step: beliefs follow from the values, not ``p``."""
        return self._at(self.theta, self._point + length * (self.values - self._point))

    def moved_to(self, theta: FloatArray) -> Self:
        return self._at(theta, self._point + np.tensordot(theta - self.theta, self.slopes, 1))

    def _at(self, theta: FloatArray, point: FloatArray) -> Self:
        other = copy.copy(self)
        other.theta = theta
        other._point = point
        other.p = self.game.logit(point)[0]
        return other
