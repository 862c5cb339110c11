"""Drawing the choices and moves of markets."""

from collections.abc import Sequence

import numpy as np

from choicemodels.dynamic._games._equilibrium import Strategies
from choicemodels.dynamic._games._spaces._board import LagVariable, RuleVariable, Variable
from choicemodels.dynamic._policy._simulation import Simulator, draw_rows
from choicemodels.dynamic._space._product import Observed
from choicemodels.numerics._types import FloatArray, IntArray


class MarketSimulator(Simulator):
    """Draws an action for each player.

    ``markets`` holds each unit's position among the markets. ``masses`` has each type's
    distribution of the first state given the market, if that is to be drawn.
    """

    def __init__(
        self,
        equilibria: Sequence[Strategies],
        kinds: IntArray,
        markets: IntArray,
        masses: Sequence[FloatArray],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(kinds, rng)
        self.masses = masses
        self.markets = markets
        self.space = space = equilibria[0].space
        self.action_shape = space.role_of.shape
        self._p = np.stack([one.probabilities for one in equilibria], axis=2)
        self._axes = {n: v.axis(space.points.learned) for n, v in space.board.variables.items()}

    def stationary(self) -> Observed:
        n_markets = self.space.markets.size
        flat = np.empty(len(self.kinds), dtype=np.int64)
        for m, mass in enumerate(self.masses):
            # Each market's states have a mass of one, so market i takes up (i, i + 1).
            cumulative = np.cumsum(mass)
            cumulative *= n_markets / cumulative[-1]
            mine = self.markets[self.kinds == m]
            drawn = np.searchsorted(cumulative, mine + self.rng.random(len(mine)), side="right")
            width = len(cumulative) // n_markets
            flat[self.kinds == m] = np.clip(drawn, mine * width, (mine + 1) * width - 1)
        return Observed(np.zeros_like(flat), self.space.states_at(flat, self.rng))

    def _choose(self, state: Observed, kinds: IntArray) -> IntArray:
        pairs = zip(self.space.role_of, self.space.seats(state.points), strict=True)
        own = [draw_rows(self._p[role][:, kinds, seat], self.rng) for role, seat in pairs]
        return np.column_stack(own)

    def _next(self, state: Observed, action: IntArray) -> Observed:
        if not len(action):
            return state
        variables = self.space.board.variables.items()
        moved = {name: self._move(v, state, v.seen(action.T)) for name, v in variables}
        return Observed(state.lag, state.points | moved)

    def _move(self, variable: Variable, state: Observed, action: IntArray) -> IntArray:
        if isinstance(variable, LagVariable):
            return action
        if not isinstance(variable, RuleVariable):
            return self._axes[variable.name].draw(state.points[variable.name], action, self.rng)
        s = self.space.board.frame(self.space.markets, state.points)
        positions, chances = variable.outcomes(s)
        rows = np.arange(len(action))
        return np.asarray(positions[action, rows, draw_rows(chances[action, rows].T, self.rng)])
