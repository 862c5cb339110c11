"""What the static and the dynamic treatment of fixed effects share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from choicemodels.binary._fixed._sample import (
    HOUSEHOLD,
    INDIVIDUAL,
    ONE_OUTCOME,
    EffectKind,
    FixedEffectsSample,
)
from choicemodels.binary._fixed._working import WorkingDistribution, WorkingModel
from choicemodels.binary._model._cells import BETAS, GAMMAS, add_lag_effects, possible_cells
from choicemodels.binary._model._effects import EffectsGrid
from choicemodels.binary._model._treatment import Averaging, NormalEffects, Search
from choicemodels.core._design import INTERCEPT
from choicemodels.core._problem import Estimate, Problem
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import BoolArray, FloatArray

F = TypeVar("F", bound=FixedEffectsSample)


class FixedEffects(NormalEffects[F]):
    """Unrestricted effects replace the intercepts. Predictions use a working distribution."""

    has_intercepts: ClassVar[bool] = False
    moments_of_block: ClassVar[dict[str, str]] = {
        **dict.fromkeys([*BETAS, "kappa"], "base"),
        **dict.fromkeys(GAMMAS[:2], "lags_1"),
        **dict.fromkeys(GAMMAS[2:], "lags_2"),
        "rho": "rho",
    }

    @property
    def kind(self) -> EffectKind:
        """How the effects enter the equations."""
        if self.model._n_outcomes == 1:
            return ONE_OUTCOME
        return HOUSEHOLD if self.model.fixed_effects == "household" else INDIVIDUAL

    def layout_from_names(self, names: Sequence[str]) -> None:
        self._keep(WorkingDistribution.standard(self.kind))
        terms = self.model._layout.terms
        for block in terms.keys() & BETAS:
            terms[block] = [term for term in terms[block] if term != INTERCEPT]

    # The fit.

    def check_estimable(self, sample: F) -> None:
        self.check_periods(sample)
        covariates = sample.histories.covariates
        for k, matrix in enumerate((covariates.x1, covariates.x2), start=1):
            terms = self.model._terms(f"beta_{k}")
            for term, varies in zip(terms, sample.histories.varies(matrix), strict=True):
                if not varies:
                    raise ValueError(
                        f"beta_{k}[{term}] is not identified: {term!r} is constant within units, "
                        f"so the fixed effects absorb it. Leave it out of features_{k}."
                    )

    @abstractmethod
    def check_periods(self, sample: F) -> None:
        """Raise if the units have too few periods, or if none of them changes state."""

    def start(self, problem: Problem[F], given: FloatArray) -> FloatArray:
        return np.zeros(len(given))

    def search(self, problem: Problem[F], given: FloatArray, best_start: Search) -> Estimate:
        estimate = self.estimate_parameters(problem, given, best_start)
        self._fit_working_distribution(problem, estimate.theta)
        return estimate

    def estimate_parameters(
        self, problem: Problem, given: FloatArray, best_start: Search
    ) -> Estimate:
        """Maximise the conditional likelihood."""
        estimate = best_start(problem, given)
        estimate.method = "conditional likelihood"
        estimate.facts |= count_uninformative(problem, problem.sample.informative)
        return estimate

    def _fit_working_distribution(self, problem: Problem[F], theta: FloatArray) -> None:
        """Fit it to whole units, with a rho of its own if the model has none."""
        sample = problem.sample
        histories = sample.histories
        free = np.zeros(len(theta), bool)
        lacks_rho = self.model._n_outcomes == 2 and not self.model._terms("rho")
        if lacks_rho:
            where = {**sample.where, "rho": np.array([len(theta)])}
            x_rho = np.ones((len(histories.cell), 1))
            covariates = replace(histories.covariates, x_rho=x_rho, where=where)
            histories = replace(histories, covariates=covariates)
            theta = np.append(theta, 0.0)
            free = np.append(free, True)
        working = WorkingModel(histories, sample.by_kind(problem.weights), self.kind)
        distribution, theta = working.fit(theta, Box.unbounded(len(theta)).holding(~free))
        self._keep(distribution)
        if lacks_rho:
            self.model._layout.working_rho = float(theta[free][0])

    # The working distribution.

    @property
    def distribution(self) -> WorkingDistribution:
        """The distribution of the effects that predictions assume."""
        layout = self.model._layout
        return WorkingDistribution(layout.effects_mean, layout.effects_root)

    def _keep(self, distribution: WorkingDistribution) -> None:
        self.model._layout.effects_mean = distribution.mean
        self.model._layout.effects_root = distribution.root

    def on_params(self) -> None:
        model = self.model
        table = self.distribution.describe()
        if model._layout.working_rho is not None:
            table["rho"] = model._layout.working_rho
        if model._n_outcomes == 1:
            table = table[["mean_1", "sd_1"]]
        if model._has_lags:
            table = table.iloc[possible_cells(model._n_outcomes)]
            table.index = pd.Index(model._cell_names(), name="initial")
        else:
            table = table[:1]
        model.effects_distribution_ = table

    def loadings(self) -> FloatArray:
        return self.kind.loadings

    def effect_means(self, X: pd.DataFrame) -> Callable[[FloatArray], FloatArray]:
        means = self.distribution.mean[:1].T
        if self.model._has_lags:
            panel = self.model._panel(X)
            initial = self.model._initial_cells(X, panel)
            means = self.distribution.mean[initial[panel.unit_of_row]].T
        return lambda theta: means

    def effect_root(self, theta: FloatArray) -> FloatArray:
        return self.distribution.root

    def grid(self, theta: FloatArray, n_periods: int) -> EffectsGrid:
        return self.distribution.grid()

    def held_still(self, original: pd.DataFrame) -> Averaging:
        """Hold the working distribution still, relative to the mean index of the original rows.

        Its mean offsets that index, and would move with the estimates. Otherwise the standard
        error of a partial effect would depend on where a covariate has its zero.
        """
        model = self.model
        average = super().held_still(original)
        absorbed = self.kind.loadings @ np.linalg.pinv(self.kind.loadings)
        covariates = model._covariates(original)
        lag = model._lagged_cells(original)

        def level(theta: FloatArray) -> FloatArray:
            index = add_lag_effects(covariates.base(theta), covariates.gamma(theta), lag)
            return absorbed @ (index[:2] + index[2] / 2).mean(axis=1, keepdims=True)

        fitted_level = level(model._theta)

        def recentred(index: FloatArray, theta: FloatArray) -> FloatArray:
            index[:2] -= level(theta) - fitted_level
            return average(index, theta)

        return recentred

    def effects_note(self) -> str:
        return (
            "Fixed effects do not identify average partial effects. These use the working "
            "distribution in effects_distribution_, which takes the effects to be normal and "
            "independent of the covariates, and their standard errors treat its spread as known. "
            "random_effects=True estimates the distribution with the rest."
        )


def count_uninformative(
    problem: Problem[F], informative: BoolArray, about: str = ""
) -> dict[str, str]:
    """Return the summary's line on the units whose history is not ``informative``."""
    sample = problem.sample
    count = int(np.count_nonzero(~informative[sample.kind]))
    line = f"{count:,} of {sample.n_units:,}"
    if (problem.weights != 1).any():
        share = sample.by_kind(problem.weights)[~informative].sum() / problem.weights.sum()
        line += f", with {share:.1%} of the weight"
    return {f"Units with no information{about}": line}
