"""The states of a game whose players differ, and sums over all their profiles of actions.

In a profile the first player's action changes slowest. Where each player's last action is a state,
the lag is last period's profile, and expectations do not depend on it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from choicemodels.dynamic._games._spaces._base import (
    Beliefs,
    GameSpace,
    Situation,
    rows_first,
    weighted,
)
from choicemodels.dynamic._games._spaces._board import Board, Columns, RuleVariable
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._games._spaces._points import Points
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import FloatArray, IntArray

T = TypeVar("T")

# The most profiles whose probabilities are multiplied out; further players are summed separately.
_LONGEST_PRODUCT = 128
# The same, for a product that is formed anew at each use.
_LONGEST_TAIL = 96
# With more rivals than this, a player's reactions to them are worked out by halves.
_FEW_RIVALS = 3
# From this many operations in a market's expectation, single precision pays.
_COSTLY = 1e5
# From this many operations in one expectation, the work is spread over threads.
_THREADED = 2e6
# Long products are formed for this many lags at a time, so that they stay in the cache.
_LAGS_AT_ONCE = 256


def named_bytes(board: Board, n_markets: int) -> float:
    """Return roughly the memory that a `NamedSpace` needs, without building it."""
    n = len(board.players)
    size = n_markets * float(np.prod([float(len(v.grid)) for v in board.variables.values()]))
    return 8.0 * size * (4 * n * float(board.n_own) ** (n - 1) + 200 * n * board.n_own)


@cache
def _indicators(n_players: int, n_own: int) -> FloatArray:
    """Return whether each (player, action but the first) is in each profile of some players."""
    digits = np.indices((n_own,) * n_players).reshape(n_players, 1, -1)
    return 1.0 * (digits == np.arange(1, n_own)[:, None]).reshape(-1, digits.shape[2])


def _most_players(n_profiles: int, n_own: int) -> int:
    """Return how many players have no more than this many profiles; at least one."""
    return max(1, int(np.log(n_profiles + 0.5) / np.log(n_own)))


def _outer(first: FloatArray, second: FloatArray) -> FloatArray:
    """Join the probabilities of two groups' profiles, each of shape (points, profiles, lags)."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1, first.shape[-1])


def _times(table: FloatArray, joint: FloatArray) -> FloatArray:
    """Return ``table @ joint``; as one product if a single table meets a vector at each point."""
    if len(table) == 1 and joint.shape[2] == 1:
        return (table[0] @ joint[..., 0].T).T[..., None]
    return table @ joint


class NamedSpace(GameSpace):
    """The product of a game's state variables.

    Attributes
    ----------
    digits : ndarray of shape (players, profiles)
        Each player's action in each profile.
    """

    def __init__(self, board: Board, markets: Markets, learned: Mapping[str, Any]) -> None:
        n = len(board.players)
        self.digits = np.indices((board.n_own,) * n).reshape(n, -1)
        self.n_cases = self.digits.shape[1] // board.n_own
        variables = list(board.variables.values())
        # Otherwise the lagged actions are variables like the others, which is slower.
        apart = len(board.lags) == n and bool(board.real.all())
        apart = apart and not any(isinstance(variable, RuleVariable) for variable in variables)
        self._lags = board.lags if apart else []
        others = [variable for variable in variables if variable not in self._lags]
        points = Points(board, others, markets, learned, self.digits)
        super().__init__(board, points, self.digits.shape[1] if apart else 1, np.arange(n))

    @property
    def cost(self) -> float:
        return 2.0 * self.size * self.digits.shape[1] + self.points.cost * self.n_lags

    @cached_property
    def profiles(self) -> IntArray:
        """The profile for each player, own action and profile of that player's rivals."""
        cube = np.arange(self.digits.shape[1]).reshape((self.n_own,) * self.n_roles)
        by_player = [np.moveaxis(cube, j, 0) for j in range(self.n_roles)]
        return np.array(by_player).reshape(self.n_roles, self.n_own, -1)

    def beliefs(self, p: FloatArray) -> "NamedBeliefs":
        return NamedBeliefs(self, p)

    def _states_at(self, flat: IntArray) -> dict[str, IntArray]:
        point, lag = np.divmod(flat, self.n_lags)
        lags = {variable.name: self.digits[j, lag] for j, variable in enumerate(self._lags)}
        return self.points.at(point) | lags

    def states_at(self, flat: IntArray, rng: np.random.Generator) -> dict[str, IntArray]:
        return self._states_at(flat)

    def seats(self, points: Columns) -> IntArray:
        flat = self.points.position(points)
        for lag in self._lags:
            flat = flat * self.n_own + points[lag.name]
        return np.broadcast_to(flat, (self.n_roles, len(flat)))

    def columns(self) -> dict[str, np.ndarray]:
        return self.board.frame(self.markets, self._states_at(np.arange(self.size)))

    def situations(self, columns: Columns) -> Iterator[Situation]:
        lag_names = [lag.name for lag in self._lags]
        s = {}
        for name, values in columns.items():
            table = np.asarray(values).reshape(self.n_points, 1, self.n_lags)
            s[name] = np.array(table[:1] if name in lag_names else table[..., :1])
        players = self.board.players
        for j, player in enumerate(players):
            actions = self.digits[:, self.profiles[j, 0]]
            rivals = {
                rival: self.board.labels[k].take(actions[k], mode="clip")[None, :, None]
                for k, rival in enumerate(players)
                if k != j
            }
            yield Situation(s, rivals, player)

    def regressors(self) -> tuple[dict[str, np.ndarray], FloatArray]:
        """The players share the effects of their own last action and of the rivals' counts."""
        lag_names = [lag.name for lag in self._lags]
        columns = {name: v for name, v in self.columns().items() if name not in lag_names}
        if not self._lags:
            return columns, np.zeros((0, self.n_roles, self.size))
        last = np.tile(self.digits, self.n_points)
        own = 1.0 * (last == np.arange(1, self.n_own)[:, None, None])
        if self.n_roles == 1:
            return columns, own
        return columns, np.concatenate([own, own.sum(axis=1, keepdims=True) - own])

    def after(self, values: FloatArray) -> FloatArray:
        """Return next period's expectations: (k, states) gives (points, k, profiles)."""
        values = values.reshape(len(values), self.n_points, self.n_lags)
        values = np.broadcast_to(values, (*values.shape[:2], self.digits.shape[1]))
        return self.points.expect(values).swapaxes(0, 1)

    def onward(self, mass: FloatArray) -> FloatArray:
        """Move mass on a period, the transpose of `after`."""
        moved = self.points.advance(mass.swapaxes(0, 1))
        return (moved.sum(axis=2) if self.n_lags == 1 else moved).reshape(-1, self.size)


