"""A game's players, actions and state variables, and rows of data in those terms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._space._axes import Axis, GridAxis
from choicemodels.dynamic._space._blocks import distinct_rows
from choicemodels.dynamic._space._product import Observed, StateSpace, as_labels
from choicemodels.dynamic._space._variables import Covariate, Lag, read_labels
from choicemodels.numerics._types import FloatArray, IntArray

MARKET = "<market>"
"""The key of ``Observed.points`` that holds each row's position among the `Markets`."""

Columns = Mapping[str, np.ndarray]


class Variable(ABC):
    """A state variable on a grid.

    Attributes
    ----------
    mover : int or None
        The position of the player whose action moves it.
    actions : list
        That player's actions; ``[None]`` if there is no such player.
    """

    def __init__(self, name: str, state: Any, mover: int | None, actions: Sequence[Any]) -> None:
        self.name = name
        self.state = state
        self.mover = mover
        self.actions = list(actions)

    @property
    def grid(self) -> np.ndarray:
        return np.asarray(self.state.grid)

    def read(self, X: pd.DataFrame) -> IntArray:
        """Return each row's position on the grid."""
        return np.asarray(self.state._read(X, self.name))

    def seen(self, actions: IntArray) -> IntArray:
        """Pick the action that moves it from those of all the players, on the first axis."""
        if self.mover is None:
            return np.zeros_like(actions[0])
        return np.minimum(actions[self.mover], len(self.actions) - 1)

    @abstractmethod
    def axis(self, learned: Mapping[str, Any]) -> Axis:
        """Return the part of its move that a matrix for each action describes."""


class ChainVariable(Variable):
    """A variable with a transition matrix for each action, given or estimated."""

    def axis(self, learned: Mapping[str, Any]) -> Axis:
        return StateSpace({self.name: self.state}, self.actions, learned).axes[self.name]


class LagVariable(Variable):
    """A player's last action."""

    @property
    def grid(self) -> np.ndarray:
        return as_labels(self.actions)

    def read(self, X: pd.DataFrame) -> IntArray:
        return read_labels(_frames.get_column(X, self.name), self.actions, "an action")

    def axis(self, learned: Mapping[str, Any]) -> Axis:
        n = len(self.actions)
        return GridAxis(self.name, self.grid, [np.tile(row, (n, 1)) for row in np.eye(n)])


class RuleVariable(Variable):
    """A variable that a function of all the states moves. Its axis leaves it where it is."""

    def axis(self, learned: Mapping[str, Any]) -> Axis:
        return GridAxis(self.name, self.grid, [np.eye(len(self.grid))] * len(self.actions))

    def outcomes(self, s: Columns) -> tuple[IntArray, FloatArray]:
        """Return its next positions and their probabilities: (actions, states, outcomes)."""
        moves = [self.state._next(self.name, dict(s), (a,), None) for a in self.actions]
        return np.array([move[0] for move in moves]), np.array([move[1] for move in moves])


