"""Rolling a panel of agents or markets forward."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from choicemodels.core._panel import Panel
from choicemodels.dynamic._space._base import SolvedModel
from choicemodels.dynamic._space._product import Observed
from choicemodels.numerics._types import FloatArray, IntArray


def draw_rows(p: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw a position along the first axis for each column of probabilities."""
    cumulative = np.cumsum(p, axis=0)
    return (rng.random(p.shape[1]) * cumulative[-1] >= cumulative[:-1]).sum(axis=0)


class Simulator(ABC):
    """Units of known types, which choose and move. ``kinds`` holds each unit's type.

    ``action_shape`` is that of one unit's choice: in a game, an action for each player.
    ``long_run``, if set, holds each type's long-run distribution in place of its solution's own.
    """

    action_shape: tuple[int, ...] = ()
    long_run: Sequence[FloatArray] | None = None

    def __init__(self, kinds: IntArray, rng: np.random.Generator) -> None:
        self.kinds = kinds
        self.rng = rng

    @abstractmethod
    def stationary(self) -> Observed:
        """Draw each unit's state from its type's long-run distribution."""

    @abstractmethod
    def _choose(self, state: Observed, kinds: IntArray) -> IntArray:
        """Draw each unit's action, or in a game its profile of actions."""

    @abstractmethod
    def _next(self, state: Observed, action: IntArray) -> Observed:
        """Draw each unit's next state."""

    def _draw_positions(self, solutions: Sequence[SolvedModel]) -> IntArray:
        """Draw each unit's position among the states from its type's long-run distribution."""
        flat = np.empty(len(self.kinds), dtype=np.int64)
        for m, mass in enumerate(self.long_run or [one.stationary for one in solutions]):
            mine = self.kinds == m
            flat[mine] = self.rng.choice(len(mass), mine.sum(), p=mass)
        return flat

    def roll(self, state: Observed, panel: Panel) -> tuple[Observed, IntArray]:
        """Return each row's state and action. Periods missing from the panel pass unrecorded."""
        first = panel.time[panel.starts[:-1]]
        elapsed = panel.time - first[panel.unit]
        length = panel.time[panel.starts[1:] - 1] - first
        out = state.take(panel.unit_of_row)
        actions = np.empty((len(elapsed), *self.action_shape), dtype=np.int64)
        units = np.arange(panel.n_units)
        row = panel.starts[:-1].copy()
        for period in range(length.max() + 1):
            action = self._choose(state, self.kinds[units])
            seen = elapsed[row[units]] == period
            rows = panel.order[row[units[seen]]]
            actions[rows] = action[seen]
            out.lag[rows] = state.lag[seen]
            for name, points in state.points.items():
                out.points[name][rows] = points[seen]
            row[units[seen]] += 1
            stay = length[units] > period
            units = units[stay]
            state = self._next(state.take(stay), action[stay])
        return out, actions
