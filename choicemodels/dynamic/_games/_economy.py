"""A game's response to a change in the payoffs."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._games._equilibrium import Game, Strategies, continued
from choicemodels.dynamic._games._payoffs import Flows, GamePayoffs
from choicemodels.dynamic._games._space import Beliefs, GameLongRun
from choicemodels.dynamic._policy._economy import Economy, one_state_each
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.numerics._types import FloatArray


class GameEconomy(Economy[Flows, Strategies]):
    """A fitted `DynamicGame`, whose equilibrium is followed continuously through a change."""

    def __init__(
        self,
        game: Game,
        types: Types,
        theta: FloatArray,
        solutions: Callable[[FloatArray], list[Strategies]],
    ) -> None:
        super().__init__(game.space, types, theta)
        self.game = game
        self._solutions = solutions

    def fitted(self) -> list[Strategies]:
        return self._solutions(self.theta)

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Flows]:
        payoffs = self.game.payoffs
        if scenario.states:
            payoffs = GamePayoffs(self.game.model, self.game.space, scenario.columns(self.space))
            if not np.array_equal(payoffs.mask, self.game.payoffs.mask):
                raise ValueError(
                    "This change of the states makes other actions available, so no equilibrium "
                    "leads continuously to the new game. Build that game, and call its equilibrium."
                )
        if scenario.payoffs is None:
            return payoffs.utility
        added = payoffs.of(scenario.payoffs, "The function in payoffs=")
        return lambda theta: Flows.stack(payoffs.utility(theta), added).dot(np.ones(2))

    def entries(self, utility: Flows) -> FloatArray:
        space = self.game.space
        return utility.expected(Beliefs(space, np.full(space.by_player, 1 / space.n_own)))

    def solve(self, utility: Flows, start: Strategies) -> Strategies:
        strategies, followed = continued(start, utility)
        self.jumps += not followed
        return strategies

    def surprise(self, utility: Flows, start: Strategies) -> FloatArray:
        once = Strategies(self.game, start.utility, start.choice_values, future=start.surplus)
        return self.solve(utility, once).probabilities

    def at(self, rows: pd.DataFrame) -> tuple[Economy, sparse.csr_array]:
        space = self.game.space
        return self, one_state_each(space.positions(space.read(rows)), space.size)

    def advance(self, solution: Strategies, mass: FloatArray) -> FloatArray:
        chain = GameLongRun(Beliefs(self.game.space, solution.probabilities))
        return chain._step(mass[None])[0]