class Board:
    """What a game's description says, before its states are arranged in a space.

    A player with fewer actions than another has its list padded with positions that are never
    available, so that arrays by player and action are rectangular.

    Attributes
    ----------
    actions, labels
        Each player's actions, as a list and as an array.
    n_own : int
        The largest number of them.
    variables : dict of Variable
        The state variables that are not permanent.
    permanent : dict
        The others, as the user gave them.
    """

    def __init__(self, states: Mapping[str, Any], players: Sequence[str], actions: Any) -> None:
        self.players = list(players)
        by_player = isinstance(actions, Mapping)
        self.actions = [list(actions[player] if by_player else actions) for player in players]
        self.labels = [as_labels(own) for own in self.actions]
        self.n_own = max(map(len, self.actions))
        self.names = list(states)
        self.permanent = {n: s for n, s in states.items() if isinstance(s, Covariate)}
        self.variables = {
            name: self._variable(name, state)
            for name, state in states.items()
            if name not in self.permanent
        }

    def _variable(self, name: str, state: Any) -> Variable:
        mover = None if state.player is None else self.players.index(state.player)
        if len(self.players) == 1:
            mover = 0
        actions = [None] if mover is None else self.actions[mover]
        if isinstance(state, Lag):
            return LagVariable(name, state, mover, actions)
        kind = RuleVariable if state._reads_states else ChainVariable
        return kind(name, state, mover, actions)

    @property
    def lags(self) -> list[Variable]:
        """The lagged actions, in the players' order."""
        lags = [v for v in self.variables.values() if isinstance(v, LagVariable)]
        return sorted(lags, key=lambda lag: lag.mover or 0)

    @property
    def real(self) -> np.ndarray:
        """Which positions are not padding: (players, actions)."""
        return np.arange(self.n_own) < np.array([len(own) for own in self.actions])[:, None]

    def example_markets(self) -> Markets:
        """Return stand-ins for the markets, on which the user's functions can be tried."""
        return Markets.of({n: state._example(n)[n] for n, state in self.permanent.items()})

    def read_markets(self, X: pd.DataFrame) -> tuple[Markets, IntArray]:
        """Return the distinct markets among some rows, and each row's."""
        columns = {name: state._read(X, name) for name, state in self.permanent.items()}
        if not columns:
            return Markets(), np.zeros(len(X), dtype=np.int64)
        market, distinct = distinct_rows(columns, len(X))
        return Markets.of(distinct), market

    def read(self, X: pd.DataFrame) -> tuple[Markets, Observed]:
        """Validate the state columns."""
        markets, market = self.read_markets(X)
        points = {name: variable.read(X) for name, variable in self.variables.items()}
        return markets, Observed(np.zeros_like(market), points | {MARKET: market}, X.index)

    def read_actions(self, columns: Sequence[pd.Series]) -> IntArray:
        """Validate a column for each player, and return positions of shape (players, rows)."""
        pairs = zip(columns, self.actions, strict=True)
        return np.array([read_labels(column, own, "an action") for column, own in pairs])

    def frame(self, markets: Markets, points: Columns) -> dict[str, np.ndarray]:
        """Return as the user's columns the permanent covariates, and the variables in points."""
        columns = dict(markets.take(points[MARKET]).columns)
        columns |= {n: v.grid[points[n]] for n, v in self.variables.items() if n in points}
        return {name: columns[name] for name in self.names if name in columns}

    def learn(
        self,
        groups: Sequence[Sequence[Variable]],
        observed: Observed,
        panel: Panel,
        actions: IntArray,
        weights: FloatArray,
    ) -> dict[str, Any]:
        """Estimate the transitions that were not given. The variables of a group share theirs."""
        learned: dict[str, Any] = {}
        for group in groups:
            first = group[0]
            if not (isinstance(first, ChainVariable) and first.state._estimated):
                continue
            # Each member's path counts as a further set of units.
            copies = len(group)
            point = np.concatenate([observed.points[member.name] for member in group])
            action = np.concatenate([member.seen(actions) for member in group])
            rows = observed.rows.append([observed.rows] * (copies - 1))
            stacked = Observed(np.zeros_like(point), {first.name: point}, rows)
            space = StateSpace({first.name: first.state}, first.actions)
            found = space.learn(stacked, _repeated(panel, copies), action, np.tile(weights, copies))
            learned |= {member.name: found[first.name] for member in group}
        return learned

    def describe_transitions(self, learned: Mapping[str, Any]) -> dict[str, str]:
        """Say how each variable's transition was obtained, where that is worth a line."""
        texts = {}
        for name, variable in self.variables.items():
            if name in learned and (text := variable.state._describe(learned[name])):
                unmoved = variable.mover is None
                texts[name] = text.replace(", for each action", "") if unmoved else text
        return texts


def _repeated(panel: Panel, copies: int) -> Panel:
    """Return the panel of several copies of the rows, one after another, with distinct units."""
    if copies == 1:
        return panel
    n_rows = len(panel.order)

    def shifted(values: IntArray, step: int) -> IntArray:
        return (values + step * np.arange(copies)[:, None]).ravel()

    return replace(
        panel,
        ids=pd.RangeIndex(copies * panel.n_units),
        order=shifted(panel.order, n_rows),
        unit_of_row=shifted(panel.unit_of_row, panel.n_units),
        unit=shifted(panel.unit, panel.n_units),
        time=np.tile(panel.time, copies),
        starts=np.append(shifted(panel.starts[:-1], n_rows), copies * n_rows),
    )
