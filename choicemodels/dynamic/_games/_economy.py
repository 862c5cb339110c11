"""A game's response to a change in the payoffs, and the paths of its markets."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core._checks import check_memory
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._games._equilibrium import Strategies, continued
from choicemodels.dynamic._games._payoffs import Flows, GamePayoffs
from choicemodels.dynamic._games._selection import GameSolution, Selection
from choicemodels.dynamic._games._spaces._base import GameLongRun
from choicemodels.dynamic._games._spaces._board import Columns
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._games._spaces._symmetric import SymmetricSpace
from choicemodels.dynamic._games._spaces._viewpoints import Viewpoints
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.numerics._types import FloatArray, IntArray


def _spread(seats: IntArray, size: int) -> sparse.csr_array:
    """Return the weights of rows that are shared equally among states: (states of a row, rows)."""
    n, n_rows = seats.shape
    entries = (np.full(seats.size, 1 / n), seats.T.ravel(), n * np.arange(n_rows + 1))
    return sparse.csr_array(entries, shape=(n_rows, size))


class GameEconomy(Economy[Flows, GameSolution]):
    """A fitted `DynamicGame`, whose equilibrium is followed continuously through a change.

    ``selection`` holds its equilibria in this economy's markets, and ``select`` gives those in any.
    """

    def __init__(
        self,
        selection: Selection,
        select: Callable[[Markets], Selection],
        types: Types,
        theta: FloatArray,
    ) -> None:
        super().__init__(selection.game.space, types, theta)
        self.game = selection.game
        self._selection = selection
        self._select = select

    def fitted(self) -> list[GameSolution]:
        return self._selection.solutions(self.theta[self.types.index])

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Flows]:
        payoffs = self.game.payoffs
        space = self.game.space
        if scenario.states:
            payoffs = GamePayoffs(self.game.model, space, scenario.columns(space))
            if not np.array_equal(payoffs.mask, self.game.payoffs.mask):
                raise ValueError(
                    "This change of the states makes other actions available, so no equilibrium "
                    "leads continuously to the new game. Build that game, and call its equilibrium."
                )
        if scenario.payoffs is None:
            return payoffs.utility
        space.require_alike(scenario.payoffs, "the function in payoffs=")
        added = payoffs.of(scenario.payoffs, "The function in payoffs=")
        return lambda theta: Flows.stack(payoffs.utility(theta), added).dot(np.ones(2))

    def entries(self, utility: Flows) -> FloatArray:
        space = self.game.space
        return utility.expected(space.beliefs(np.full(space.by_role, 1 / space.n_own)))

    def solve(self, utility: Flows, start: GameSolution) -> GameSolution:
        strategies, followed = continued(start.strategies, utility)
        self.jumps += not followed
        return replace(start, strategies=strategies)

    def surprise(self, utility: Flows, start: GameSolution) -> FloatArray:
        usual = start.strategies
        once = Strategies(self.game, usual.utility, usual.choice_values, future=usual.surplus)
        return self.solve(utility, GameSolution(once)).probabilities

    def _seats(self, rows: pd.DataFrame) -> tuple[Selection, IntArray]:
        """Return the equilibria in the markets of some rows, and each player's state in them."""
        markets, observed = self.game.board.read(rows)
        selection = self._select(markets)
        return selection, selection.game.space.seats(observed.points)

    def at(self, rows: pd.DataFrame) -> tuple[Economy, sparse.csr_array]:
        """In a symmetric game a row's state is that of one of its players, taken at random."""
        selection, seats = self._seats(rows)
        economy = self
        if selection.game is not self.game:
            economy = GameEconomy(selection, self._select, self.types, self.theta)
        if not isinstance(economy.space, SymmetricSpace):
            seats = seats[:1]
        return economy, _spread(seats, economy.space.size)

    def by_player_at(self, rows: pd.DataFrame) -> tuple[Economy, sparse.csr_array]:
        if not isinstance(self.space, SymmetricSpace):
            return self.at(rows)
        selection, seats = self._seats(rows)
        economy = ViewpointEconomy(selection, self._select, self.types, self.theta)
        offsets = economy.game.space.size * np.arange(len(seats))[:, None]
        return economy, _spread(seats + offsets, economy.space.size)

    def advance(self, solution: GameSolution, mass: FloatArray) -> FloatArray:
        return solution.strategies.beliefs.advance(mass.reshape(-1, self.game.space.size)).ravel()

    def long_run(self, solution: GameSolution, start: FloatArray) -> FloatArray:
        return GameLongRun(solution.strategies.beliefs).reached(start)


class _ViewpointSolution(GameSolution):
    @cached_property
    def values(self) -> FloatArray:
        """Each player's values count only in its own viewpoint, which has 1 / n of the mass."""
        own = self.strategies.values[0]
        n = len(self.strategies.space.role_of)
        remedy = "Use over='long_run', or rows from fewer markets."
        check_memory(32.0 * n * n * len(own), "Each player's welfare in the sample", remedy)
        return np.kron(n * np.eye(n), own)


class ViewpointEconomy(GameEconomy):
    """A symmetric game that follows each player separately, from its own first state."""

    space: Viewpoints

    def __init__(
        self,
        selection: Selection,
        select: Callable[[Markets], Selection],
        types: Types,
        theta: FloatArray,
    ) -> None:
        super().__init__(selection, select, types, theta)
        assert isinstance(self.game.space, SymmetricSpace)
        self.space = Viewpoints(self.game.space)

    def fitted(self) -> list[GameSolution]:
        return [_ViewpointSolution(solution.strategies) for solution in super().fitted()]

    def shares(self, solution: GameSolution, mass: FloatArray) -> FloatArray:
        by_player = mass.reshape(-1, self.game.space.size)
        return len(by_player) * (by_player @ solution.strategies.probabilities[0].T).ravel()

    def outcome(self, evaluate: Callable[[Columns], FloatArray]) -> FloatArray:
        return self.space.outcome(evaluate)
