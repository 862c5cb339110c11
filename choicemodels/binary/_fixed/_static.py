"""The treatment of fixed effects without lags: one conditional likelihood gives everything."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from choicemodels.binary._fixed._conditional._static import StaticSample
from choicemodels.binary._fixed._treatment import FixedEffects
from choicemodels.binary._model._cell_checks import (
    CheckedRows,
    Expectation,
    cell_checks,
    covariate_groupings,
)
from choicemodels.core import _frames
from choicemodels.core._fit_checks import CheckData, FitCheck


class StaticFixedEffects(FixedEffects[StaticSample]):
    """An effect for each outcome, removed by conditioning on each unit's totals."""

    def absorbed_columns(self, X: pd.DataFrame) -> list[str]:
        """Return the covariates of rho that are constant within units."""
        model = self.model
        panel = model._training_panel(X)
        first_row = panel.order[panel.starts[:-1]][panel.unit_of_row]
        names = model._feature_columns(X, _frames.as_list(model.rho_features), "rho")
        return [
            name for name in names if (X[name].to_numpy()[first_row] == X[name].to_numpy()).all()
        ]

    def make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> StaticSample:
        return StaticSample(*self.model._read_histories(X, y), self.kind)

    def check_periods(self, sample: StaticSample) -> None:
        if sample.histories.lengths.max() < 2:
            raise ValueError(
                "Too few periods: fixed effects need units with at least 2 rows, and every unit "
                "has one. Check unit=, or set fixed_effects=None."
            )
        if not sample.informative.any():
            raise ValueError(
                "No unit changes state, so the fixed effects explain all the data. Use a longer "
                "panel, or set fixed_effects=None."
            )

    def check_estimable(self, sample: StaticSample) -> None:
        super().check_estimable(sample)
        self.notice_lagged_covariates(sample.histories)

    def score_kind(self) -> str:
        return f"conditional log-likelihood of {self.outcomes_in_words()}, given each unit's totals"

    def fit_checks(self, data: CheckData[StaticSample]) -> Iterable[FitCheck]:
        """Compare with the cells' probabilities given the totals, in the units that change."""
        rows = CheckedRows.of(data)
        sample = data.problem.sample if rows.is_whole else self.make_sample(rows.X, rows.y)
        histories = sample.histories
        source = sample.history_rows()
        changing = sample.informative[histories.owner]
        used = changing[source]
        if not used.any():
            return []
        source = source[used]
        rows = rows.take(np.flatnonzero(used))
        found, probabilities = sample.evaluate_with_cells(data.theta, np.zeros(len(histories)))
        expectation = Expectation.from_scores(
            probabilities[(np.cumsum(changing) - 1)[source]],
            histories.cell[source],
            lambda some: found.scores[histories.owner[source[some]]],
        )
        groupings = covariate_groupings(self.model, rows)
        return cell_checks(self.model, data, rows, groupings, expectation)
