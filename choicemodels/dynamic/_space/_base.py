"""What tables and counterfactuals ask of a state space, however its states are arranged."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
import pandas as pd

from choicemodels.numerics._types import FloatArray


class Space(ABC):
    """A finite list of states. Arrays over them have the states on their last axis.

    Attributes
    ----------
    size : int
        The number of states.
    names : list of str
        The columns of ``X`` that describe a state.
    """

    size: int
    names: list[str]

    @abstractmethod
    def columns(self) -> dict[str, np.ndarray]:
        """Return the user's columns at every state."""

    @abstractmethod
    def variables(self) -> dict[str, np.dtype]:
        """Return the columns that a counterfactual may change, with their types."""

    @abstractmethod
    def action_index(self) -> pd.Index:
        """Label the rows of a solution's probabilities: actions, or (player, action) pairs."""

    def player_index(self) -> pd.Index | None:
        """Label the rows of a solution's values; None for a single agent."""
        return None

    def index(self) -> pd.Index:
        """Return labels for the states."""
        frame = pd.DataFrame(self.columns())
        return frame.set_index(list(frame.columns)).index


class SolvedModel(Protocol):
    """One type's optimal policy or equilibrium, on all the states of a `Space`."""

    @property
    def probabilities(self) -> FloatArray:
        """The choice probabilities, which reshape to (``action_index``, states)."""

    @property
    def values(self) -> FloatArray:
        """The expected discounted payoffs, which reshape to (players, states)."""

    @property
    def stationary(self) -> FloatArray:
        """The long-run probability of each state."""

    @property
    def residual(self) -> float:
        """The largest error in the equations that define it, in units of payoff."""
