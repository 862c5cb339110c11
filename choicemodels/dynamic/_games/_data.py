"""A game's observed choices, as the logits that the mixture works on."""

from dataclasses import dataclass

import numpy as np

from choicemodels.core._panel import Panel
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Quadratic
from choicemodels.dynamic._games._equilibrium import Game, Strategies
from choicemodels.dynamic._games._space import Beliefs, GameLongRun
from choicemodels.dynamic._space._long_run import NEGLIGIBLE, log_mass
from choicemodels.numerics._types import FloatArray, IntArray


@dataclass(frozen=True)
class GameData:
    """The choices in a panel of markets. A cell is a visited state and a player, in that order.

    ``first`` holds each market's first state, if the likelihood includes it.
    """

    game: Game
    visited: IntArray
    choices: Choices
    first: IntArray | None

    @classmethod
    def of(
        cls, game: Game, panel: Panel, state: IntArray, profile: IntArray, stationary: bool
    ) -> "GameData":
        """Group rows, given in the user's order."""
        n = game.space.n_players
        state = state[panel.order]
        seen = np.bincount(state, minlength=game.space.size) > 0
        cell = (np.cumsum(seen) - 1)[state, None] * n + np.arange(n)
        action = game.space.digits.T[profile[panel.order]]
        choices = Choices(panel.starts * n, cell.ravel(), action.ravel(), int(seen.sum()) * n)
        first = state[panel.starts[:-1]] if stationary else None
        return cls(game, np.flatnonzero(seen), choices, first)

    def at_cells(self, table: FloatArray) -> FloatArray:
        """Reorder (..., players, actions, states) as (cells, actions, ...)."""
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
        chain = GameLongRun(Beliefs(self.game.space, self.game.logit(values)[0]))
        mass = chain.distribution().ravel()
        floor = NEGLIGIBLE / len(mass)
        scores = chain.log_slopes(mass, slopes) * (mass > floor)
        logs = np.log(np.maximum(mass[self.first], floor))
        extra = Quadratic(theta, logs, scores[:, self.first].T, (scores * mass) @ scores.T)
        return linear._replace(extra=extra)

    def log_likelihood(self, strategies: Strategies) -> FloatArray:
        """Return each market's log-likelihood in an equilibrium."""
        log_p = strategies.choice_values + self.game.payoffs.mask - strategies.surplus[:, None]
        total = self.choices.total(self.at_cells(log_p))
        return total if self.first is None else total + log_mass(strategies.stationary, self.first)

    def counts(self, weights: FloatArray) -> FloatArray:
        """Return the weighted number of times that each player took each action in each state."""
        n_players, n_own, _ = shape = self.game.space.by_player
        by_cell = self.choices.counts(weights, n_own)
        counts = np.zeros(shape)
        counts[..., self.visited] = by_cell.reshape(n_own, -1, n_players).transpose(2, 0, 1)
        return counts
