"""Drawing the choices and moves of markets."""

from collections.abc import Sequence

import numpy as np

from choicemodels.dynamic._games._equilibrium import Strategies
from choicemodels.dynamic._policy._simulation import Simulator, draw_rows
from choicemodels.dynamic._space._product import Observed
from choicemodels.numerics._types import IntArray


class MarketSimulator(Simulator):
    """Draws a profile of actions where a single agent's simulator draws an action."""

    def __init__(
        self, equilibria: Sequence[Strategies], kinds: IntArray, rng: np.random.Generator
    ) -> None:
        super().__init__(kinds, rng)
        self.equilibria = equilibria
        self.space = equilibria[0].game.space
        self._p = np.stack([one.probabilities for one in equilibria], axis=2)

    def stationary(self) -> Observed:
        return self.space.states_at(self._draw_positions(self.equilibria))

    def _choose(self, state: Observed, kinds: IntArray) -> IntArray:
        positions = self.space.positions(state)
        own = [draw_rows(p[:, kinds, positions], self.rng) for p in self._p]
        return np.ravel_multi_index(own, (self.space.n_own,) * self.space.n_players)

    def _next(self, state: Observed, action: IntArray) -> Observed:
        points = self.space.draw_next(state.points, action, self.rng)
        return Observed(action % self.space.n_lags, points)
