"""What a state space asks of a state variable. Those that users write are in ``_states``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.dynamic._frozen import Frozen
from choicemodels.dynamic._space._axes import Axis
from choicemodels.numerics._types import FloatArray, IntArray


def read_labels(series: pd.Series, labels: Sequence[Any], what: str) -> IntArray:
    """Return each value's position in ``labels``; ``what`` says what they are, as "an action"."""
    _frames.require_present(series)
    values = series.to_numpy()
    known = np.asarray(labels)
    if values.dtype.kind in "biuf" and known.dtype.kind in "biuf":
        order = np.argsort(known)
        codes = order[np.minimum(np.searchsorted(known[order], values), len(known) - 1)]
        codes[known[codes] != values] = -1
    else:
        position = {label: j for j, label in enumerate(labels)}
        found, distinct = pd.factorize(series)
        codes = np.array([position.get(value, -1) for value in distinct], dtype=np.int64)[found]
    if codes.min() < 0:
        listed = ", ".join(map(_frames.show, list(labels)[:12]))
        if len(labels) > 12:
            listed += ", ..."
        remedy = f"The model has [{listed}]. Recode the column. {_frames.SCALER_HINT}"
        _frames.require(series, codes >= 0, f"is not {what}", remedy)
    return codes.astype(np.int64, copy=False)


@dataclass(frozen=True)
class Moves:
    """One state's values in the pairs of consecutive periods, with the action taken between."""

    before: np.ndarray
    after: np.ndarray
    action: IntArray
    weight: FloatArray
    rows: pd.Index


class StateVariable(Frozen):
    """An entry of a model's ``states``. In a game, ``player`` says whose action moves it.

    ``_reads_states`` is true if a function of all the states moves it.
    """

    player: Any = None
    _reads_states = False

    def _columns(self, name: str) -> list[str]:
        return [name]


class Lag(StateVariable):
    """A state variable whose next value is the action taken."""


class Clock(StateVariable):
    """A state variable that rises by one each period, from ``first`` to ``last``."""

    first: int
    last: int

    def _example(self, name: str) -> dict[str, np.ndarray]:
        return {name: np.array([self.first, self.last])}

    def _read(self, X: pd.DataFrame, name: str) -> IntArray:
        """Return each row's periods since ``first``."""
        values = _frames.numeric(X, name)
        column = _frames.get_column(X, name)
        remedy = f"An Age counts periods: round it, or number them. {_frames.SCALER_HINT}"
        _frames.require(column, values == np.round(values), "is not a whole number", remedy)
        inside = (values >= self.first) & (values <= self.last)
        fault = f"is outside the range of Age({self.first}, {self.last})"
        _frames.require(column, inside, fault, "Widen the range, or drop those rows.")
        return values.astype(np.int64) - self.first


class Covariate(StateVariable):
    """A state variable that never changes, and so needs no grid."""

    def _example(self, name: str) -> dict[str, np.ndarray]:
        return {name: np.array([0.0, 1.0])}

    def _read(self, X: pd.DataFrame, name: str) -> np.ndarray:
        """Return the values: 64-bit numbers, booleans, or labels."""
        column = _frames.get_column(X, name)
        _frames.require_present(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(column.dtype.categories.dtype)
        if _frames.is_text(column):
            _frames.reject_numbers_as_text(column)
            return column.astype(str).to_numpy(dtype=object)
        if column.dtype.kind in "biu":
            return column.to_numpy(dtype=bool if column.dtype.kind == "b" else np.int64)
        return _frames.numeric(column.to_frame(name), name)


class Chain(StateVariable, ABC):
    """A state variable with a transition of its own, independent of the others given the action."""

    _size: int
    _estimated: bool

    @abstractmethod
    def _example(self, name: str) -> dict[str, np.ndarray]:
        """Return two possible values of each column."""

    @abstractmethod
    def _read(self, X: pd.DataFrame, name: str) -> np.ndarray:
        """Return each row's position on the grid, or its values if the state is continuous."""

    @abstractmethod
    def _frame(self, name: str, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return what `_read` gave as the user's columns."""

    def _check_actions(self, name: str, actions: Sequence[Any]) -> None:
        """Raise if the transition names actions that the model lacks."""

    @abstractmethod
    def _learn(self, name: str, moves: Moves, actions: Sequence[Any]) -> Any:
        """Estimate the transition, as plain data."""

    @abstractmethod
    def _axis(self, name: str, actions: Sequence[Any], learned: Any) -> Axis:
        """Return the grid and its transition: the given one, or the one in ``learned``."""

    @abstractmethod
    def _describe(self, learned: Any) -> str:
        """Return a line for the summary about the transition, or nothing."""
