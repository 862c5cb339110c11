"""The treatment of the unit effects as correlated random effects."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary._model._cell_checks import (
    CheckedRows,
    Expectation,
    cell_checks,
    covariate_groupings,
    lag_grouping,
)
from choicemodels.binary._model._cells import BETAS, GAMMAS, outcomes_of
from choicemodels.binary._model._effects import EffectsGrid
from choicemodels.binary._model._histories import Histories
from choicemodels.binary._model._treatment import NormalEffects
from choicemodels.binary._random import _means
from choicemodels.binary._random._likelihood import Equation, RandomEffectsSample, effect_root
from choicemodels.binary._random._search import Climb, pooled_maximum
from choicemodels.core import Parameter
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._progress import progress
from choicemodels.numerics._types import FloatArray, IntArray

_SPREAD = (
    Parameter("effect_sd_1", lower=0.0, closed=True),
    Parameter("effect_sd_2", lower=0.0, closed=True),
    Parameter("effect_corr", lower=-1.0, upper=1.0, closed=True),
)
# The grid of a prediction reaches this many standard deviations, in at most so many steps.
_GRID_RADIUS = 6.2
_MOST_STEPS = 150


class RandomEffects(NormalEffects[RandomEffectsSample]):
    """Normal effects that are integrated out, given the initial outcomes and the unit means."""

    # The parameters.

    def learn_layout(self, X: pd.DataFrame) -> None:
        model = self.model
        panel = model._training_panel(X)
        lag = model._lagged_cells(X)[panel.order]
        covariates = model._covariates(X).take(panel.order)
        # Outcomes play no part in what the effects' means depend on.
        histories = Histories(panel.starts, np.zeros_like(lag), lag, panel.follows, covariates)
        if left_out := _means.learn_means(model, histories):
            listed = ", ".join(left_out)
            model._report.notes.append(f"Left out of the effects' means, as collinear: {listed}.")

    def layout_from_names(self, names: Sequence[str]) -> None:
        _means.means_from_names(self.model, names)

    def parameters(self) -> list[Parameter]:
        model = self.model
        listed = []
        for k in range(model._n_outcomes):
            slopes = [p.name for p in model._block(BETAS[k])] + _means.mean_names(model, k)
            lags = [p.name for block in GAMMAS[2 * k : 2 * k + 2] for p in model._block(block)]
            names = slopes + lags + _means.initial_names(model, k)
            listed += [Parameter(name, block=f"equation_{k + 1}") for name in names]
        listed += [replace(parameter, block="rho") for parameter in model._block("rho")]
        return listed + self._spread()

    def _spread(self) -> list[Parameter]:
        return list(_SPREAD if self.model._n_outcomes == 2 else _SPREAD[:1])

    def _spread_positions(self) -> IntArray:
        return self.model._positions.of(parameter.name for parameter in self._spread())

    # The fit.

    def make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> RandomEffectsSample:
        model = self.model
        units, panel = model._read_histories(X, y)

        def equations(histories: Histories, unit: IntArray) -> list[Equation]:
            x = histories.covariates
            result = []
            for k, own in enumerate((x.x1, x.x2)[: model._n_outcomes]):
                means = _means.unit_means(model, X, panel, k)[unit]
                by_unit, names = _means.unit_design(model, k, means, histories.initial)
                columns = [own, by_unit[histories.owner]]
                positions = [x.where[BETAS[k]], model._positions.of(names)]
                for block, lag in zip(GAMMAS[2 * k :], outcomes_of(histories.lag), strict=False):
                    if len(x.where[block]):
                        columns.append(x.x_gamma * lag[:, None])
                        positions.append(x.where[block])
                result.append(Equation(_by_rows(np.hstack(columns)), np.concatenate(positions)))
            if model._n_outcomes == 2:
                result.append(Equation(_by_rows(x.x_rho), x.where["rho"]))
            return result

        return RandomEffectsSample(units, panel, equations, self._spread_positions())

    def check_estimable(self, sample: RandomEffectsSample) -> None:
        model = self.model
        histories = sample.histories
        self.require_every_cell(histories.cell)
        outcomes = np.column_stack(outcomes_of(histories.cell)).astype(float)
        changes = histories.varies(outcomes)
        for name, sd, varies in zip(model._outcome_names(), _SPREAD, changes, strict=False):
            if sd.name in model._fixed_names():
                continue
            if histories.lengths.max() < 2:
                raise ValueError(
                    "Too few periods: random effects need units with at least 2 rows, and every "
                    "unit has one. Check unit=, or set random_effects=False."
                )
            if not varies:
                raise ValueError(
                    f"{sd.name} is not identified: no unit changes state in {name!r}, so its "
                    "estimate would be infinite. Use a longer panel, or set random_effects=False."
                )
        if not model._has_lags:
            self.notice_lagged_covariates(histories)

    def start(self, problem: Problem[RandomEffectsSample], given: FloatArray) -> FloatArray:
        """Return the pooled estimates, with independent effects of standard deviation one."""
        sample = problem.sample
        start = pooled_maximum(problem, given, rough=True).theta
        start[sample.spread[: sample.n_shocks]] = 1.0
        return start

    def estimate(self, problem: Problem[RandomEffectsSample], start: FloatArray) -> Estimate:
        model = self.model
        tol = TOL if model.tol is None else model.tol
        with progress(model.verbose, "maximum likelihood") as bar:
            climb = Climb(problem, model.max_iter or MAX_ITER, tol, bar.update)
            estimate = climb.run(start)
            return estimate if model._is_refit else climb.not_below_pooling(estimate)

    def fit_checks(self, data: CheckData[RandomEffectsSample]) -> Iterable[FitCheck]:
        model = self.model
        rows = CheckedRows.of(data)
        groupings = covariate_groupings(model, rows)
        if model._has_lags:
            groupings.append(lag_grouping(model, rows))

        @cache
        def row_scores() -> FloatArray:
            sample = data.problem.sample if rows.is_whole else self.make_sample(rows.X, rows.y)
            return sample.scores(data.theta)[1][sample.unit_of_row]

        expectation = Expectation.from_scores(
            self.probabilities(rows.X, model._index(rows.X, data.theta), None),
            model._observed_cells(rows.y),
            lambda some: row_scores()[some],
        )
        return cell_checks(model, data, rows, groupings, expectation)

    # Predictions.

    def loadings(self) -> FloatArray:
        return np.eye(2, self.model._n_outcomes)

    def effect_means(self, X: pd.DataFrame) -> Callable[[FloatArray], FloatArray]:
        model = self.model
        panel = model._panel(X)
        initial = model._initial_cells(X, panel)
        parts = []
        for k in range(model._n_outcomes):
            design, names = _means.unit_design(
                model, k, _means.unit_means(model, X, panel, k), initial
            )
            parts.append((design, model._positions.of(names)))

        def means(theta: FloatArray) -> FloatArray:
            by_unit = np.array([design @ theta[positions] for design, positions in parts])
            return (self.loadings() @ by_unit)[:, panel.unit_of_row]

        return means

    def given_effects(self, X: pd.DataFrame, effects: Any) -> FloatArray:
        """Take the user's values as the effects' distances from their means."""
        return super().given_effects(X, effects) + self.effect_means(X)(self.model._theta)

    def effect_root(self, theta: FloatArray) -> FloatArray:
        return effect_root(theta[self._spread_positions()])

    def grid(self, theta: FloatArray, n_periods: int) -> EffectsGrid:
        """Return an even grid whose error is about 1e-7, however large the effects are.

        Its step, in the effects, must resolve both the logistic curve and the narrowest posterior.
        """
        root = self.effect_root(theta)
        wanted = min(1.0, 2.0 / np.sqrt(n_periods))
        axes = []
        for size in np.abs(root).sum(axis=0):
            step = max(1 / np.hypot(size / wanted, 1.2), _GRID_RADIUS / _MOST_STEPS)
            count = int(_GRID_RADIUS / step)
            axes.append(step * np.arange(-count, count + 1))
        return EffectsGrid.on_axes(root, axes, _GRID_RADIUS)


def _by_rows(matrix: FloatArray) -> FloatArray:
    return np.ascontiguousarray(matrix, dtype=float)
