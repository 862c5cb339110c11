"""A panel of markets, read from data frames."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.dynamic._estimation._sample import Decisions, MixtureSample, Path, ValueChanges
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._games._equilibrium import Strategies
from choicemodels.dynamic._games._fitting._covariance import response_to_transitions
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._selection import Selection
from choicemodels.dynamic._games._spaces._board import MARKET, Board, ChainVariable, RuleVariable
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._life_states import Deterministic
from choicemodels.dynamic._space._blocks import require_constant
from choicemodels.numerics._types import FloatArray, IntArray


def _mentions(column: str, player: str) -> bool:
    """Return whether the player's name is a word in the column's."""
    return bool(re.search(rf"(?<![^\W_]){re.escape(player)}(?![^\W_])", column, re.IGNORECASE))


def outcome_columns(players: list[str], columns: list[str] | None) -> list[str]:
    """Return each player's column of ``y``: by name, or by position if none is a player's."""
    if columns is None or set(columns) == set(players):
        return players
    misplaced = any(c in players and c != p for c, p in zip(columns, players, strict=False))
    named = [[p for p in players if _mentions(column, p)] for column in columns]
    if all(named):  # such as "b_active" before "a_active"
        misplaced |= any(p not in own for p, own in zip(players, named, strict=False))
    if len(columns) != len(players) or misplaced:
        raise ValueError(
            f"y must have one column of actions for each of the players {players}, but has "
            f"{columns}. Name the columns after the players."
        )
    return columns


class GameSample(MixtureSample):
    """Each row's states and actions. ``select`` gives the model's equilibria in some markets.

    Attributes
    ----------
    actions : ndarray of shape (players, rows)
        The position of each player's action.
    stationary : bool
        Whether the likelihood includes each unit's first state.
    """

    def __init__(
        self,
        board: Board,
        panel: Panel,
        types: Types,
        X: pd.DataFrame,
        y: pd.DataFrame,
        select: Callable[[Markets], Selection],
        stationary: bool,
    ) -> None:
        super().__init__(panel, types)
        self.board = board
        self.select = select
        self.stationary = stationary
        self.columns = [y[name] for name in outcome_columns(board.players, list(y.columns))]
        self.markets, self.observed = board.read(X)
        self._clipped = {
            name: variable.state._n_clipped(X, name)
            for name, variable in board.variables.items()
            if isinstance(variable.state, Deterministic)
        }
        self.actions = board.read_actions(self.columns)
        for name, values in self.markets.take(self.observed.points[MARKET]).columns.items():
            require_constant(X, name, values, panel)
        for lag, action in zip(board.lags, self.actions, strict=False):
            last = self.observed.points[lag.name]
            panel.check_lag(_frames.get_column(X, lag.name), last[panel.order], action[panel.order])

    @property
    def market_of_unit(self) -> IntArray:
        """Each unit's position among the distinct markets."""
        return self.observed.points[MARKET][self.panel.order[self.panel.starts[:-1]]]

    def describe_grids(self) -> dict[str, str]:
        """Return the summary's lines on values that lie past an end of their grid."""
        return {
            f"Values of {name}": f"{count:,} rows past an end of the grid count as that end"
            for name, count in self._clipped.items()
            if count
        }

    @cached_property
    def seats(self) -> IntArray:
        """The state that each player is in, in each row."""
        return self.select(self.markets).game.space.seats(self.observed.points)

    @cached_property
    def data(self) -> GameData:
        """The choices by cell. They need the transitions, so they are built late."""
        game = self.select(self.markets).game
        allowed = game.payoffs.mask[game.space.role_of[:, None], self.actions, self.seats] == 0
        remedy = "Mend the row, or the game's available=."
        for column, valid in zip(self.columns, allowed, strict=True):
            _frames.require(column, valid, "is an action unavailable in its state", remedy)
        return GameData.of(game, self.panel, self.seats, self.actions, self.stationary)

    def equilibria(self, theta: FloatArray) -> list[Strategies]:
        """Return each type's equilibrium in this sample's markets."""
        return self.select(self.markets).at(theta[self.types.index])

    def by_type(self, theta: FloatArray) -> FloatArray:
        data = self.data
        return np.array([data.log_likelihood(one) for one in self.equilibria(theta)])

    def decisions(self, theta: FloatArray) -> list[Decisions]:
        board = self.board
        p = np.array([one.probabilities for one in self.equilibria(theta)])
        roles = self.data.game.space.role_of
        return [
            Decisions(player, own, self.actions[j], self.seats[j], p[:, roles[j], : len(own)])
            for j, (player, own) in enumerate(zip(board.players, board.actions, strict=True))
        ]

    def paths(self) -> dict[str, Path]:
        points = self.observed.points
        groups = self.select(self.markets).game.space.groups
        pools = {member.name: group[0].name for group in groups if group[1:] for member in group}
        paths = {}
        for name, variable in self.board.variables.items():
            path = Path(variable.state, points[name], variable.seen(self.actions), variable.actions)
            if isinstance(variable, ChainVariable):
                paths[name] = path._replace(pool=pools.get(name))
            elif isinstance(variable, RuleVariable):
                table = self._next_values(variable, path.action)
                paths[name] = path._replace(table=table, situation=np.arange(len(path.action)))
        return paths

    def _next_values(self, variable: RuleVariable, action: IntArray) -> sparse.csr_array:
        """Return the distribution of a variable's next value, in each row."""
        rows = np.arange(len(action))
        moves = variable.outcomes(self.board.frame(self.markets, self.observed.points))
        positions, chances = (array[action, rows] for array in moves)
        starts = np.arange(len(rows) + 1) * positions.shape[1]
        shape = (len(rows), len(variable.grid))
        return sparse.csr_array((chances.ravel(), positions.ravel(), starts), shape=shape)

    def value_changes(
        self, theta: FloatArray, transitions: Sequence[dict[str, Any]]
    ) -> list[ValueChanges]:
        equilibria = self.equilibria(theta)
        return [response_to_transitions(self.data, one, transitions) for one in equilibria]
