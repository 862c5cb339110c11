"""Rolling a panel of single agents forward."""

from collections.abc import Sequence

import numpy as np

from choicemodels.core._panel import Panel
from choicemodels.dynamic._logit import softmax
from choicemodels.dynamic._payoffs import Payoffs
from choicemodels.dynamic._process import Solution
from choicemodels.dynamic._space import Observed
from choicemodels.numerics._types import FloatArray, IntArray

# Continuous states are drawn on their grid, and leave it over this many periods.
_BURN_IN = 25


def draw_rows(p: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw a position along the first axis for each column of probabilities."""
    cumulative = np.cumsum(p, axis=0)
    return (rng.random(p.shape[1]) * cumulative[-1] >= cumulative[:-1]).sum(axis=0)


class Simulator:
    """Units of known types, with each type's parameters and solution."""

    def __init__(
        self,
        solutions: Sequence[Solution],
        thetas: FloatArray,
        kinds: IntArray,
        rng: np.random.Generator,
    ) -> None:
        self.solutions, self.thetas, self.kinds, self.rng = solutions, thetas, kinds, rng
        self.model, self.space = solutions[0].process.model, solutions[0].process.space
        self._continuation = [solution.continuation for solution in solutions]
        if not self.space.continuous:
            self._p = np.stack([solution.probabilities for solution in solutions], axis=1)

    def _choose(self, state: Observed, kinds: IntArray) -> IntArray:
        if not self.space.continuous:
            return draw_rows(self._p[:, kinds, self.space.positions(state)], self.rng)
        cells = self.space.cells(state)
        payoffs = Payoffs(self.model, cells.columns)
        values = np.empty((len(self.space.actions), len(kinds)))
        for m, (theta, table) in enumerate(zip(self.thetas, self._continuation, strict=True)):
            mine = kinds == m
            values[:, mine] = (payoffs.utility(theta)[:, 0] + cells.interpolate(table))[:, mine]
        return draw_rows(softmax(values)[0], self.rng)

    def _next(self, state: Observed, action: IntArray) -> Observed:
        points = self.space.draw_next(state.points, action, self.rng)
        return Observed(action % self.space.n_lags, points)

    def stationary(self) -> Observed:
        """Draw each unit's state from its type's long-run distribution."""
        flat = np.empty(len(self.kinds), dtype=np.int64)
        for m, solution in enumerate(self.solutions):
            mine = self.kinds == m
            flat[mine] = self.rng.choice(self.space.size, mine.sum(), p=solution.stationary)
        state = self.space.at(*np.divmod(flat, self.space.n_points))
        for _ in range(_BURN_IN * self.space.continuous):
            state = self._next(state, self._choose(state, self.kinds))
        return state

    def roll(self, state: Observed, panel: Panel) -> tuple[Observed, IntArray]:
        """Return each row's state and action. Periods missing from the panel pass unrecorded."""
        first = panel.time[panel.starts[:-1]]
        elapsed, length = panel.time - first[panel.unit], panel.time[panel.starts[1:] - 1] - first
        out, actions = state.take(panel.unit_of_row), np.empty(len(elapsed), dtype=np.int64)
        units, row = np.arange(panel.n_units), panel.starts[:-1].copy()
        for period in range(length.max() + 1):
            action = self._choose(state, self.kinds[units])
            seen = elapsed[row[units]] == period
            rows = panel.order[row[units[seen]]]
            actions[rows], out.lag[rows] = action[seen], state.lag[seen]
            for name, points in state.points.items():
                out.points[name][rows] = points[seen]
            row[units[seen]] += 1
            stay = length[units] > period
            units, state = units[stay], self._next(state.take(stay), action[stay])
        return out, actions
