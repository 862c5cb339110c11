"""How the states of a life-cycle model are numbered, and where each can lead.

A state has four parts:

- its *block*, the distinct row of the permanent columns;
- its *age*, in periods since the first, which is always 0 under an infinite horizon;
- its *code*, whose digits are the last action and the variables that functions move;
- its *point* on the product of the other grids, which move independently given the action.

The first three make a *node*. Moves between nodes are listed, and those between points are a
Kronecker product that is never multiplied out.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.dynamic._space import _grids
from choicemodels.dynamic._space._blocks import distinct_rows
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._product import Observed, StateSpace, as_labels
from choicemodels.dynamic._space._variables import Chain, Clock, Lag, read_labels
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

Columns = dict[str, np.ndarray]

# A transition function returns at most about this many probabilities in one call.
_MOST_PROBABILITIES = 2**22


@dataclass(frozen=True)
class Rows:
    """The states of some rows. ``points`` holds what each independent variable read."""

    permanent: Columns
    age: IntArray
    code: IntArray
    points: Columns

    def take(self, which: Any) -> "Rows":
        permanent = {name: values[which] for name, values in self.permanent.items()}
        points = {name: values[which] for name, values in self.points.items()}
        return Rows(permanent, self.age[which], self.code[which], points)


@dataclass(frozen=True)
class Sites:
    """The distinct states among some rows. With a continuous variable they lie between points.

    Attributes
    ----------
    of_row : ndarray
        Each row's site.
    blocks : dict of ndarray
        The distinct rows of the permanent columns.
    block, age, code : ndarray
        Each site's node.
    corners, weights : ndarray of shape (n_sites, n_corners)
        The points around each site, and the weights that interpolate between them.
    outside : ndarray of bool
        The sites whose continuous values lie beyond the grid.
    columns : dict of ndarray
        The states as the user's functions see them.
    """

    of_row: IntArray
    blocks: Columns
    block: IntArray
    age: IntArray
    code: IntArray
    corners: IntArray
    weights: FloatArray
    outside: BoolArray
    columns: Columns


class Successors(NamedTuple):
    """The possible moves from some states, each with its action, next code and probability."""

    state: IntArray
    action: IntArray
    code: IntArray
    probability: FloatArray


class Variables:
    """A model's state variables by role. ``learned`` holds the estimated transitions."""

    def __init__(self, model: Description, learned: Any = None) -> None:
        states = model.states
        self.model = model
        self.actions = list(model.actions)
        self.labels = as_labels(model.actions)
        self.names = [c for name, state in states.items() for c in state._columns(name)]
        self.permanent = {name: states[name] for name in model._permanent}
        self.moved = {name: state for name, state in states.items() if state._reads_states}
        self.lag_name = next((n for n, s in states.items() if isinstance(s, Lag)), None)
        self.age_name = next((n for n, s in states.items() if isinstance(s, Clock)), None)
        self.clock: Clock | None = None if self.age_name is None else states[self.age_name]
        self.n_ages = 1 if self.clock is None else self.clock.last - self.clock.first + 1
        chains = {n: s for n, s in states.items() if isinstance(s, Chain) and n not in self.moved}
        self.independent = StateSpace(chains, self.actions, learned)
        self.n_points = self.independent.n_points

        self.grids = {} if self.lag_name is None else {self.lag_name: self.labels}
        self.grids |= {name: state.grid for name, state in self.moved.items()}
        sizes = [len(grid) for grid in self.grids.values()]
        self.n_codes = math.prod(sizes)
        self.strides = {name: math.prod(sizes[j + 1 :]) for j, name in enumerate(self.grids)}

    def read(self, X: pd.DataFrame) -> Rows:
        """Validate the state columns."""
        code: IntArray = np.zeros(len(X), np.int64)
        for name, stride in self.strides.items():
            if name == self.lag_name:
                code += stride * read_labels(_frames.get_column(X, name), self.actions, "an action")
            else:
                code += stride * self.moved[name]._read(X, name)
        age = 0 * code if self.clock is None else self.clock._read(X, str(self.age_name))
        permanent = {name: state._read(X, name) for name, state in self.permanent.items()}
        return Rows(permanent, age, code, self.independent.read(X).points)

    def digit(self, code: IntArray, name: str) -> IntArray:
        """Return one variable's positions on its grid."""
        return code // self.strides[name] % len(self.grids[name])

    def frame(self, rows: Rows) -> Columns:
        """Return states as the user's columns. This needs no estimated transition."""
        columns = self._node_columns(rows.permanent, rows.age, rows.code)
        for name, chain in self.independent.chains.items():
            columns |= chain._frame(name, rows.points[name])
        return {name: columns[name] for name in self.names}

    def frame_of_nodes(self, permanent: Columns, age: IntArray, code: IntArray) -> Columns:
        """Return the user's columns at every point of some nodes."""
        columns = self._node_columns(permanent, age, code)
        if self.n_points > 1:
            columns = {name: np.repeat(values, self.n_points) for name, values in columns.items()}
        columns |= {name: np.tile(values, len(code)) for name, values in self._points.items()}
        return {name: columns[name] for name in self.names}

    @cached_property
    def _points(self) -> Columns:
        return self.independent.columns()

    def _node_columns(self, permanent: Columns, age: IntArray, code: IntArray) -> Columns:
        columns = {name: grid.take(self.digit(code, name)) for name, grid in self.grids.items()}
        if self.clock is not None:
            columns[str(self.age_name)] = age + self.clock.first
        return columns | permanent

    def sites(self, rows: Rows, numbered: tuple[IntArray, Columns] | None = None) -> Sites:
        """Group rows by state; with a continuous variable, each row is a site.

        ``numbered`` holds each row's block and the blocks, if those are numbered already.
        """
        n = len(rows.code)
        block, blocks = numbered or distinct_rows(rows.permanent, n)
        cells = self.independent.cells(Observed(0 * rows.code, rows.points))
        parts = {"block": block, "age": rows.age, "code": rows.code, "cell": cells.of_row}
        of_row, site = distinct_rows(parts, n)
        cell = site["cell"]
        permanent = {name: values[site["block"]] for name, values in blocks.items()}
        columns = self._node_columns(permanent, site["age"], site["code"])
        columns |= {name: values[cell] for name, values in cells.columns.items()}
        return Sites(
            of_row,
            blocks,
            site["block"],
            site["age"],
            site["code"],
            cells.corners[cell],
            cells.weights[cell],
            cells.outside[cell],
            {name: columns[name] for name in self.names},
        )

    def available(self, s: Mapping[str, np.ndarray]) -> BoolArray:
        """Return whether each action can be taken, as (actions, states)."""
        return self._mask(self.model.available, "available", s, default=True)

    def terminal(self, s: Mapping[str, np.ndarray]) -> BoolArray:
        """Return whether each action ends the problem, as (actions, states)."""
        return self._mask(self.model.terminal, "terminal", s, default=False)

    def _mask(
        self,
        function: Callable[..., Any] | None,
        what: str,
        s: Mapping[str, np.ndarray],
        *,
        default: bool,
    ) -> BoolArray:
        mask = np.full((len(self.actions), len(s[self.names[0]])), default)
        if function is None:
            return mask
        for a, action in enumerate(self.actions):
            values = _grids.by_state(_grids.call(function, what, s, (action,)), what, s)
            if values.dtype != bool and not np.isin(values, (0, 1)).all():
                raise ValueError(f"{what} must return true or false for each state.")
            mask[a] = values != 0
        return mask

    def successors(self, s: Mapping[str, np.ndarray], goes_on: BoolArray) -> Successors:
        """List the moves under the actions that ``goes_on``, of shape (actions, states), marks."""
        n = goes_on.shape[1]
        sizes = [state._size for state in self.moved.values() if isinstance(state, Chain)]
        length = max(1, _MOST_PROBABILITIES // max(sizes, default=1))
        parts = []
        for first in range(0, n, length):
            some = {name: values[first : first + length] for name, values in s.items()}
            for a, needed in enumerate(goes_on[:, first : first + length]):
                moves = self._successors_under(some, a, needed)
                parts.append(moves._replace(state=moves.state + first))
        return Successors(*map(np.concatenate, zip(*parts, strict=True)))

    def _successors_under(
        self, s: Mapping[str, np.ndarray], a: int, needed: BoolArray
    ) -> Successors:
        state = np.flatnonzero(needed)
        code = np.full(len(state), 0 if self.lag_name is None else a * self.strides[self.lag_name])
        probability = np.ones(len(state))
        for name, variable in self.moved.items() if len(state) else ():
            positions, p = variable._next(name, s, (self.actions[a],), needed)
            if p.shape[1] == 1:
                code += self.strides[name] * positions[:, 0].take(state)
                continue
            # Each move so far branches into this variable's possible values.
            branch, outcome = np.nonzero(p[state])
            state = state[branch]
            code = code[branch] + self.strides[name] * positions[state, outcome]
            probability = probability[branch] * p[state, outcome]
        return Successors(state, np.full(len(state), a), code, probability)
