"""What the counterfactuals ask of a fitted model. Agents and games each write an `Economy`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._space._base import SolvedModel, Space
from choicemodels.numerics._types import FloatArray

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
