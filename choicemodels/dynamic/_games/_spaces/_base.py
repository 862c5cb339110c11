"""What the solvers ask of a game's states, and of expectations over the players' choices.

A state's flat position is ``point * n_lags + lag``. The point holds the market and the variables
that move by transitions of their own, and the lag holds what is left of the players' past. A *role*
is a player with a strategy of its own: each player, or just one in a symmetric game. Probabilities
and choice values have the shape (roles, actions, states).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from choicemodels.dynamic._games._spaces._board import Board, Columns, Variable
from choicemodels.dynamic._games._spaces._levels import Levels
from choicemodels.dynamic._games._spaces._markets import MarketAffine
from choicemodels.dynamic._games._spaces._points import Points
from choicemodels.dynamic._space._base import Space
from choicemodels.dynamic._space._solve import solve_fully
from choicemodels.numerics._fixed_point import solve
from choicemodels.numerics._types import FloatArray, IntArray


class Situation(NamedTuple):
    """A role's arguments to the user's functions. They broadcast to `GameSpace.table_shape`."""

    s: dict[str, np.ndarray]
    rivals: dict[str, np.ndarray]
    player: str


class GameSpace(Space):
    """The states of a game in some markets.

    Attributes
    ----------
    role_of : ndarray
        Each player's role. The first players stand for the roles.
    n_cases : int
        The number of things that a player's rivals can do, as far as its payoff tells them apart.
    """

    n_cases: int

    def __init__(self, board: Board, points: Points, n_lags: int, role_of: IntArray) -> None:
        self.board = board
        self.points = points
        self.markets = points.markets
        self.names = board.names
        self.role_of = role_of
        self.n_roles = int(role_of.max()) + 1
        self.n_own = board.n_own
        self.n_points = points.size
        self.n_lags = n_lags
        self.size = points.size * n_lags

    @property
    def by_role(self) -> tuple[int, int, int]:
        """The shape of probabilities and choice values."""
        return self.n_roles, self.n_own, self.size

    @property
    def table_shape(self) -> tuple[int, int, int]:
        """The shape of a payoff that depends on everything: (points, cases, lags)."""
        return self.n_points, self.n_cases, self.n_lags

    @property
    @abstractmethod
    def cost(self) -> float:
        """The operations that next period's expectation of one function takes."""

    @cached_property
    def levels(self) -> Levels:
        """The part of a function of the states that no choice depends on."""
        return Levels(self.points, self.n_lags)

    @property
    def groups(self) -> list[list[Variable]]:
        """The variables, grouped with those that share their transition."""
        return [[variable] for variable in self.board.variables.values()]

    @abstractmethod
    def beliefs(self, p: FloatArray) -> "Beliefs":
        """Return the expectations of players who choose independently with ``p``."""

    @abstractmethod
    def situations(self, columns: Columns) -> Iterator[Situation]:
        """Yield each role's situation, given the values that `columns` has or should have."""

    @abstractmethod
    def seats(self, points: Columns) -> IntArray:
        """Return the state that each player is in, in rows of data: (players, rows)."""

    @abstractmethod
    def states_at(self, flat: IntArray, rng: np.random.Generator) -> dict[str, IntArray]:
        """Return rows of data whose first player is in these states."""

    @abstractmethod
    def regressors(self) -> tuple[dict[str, np.ndarray], FloatArray]:
        """Return the columns in which each role's first stage has slopes of its own.

        Also return the terms, of shape (terms, roles, states), whose slopes all the roles share.
        """

    def require_alike(self, function: Callable[..., Any], what: str) -> None:
        """Raise if a further payoff tells apart players whom this space does not."""

    def log_arrangements(self, flat: IntArray) -> FloatArray:
        """Return the log of the number of distinct rows of data that each state stands for."""
        return np.zeros(len(flat))

    def to_blocks(self, values: FloatArray) -> FloatArray:
        """Put side by side the choices that are made at once: (k, slots, actions, blocks)."""
        return values

    def from_blocks(self, values: FloatArray) -> FloatArray:
        """Undo `to_blocks`."""
        return values

    def variables(self) -> dict[str, np.dtype]:
        lags = [lag.name for lag in self.board.lags]
        first = self.board.frame(self.markets, self.points.at(np.zeros(1, dtype=np.int64)))
        return {name: values.dtype for name, values in first.items() if name not in lags}

    def action_index(self) -> pd.Index:
        board = self.board
        pairs = [(p, a) for p, own in zip(board.players, board.actions, strict=True) for a in own]
        return pd.MultiIndex.from_tuples(pairs, names=["player", "action"])

    def player_index(self) -> pd.Index:
        return pd.Index(self.board.players, name="player")

    def describe_transitions(self) -> dict[str, str]:
        """Say how each variable's transition was obtained, where that is worth a line."""
        texts = self.board.describe_transitions(self.points.learned)
        described = (group for group in self.groups if group[0].name in texts)
        return {
            group[0].name: texts[group[0].name] + (", pooled over the players" if group[1:] else "")
            for group in described
        }

    def by_market(self, array: np.ndarray) -> np.ndarray:
        """Split the last axis into the markets, and the states within each."""
        return array.reshape(*array.shape[:-1], self.markets.size, -1)

    def by_state(self, array: np.ndarray) -> np.ndarray:
        """Repeat each market's entry, on the last axis, for all its states."""
        return np.repeat(array, self.size // self.markets.size, axis=-1)

    def largest(self, values: FloatArray) -> FloatArray:
        """Return the largest absolute entry in each market, of an array by role and action."""
        return np.asarray(self.by_market(np.abs(values).max(axis=(0, 1))).max(axis=1))

    def mean(self, values: FloatArray) -> FloatArray:
        """Return the mean in each market, of an array by role and action."""
        return np.asarray(self.by_market(values.mean(axis=(0, 1))).mean(axis=1))

    def to_rows(self, array: FloatArray) -> FloatArray:
        """Reorder (k, ..., states) with a row for each ``k`` and market, as `ByMarket` has it."""
        n = self.markets.size
        split = array.reshape(len(array), -1, n, self.size // n)
        return split.swapaxes(1, 2).reshape(len(array) * n, -1)

    def from_rows(self, rows: FloatArray, *inner: int) -> FloatArray:
        """Undo `to_rows`; ``inner`` is the shape between the first axis and the states."""
        n = self.markets.size
        split = rows.reshape(len(rows) // n, n, -1, self.size // n)
        return split.swapaxes(1, 2).reshape(len(split), *inner, self.size)

    def level(self, values: FloatArray) -> FloatArray:
        """Return the mean of choice values in each state's market, without the actions' axis."""
        if self.markets.size == 1:
            return np.asarray(values.mean(axis=(-2, -1))[..., None])
        return self.by_state(self.by_market(values.mean(axis=-2)).mean(axis=-1))

    def relative(self, values: FloatArray) -> FloatArray:
        """Return choice values less each role's mean in each market."""
        return values - self.level(values)[..., None, :]


class Beliefs(ABC):
    """Expectations when the players choose independently, with the probabilities ``p``."""

    def __init__(self, space: GameSpace, p: FloatArray) -> None:
        self.space = space
        self.p = p

    @property
    def rough(self) -> "Beliefs":
        """These beliefs for Krylov steps: in single precision, where that is much faster.

        The last residuals are taken in full precision, so the solutions lose no accuracy.
        """
        return self

    @abstractmethod
    def average(self, role: int, table: FloatArray) -> FloatArray:
        """Average over a role's rivals: (points, k, cases, lags) gives (k, states).

        The table may have length one for the points and for the lags.
        """

    @abstractmethod
    def continuation(self, values: FloatArray) -> FloatArray:
        """Return next period's expected ``values`` (k, roles, states) after each own action."""

    @abstractmethod
    def transition(self, values: FloatArray) -> FloatArray:
        """Return next period's expectation of each row of ``values``, in each state."""

    @abstractmethod
    def advance(self, mass: FloatArray) -> FloatArray:
        """Move rows of mass on a period: the transpose of `transition`."""

    @abstractmethod
    def inflow(self, mass: FloatArray, changes: FloatArray) -> FloatArray:
        """Return the derivatives of `advance` for one ``mass``, given those of ``log(p)``."""

    @abstractmethod
    def reactions(self, tables: Mapping[int, FloatArray], future: FloatArray | None) -> FloatArray:
        """Return the derivatives of choice values in the log odds of the rivals' actions now.

        The values are the `average` of each role's table, plus the `continuation` of ``future``.
        The result has the shape (slots, actions, slots * (actions - 1), blocks).
        """


def rows_first(table: FloatArray) -> FloatArray:
    """Reorder (points, k, lags) as (k, states)."""
    return table.swapaxes(0, 1).reshape(table.shape[1], -1)


def weighted(table: FloatArray, chances: FloatArray) -> FloatArray:
    """Sum (points, k, cases, lags) over the cases, with weights of shape (points, cases, lags)."""
    if table.shape[-1] == 1:
        return table[..., 0] @ chances
    return np.einsum("zkbl,zbl->zkl", table, chances)


class GameLongRun:
    """The chain of states under some beliefs: ``m = m F_P`` in each market.

    If a market has several closed classes, its distribution depends on the start.
    """

    def __init__(self, beliefs: Beliefs) -> None:
        self.beliefs = beliefs
        self.space = beliefs.space

    def _balance(self, inflow: FloatArray, start: FloatArray, scale: Any) -> FloatArray:
        """Solve ``x = inflow + advance(x)`` for inflows that sum to zero, keeping the start's sum.

        The system is singular, but Krylov steps never leave the start's class of solutions.
        """
        space = self.space

        def product(rows: FloatArray) -> FloatArray:
            moved = self.beliefs.advance(space.from_rows(rows))
            return space.to_rows(moved) - rows.mean(axis=1, keepdims=True)

        first = space.to_rows(start)
        constant = space.to_rows(inflow) + first.mean(axis=1, keepdims=True)
        problem = MarketAffine(constant, product, space.cost, scale, space.markets.size)
        found = solve(problem, first, "gmres", None, 1e-13)
        return space.from_rows(found.x if found.after <= 1e-11 else solve_fully(problem, found.x).x)

    def reached(self, start: FloatArray) -> FloatArray:
        """Return the long-run distribution that ``start`` leads to, with its mass by market."""
        space = self.space
        scale = space.by_market(start).mean(axis=1) + 1e-300
        mass = np.maximum(self._balance(np.zeros((1, space.size)), start[None], scale), 0.0)
        for _ in range(5):  # Sums of positive terms restore the digits of the smallest masses.
            mass = self.beliefs.advance(mass)
        split = space.by_market(mass[0])
        return (split * (scale / (split.mean(axis=1) + 1e-300))[:, None]).ravel()

    @cached_property
    def distribution(self) -> FloatArray:
        """The probability of each state given its market, from an even start."""
        return self.reached(np.full(self.space.size, self.space.markets.size / self.space.size))

    def log_slopes(self, slopes: FloatArray) -> FloatArray:
        """Return the derivatives of the distribution's log, given those of the choice values."""
        mass = self.distribution
        centred = slopes - np.einsum("jax,kjax->kjx", self.beliefs.p, slopes)[:, :, None]
        inflow = self.beliefs.inflow(mass, centred)
        scale = np.sqrt(np.mean(self.space.to_rows(inflow) ** 2, axis=1))
        change = self._balance(inflow, np.zeros_like(inflow), scale + 1e-8 * scale.max() + 1e-300)
        for _ in range(2):  # As for the masses, these restore the digits of the smallest.
            change = inflow + self.beliefs.advance(change)
        return np.divide(change, mass, out=np.zeros_like(change), where=mass > 0)
