"""What `EMNPL` asks of a kind of model: a single agent's problem, or a game."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._panel import Panel
from choicemodels.core._problem import Estimate, Problem, Sample
from choicemodels.dynamic._mixture import posterior_types
from choicemodels.dynamic._types import Types
from choicemodels.numerics._types import FloatArray


class MixtureSample(Sample):
    """A panel whose units each belong to one latent type."""

    def __init__(self, panel: Panel, types: Types) -> None:
        self.panel, self.types = panel, types
        self.n_units, self.unit_of_row = panel.n_units, panel.unit_of_row

    def by_type(self, theta: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood under each type, fully solved: (types, units)."""
        raise NotImplementedError

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return posterior_types(self.by_type(theta), self.types.shares(theta))[1]


class Engine:
    """The part of `EMNPL` that depends on the kind of model.

    A model's ``_engine(estimator)`` makes one. It is a cache: whatever must outlive it goes in
    the estimator's ``_layout``, as plain data. Frames arrive validated as frames, and results by
    row are in the user's row order.
    """

    def __init__(self, estimator: Any, names: list[str]) -> None:
        self.estimator, self.model = estimator, estimator.model
        common = [estimator.common] if isinstance(estimator.common, str) else estimator.common
        self.types = Types(names, estimator.n_types, list(common or ()))

    def check_arguments(self) -> None:
        """Refuse the options that do not apply to this model."""

    def panel(self, X: pd.DataFrame) -> Panel:
        """Index the rows by ``unit`` and ``time``; without a unit, each row is one."""
        estimator = self.estimator
        if estimator.unit is None:
            rows = np.arange(len(X))
            return Panel(pd.Index(X.index), rows, rows, rows, 0 * rows, np.arange(len(X) + 1))
        time = None if estimator.time is None else estimator._column(X, estimator.time, "time")
        return Panel.read(X, estimator._column(X, estimator.unit, "unit"), time)

    def sample(self, X: pd.DataFrame, y: pd.DataFrame) -> MixtureSample:
        """Validate data. In `fit` this comes before `learn`."""
        raise NotImplementedError

    def learn(self, sample: Any, weights: FloatArray) -> dict[str, Any]:
        """Estimate the transitions that were not given; they go in ``_layout.transitions``."""
        return {}

    def estimate(self, problem: Problem, given: FloatArray) -> Estimate:
        """Estimate, and sort the types. ``given`` is NaN where the user gave no value."""
        raise NotImplementedError

    def covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        """Return an analytic covariance."""
        raise NotImplementedError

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

    def classes(self) -> Any:
        """Return ``classes_``."""
        raise NotImplementedError

    def predict_proba(self, X: pd.DataFrame) -> Any:
        """Return the choice probabilities, with the types weighted by their shares."""
        raise NotImplementedError

    def predict(self, X: pd.DataFrame) -> Any:
        """Return the most likely actions."""
        raise NotImplementedError

    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        """Return each type's values at the rows of ``X``, or on the grid."""
        raise NotImplementedError

    def stationary_distribution(self) -> pd.DataFrame:
        """Return each type's long-run distribution on the grid."""
        raise NotImplementedError

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, Any]:
        """Draw a type for each unit, and roll it forward over its rows of ``X``.

        With ``stationary`` the first state is drawn too, and ``X`` needs no state columns.
        """
        raise NotImplementedError
