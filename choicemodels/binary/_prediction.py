"""What the two estimators do with data once they have parameter values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary import _labels
from choicemodels.binary._effects import Effects, read_effects
from choicemodels.binary._model import (
    GAMMAS,
    Covariates,
    add_lag_effects,
    cell_probabilities,
    draw_cells,
)
from choicemodels.binary._simulate import roll_forward
from choicemodels.core import StructuralEstimator, _frames, estimator
from choicemodels.core._panel import Panel
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray, IntArray

_BLOCK = 2**17


@dataclass
class BinaryLayout(Layout):
    """Each outcome's two labels, and the working distribution of fixed effects."""

    labels: list[list[Any]] = field(default_factory=list)
    effects_mean: FloatArray = field(default_factory=lambda: np.zeros(0))
    effects_root: FloatArray = field(default_factory=lambda: np.zeros(0))
    working_rho: float | None = None


@estimator
class JointLogit(StructuralEstimator):
    """The arguments that both estimators have, and their predictions and simulations."""

    _layout_type = BinaryLayout
    _layout: BinaryLayout = field(init=False)

    features_1: Sequence[str | int] | None = None
    features_2: Sequence[str | int] | None = None
    rho_features: Sequence[str | int] = ()
    fixed_effects: str | None = None
    unit: str | int | None = None
    time: str | int | None = None

    @property
    def _n_effects(self) -> int:
        return {"household": 1, "individual": 2}.get(self.fixed_effects or "", 0)

    def _lag_columns(self, X: pd.DataFrame) -> list[str]:
        """Return the columns of the lagged outcomes, which a static model does not have."""
        return []

    def _panel(self, X: pd.DataFrame) -> Panel:
        time = None if self.time is None else self._column(X, self.time, "time")
        return Panel.read(X, self._column(X, self.unit, "unit"), time)

    def _covariates(self, X: pd.DataFrame) -> Covariates:
        x1, x2, g, r = self._designs(X, "beta_1", "beta_2", GAMMAS[0], "rho").values()
        return Covariates(x1, x2, g, r, self._n_effects == 1)

    def _cells(self, frame: pd.DataFrame, names: Sequence[str]) -> IntArray:
        """Return the cell that two columns of labels give; zero if there are no columns."""
        cell = np.zeros(len(frame), np.int8)
        for name, labels in zip(names, self._layout.labels, strict=False):
            cell = 2 * cell + _labels.encode(_frames.get_column(frame, name), labels)
        return cell

    def _observed_cells(self, y: pd.DataFrame) -> IntArray:
        _labels.check_two_columns(y)
        return self._cells(y, y.columns)

    def _indices(self, X: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
        """Return each row's base and gammas; the working rho stands in for a missing one."""
        theta, base, gamma = self._theta, np.empty((3, len(X))), np.empty((4, len(X)))
        for start in range(0, len(X), _BLOCK):
            rows = slice(start, start + _BLOCK)
            covariates = self._covariates(X.iloc[rows])
            base[:, rows], gamma[:, rows] = covariates.base(theta), covariates.gamma(theta)
        base[2] += self._layout.working_rho or 0.0
        return base, gamma

    def _effects(self) -> Effects:
        return Effects(self._layout.effects_mean, self._layout.effects_root)

    def _set_effects(self, effects: Effects) -> None:
        self._layout.effects_mean = effects.mean
        self._layout.effects_root = effects.root

    def _check_effects(self, effects: Any) -> None:
        if effects is not None and not self._n_effects:
            raise ValueError("effects= needs a model with fixed_effects. This one has none.")

    def predict_proba(self, X: Any, *, effects: Any = None) -> FloatArray:
        """Return the probabilities of the four joint outcomes, given each row's lags.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.
        effects : float, str, list of str, array or pandas object, optional
            The fixed effects: numbers for all units, columns of ``X``, or a table by row or by
            unit id. Individual effects need two. By default they are averaged over
            ``effects_distribution_``, updated by the lags in the unit's rows up to this one.

        Returns
        -------
        ndarray of shape (n_rows, 4)
            The columns are the rows of ``classes_``.
        """
        frame = self._read_X(X)
        self._check_effects(effects)
        lag = self._cells(frame, self._lag_columns(frame))
        index = add_lag_effects(*self._indices(frame), lag)
        if self._n_effects and effects is None and not self._lag_columns(frame):
            nothing = np.full(len(frame), -1, np.int8)
            return self._effects().probabilities(index, np.arange(len(frame) + 1), lag, nothing)
        if self._n_effects:
            panel = self._panel(frame)
            if effects is None:
                lag = lag[panel.order]
                revealed = np.roll(np.where(panel.follows, lag, np.int8(-1)), -1)
                data = (index[:, panel.order], panel.starts, lag[panel.starts[:-1]], revealed)
                return panel.unsort(self._effects().probabilities(*data))
            index[:2] += read_effects(effects, frame, panel, self._n_effects)[:, panel.unit_of_row]
        return np.ascontiguousarray(cell_probabilities(index).T)

    def predict(self, X: Any, *, effects: Any = None) -> np.ndarray:
        """Return the most likely pair of outcomes.

        Parameters
        ----------
        X, effects
            As in `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            Rows of ``classes_``.
        """
        best = self.predict_proba(X, effects=effects).argmax(axis=1)
        return self.classes_[best]  # type: ignore[attr-defined]

    def simulate(
        self, X: Any, *, random_state: Any = None, effects: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw outcomes. A dynamic model rolls forward from the lags in each unit's first row.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.
        random_state : int or Generator, optional
            The seed.
        effects : float, str, list of str, array or pandas object, optional
            As in `predict_proba`. By default each unit draws from ``effects_distribution_``.

        Returns
        -------
        X, y : pandas.DataFrame
            A copy of ``X`` with the simulated lags, and the outcomes.
        """
        frame, rng = self._read_X(X), simulation_generator(random_state)
        # `assign` copies lazily where pandas can, which it cannot for the user's own array.
        frame = frame.assign() if isinstance(X, pd.DataFrame) else frame.copy()
        self._check_effects(effects)
        (base, gamma), lagged = self._indices(frame), self._lag_columns(frame)
        if lagged or self._n_effects:
            panel = self._panel(frame)
            initial = self._cells(frame.iloc[panel.order[panel.starts[:-1]]], lagged)
        if self._n_effects and effects is None:
            base[:2] += self._effects().draw(initial, rng)[:, panel.unit_of_row]
        elif self._n_effects:
            base[:2] += read_effects(effects, frame, panel, self._n_effects)[:, panel.unit_of_row]
        if lagged:
            drawn = roll_forward(panel, base[:, panel.order], gamma[:, panel.order], initial, rng)
            cell, lag = map(panel.unsort, drawn)
            for name, values in self._decode(lag, lagged).items():
                frame[name] = values
        else:
            cell = draw_cells(base, rng)
        names = self._layout.outcomes or ["y_1", "y_2"]
        if not self._layout.outcomes and lagged and all(n.endswith("_lag") for n in lagged):
            names = [name.removesuffix("_lag") for name in lagged]
        return frame, pd.DataFrame(self._decode(cell, names), index=frame.index)

    def _decode(self, cell: IntArray, names: Sequence[str]) -> dict[str, Any]:
        columns = zip(names, (cell >> 1, cell & 1), self._layout.labels, strict=True)
        return {name: _labels.decode(values, labels) for name, values, labels in columns}
