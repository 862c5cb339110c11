"""The product of a model's state variables.

A state is a pair: last period's action, if the model has it, and a point ``z`` on the product of
the other grids. Its flat position is ``lag * n_points + z``. Expectations over next period depend
on the action and on ``z`` alone, so they have the shape (actions, points).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.dynamic._space._axes import Axis
from choicemodels.dynamic._space._base import Space
from choicemodels.dynamic._space._variables import Chain, Lag, Moves, read_labels
from choicemodels.numerics._kronecker import Kronecker
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Observed:
    """Some rows' states: the lagged action's position, and each other variable's point."""

    lag: IntArray
    points: dict[str, np.ndarray]
    rows: Any = None

    def take(self, which: Any) -> "Observed":
        points = {name: values[which] for name, values in self.points.items()}
        return Observed(self.lag[which], points)


@dataclass(frozen=True)
class Cells:
    """The distinct states among some rows.

    Attributes
    ----------
    of_row : ndarray
        Each row's cell.
    lag, nearest : ndarray
        Each cell's lagged action, and the point of the grid that is closest.
    corners, weights : ndarray of shape (n_cells, n_corners)
        The points and the weights that interpolate a function of ``z``.
    outside : ndarray of bool
        The cells whose continuous values lie beyond the grid.
    columns : dict of ndarray
        The states as the user's functions see them.
    """

    of_row: IntArray
    lag: IntArray
    nearest: IntArray
    corners: IntArray
    weights: FloatArray
    outside: BoolArray
    columns: dict[str, np.ndarray]

    def interpolate(self, table: FloatArray) -> FloatArray:
        """Evaluate functions of shape (..., n_points) at the cells."""
        if self.corners.shape[1] == 1:
            return table.take(self.nearest, axis=-1)
        columns = table.reshape(-1, table.shape[-1]).T
        values = self._weights_on(self.corners, len(columns)) @ columns
        return values.T.reshape(*table.shape[:-1], len(values))

    def on_states(self, n_points: int, size: int) -> sparse.csr_array:
        """Return each cell's weights on the flat positions of the states."""
        return self._weights_on(self.lag[:, None] * n_points + self.corners, size)

    def _weights_on(self, positions: IntArray, size: int) -> sparse.csr_array:
        starts = np.arange(len(positions) + 1) * positions.shape[1]
        entries = (self.weights.ravel(), positions.ravel(), starts)
        return sparse.csr_array(entries, shape=(len(positions), size))


