"""The likelihood of a panel with latent types: ``L_i = sum_m share_m L_im``."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.core._problem import Sample
from choicemodels.dynamic._estimation._pseudo_likelihood import posterior_types
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._space._variables import Chain
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class Decisions(NamedTuple):
    """One decision maker's choices, and the model's probabilities of them.

    ``action`` and ``cell`` hold each row's position in ``labels`` and on the last axis of ``p``,
    which has the shape (types, actions, cells). ``player`` is None for a single agent.
    """

    player: str | None
    labels: Sequence[Any]
    action: IntArray
    cell: IntArray
    p: FloatArray


class Path(NamedTuple):
    """A state variable's point in each row, and the position of the action that moves it.

    If its transition depends on other states, ``table`` holds next period's distribution in each
    of some situations, dense or sparse, and ``situation`` says which one each row is in.
    Variables with the same ``pool`` share one estimated transition.
    """

    chain: Chain
    point: np.ndarray
    action: IntArray
    actions: Sequence[Any]
    table: Any = None
    situation: IntArray | None = None
    pool: str | None = None


class ValueChanges(NamedTuple):
    """How one type's choice values move under each of some other transitions.

    ``values`` has the shape (cells, actions, changes). ``first``, of shape (units, changes), is
    the move in the log probability of the first state, if the likelihood includes that.
    """

    values: FloatArray
    first: FloatArray | None = None


class MixtureSample(Sample):
    """A panel whose units each belong to one latent type.

    Attributes
    ----------
    frames : tuple
        The ``X`` and ``y`` that it was read from.
    share_design : ndarray or None
        Each unit's ``type_features``.
    is_training : bool
        Whether the checks of fit take it for the data that the model was fitted to.
    move_checks : object
        The moves as those checks need them, if `fit` has already read them.
    """

    frames: tuple[pd.DataFrame, pd.DataFrame]
    share_design: FloatArray | None = None
    is_training = False
    move_checks: Any = None

    def __init__(self, panel: Panel, types: Types) -> None:
        self.panel = panel
        self.types = types
        self.n_units = panel.n_units
        self.unit_of_row = panel.unit_of_row

    @abstractmethod
    def by_type(self, theta: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood under each type, fully solved: (types, units)."""

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return posterior_types(self.by_type(theta), self.shares(theta))[1]

    def shares(self, theta: FloatArray) -> FloatArray:
        """Return the prior shares: of shape (types,), or with covariates (types, units)."""
        return self.types.shares_at(theta, self.share_design)

    def posterior(self, theta: FloatArray) -> FloatArray:
        """Return the probability of each type given a unit's data: (types, units)."""
        if self.types.n == 1:
            return np.ones((1, self.n_units))
        return posterior_types(self.by_type(theta), self.shares(theta))[0]

    def decisions(self, theta: FloatArray) -> list[Decisions]:
        """Return each decision maker's choices and their probabilities, for the checks of fit."""
        return []

    def paths(self) -> dict[str, Path]:
        """Return the path of each state variable that has a transition."""
        return {}

    def value_changes(
        self, theta: FloatArray, transitions: Sequence[dict[str, Any]]
    ) -> list[ValueChanges] | None:
        """Return how each type's true choice values move if the estimated transitions do.

        Each of ``transitions`` differs very little from the estimate, so that a linear response
        will do. None leaves the standard errors conditional on the transitions.
        """
        return None

    def require_possible(self, possible: BoolArray) -> None:
        """Raise unless every unit's first state has some long-run probability."""
        if not possible.all():
            raise ValueError(
                f"Unit {_frames.show(self.panel.ids[np.argmin(possible)])} starts in a state "
                "that has no probability in the long run, so the first states are not draws from "
                "the stationary distribution. Set initial_state=None."
            )
