"""A single agent's response to a change in the payoffs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._agent._process import Process, Solution
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._product import StateSpace
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray


class Preferences(NamedTuple):
    """A flow utility, of shape (actions, lags, points), and a discount factor."""

    flow: FloatArray
    discount: float


class AgentEconomy(Economy[Preferences, Solution]):
    """A fitted `DynamicModel`."""

    space: StateSpace

    def __init__(
        self,
        process: Process,
        types: Types,
        theta: FloatArray,
        solutions: Callable[[FloatArray], list[Solution]],
    ) -> None:
        super().__init__(process.space, types, theta)
        self.process = process
        self._solutions = solutions

    def fitted(self) -> list[Solution]:
        return self._solutions(self.theta)

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Preferences]:
        payoffs = self.process.payoffs
        model = self.process.model
        lags = self.space.n_lags
        if scenario.states:
            payoffs = Payoffs(model, scenario.columns(self.space), lags)
        added: FloatArray | float = 0.0
        if scenario.payoffs is not None:
            extra = Payoffs(Addition(model, scenario.payoffs), scenario.columns(self.space), lags)
            added = extra.flow(np.ones(1))

        def preferences(theta: FloatArray) -> Preferences:
            discount = self.types.discount(theta, model.discount)
            return Preferences(payoffs.utility(theta) + added, discount)

        return preferences

    def entries(self, utility: Preferences) -> FloatArray:
        return utility.flow

    def solve(self, utility: Preferences, start: Solution) -> Solution:
        return self.process.at(utility.discount).solve(utility.flow, start)

    def surprise(self, utility: Preferences, start: Solution) -> FloatArray:
        return softmax(utility.flow + start.continuation[:, None])[0]

    def at(self, rows: pd.DataFrame) -> tuple[Economy, sparse.csr_array]:
        cells = self.space.cells(self.space.read(rows))
        return self, cells.on_states(self.space.n_points, self.space.size)[cells.of_row]

    def advance(self, solution: Solution, mass: FloatArray) -> FloatArray:
        chosen = (solution.probabilities * mass).reshape(solution.utility.shape).sum(axis=1)
        return self.space.advance(chosen[None]).ravel()

    def earlier(self, utility: Preferences, following: Solution) -> Solution:
        surplus = softmax(following.utility + following.continuation[:, None])[1]
        process = self.process.at(utility.discount)
        unknowns = process.normalisation.post_decision(surplus[None])
        return Solution(process, utility.flow.reshape(following.utility.shape), unknowns)

    def has_one_long_run(self) -> bool:
        # It is enough that one action can lead from every state to the same one.
        axes = self.space.axes.values()
        if self.process.model.available is None:
            for action in range(len(self.space.actions)):
                if all(
                    axis.continuous or _has_common_end(axis.factors(action)[0]) for axis in axes
                ):
                    return True
        return super().has_one_long_run()


def _has_common_end(transition: Any) -> bool:
    return bool(((transition > 0).sum(axis=0) == transition.shape[0]).any())


class Addition:
    """Presents a user's addition to the payoffs as a model with one feature."""

    parameter_names = ("payoffs",)
    utility = None

    def __init__(self, model: Description, function: Callable[..., Any]) -> None:
        self.actions = model.actions
        self.available = model.available
        self._function = function

    def features(self, *arguments: Any) -> dict[str, Any]:
        return {"payoffs": self._function(*arguments)}