class StateSpace(Space):
    """The states of a model. ``learned`` holds the estimated transitions, by state.

    Sizes, `read` and `learn` work without it.
    """

    def __init__(
        self, states: Mapping[str, Any], actions: Sequence[Any], learned: Any = None
    ) -> None:
        self.actions = list(actions)
        self.labels = as_labels(actions)
        self.learned = learned or {}
        self.chains: dict[str, Chain] = {n: s for n, s in states.items() if isinstance(s, Chain)}
        self.lag_name = next((n for n, s in states.items() if isinstance(s, Lag)), None)
        self.names = [
            column
            for name, state in states.items()
            for column in (state._columns(name) if name in self.chains else [name])
        ]
        self.n_lags = 1 if self.lag_name is None else len(self.actions)
        self.shape = tuple(chain._size for chain in self.chains.values())
        self.n_points = math.prod(self.shape)
        self.size = self.n_lags * self.n_points

    def read(self, X: pd.DataFrame) -> Observed:
        """Validate the state columns."""
        lag: IntArray = np.zeros(len(X), dtype=np.int64)
        if self.lag_name is not None:
            lag = read_labels(_frames.get_column(X, self.lag_name), self.actions, "an action")
        return Observed(lag, {n: chain._read(X, n) for n, chain in self.chains.items()}, X.index)

    def learn(
        self, observed: Observed, panel: Panel, action: IntArray, weights: FloatArray
    ) -> dict[str, Any]:
        """Estimate the transitions that were not given, from actions by row and weights by unit."""
        unknown = {name: chain for name, chain in self.chains.items() if chain._estimated}
        if not unknown:
            return {}
        later = np.flatnonzero(panel.follows)
        if not len(later):
            raise ValueError(
                f"The transition of {', '.join(map(repr, unknown))} must be estimated, but no unit "
                "is seen in two consecutive periods. Set unit= and time=, with periods numbered "
                "1, 2, 3, ..., or give the transition."
            )
        before = panel.order[later - 1]
        after = panel.order[later]
        shared = (action[before], weights[panel.unit[later]], observed.rows[after])
        moves = {
            n: Moves(observed.points[n][before], observed.points[n][after], *shared)
            for n in unknown
        }
        return {
            name: chain._learn(name, moves[name], self.actions) for name, chain in unknown.items()
        }

    @cached_property
    def axes(self) -> dict[str, Axis]:
        for name, chain in self.chains.items():
            if chain._estimated and name not in self.learned:
                raise ValueError(
                    f"The transition of {name!r} is left for fit to estimate, and this model was "
                    "not fitted. Give it in the model: transition=, increments= or process=."
                )
        return {n: c._axis(n, self.actions, self.learned.get(n)) for n, c in self.chains.items()}

    @cached_property
    def exogenous(self) -> bool:
        """Whether ``z`` moves in the same way under every action."""
        return all(axis.exogenous for axis in self.axes.values())

    @cached_property
    def continuous(self) -> bool:
        return any(axis.continuous for axis in self.axes.values())

    @cached_property
    def operators(self) -> list[Kronecker]:
        """The transition of ``z`` under each action."""
        built = [
            Kronecker([factor for axis in self.axes.values() for factor in axis.factors(a)])
            for a in range(1 if self.exogenous else len(self.actions))
        ]
        return built * len(self.actions) if self.exogenous else built

    @cached_property
    def renewing_action(self) -> int | None:
        """An action after which the state no longer depends on the action before, if any.

        Its existence is one-period finite dependence.
        """
        axes = self.axes.values()
        return next((a for a in range(len(self.actions)) if all(x.renews(a) for x in axes)), None)

    def expect(self, values: FloatArray) -> FloatArray:
        """Return next period's expectations: (k, lags, points) gives (k, actions, points)."""
        if self.exogenous and self.n_lags > 1:
            return self.operators[0](values)
        out = np.empty((len(values), len(self.actions), self.n_points), values.dtype)
        for a, operator in enumerate(self.operators):
            # The action becomes the next lag; without a lagged action there is only one.
            out[:, a] = operator(values[:, a % self.n_lags])
        return out

    def advance(self, mass: FloatArray) -> FloatArray:
        """Move mass on a period, the transpose of `expect`: it gives (k, lags, points)."""
        if self.exogenous and self.n_lags > 1:
            return self.operators[0].T(mass)
        out = np.zeros((len(mass), self.n_lags, self.n_points))
        for a, operator in enumerate(self.operators):
            out[:, a % self.n_lags] += operator.T(mass[:, a])
        return out

    def at(self, lag: IntArray, z: IntArray) -> Observed:
        """Return the states at positions on the grid."""
        positions = np.unravel_index(z, self.shape) if self.shape else ()
        pairs = zip(self.axes.items(), positions, strict=True)
        return Observed(lag, {name: axis.point(position) for (name, axis), position in pairs})

    def frame(self, observed: Observed) -> dict[str, np.ndarray]:
        """Return states as the user's columns."""
        columns = {} if self.lag_name is None else {self.lag_name: self.labels[observed.lag]}
        for name, axis in self.axes.items():
            columns |= axis.columns(observed.points[name])
        return {name: columns[name] for name in self.names}

    def columns(self) -> dict[str, np.ndarray]:
        """Return the user's columns at every state of the grid."""
        z = np.arange(self.n_points)
        columns = {n: np.tile(v, self.n_lags) for n, v in self.frame(self.at(0 * z, z)).items()}
        if self.lag_name is not None:
            columns[self.lag_name] = np.repeat(self.labels, self.n_points)
        return columns

    def variables(self) -> dict[str, np.dtype]:
        origin = np.zeros(1, dtype=np.int64)
        first_state = self.frame(self.at(origin, origin))
        columns = [c for name, chain in self.chains.items() for c in chain._columns(name)]
        return {column: first_state[column].dtype for column in columns}

    def action_index(self) -> pd.Index:
        return pd.Index(self.actions, name="action")

    def describe_transitions(self) -> dict[str, str]:
        """Say how each variable's transition was obtained, where that is worth a line."""
        texts = {n: chain._describe(self.learned.get(n)) for n, chain in self.chains.items()}
        return {name: text for name, text in texts.items() if text}

    def positions(self, observed: Observed) -> IntArray:
        """Return the flat positions of states, if none is continuous."""
        flat = observed.lag
        for name, axis in self.axes.items():
            flat = flat * axis.size + observed.points[name]
        return flat

    def cells(self, observed: Observed) -> Cells:
        """Group rows by state; with a continuous variable, each row is a cell."""
        n = len(observed.lag)
        if not self.continuous:
            # Marking the states that occur numbers them without a sort.
            flat = self.positions(observed)
            seen = np.zeros(self.size, bool)
            seen[flat] = True
            lag, z = np.divmod(np.flatnonzero(seen), self.n_points)
            weights = np.ones((len(z), 1))
            columns = self.frame(self.at(lag, z))
            of_row = (np.cumsum(seen) - 1)[flat]
            return Cells(of_row, lag, z, z[:, None], weights, np.zeros(len(z), bool), columns)
        # A row's corners are all the combinations of those along each axis.
        corners = np.zeros((n, 1), np.int64)
        weights = np.ones((n, 1))
        outside = np.zeros(n, bool)
        for name, axis in self.axes.items():
            positions, shares, beyond = axis.corners(observed.points[name])
            corners = (corners[:, :, None] * axis.size + positions[:, None]).reshape(n, -1)
            weights = (weights[:, :, None] * shares[:, None]).reshape(n, -1)
            outside |= beyond
        rows = np.arange(n)
        columns = self.frame(observed)
        nearest = corners[rows, weights.argmax(axis=1)]
        return Cells(rows, observed.lag, nearest, corners, weights, outside, columns)

    def draw_next(
        self, points: Mapping[str, np.ndarray], action: IntArray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Draw next period's points."""
        return {name: axis.draw(points[name], action, rng) for name, axis in self.axes.items()}


def as_labels(actions: Sequence[Any]) -> np.ndarray:
    """Return actions as an array, without turning numbers into text."""
    array = np.array(actions)
    mixed = array.dtype.kind in "US" and not all(isinstance(a, str) for a in actions)
    return np.array(actions, dtype=object) if mixed else array
