"""The treatment without unit effects."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary._model._cell_checks import (
    CheckedRows,
    Expectation,
    Grouping,
    cell_checks,
    covariate_groupings,
    lag_grouping,
)
from choicemodels.binary._model._cells import BETAS, cell_probabilities, outcomes_of
from choicemodels.binary._model._treatment import Averaging, Treatment
from choicemodels.binary._pooled._likelihood import PooledSample, read_columns
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._problem import Problem
from choicemodels.numerics._types import FloatArray, IntArray


class NoEffects(Treatment[PooledSample]):
    """Rows are independent given their covariates and lags; a panel's errors are clustered."""

    def make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> PooledSample:
        model = self.model
        cell = model._observed_cells(y)
        lag = model._lagged_cells(X)
        unit = None if model.unit is None else model._checked_panel(X, cell, lag).unit_of_row
        return PooledSample(self._equations(X, lag), cell, unit)

    def _equations(self, X: pd.DataFrame, lag: IntArray) -> list[list[np.ndarray]]:
        """Return the columns that multiply the parameters in ``z1``, ``z2`` and rho, in order."""
        model = self.model
        blocks = [model._terms(block) for block in (*BETAS, "gamma_11", "rho")]
        columns = read_columns(X, sum(blocks, []), model._design)
        x1, x2, x_gamma, x_rho = ([columns[term] for term in terms] for terms in blocks)
        lags = [
            x * (lagged > 0) for lagged in outcomes_of(lag)[: model._n_outcomes] for x in x_gamma
        ]
        if model._n_outcomes == 1:
            return [x1 + lags, [], []]
        return [x1 + lags, x2 + lags, x_rho]

    def check_estimable(self, sample: PooledSample) -> None:
        self.require_every_cell(sample.cell)

    def start(self, problem: Problem[PooledSample], given: FloatArray) -> FloatArray:
        return problem.sample.rough_maximum(np.nan_to_num(given), problem.weights, problem.box)

    def auto_cov_type(self) -> str | None:
        return None if self.model.unit is None else "robust"

    def fit_checks(self, data: CheckData[PooledSample]) -> Iterable[FitCheck]:
        model = self.model
        rows = CheckedRows.of(data)
        groupings = covariate_groupings(model, rows)
        lag = model._lagged_cells(rows.X)
        if model._has_lags:
            groupings += [lag_grouping(model, rows), *self._groupings_by_change(rows.X, lag)]
        sample = data.problem.sample
        if not rows.is_whole:
            sample = PooledSample(self._equations(rows.X, lag), model._observed_cells(rows.y), None)
        expectation = Expectation(
            sample.probabilities(data.theta),
            lambda cell, some: sample.probability_slopes(data.theta, cell, some),
            exact=True,
        )
        return cell_checks(model, data, rows, groupings, expectation)

    def _groupings_by_change(self, X: pd.DataFrame, lag: IntArray) -> Iterator[Grouping]:
        """Group the rows by each outcome's last change, which should not matter given the lags."""
        model = self.model
        panel = model._panel(X)
        latest = lag[panel.order]
        before = np.where(panel.follows, np.roll(latest, 1), latest)
        pairs = zip(model._outcome_names(), outcomes_of(before), outcomes_of(latest), strict=False)
        for name, old, new in pairs:
            yield Grouping(
                panel.unsort(1 + new - old),
                [f"after {change} in {name}" for change in ("a fall", "no known change", "a rise")],
                "Units differ in lasting ways: set random_effects=True, or fixed_effects.",
            )

    def probabilities(self, X: pd.DataFrame, index: FloatArray, effects: Any) -> FloatArray:
        _refuse(effects)
        return cell_probabilities(index).T

    def draw_effects(self, X: pd.DataFrame, rng: np.random.Generator, effects: Any) -> FloatArray:
        _refuse(effects)
        return np.zeros((2, 1))

    def held_still(self, original: pd.DataFrame) -> Averaging:
        return lambda index, theta: cell_probabilities(index).T


def _refuse(effects: Any) -> None:
    if effects is not None:
        raise ValueError(
            "effects= needs a model with fixed_effects or random_effects. This one has none."
        )
