"""What `EMNPL` asks of a kind of model: a single agent's problem, or a game."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
import pandas as pd

from choicemodels.core._panel import Panel
from choicemodels.core._problem import Estimate, Problem
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._search import Method, Outcome
from choicemodels.dynamic._estimation._types import SHARE_BLOCK, Types
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._space._base import Space
from choicemodels.numerics._types import FloatArray


def _one_row_each(X: pd.DataFrame) -> Panel:
    rows = np.arange(len(X))
    return Panel(pd.Index(X.index), rows, rows, rows, 0 * rows, np.arange(len(X) + 1))


class _Described(Protocol):
    """States that can say how their transitions were obtained."""

    size: int

    def describe_transitions(self) -> dict[str, str]: ...


class Engine(ABC):
    """The part of `EMNPL` that depends on the kind of model.

    It is a cache: whatever must outlive it goes in
    the estimator's ``_layout``, as plain data. Frames arrive validated as frames, and results by
    row are in the user's row order. ``layout`` is the state space before transitions are learnt.
    """

    layout: Space
    types: Types

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator
        self.model = estimator.model
        self.types = estimator._make_types()

    @abstractmethod
    def check_arguments(self) -> None:
        """Refuse the options that do not apply to this model."""

    def panel(self, X: pd.DataFrame) -> Panel:
        """Index the rows by ``unit`` and ``time``; without a unit, each row is one."""
        estimator = self.estimator
        if estimator.unit is None:
            return _one_row_each(X)
        time = None if estimator.time is None else estimator._column(X, estimator.time, "time")
        return Panel.read(X, estimator._column(X, estimator.unit, "unit"), time)

    def share_design(self, X: pd.DataFrame, panel: Panel) -> FloatArray | None:
        """Return the ``type_features`` in each unit's first row; None if there are none."""
        if not self.types.has_covariates:
            return None
        first = X.iloc[panel.order[panel.starts[:-1]]]
        return self.estimator._design(first, self.estimator._terms(SHARE_BLOCK))

    def unit_shares(self, X: pd.DataFrame, panel: Panel) -> FloatArray:
        """Return the prior shares: of shape (types,), or with covariates (types, units)."""
        return self.types.shares_at(self.estimator._theta, self.share_design(X, panel))

    def row_shares(self, X: pd.DataFrame) -> FloatArray | None:
        """Return the prior shares as (rows, types); None if they are the same in every row."""
        design = self.row_design(X)
        return None if design is None else self.types.shares_at(self.estimator._theta, design).T

    def row_design(self, X: pd.DataFrame) -> FloatArray | None:
        """Return the ``type_features`` of each row's unit; None if there are none.

        Without the columns ``unit`` and ``time``, each row counts as the first of its unit.
        """
        if not self.types.has_covariates:
            return None
        estimator = self.estimator
        roles = [(getattr(estimator, role), role) for role in ("unit", "time")]
        if all(c is None or estimator._column(X, c, role) in X for c, role in roles):
            panel = self.panel(X)
        else:
            panel = _one_row_each(X)
        return np.asarray(self.share_design(X, panel))[panel.unit_of_row]

    @abstractmethod
    def sample(self, X: pd.DataFrame, y: pd.DataFrame) -> MixtureSample:
        """Validate data. In `fit` this comes before `learn`."""

    def learn(self, sample: Any, weights: FloatArray) -> dict[str, Any]:
        """Estimate the transitions that were not given; they go in ``_layout.transitions``."""
        return {}

    @abstractmethod
    def method(self, sample: Any) -> Method:
        """Return what the estimation loop is handed for this sample."""

    @abstractmethod
    def complete(self, estimate: Estimate, problem: Problem, outcome: Outcome) -> None:
        """Add to the estimate of the start that was kept what only this kind of model knows."""

    def _describe(self, space: _Described) -> dict[str, str]:
        """Return the summary's lines about the states."""
        discount = "estimated" if self.types.estimates_discount else f"{self.model.discount:g}"
        facts = {"States": f"{space.size:,}, with discount factor {discount}"}
        for name, text in space.describe_transitions().items():
            facts[f"Transition of {name}"] = text
        return facts

    @abstractmethod
    def covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        """Return an analytic covariance."""

    @abstractmethod
    def economy(self, theta: FloatArray) -> Economy:
        """Return the model at ``theta``, as the counterfactuals need it."""

    def auto_cov_type(self) -> str:
        """Return the default covariance, without clusters or sampling weights."""
        return "hessian"

    def cov_label(self, label: str) -> str:
        """Name an analytic covariance, given the usual name of its kind."""
        return label

    def for_refit(self, refit: Any) -> Any:
        """Adjust the copy that the bootstrap refits."""
        return refit

    def score_kind(self) -> str:
        """Say what `score` measures."""
        if self.estimator.initial_state is None:
            return "log probability of a unit's choices given its states"
        return (
            f"log probability of a unit's first state, among {self.model.n_states:,}, and of its "
            "choices given its states"
        )

    def maximises_likelihood(self) -> bool:
        """Return whether the estimate is the maximum of the likelihood itself."""
        return True

    @abstractmethod
    def classes(self) -> Any:
        """Return ``classes_``."""

    @abstractmethod
    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> Any:
        """Return the choice probabilities; types are weighted by ``mix`` or by their shares."""

    @abstractmethod
    def predict(self, X: pd.DataFrame) -> Any:
        """Return the most likely actions."""

    @abstractmethod
    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        """Return each type's values at the rows of ``X``, or on the grid."""

    @abstractmethod
    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, Any]:
        """Draw a type for each unit, and roll it forward over its rows of ``X``.

        With ``stationary`` the first state is drawn too, and ``X`` needs no state columns.
        """