class NamedBeliefs(Beliefs):
    """The distribution of the profiles, which is a product over the players."""

    space: NamedSpace

    def __init__(self, space: NamedSpace, p: FloatArray) -> None:
        super().__init__(space, p)
        each = p.reshape(*p.shape[:2], space.n_points, space.n_lags).swapaxes(1, 2)
        self._everyone = tuple(range(space.n_roles))
        self._products: dict[tuple[int, ...], FloatArray] = {
            (j,): own for j, own in enumerate(each)
        }
        self._products[()] = np.ones((space.n_points, 1, space.n_lags), p.dtype)
        self._longest = _most_players(_LONGEST_PRODUCT, space.n_own)

    @property
    def rough(self) -> Beliefs:
        # A cache that held the object itself would keep its arrays until a garbage collection.
        is_cheap = self.space.cost < _COSTLY * self.space.markets.size
        return self if is_cheap or self.p.dtype == np.float32 else self._in_single_precision

    @cached_property
    def _in_single_precision(self) -> Beliefs:
        # Products of tiny probabilities would be subnormal numbers, on which arithmetic is slow.
        return NamedBeliefs(self.space, np.maximum(self.p, 1e-5).astype(np.float32))

    def _joint(self, players: tuple[int, ...]) -> FloatArray:
        """Return the probabilities of some players' profiles: (points, profiles, lags)."""
        if players in self._products:
            return self._products[players]
        product = _outer(*self._halves(players))
        if len(players) <= self._longest:
            self._products[players] = product
        return product

    def _halves(self, players: tuple[int, ...]) -> tuple[FloatArray, FloatArray]:
        half = len(players) // 2
        return self._joint(players[:half]), self._joint(players[half:])

    def _rivals(self, j: int) -> tuple[int, ...]:
        return self._everyone[:j] + self._everyone[j + 1 :]

    def _mean(self, table: FloatArray, players: tuple[int, ...]) -> FloatArray:
        """Average (points, k, profiles) over some players' profiles, to (points, k, lags)."""
        if len(players) <= self._longest:
            return _times(table, self._joint(players))
        n_last = min(self._longest, _most_players(_LONGEST_TAIL, self.space.n_own))
        # A few rows do not repay a long product of probabilities.
        few = table.shape[1] <= self.space.n_own
        if few:
            n_last = min(n_last, (len(players) + 1) // 2)
        head = self._joint(players[:-n_last])
        first, second = self._halves(players[-n_last:])
        split = table.reshape(len(table), -1, first.shape[1] * second.shape[1])

        def from_lag(start: int) -> FloatArray:
            lags = slice(start, start + _LAGS_AT_ONCE)
            means = split @ _outer(first[..., lags], second[..., lags])
            means = means.reshape(len(means), table.shape[1], head.shape[1], -1)
            return np.einsum("zkbl,zbl->zkl", means, head[..., lags])

        starts = range(0, self.space.n_lags, _LAGS_AT_ONCE)
        parts = list(map(from_lag, starts)) if few else self._each(from_lag, starts)
        return np.concatenate(parts, axis=2)

    def _each(self, work: Callable[[int], T], items: Iterable[int]) -> list[T]:
        """Do some work for each item; in a large game, on several threads."""
        return map_threads(work, items, pays=self.space.cost > _THREADED)

    def average(self, role: int, table: FloatArray) -> FloatArray:
        if table.shape[-1] == 1:
            return rows_first(self._mean(table[..., 0], self._rivals(role)))
        return rows_first(weighted(table, self._joint(self._rivals(role))))

    def continuation(self, values: FloatArray) -> FloatArray:
        space = self.space
        shape = (len(values), space.n_roles, space.n_own, space.n_points, space.n_lags)
        out = np.zeros(shape, self.p.dtype)
        expected = self._after(values.reshape(-1, space.size))
        expected = expected.reshape(space.n_points, len(values), space.n_roles, -1)
        # A player's own fixed cost is zero for all the others, so many rows are.
        used = np.transpose(values.any(axis=2))

        def fill(j: int) -> None:
            if not used[j].any():
                return
            rows = slice(None) if used[j].all() else np.flatnonzero(used[j])
            table = expected[:, rows, j].take(space.profiles[j], axis=-1)
            mean = self._mean(table.reshape(len(table), -1, space.n_cases), self._rivals(j))
            out[rows, j] = mean.reshape(*table.shape[:3], -1).transpose(1, 2, 0, 3)

        self._each(fill, self._everyone)
        return out.reshape(len(values), *space.by_role)

    def _after(self, values: FloatArray) -> FloatArray:
        return self.space.after(values).astype(self.p.dtype, copy=False)

    def transition(self, values: FloatArray) -> FloatArray:
        return rows_first(self._mean(self._after(values), self._everyone))

    def _chosen(self, mass: FloatArray) -> FloatArray:
        """Spread rows of mass on the states over the profiles: (points, k, profiles)."""
        space = self.space
        split = mass.reshape(len(mass), space.n_points, 1, space.n_lags).swapaxes(0, 1)
        split = split * self._joint(self._everyone[: -self._longest])[:, None]
        tail = self._joint(self._everyone[-self._longest :])
        chosen = split.reshape(space.n_points, -1, space.n_lags) @ tail.swapaxes(1, 2)
        return chosen.reshape(space.n_points, len(mass), -1)

    def advance(self, mass: FloatArray) -> FloatArray:
        return self.space.onward(self._chosen(mass))

    def inflow(self, mass: FloatArray, changes: FloatArray) -> FloatArray:
        space = self.space
        moved = self._chosen((changes * mass).reshape(-1, space.size))
        # A profile's log probability moves with those of the actions in it.
        members = (space.digits[:, None] == np.arange(space.n_own)[:, None]) * 1.0
        moved = moved.reshape(space.n_points, len(changes), *members.shape)
        return space.onward(np.einsum("zkjap,jap->zkp", moved, members))

    def reactions(self, tables: Mapping[int, FloatArray], future: FloatArray | None) -> FloatArray:
        space = self.space
        n, n_own, size = space.by_role
        out = np.zeros((n, n_own, n, n_own - 1, size))
        expected = None if future is None else space.after(future)

        def fill(j: int) -> None:
            table = tables.get(j, np.zeros((1, n_own, space.n_cases, 1)))
            if expected is not None:
                table = table + expected[:, j].take(space.profiles[j], axis=-1)[..., None]
            out[j][:, np.arange(n) != j] = self._covariances(j, table)

        if n > 1:
            self._each(fill, self._everyone)
        return out.reshape(n, n_own, -1, size)

    def _covariances(self, j: int, table: FloatArray) -> FloatArray:
        """Return a table's covariance with each rival's taking each action but the first.

        In a logit that is the derivative of its mean in the value of the action.
        """
        space = self.space
        rivals = self._rivals(j)
        indicators = _indicators(len(rivals), space.n_own)
        if table.shape[-1] > 1:
            parts: FloatArray = indicators @ (table * self._joint(rivals)[:, None])
        elif len(rivals) > _FEW_RIVALS:
            parts = self._parts_by_halves(table[..., 0], rivals)
        else:
            split = table[:, :, None, :, 0] * indicators
            parts = self._mean(split.reshape(len(table), -1, space.n_cases), rivals)
        parts = rows_first(parts.reshape(space.n_points, -1, space.n_lags))
        parts = parts.reshape(space.n_own, space.n_roles - 1, space.n_own - 1, space.size)
        return parts - self.average(j, table)[:, None, None] * np.delete(self.p, j, axis=0)[:, 1:]

    def _parts_by_halves(self, table: FloatArray, players: tuple[int, ...]) -> FloatArray:
        """Return the mean of a table times each of `_indicators`: (points, k, indicators, lags).

        The players of one half share the average over the other half.
        """
        half = len(players) // 2
        head, tail = (product[:, None] for product in self._halves(players))
        split = table.reshape(*table.shape[:2], head.shape[2], tail.shape[2])
        n_own = self.space.n_own
        first = _indicators(half, n_own) @ (head * (split @ tail))
        rest = _indicators(len(players) - half, n_own) @ (tail * (split.swapaxes(2, 3) @ head))
        return np.concatenate([first, rest], axis=2)
