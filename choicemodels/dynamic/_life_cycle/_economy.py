"""A life-cycle agent's response to a change in the payoffs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.dynamic._agent._economy import Addition
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._payoffs import LayerPayoffs
from choicemodels.dynamic._life_cycle._solution import Preferences, Solution, split_discount
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.numerics._types import FloatArray


class LifeEconomy(Economy[Preferences, Solution]):
    """A fitted life-cycle model on the states of one graph."""

    space: Graph

    def __init__(
        self,
        graph: Graph,
        types: Types,
        theta: FloatArray,
        seen_as: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(graph, types, theta)
        self._seen_as = seen_as

    @cached_property
    def _fitted(self) -> list[Solution]:
        by_type = self.theta[self.types.index]
        return [Solution.optimal(self.space, Preferences.at(self.space, own)) for own in by_type]

    def fitted(self) -> list[Solution]:
        return self._fitted

    def allowing(self, scenario: Scenario) -> Economy:
        graph = self.space
        if not scenario.states or graph.numbering.model.available is None:
            return self
        wider = Graph(graph.numbering, graph.sites, graph.known_blocks, scenario.seen)
        return LifeEconomy(wider, self.types, self.theta, scenario.seen)

    def at(self, rows: pd.DataFrame) -> tuple[Economy, sparse.csr_array]:
        numbering = self.space.numbering
        graph = Graph(numbering, numbering.sites(numbering.read(rows)), seen_as=self._seen_as)
        return LifeEconomy(graph, self.types, self.theta, self._seen_as), graph.placed()

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Preferences]:
        graph = self.space
        model = graph.numbering.model
        payoffs = [layer.payoffs for layer in graph.layers]
        added: list[FloatArray | float] = [0.0] * len(payoffs)
        for i, layer in enumerate(graph.layers if scenario.states or scenario.payoffs else []):
            columns = scenario.seen(graph.columns_of(layer.age, layer.nodes))
            if scenario.states:
                payoffs[i] = LayerPayoffs(model, columns)
            if scenario.payoffs is not None:
                extra = Payoffs(Addition(model, scenario.payoffs), columns)
                added[i] = extra.flow(np.ones(1))[:, 0]

        def preferences(theta: FloatArray) -> Preferences:
            payoff, discount = split_discount(graph, theta)
            return Preferences(lambda i: payoffs[i].utility(payoff) + added[i], discount)

        return preferences

    def entries(self, utility: Preferences) -> FloatArray:
        return np.concatenate([utility.utility(i) for i in range(len(self.space.layers))], axis=1)

    def solve(self, utility: Preferences, start: Solution) -> Solution:
        return Solution.optimal(self.space, utility, start)

    def surprise(self, utility: Preferences, start: Solution) -> FloatArray:
        return start.earlier(utility).probabilities

    def earlier(self, utility: Preferences, following: Solution) -> Solution:
        return following.earlier(utility)

    def advance(self, solution: Solution, mass: FloatArray) -> FloatArray:
        return solution.advance(mass)

    def long_run(self, solution: Solution, start: FloatArray) -> FloatArray:
        return solution.long_run(start)

    def long_run_by_block(self) -> list[FloatArray]:
        """Return each type's long run in each block, as (blocks, states); it must be unique."""
        if not self.has_one_long_run():
            raise ValueError(
                "The long run depends on where a unit starts, so the first states cannot be drawn "
                "from it. Give them in X, and leave stationary=False."
            )
        by_type = [one.stationary.reshape(-1, one.block) for one in self.fitted()]
        return [mass * len(mass) for mass in by_type]

    def has_one_long_run(self) -> bool:
        """Return whether there is only one in each block."""
        return all(solution.has_one_long_run() for solution in self.fitted())
