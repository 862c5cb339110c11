"""The states of a game, and expectations over what the players do.

The space treats a profile of all the players' actions as one action, with the first player's
changing slowest. A state's flat position is ``z * n_lags + lag``: the reverse of a single agent's,
since here the lags are many and the sums run over them. Arrays by player have the shape (players,
actions, states).
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.dynamic._space._axes import Axis, GridAxis
from choicemodels.dynamic._space._long_run import LongRun
from choicemodels.dynamic._space._product import Observed, StateSpace, as_labels
from choicemodels.dynamic._space._variables import Lag, read_labels
from choicemodels.numerics._types import FloatArray, IntArray

_DENSE = 64


class GameSpace(StateSpace):
    """The product of a game's state variables and, if it has them, of the players' last actions.

    Attributes
    ----------
    own_actions, own_labels
        The actions open to each player, as a list and as an array.
    lag_names : list of str
        Each player's column of lagged actions; empty if the game has none.
    mover : dict
        The position of the player whose action moves each state variable, or None.
    """

    def __init__(
        self,
        states: Mapping[str, Any],
        players: Sequence[str],
        actions: Sequence[Any],
        learned: Any = None,
    ) -> None:
        self.players = list(players)
        self.own_actions = list(actions)
        self.own_labels = as_labels(actions)
        self.n_players = len(players)
        self.n_own = len(actions)
        lags = {s.player: name for name, s in states.items() if isinstance(s, Lag)}
        chains = {name: s for name, s in states.items() if not isinstance(s, Lag)}
        super().__init__(chains, range(self.n_own**self.n_players), learned)
        alone = self.n_players == 1
        self.lag_names = list(lags.values()) if alone or not lags else [lags[p] for p in players]
        self.mover = {
            name: 0 if alone else None if s.player is None else self.players.index(s.player)
            for name, s in chains.items()
        }
        self.names = list(states)
        self.n_lags = len(self.actions) if lags else 1
        self.size = self.n_lags * self.n_points

    @property
    def by_player(self) -> tuple[int, int, int]:
        """The shape of the players' probabilities or choice values."""
        return self.n_players, self.n_own, self.size

    @cached_property
    def digits(self) -> IntArray:
        """Each player's action in each profile."""
        return np.indices((self.n_own,) * self.n_players).reshape(self.n_players, -1)

    @cached_property
    def profiles(self) -> IntArray:
        """The profile for each player, own action and profile of that player's rivals."""
        cube = np.arange(len(self.actions)).reshape((self.n_own,) * self.n_players)
        by_player = [np.moveaxis(cube, j, 0) for j in range(self.n_players)]
        return np.array(by_player).reshape(self.n_players, self.n_own, -1)

    @cached_property
    def rival_indicators(self) -> FloatArray:
        """Whether each (rival, action) is part of each profile of a player's rivals."""
        digits = self.digits[1:, self.profiles[0, 0]]
        indicators = digits[:, None] == np.arange(self.n_own)[:, None]
        return indicators.reshape(-1, digits.shape[1]).astype(float)

    def encode(self, columns: Sequence[pd.Series]) -> IntArray:
        """Validate a column of actions for each player, and return the profiles."""
        codes = [read_labels(column, self.own_actions, "an action") for column in columns]
        return np.ravel_multi_index(codes, (self.n_own,) * self.n_players)

    def read(self, X: pd.DataFrame) -> Observed:
        observed = super().read(X)
        if not self.lag_names:
            return observed
        lag = self.encode([_frames.get_column(X, name) for name in self.lag_names])
        return Observed(lag, observed.points, observed.rows)

    def _moved_by(self, name: str) -> tuple[StateSpace, IntArray]:
        """Return one variable's own space, and the action that it sees in each profile."""
        j = self.mover[name]
        chain = {name: self.chains[name]}
        if j is None:
            return StateSpace(chain, [None], self.learned), np.zeros_like(self.digits[0])
        return StateSpace(chain, self.own_actions, self.learned), self.digits[j]

    def learn(
        self, observed: Observed, panel: Panel, action: IntArray, weights: FloatArray
    ) -> dict[str, Any]:
        learned: dict[str, Any] = {}
        for space, seen in map(self._moved_by, self.chains):
            learned |= space.learn(observed, panel, seen[action], weights)
        return learned

    @cached_property
    def axes(self) -> dict[str, Axis]:
        axes: dict[str, Axis] = {}
        for name in self.chains:
            space, seen = self._moved_by(name)
            axis: Any = space.axes[name]
            axes[name] = GridAxis(name, axis.grid, [axis.matrices[a] for a in seen])
        return axes

    def frame(self, observed: Observed) -> dict[str, np.ndarray]:
        columns = {
            name: self.own_labels[self.digits[j, observed.lag]]
            for j, name in enumerate(self.lag_names)
        }
        for name, axis in self.axes.items():
            columns |= axis.columns(observed.points[name])
        return {name: columns[name] for name in self.names}

    def action_index(self) -> pd.Index:
        levels = [self.players, self.own_actions]
        return pd.MultiIndex.from_product(levels, names=["player", "action"])

    def player_index(self) -> pd.Index:
        return pd.Index(self.players, name="player")

    def describe_transitions(self) -> dict[str, str]:
        return {
            name: text.replace(", for each action", "") if self.mover[name] is None else text
            for name, text in super().describe_transitions().items()
        }

    def states_at(self, flat: IntArray) -> Observed:
        """Return the states at flat positions."""
        return self.at(flat % self.n_lags, flat // self.n_lags)

    def positions(self, observed: Observed) -> IntArray:
        z = super().positions(Observed(0 * observed.lag, observed.points))
        return z * self.n_lags + observed.lag

    def columns(self) -> dict[str, np.ndarray]:
        return self.frame(self.states_at(np.arange(self.size)))

    @cached_property
    def _matrix(self) -> FloatArray | None:
        """The transition of ``z``, where one small matrix is all that `after` needs."""
        if self.exogenous and self.n_lags > 1 and self.n_points <= _DENSE:
            return self.operators[0].T(np.eye(self.n_points))
        return None

    def after(self, values: FloatArray) -> FloatArray:
        """Return next period's expectations: (k, states) gives (points, k, profiles)."""
        values = values.reshape(len(values), self.n_points, self.n_lags)
        if self._matrix is not None:
            return (self._matrix @ values).swapaxes(0, 1)
        return np.ascontiguousarray(self.expect(values.swapaxes(1, 2)).transpose(2, 0, 1))

    def onward(self, mass: FloatArray) -> FloatArray:
        """Move mass on a period, the transpose of `after`."""
        if self._matrix is not None:
            return (self._matrix.T @ mass.swapaxes(0, 1)).reshape(-1, self.size)
        return self.advance(mass.transpose(1, 2, 0)).swapaxes(1, 2).reshape(-1, self.size)

    def ahead(self, values: FloatArray) -> list[FloatArray]:
        """Return the expectations of next period's ``values``, of shape (k, players, states).

        Each player's have the shape (points, k, own actions, rivals' profiles).
        """
        expected = self.after(values.reshape(-1, self.size))
        expected = expected.reshape(self.n_points, len(values), self.n_players, -1)
        return [expected[:, :, j].take(at, axis=-1) for j, at in enumerate(self.profiles)]


class Beliefs:
    """The distribution of the profiles when the players choose independently, with ``p``.

    Attributes
    ----------
    rivals : list of ndarray of shape (points, rivals' profiles, lags)
        What each player expects of the others.
    """

    def __init__(self, space: GameSpace, p: FloatArray) -> None:
        self.space = space
        self.p = p
        self._each = p.reshape(*p.shape[:2], space.n_points, space.n_lags).swapaxes(1, 2)
        before: list[FloatArray] = [np.ones((space.n_points, 1, space.n_lags))]
        after = before.copy()
        for j in range(1, space.n_players):
            before.append(_outer(before[-1], self._each[j - 1]))
            after.append(_outer(self._each[-j], after[-1]))
        self.rivals = [_outer(*pair) for pair in zip(before, after[::-1], strict=True)]

    @cached_property
    def joint(self) -> FloatArray:
        """The probability of each profile, with the shape (points, profiles, lags)."""
        return _outer(self._each[0], self.rivals[0])

    def average(self, j: int, table: FloatArray) -> FloatArray:
        """Average over a player's rivals: (points, k, rivals' profiles, lags) gives (k, states).

        The table may have length one for the points and for the lags.
        """
        if table.shape[-1] == 1:
            mean = table[..., 0] @ self.rivals[j]
        else:
            mean = np.einsum("zkbl,zbl->zkl", table, self.rivals[j])
        return mean.swapaxes(0, 1).reshape(table.shape[1], -1)

    def continuation(self, values: FloatArray) -> FloatArray:
        """Return next period's expected ``values`` (k, players, states) after each own action."""
        space = self.space
        out = np.empty((len(values), space.n_players, space.n_own, space.n_points, space.n_lags))
        for j, table in enumerate(space.ahead(values)):
            mean = table.reshape(space.n_points, -1, table.shape[-1]) @ self.rivals[j]
            out[:, j] = mean.reshape(*table.shape[:3], -1).transpose(1, 2, 0, 3)
        return out.reshape(len(values), *space.by_player)

    def sensitivities(self, j: int, table: FloatArray) -> FloatArray:
        """Return the derivatives of `average` in the rivals' choice values.

        They have the shape (k, rivals, actions, states), and sum to zero over the actions.
        """
        space = self.space
        indicators = self.space.rival_indicators
        k = table.shape[1]
        if table.shape[-1] == 1:
            split = table[:, :, None, :, 0] * indicators
            parts = split.reshape(len(table), k * len(indicators), table.shape[2]) @ self.rivals[j]
        else:
            parts = indicators @ (table * self.rivals[j][:, None])
        parts = parts.reshape(space.n_points, k, space.n_players - 1, space.n_own, space.n_lags)
        parts = parts.transpose(1, 2, 3, 0, 4).reshape(*parts.shape[1:4], space.size)
        return parts - parts.sum(axis=2, keepdims=True) * np.delete(self.p, j, axis=0)

    def transition(self, values: FloatArray) -> FloatArray:
        """Return next period's expectation of each row of ``values``, in each state."""
        out = np.empty((len(values), self.space.n_points, self.space.n_lags))
        np.matmul(self.space.after(values), self.joint, out=out.swapaxes(0, 1))
        return out.reshape(values.shape)


class GameLongRun(LongRun):
    """The chain of states under some beliefs."""

    space: GameSpace

    def __init__(self, beliefs: Beliefs) -> None:
        super().__init__(beliefs.space, beliefs.p[0])
        self.beliefs = beliefs

    def _chosen(self, mass: FloatArray) -> FloatArray:
        """Spread rows of mass on the states over the profiles: (points, k, profiles)."""
        mass = mass.reshape(len(mass), self.space.n_points, -1)
        return mass.swapaxes(0, 1) @ self.beliefs.joint.swapaxes(1, 2)

    def _step(self, mass: FloatArray) -> FloatArray:
        return self.space.onward(self._chosen(mass))

    def log_slopes(self, mass: FloatArray, slopes: FloatArray) -> FloatArray:
        """Return the derivatives of the log of ``mass``, given those of the choice values."""
        space = self.space
        centred = slopes - np.einsum("jax,kjax->kjx", self.beliefs.p, slopes)[:, :, None]
        moved = self._chosen((centred * mass).reshape(-1, space.size))
        # A profile's log probability moves with those of the actions in it.
        members = (space.digits[:, None] == np.arange(space.n_own)[:, None]) * 1.0
        moved = moved.reshape(space.n_points, len(slopes), *members.shape)
        inflow = space.onward(np.einsum("zkjap,jap->zkp", moved, members))
        scale = np.sqrt(np.mean(inflow**2, axis=1)) + 1e-300
        change = self._balance(inflow, np.zeros_like(inflow), scale)
        for _ in range(2):  # As for the masses, these restore the digits of the smallest.
            change = inflow + self._step(change)
        return np.divide(change, mass, out=np.zeros_like(change), where=mass > 0)


def _outer(first: FloatArray, second: FloatArray) -> FloatArray:
    product = first[:, :, None] * second[:, None]
    return product.reshape(len(first), -1, first.shape[-1])
