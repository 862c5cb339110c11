"""What a way of treating the unit effects supplies to an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic

import numpy as np
import pandas as pd

from choicemodels.binary._model import _labels
from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cells import (
    BETAS,
    BLOCKS,
    cell_probabilities,
    outcomes_of,
    possible_cells,
)
from choicemodels.binary._model._effects import HIDDEN, EffectsGrid
from choicemodels.binary._model._given_effects import read_effects
from choicemodels.binary._model._histories import Histories
from choicemodels.core import Parameter
from choicemodels.core._covariance import likelihood_covariance
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._likelihood import maximum_likelihood
from choicemodels.core._problem import Estimate, Problem, S
from choicemodels.core._warnings import DataWarning
from choicemodels.numerics._types import FloatArray, IntArray

# The estimator's search over starts, which calls `Treatment.estimate` for each.
Search = Callable[[Problem, FloatArray], Estimate]
# Takes the index of some rows and theta, and returns the four cells' probabilities.
Averaging = Callable[[FloatArray, FloatArray], FloatArray]

# The matrix of second moments that sets the scale of each block, and shows collinearity in it.
_BY_EQUATION = dict(zip(BLOCKS, ["equation_1"] * 3 + ["equation_2"] * 4 + ["rho"], strict=True))


@dataclass
class Treatment(ABC, Generic[S]):
    """One assumption about the unit effects, with the method of estimation that it calls for.

    It holds nothing but the estimator. Most methods stand behind the estimator's hook of the same
    name, and their defaults are those of plain maximum likelihood.
    """

    model: BinaryModel

    has_intercepts: ClassVar[bool] = True
    moments_of_block: ClassVar[dict[str, str]] = _BY_EQUATION

    # The parameters.

    def check_arguments(self) -> None:
        """Raise a ValueError for arguments that have no meaning under this treatment."""

    def absorbed_columns(self, X: pd.DataFrame) -> list[str]:
        """Return the columns that ``features_k=None`` leaves out, besides those with a role."""
        return []

    def learn_layout(self, X: pd.DataFrame) -> None:
        """Complete the layout in `fit`, once the blocks' terms are known."""

    def layout_from_names(self, names: Sequence[str]) -> None:
        """Complete the layout in `from_params`."""

    def parameters(self) -> list[Parameter]:
        """List the parameters."""
        return [
            replace(parameter, block=self.moments_of_block[block])
            for block in BLOCKS
            for parameter in self.model._block(block)
        ]

    def on_params(self) -> None:
        """Set the fitted attributes that only this treatment has."""

    # The fit.

    @abstractmethod
    def make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> S:
        """Validate the data, and return them with their likelihood."""

    @abstractmethod
    def check_estimable(self, sample: S) -> None:
        """Raise a ValueError for data that can be scored but cannot be fitted."""

    @abstractmethod
    def start(self, problem: Problem[S], given: FloatArray) -> FloatArray:
        """Return starting values."""

    def estimate(self, problem: Problem[S], start: FloatArray) -> Estimate:
        """Maximise the likelihood from one start."""
        model = self.model
        return maximum_likelihood(
            problem, start, max_iter=model.max_iter, tol=model.tol, verbose=model.verbose
        )

    def search(self, problem: Problem[S], given: FloatArray, best_start: Search) -> Estimate:
        """Return the estimate; a treatment adds here the steps that follow the maximisation."""
        return best_start(problem, given)

    def has_likelihood(self) -> bool:
        """Return whether the fit maximises a likelihood."""
        return True

    def outside_likelihood(self) -> list[str]:
        """Return the parameters that the likelihood does not involve."""
        return []

    def auto_cov_type(self) -> str | None:
        """Return the default kind of covariance; None leaves the choice to the estimator."""
        return None

    def covariance(self, problem: Problem[S], estimate: Estimate, kind: str) -> FloatArray:
        """Return an analytic covariance."""
        return likelihood_covariance(problem, estimate.theta, kind, estimate.at)

    def cov_label(self, kind: str, usual: Callable[[str], str]) -> str:
        """Name the covariance for the summary."""
        return usual(kind)

    def score_kind(self) -> str:
        """Say what `score` measures."""
        kind = f"log-likelihood of {self.outcomes_in_words()}"
        return kind if self.model.unit is None else f"{kind}, per unit"

    @abstractmethod
    def fit_checks(self, data: CheckData[S]) -> Iterable[FitCheck]:
        """Compare the data with what the model expects."""

    # Predictions.

    @abstractmethod
    def probabilities(self, X: pd.DataFrame, index: FloatArray, effects: Any) -> FloatArray:
        """Return the four cells' probabilities in each row, given its index without effects."""

    @abstractmethod
    def draw_effects(self, X: pd.DataFrame, rng: np.random.Generator, effects: Any) -> FloatArray:
        """Return what each row's unit effects add to ``z1, z2`` in a simulation."""

    @abstractmethod
    def held_still(self, original: pd.DataFrame) -> Averaging:
        """Return the average over the distribution of effects that the ``original`` rows have."""

    def effects_note(self) -> str:
        """Say what `marginal_effects` assumes about the unit effects."""
        return ""

    # Shared by the treatments.

    def outcomes_in_words(self) -> str:
        """Name the outcomes for ``score_kind_``."""
        return "two binary outcomes" if self.model._n_outcomes == 2 else "one binary outcome"

    def require_every_cell(self, cell: IntArray) -> None:
        """Raise if a pair of outcomes never occurs, so that the estimate of rho is infinite."""
        possible = possible_cells(self.model._n_outcomes)
        empty = np.flatnonzero(np.bincount(cell, minlength=4)[possible] == 0)
        if len(empty) and "rho" not in self.model._fixed_names():
            pair = _labels.joint_labels(self.model._layout.labels)[empty[0]].tolist()
            raise ValueError(
                f"rho is not identified: no row has the outcomes {tuple(pair)}, so its estimate "
                "would be infinite. Use a larger sample, or hold it with fixed={'rho': ...}."
            )


