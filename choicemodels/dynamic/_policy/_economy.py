"""What the counterfactuals ask of a fitted model. Agents and games each write an `Economy`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._space._base import SolvedModel, Space
from choicemodels.dynamic._space._long_run import limit_from
from choicemodels.numerics._types import FloatArray, IntArray

Utility = TypeVar("Utility")
Policy = TypeVar("Policy", bound=SolvedModel)


class Economy(ABC, Generic[Utility, Policy]):
    """A fitted model that can be solved again under other payoffs.

    A flow utility is whatever the subclass likes: the counterfactuals only pass it back.

    Attributes
    ----------
    theta : ndarray
        The estimate.
    jumps : int
        The number of equilibria so far that could not be reached continuously.
    """

    def __init__(self, space: Space, types: Types, theta: FloatArray) -> None:
        self.space = space
        self.types = types
        self.theta = theta
        self.jumps = 0

    @abstractmethod
    def fitted(self) -> list[Policy]:
        """Return each type's solution at the estimate."""

    @abstractmethod
    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Utility]:
        """Return the map from one type's parameters to its flow utility."""

    @abstractmethod
    def entries(self, utility: Utility) -> FloatArray:
        """Return a flow utility's numbers, with ``-inf`` for an unavailable action."""

    @abstractmethod
    def solve(self, utility: Utility, start: Policy) -> Policy:
        """Return the solution after a permanent change from ``start``."""

    @abstractmethod
    def surprise(self, utility: Utility, start: Policy) -> FloatArray:
        """Return the probabilities in the period of a change that lasts for that period alone."""

    @abstractmethod
    def at(self, rows: pd.DataFrame) -> tuple["Economy", sparse.csr_array]:
        """Return an economy that has the states of some rows, and each row's weights on them."""

    @abstractmethod
    def advance(self, solution: Policy, mass: FloatArray) -> FloatArray:
        """Return next period's mass on the states. Those who leave are not in it."""

    def by_player_at(self, rows: pd.DataFrame) -> tuple["Economy", sparse.csr_array]:
        """Like `at`, for results in which each player starts from its own place in the rows."""
        return self.at(rows)

    def outcome(self, evaluate: Callable[[Mapping[str, np.ndarray]], FloatArray]) -> FloatArray:
        """Return a function of the user's columns at every state."""
        return evaluate(self.space.columns())

    def locate(self, rows: pd.DataFrame) -> sparse.csr_array:
        """Return the training rows' weights on the states of this economy itself."""
        return self.at(rows)[1]

    def allowing(self, scenario: Scenario) -> "Economy":
        """Return an economy that also has the states which a change puts within reach."""
        return self

    def earlier(self, utility: Utility, following: Policy) -> Policy:
        """Return the policy in a period with this utility, given the next period's solution."""
        raise ValueError(
            "during= is for a single agent's model. A game's change lasts for good: leave it out."
        )

    def shares(self, solution: Policy, mass: FloatArray) -> FloatArray:
        """Return the part of a mass on the states that takes each action."""
        return solution.probabilities.reshape(-1, len(mass)) @ mass

    def long_run(self, solution: Policy, start: FloatArray) -> FloatArray:
        """Return the limit of the average distribution of the states, from a first one."""
        return limit_from(start, lambda mass: self.advance(solution, mass))

    def has_one_long_run(self) -> bool:
        """Return whether a very uneven start leads to the same limit as an even one."""
        start = np.random.default_rng(0).random(self.space.size) ** 8
        start /= start.sum()
        gaps = (self.long_run(one, start) - one.stationary for one in self.fitted())
        return all(np.abs(gap).sum() < 1e-6 for gap in gaps)


def one_state_each(positions: IntArray, size: int) -> sparse.csr_array:
    """Return the weights of rows that are each in one state."""
    n = len(positions)
    return sparse.csr_array((np.ones(n), positions, np.arange(n + 1)), shape=(n, size))
