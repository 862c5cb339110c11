"""A game's observed choices, as the logits that the mixture works on."""

from dataclasses import dataclass

import numpy as np

from choicemodels.core._panel import Panel
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Quadratic
from choicemodels.dynamic._games._equilibrium import Strategies
from choicemodels.dynamic._games._rules import Game
from choicemodels.dynamic._games._spaces._base import GameLongRun
from choicemodels.dynamic._space._long_run import NEGLIGIBLE, log_mass
from choicemodels.numerics._types import FloatArray, IntArray


@dataclass(frozen=True)
class GameData:
    """The choices in a panel of markets. A cell is a visited state and a role, in that order.

    ``first`` holds each market's first state, if the likelihood includes it.
    """

    game: Game
    visited: IntArray
    choices: Choices
    first: IntArray | None

    @classmethod
    def of(
        cls, game: Game, panel: Panel, seats: IntArray, actions: IntArray, stationary: bool
    ) -> "GameData":
        """Group each player's state and action, of shape (players, rows) in the user's order."""
        space = game.space
        states = seats.T[panel.order]
        seen = np.bincount(states.ravel(), minlength=space.size) > 0
        cell = (np.cumsum(seen) - 1)[states] * space.n_roles + space.role_of
        starts = panel.starts * len(seats)
        n_cells = int(seen.sum()) * space.n_roles
        choices = Choices(starts, cell.ravel(), actions.T[panel.order].ravel(), n_cells)
        first = states[panel.starts[:-1], 0] if stationary else None
        return cls(game, np.flatnonzero(seen), choices, first)

    def at_cells(self, table: FloatArray) -> FloatArray:
        """Reorder (..., roles, actions, states) as (cells, actions, ...)."""
        picked = np.moveaxis(table[..., self.visited], (-1, -3, -2), (0, 1, 2))
        return np.ascontiguousarray(picked).reshape(-1, *picked.shape[2:])

    def choice_values(
        self, theta: FloatArray, values: FloatArray, slopes: FloatArray
    ) -> LinearValues:
        """Return the logit that has these values at ``theta``, and these slopes."""
        features = self.at_cells(slopes)
        return LinearValues(
            features, self.at_cells(values + self.game.payoffs.mask) - features @ theta
        )

    def linear_values(
        self, theta: FloatArray, values: FloatArray, slopes: FloatArray
    ) -> LinearValues:
        """Return `choice_values`, with the first states' term if the likelihood has it."""
        linear = self.choice_values(theta, values, slopes)
        if self.first is None:
            return linear
        space = self.game.space
        chain = GameLongRun(space.beliefs(self.game.logit(values)[0]))
        mass = chain.distribution
        floor = NEGLIGIBLE / len(mass)
        scores = chain.log_slopes(slopes) * (mass > floor)
        logs = np.log(np.maximum(mass[self.first], floor)) - space.log_arrangements(self.first)
        markets = np.bincount(self.first // (space.size // space.markets.size)) / len(self.first)
        information = (scores * mass * space.by_state(markets)) @ scores.T
        return linear._replace(extra=Quadratic(theta, logs, scores[:, self.first].T, information))

    def log_likelihood(self, strategies: Strategies) -> FloatArray:
        """Return each market's log-likelihood in an equilibrium."""
        log_p = strategies.choice_values + self.game.payoffs.mask - strategies.surplus[:, None]
        total = self.choices.total(self.at_cells(log_p))
        if self.first is None:
            return total
        arrangements = self.game.space.log_arrangements(self.first)
        return total + log_mass(strategies.stationary, self.first) - arrangements

    def counts(self, weights: FloatArray) -> FloatArray:
        """Return the weighted number of times that each role took each action in each state."""
        n_roles, n_own, _ = shape = self.game.space.by_role
        by_cell = self.choices.counts(weights, n_own)
        counts = np.zeros(shape)
        counts[..., self.visited] = by_cell.reshape(n_own, -1, n_roles).transpose(2, 0, 1)
        return counts