class NormalEffects(Treatment[S]):
    """A treatment whose predictions take the effects to be normal, with a mean for each unit."""

    @abstractmethod
    def loadings(self) -> FloatArray:
        """Return a column for each of a unit's effects: how it enters ``z1`` and ``z2``."""

    @abstractmethod
    def effect_means(self, X: pd.DataFrame) -> Callable[[FloatArray], FloatArray]:
        """Return the function of ``theta`` that gives each row's two mean effects."""

    @abstractmethod
    def effect_root(self, theta: FloatArray) -> FloatArray:
        """Return the matrix that turns standard normal shocks into the two effects."""

    @abstractmethod
    def grid(self, theta: FloatArray, n_periods: int) -> EffectsGrid:
        """Return a grid for predictions that learn from up to ``n_periods`` rows."""

    def notice_lagged_covariates(self, histories: Histories) -> None:
        """Warn of covariates of a static model that are last period's outcomes."""
        model = self.model
        rows = np.flatnonzero(histories.follows)
        # In a handful of rows, a dummy could match the lagged outcome by chance.
        if len(rows) < 20:
            return
        x = histories.covariates
        terms = [term for block in (*BETAS, "rho") for term in model._terms(block)]
        lags = []
        for outcome in outcomes_of(histories.cell[rows - 1]):
            ones = rows[outcome == 1]
            zeros = rows[outcome == 0]
            for term, column in zip(terms, [*x.x1.T, *x.x2.T, *x.x_rho.T], strict=True):
                differs = len(ones) and len(zeros) and column[ones[0]] != column[zeros[0]]
                if differs and np.ptp(column[ones]) == 0 and np.ptp(column[zeros]) == 0:
                    lags.append(term)
        if lags:
            model._complain(
                f"The covariates {list(dict.fromkeys(lags))} are last period's outcomes. "
                f"{'Fixed' if model.fixed_effects else 'Random'} effects need strictly exogenous "
                "covariates, so these estimates are biased. Use DynamicSchmidtStrauss, or leave "
                "them out.",
                DataWarning,
            )

    def given_effects(self, X: pd.DataFrame, effects: Any) -> FloatArray:
        """Return what the effects that a user gives add to each row's ``z1, z2``."""
        panel = self.model._panel(X)
        loadings = self.loadings()
        return (loadings @ read_effects(effects, X, panel, loadings.shape[1]))[:, panel.unit_of_row]

    def probabilities(self, X: pd.DataFrame, index: FloatArray, effects: Any) -> FloatArray:
        model = self.model
        theta = model._theta
        if effects is not None:
            index[:2] += self.given_effects(X, effects)
            return cell_probabilities(index).T
        index[:2] += self.effect_means(X)(theta)
        if not model._has_lags:
            return self.grid(theta, 1).average(index)
        # A row's lags reveal the outcomes of the row before it, unless a gap lies between.
        panel = model._panel(X)
        lag = model._lagged_cells(X)[panel.order]
        revealed = np.roll(np.where(panel.follows, lag, np.int8(HIDDEN)), -1)
        grid = self.grid(theta, int(np.diff(panel.starts).max()))
        return panel.unsort(grid.probabilities(index[:, panel.order], panel.starts, revealed))

    def draw_effects(self, X: pd.DataFrame, rng: np.random.Generator, effects: Any) -> FloatArray:
        if effects is not None:
            return self.given_effects(X, effects)
        theta = self.model._theta
        panel = self.model._panel(X)
        root = self.effect_root(theta)
        shocks = rng.standard_normal((root.shape[1], panel.n_units))
        return self.effect_means(X)(theta) + (root @ shocks)[:, panel.unit_of_row]

    def held_still(self, original: pd.DataFrame) -> Averaging:
        means = self.effect_means(original)

        def average(index: FloatArray, theta: FloatArray) -> FloatArray:
            index[:2] += means(theta)
            return self.grid(theta, 1).average(index)

        return average
