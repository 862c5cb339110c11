"""The arguments that both estimators have, and how they read a user's data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from choicemodels.binary._model import _labels
from choicemodels.binary._model._cells import (
    BETAS,
    BLOCKS,
    Covariates,
    add_lag_effects,
    outcomes_of,
)
from choicemodels.binary._model._histories import Histories
from choicemodels.core import Parameter, StructuralEstimator, _frames, estimator
from choicemodels.core._panel import Panel
from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray, IntArray

_ROWS_AT_ONCE = 2**17


@dataclass
class BinaryLayout(Layout):
    """What a binary model learns from the data besides its parameters.

    Attributes
    ----------
    labels : list of list
        Each outcome's two labels, the positive one second.
    effects_mean, effects_root, working_rho
        Under fixed effects: their working distribution, and its own rho if the model has none.
    unit_means : dict
        Under random effects: the terms of each equation whose means enter its effect.
    initial_blocks : list of str
        Under random effects: the coefficients on the initial outcomes that the model has.
    """

    labels: list[list[_labels.Label]] = field(default_factory=list)
    effects_mean: FloatArray = field(default_factory=lambda: np.zeros(0))
    effects_root: FloatArray = field(default_factory=lambda: np.zeros(0))
    working_rho: float | None = None
    unit_means: dict[str, list[str]] = field(default_factory=dict)
    initial_blocks: list[str] = field(default_factory=list)


@estimator
class BinaryModel(StructuralEstimator):
    """A model of one or two binary outcomes, as far as it turns frames into arrays."""

    _layout_type = BinaryLayout
    _layout: BinaryLayout = field(init=False)

    features_1: Sequence[str | int] | None = None
    features_2: Sequence[str | int] | None = None
    rho_features: Sequence[str | int] = ()
    fixed_effects: str | None = None
    random_effects: bool = False
    unit: str | int | None = None
    time: str | int | None = None

    if TYPE_CHECKING:
        classes_: np.ndarray = field(init=False)
        effects_distribution_: pd.DataFrame = field(init=False)
        starts_: pd.DataFrame = field(init=False)

    @property
    def _n_outcomes(self) -> int:
        return len(self._layout.labels)

    @property
    def _has_lags(self) -> bool:
        return bool(self._terms("gamma_11"))

    def _lag_columns(self, X: pd.DataFrame) -> list[str]:
        """Return the columns of the lagged outcomes, which a static model does not have."""
        return []

    def _block(self, block: str) -> list[Parameter]:
        """Return the parameters of one of `BLOCKS`; only a beta's intercept has brackets."""
        return self._coefficients(block, bare=block not in BETAS)

    def _source_columns(self, X: pd.DataFrame, term: str) -> list[str]:
        """Return the columns behind a term; a model made from values has only its name to go by."""
        names = self._term_columns(term)
        if all(name in X.columns for name in names):
            return names
        return [name for name in X.columns if term.startswith(f"{name}=")]

    def _panel(self, X: pd.DataFrame) -> Panel:
        time = None if self.time is None else self._column(X, self.time, "time")
        return Panel.read(X, self._column(X, self.unit, "unit"), time)

    def _training_panel(self, X: pd.DataFrame) -> Panel:
        """Return the panel of the data in `fit`, which is sorted only once."""
        if not hasattr(self, "_cached_panel"):
            self._cached_panel = self._panel(X)
        return self._cached_panel

    def _where(self) -> dict[str, IntArray]:
        """Return the positions in ``theta`` of each of `BLOCKS`."""
        positions = self._positions
        return {block: positions.of(p.name for p in self._block(block)) for block in BLOCKS}

    def _covariates(self, X: pd.DataFrame) -> Covariates:
        x1, x2, x_gamma, x_rho = self._designs(X, *BETAS, "gamma_11", "rho").values()
        return Covariates(x1, x2, x_gamma, x_rho, self._where(), self._n_outcomes)

    def _cells(self, frame: pd.DataFrame, names: Sequence[str]) -> IntArray:
        """Return the cell that columns of labels give; zero if there are no columns."""
        cell = np.zeros(len(frame), np.int8)
        for name, labels, value in zip(names, self._layout.labels, (2, 1), strict=False):
            cell += value * _labels.encode(_frames.get_column(frame, name), labels)
        return cell

    def _observed_cells(self, y: pd.DataFrame) -> IntArray:
        _labels.check_columns(y, self._n_outcomes)
        return self._cells(y, y.columns)

    def _lagged_cells(self, X: pd.DataFrame) -> IntArray:
        return self._cells(X, self._lag_columns(X))

    def _initial_cells(self, X: pd.DataFrame, panel: Panel) -> IntArray:
        """Return the lagged cell in each unit's first row."""
        lags = X[[_frames.get_column(X, name).name for name in self._lag_columns(X)]]
        return self._cells(lags.iloc[panel.order[panel.starts[:-1]]], lags.columns)

    def _checked_panel(self, X: pd.DataFrame, cell: IntArray, lag: IntArray) -> Panel:
        """Return the panel, whose lags must be the previous periods' outcomes."""
        panel: Panel = self.__dict__.pop("_cached_panel", None) or self._panel(X)
        lags = outcomes_of(lag[panel.order])
        outcomes = outcomes_of(cell[panel.order])
        for name, lagged, outcome in zip(self._lag_columns(X), lags, outcomes, strict=False):
            panel.check_lag(X[name], lagged, outcome)
        return panel

    def _read_histories(self, X: pd.DataFrame, y: pd.DataFrame) -> tuple[Histories, Panel]:
        """Return a history for each unit."""
        cell = self._observed_cells(y)
        lag = self._lagged_cells(X)
        panel = self._checked_panel(X, cell, lag)
        order = panel.order
        covariates = self._covariates(X).take(order)
        return Histories(panel.starts, cell[order], lag[order], panel.follows, covariates), panel

    def _base_and_gamma(self, X: pd.DataFrame, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each row's base and gammas; the working rho stands in for a missing one."""
        base = np.empty((3, len(X)))
        gamma = np.empty((4, len(X)))
        for start in range(0, len(X), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            covariates = self._covariates(X.iloc[rows])
            base[:, rows] = covariates.base(theta)
            gamma[:, rows] = covariates.gamma(theta)
        base[2] += self._layout.working_rho or 0.0
        return base, gamma

    def _index(self, X: pd.DataFrame, theta: FloatArray) -> FloatArray:
        """Return each row's ``z1, z2, rho`` at its lags, without unit effects."""
        return add_lag_effects(*self._base_and_gamma(X, theta), self._lagged_cells(X))

    def _cell_names(self) -> list[str]:
        """Return the labels of each cell that can occur, as ``"0, 1"``."""
        return [", ".join(map(str, labels)) for labels in product(*self._layout.labels)]

    def _outcome_names(self) -> list[str]:
        return self._layout.outcomes or ["y_1", "y_2"][: self._n_outcomes]
