"""Which equilibrium a fitted game plays.

`fit` keeps each type's parameters and choice values in the training markets. At other parameters
the equilibrium is the one reached continuously from there. In a new market the players adjust
gradually from the equilibrium of the training market that is most like it.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._warnings import warn
from choicemodels.dynamic._errors import JUMPED
from choicemodels.dynamic._games._equilibrium import (
    Strategies,
    continued,
    from_indifference,
    settle,
)
from choicemodels.dynamic._games._rules import Game
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.numerics._types import FloatArray


def record(
    game: Game, params: FloatArray, values: Sequence[FloatArray], weights: FloatArray
) -> dict[str, Any]:
    """Return as plain data each type's parameters, choice values and weights on the markets."""
    kept: dict[str, Any] = {
        "params": params,
        "choice_values": game.space.relative(np.array(values)),
    }
    if game.markets.columns:
        # A type that holds no unit takes the markets of all the others.
        weights = np.where(weights.any(axis=1, keepdims=True), weights, weights.sum(axis=0))
        kept["markets"] = game.markets.columns
        kept["weights"] = weights / weights.sum(axis=1, keepdims=True)
    return kept


def training_markets(kept: Mapping[str, Any] | None) -> Markets:
    """Return the markets in a `record`."""
    return Markets.of(dict((kept or {}).get("markets", {})))


class Selection:
    """Each type's equilibrium in a game's markets, given a `record`, or None without a fit.

    They are solved under ``thread_limit``, so that a model and its copy get the same last digits.
    """

    def __init__(
        self,
        game: Game,
        kept: Mapping[str, Any] | None,
        thread_limit: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self._thread_limit = thread_limit
        self.game = game
        self.kept = kept
        self._solved: tuple[bytes, list[Strategies]] = (b"", [])

    @property
    def by_newton(self) -> bool:
        """Whether a refit should take Newton's steps, since the equilibrium may be unstable."""
        return bool(self.kept and self.kept.get("by_newton"))

    def fitted(self, m: int) -> Strategies:
        """Return a type's strategies at its fitted parameters."""
        assert self.kept is not None
        game = self.game
        utility = game.payoffs.utility(self.kept["params"][m])
        values = self.kept["choice_values"][m]
        known = training_markets(self.kept)
        if known.equals(game.markets):
            return Strategies(game, utility, values)
        by_market = values.reshape(*values.shape[:2], known.size, -1)
        borrowed = by_market[:, :, known.nearest(game.markets)].reshape(game.space.by_role)
        return settle(Strategies(game, utility, borrowed))

    def at(self, params: FloatArray) -> list[Strategies]:
        """Return the equilibria at each type's row of parameters."""
        if self._solved[0] != params.tobytes():
            with self._thread_limit():
                solved = [self._reach(m, own) for m, own in enumerate(params)]
            self._solved = (params.tobytes(), solved)
        return self._solved[1]

    def solutions(self, params: FloatArray) -> list["GameSolution"]:
        """Return `at` for tables. The training markets have their weights in the fit."""
        weights = [None] * len(params)
        if self.kept is not None and training_markets(self.kept).equals(self.game.markets):
            weights = self.kept.get("weights", weights)
        return list(map(GameSolution, self.at(params), weights))

    def _reach(self, m: int, theta: FloatArray) -> Strategies:
        utility = self.game.payoffs.utility(theta)
        if self.kept is None:
            return from_indifference(self.game, utility)
        strategies, followed = continued(self.fitted(m), utility)
        if not followed:
            warn(JUMPED, ConvergenceWarning)
        return strategies


@dataclass(frozen=True)
class GameSolution:
    """An equilibrium as tables show it: by player, with the markets weighted, or else alike."""

    strategies: Strategies
    weights: FloatArray | None = None

    @cached_property
    def probabilities(self) -> FloatArray:
        space = self.strategies.space
        return self.strategies.probabilities[space.role_of][space.board.real]

    @property
    def values(self) -> FloatArray:
        return self.strategies.values[self.strategies.space.role_of]

    @cached_property
    def stationary(self) -> FloatArray:
        space = self.strategies.space
        if self.weights is None:
            return self.strategies.stationary / space.markets.size
        return self.strategies.stationary * space.by_state(self.weights)

    @property
    def residual(self) -> float:
        return self.strategies.residual
