"""The state variables of life cycles: age, what choices accumulate, and what never changes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.dynamic._space import _grids
from choicemodels.dynamic._space._variables import Clock, Covariate, StateVariable, read_labels
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class Age(Clock):
    """A state variable that rises by one each period, and gives the problem a finite horizon.

    Nothing follows ``last``, so the model is solved backwards from there. Its column may also be
    the estimator's ``time``.

    Parameters
    ----------
    first, last : int
        The first and the last age at which a choice is made.
    """

    def __init__(self, first: int, last: int) -> None:
        check_number("first", first, integer=True)
        check_number("last", last, at_least=first, integer=True)
        self._set(first=int(first), last=int(last))
        self._built_by("Age", first=self.first, last=self.last)


class Permanent(Covariate):
    """A covariate that never changes within a unit: a number, continuous or not, or a label.

    The model is solved for each distinct row of these columns, also one first seen after `fit`.
    """

    def __init__(self) -> None:
        self._built_by("Permanent")


class Deterministic(StateVariable):
    """A state variable whose next value is known, such as years of schooling or of experience.

    Parameters
    ----------
    grid : sequence
        Its distinct values: numbers or labels. A number in the data maps to the nearest point,
        however far past an end it is; the summary counts those past an end.
    move : callable
        ``move(s, a)`` gives next period's value, and may read any state. It must be a point of
        the grid, or lie past an end, where the state then stays.
    player : str, optional
        In a game, whose action moves it.

    Examples
    --------
    >>> from choicemodels.dynamic import Deterministic
    >>> Deterministic(range(7, 21), lambda s, a: s["schooling"] + (a == "school"))
    Deterministic(grid=<array 14>, move=<function>)
    """

    grid: np.ndarray
    move: Callable[..., Any]
    _size: int
    _reads_states = True
    _estimated = False

    def __init__(self, grid: Any, move: Callable[..., Any], *, player: Any = None) -> None:
        points = _grids.check_grid(grid)
        if not callable(move):
            raise ValueError("move must be a function of the states s and an action a.")
        self._set(grid=points, move=move, player=player, _size=len(points))
        self._built_by("Deterministic", grid=points, move=move, player=player)

    def _example(self, name: str) -> dict[str, np.ndarray]:
        return {name: self.grid[[0, -1]]}

    def _read(self, X: pd.DataFrame, name: str) -> IntArray:
        """Return each row's position on the grid."""
        if not _grids.is_numeric(self.grid):
            return read_labels(_frames.get_column(X, name), self.grid.tolist(), "on the grid")
        return _grids.nearest(self.grid, _frames.numeric(X, name))

    def _n_clipped(self, X: pd.DataFrame, name: str) -> int:
        """Count the rows that lie past an end of the grid."""
        if not _grids.is_numeric(self.grid):
            return 0
        values = _frames.numeric(X, name)
        return int(np.count_nonzero((values < self.grid.min()) | (values > self.grid.max())))

    def _next(
        self,
        name: str,
        s: Mapping[str, np.ndarray],
        arguments: tuple[Any, ...],
        needed: BoolArray | None,
    ) -> tuple[IntArray, FloatArray]:
        """Return the next positions and their probabilities, both of shape (states, 1).

        The result is validated in the states that ``needed`` marks, or else in all.
        """
        what = f"The move of {name!r} under {arguments[-1]!r}"
        values = _grids.call(self.move, what, s, arguments)
        positions = _grids.positions_after(self.grid, values, what, s, needed)
        return positions[:, None], np.ones((len(positions), 1))
