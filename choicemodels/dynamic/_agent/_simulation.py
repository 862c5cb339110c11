"""Drawing single agents' choices and moves."""

from collections.abc import Sequence

import numpy as np

from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._agent._process import Solution
from choicemodels.dynamic._policy._simulation import Simulator, draw_rows
from choicemodels.dynamic._space._product import Observed
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray, IntArray

# Continuous states are drawn on their grid, and leave it over this many periods.
_BURN_IN = 25


class AgentSimulator(Simulator):
    """Units of known types, with each type's parameters and solution."""

    def __init__(
        self,
        solutions: Sequence[Solution],
        thetas: FloatArray,
        kinds: IntArray,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(kinds, rng)
        self.solutions = solutions
        self.thetas = thetas
        self.model = solutions[0].process.model
        self.space = solutions[0].process.space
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
        flat = self._draw_positions(self.solutions)
        state = self.space.at(*np.divmod(flat, self.space.n_points))
        for _ in range(_BURN_IN if self.space.continuous else 0):
            state = self._next(state, self._choose(state, self.kinds))
        return state
