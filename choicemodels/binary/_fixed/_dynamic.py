"""The treatment of fixed effects with lags: a conditional likelihood, and moments for the rest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from choicemodels.binary._fixed import _cautions
from choicemodels.binary._fixed._checks import household_check, order_checks, shift_checks
from choicemodels.binary._fixed._conditional._dynamic import DynamicSample
from choicemodels.binary._fixed._moments._covariance import influence_bootstrap, moment_covariance
from choicemodels.binary._fixed._moments._steps import projected_step, rho_mask, six_moment_step
from choicemodels.binary._fixed._sample import HOUSEHOLD, INDIVIDUAL, FixedEffectsSample
from choicemodels.binary._fixed._treatment import FixedEffects, count_uninformative
from choicemodels.binary._model._cells import BETAS
from choicemodels.binary._model._treatment import Search
from choicemodels.core import _frames
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._parameters import terms_by_block
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._starts import DEFAULT, StartResult, rank_starts
from choicemodels.core._ties import tied_groups
from choicemodels.numerics._types import FloatArray

_INFLUENCE = "influence bootstrap"


@dataclass
class DynamicFixedEffects(FixedEffects[FixedEffectsSample]):
    """Individual or household effects in a model with lags.

    Without time-varying covariates, a conditional likelihood gives the gammas and kappa, and
    ``rho_method`` gives rho. With them, the projected score gives every parameter.
    """

    rho_method: str | None
    gamma_features: Sequence[str | int]

    # The parameters.

    def check_arguments(self) -> None:
        if self.rho_method == "six_moments" and self.model.fixed_effects != "household":
            raise ValueError(
                "The six moments hold only with fixed_effects='household'. For individual "
                "effects, use rho_method='projected'."
            )
        if self.rho_method != "projected" and _frames.as_list(self.model.rho_features):
            raise ValueError("With fixed effects, rho_features needs rho_method='projected'.")

    def absorbed_columns(self, X: pd.DataFrame) -> list[str]:
        """Return the covariates of rho and the gammas, which must be constant within units."""
        model = self.model
        of_rho = model._feature_columns(X, _frames.as_list(model.rho_features), "rho")
        return of_rho + model._feature_columns(X, _frames.as_list(self.gamma_features), "gamma")

    def learn_layout(self, X: pd.DataFrame) -> None:
        model = self.model
        self._add_kappa()
        panel = model._training_panel(X)
        if not self.has_likelihood():
            _cautions.notice_period_effects(model, X, panel)
        follows = panel.follows
        has_four_rows = (follows[2:] & follows[1:-1] & follows[:-2]).any()
        unidentified = self.kind is INDIVIDUAL and not has_four_rows
        unwanted = self.has_likelihood() and self.rho_method is None
        if (unidentified or unwanted) and self._free_rhos():
            model._layout.terms["rho"] = []

    def layout_from_names(self, names: Sequence[str]) -> None:
        super().layout_from_names(names)
        self._add_kappa()
        layout = self.model._layout
        if self.model._n_outcomes == 2 and "rho" not in {*names, *terms_by_block(names)}:
            layout.terms["rho"] = []
            layout.working_rho = 0.0

    def _add_kappa(self) -> None:
        if self.kind is HOUSEHOLD:
            self.model._layout.terms["kappa"] = list(self.model._terms("gamma_11"))

    def outside_likelihood(self) -> list[str]:
        return [parameter.name for parameter in self.model._block("rho")]

    def _free_rhos(self) -> set[str]:
        return set(self.outside_likelihood()).difference(self.model._fixed_names())

    def has_likelihood(self) -> bool:
        return not any(self.model._terms(block) for block in BETAS)

    # The data.

    def make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> FixedEffectsSample:
        model = self.model
        histories, panel = model._read_histories(X, y)
        covariates = histories.covariates
        for block, matrix in (("gamma_11", covariates.x_gamma), ("rho", covariates.x_rho)):
            for term, column in list(zip(model._terms(block), matrix.T, strict=True))[1:]:
                name = next(iter(model._source_columns(X, term)), None)
                _frames.require(
                    pd.Series(panel.unsort(column), X.index, name=term)
                    if name is None
                    else X[name],
                    panel.unsort(column == column[panel.starts[panel.unit]]),
                    "varies within a unit",
                    "With fixed effects, gamma_features and rho_features must not change.",
                )
        sample_type = DynamicSample if self.has_likelihood() else FixedEffectsSample
        return sample_type(histories, panel, self.kind)

    def check_periods(self, sample: FixedEffectsSample) -> None:
        histories = sample.histories
        if histories.longest_spell < 3:
            raise ValueError(
                "Too few periods: fixed effects need 4 consecutive periods, which is 3 rows with "
                f"their lags, and the longest run has {histories.longest_spell}. Use a longer "
                "panel, or set fixed_effects=None. If the periods are not one apart, number them "
                "1, 2, 3, ..."
            )
        if not ((histories.cell != histories.lag) & histories.follows).any():
            raise ValueError(
                "No unit changes state after its first row, so the fixed effects explain all the "
                "data. Use a longer panel, or set fixed_effects=None."
            )
        if isinstance(sample, DynamicSample):
            _cautions.check_work(sample)
            if not sample.informative.any():
                raise ValueError(
                    "No unit changes state in a way that carries information: each history is the "
                    "only one with its sufficient statistic. Use more units or periods."
                )

    def check_estimable(self, sample: FixedEffectsSample) -> None:
        super().check_estimable(sample)
        if self.has_likelihood():
            return
        why = "With fixed effects and time-varying covariates there is no likelihood, so"
        if self.rho_method != "projected" and self.model._terms("rho"):
            raise ValueError(
                f"{why} every parameter comes from the projected score. Set "
                "rho_method='projected', or features_1=() and features_2=()."
            )
        if self.model.cov_type in ("hessian", "opg"):
            raise ValueError(f"{why} cov_type must be 'auto', 'robust', 'bootstrap' or None.")

    # The fit.

    def estimate_parameters(
        self, problem: Problem, given: FloatArray, best_start: Search
    ) -> Estimate:
        model = self.model
        if model._n_outcomes == 2 and not model._terms("rho") and self.rho_method is not None:
            _cautions.notice_missing_rho(model)
        if self.has_likelihood():
            return self._two_steps(problem, given, best_start)
        if not problem.box.free.any():
            model.starts_ = rank_starts([StartResult(DEFAULT, converged=True)]).table
            return Estimate(given, True, [{}], "every parameter fixed", loglik=np.nan)
        estimate, model.starts_ = projected_step(model, problem, given, None)
        estimate.facts |= self._count_without_moments(problem, estimate, "")
        return estimate

    def _two_steps(self, problem: Problem, given: FloatArray, best_start: Search) -> Estimate:
        """Maximise the conditional likelihood, and then solve moment conditions for rho."""
        rho = rho_mask(problem)
        for group in tied_groups(problem.box.leader):
            if rho[group].any() and not rho[group].all():
                raise ValueError(
                    "equal= cannot tie rho to another parameter here, since rho does not enter "
                    "the conditional likelihood. Test the equality with wald_test."
                )
        without_rho = replace(problem, box=problem.box.holding(rho))
        known = np.where(rho, np.nan_to_num(given), given)
        first = super().estimate_parameters(without_rho, known, best_start)
        if not (rho & problem.box.free).any():
            return first
        _cautions.notice_flat_first_step(self.model, first, without_rho.box)
        if self.rho_method == "six_moments":
            _cautions.notice_six_moment_bias(self.model)
            estimate = six_moment_step(problem, first)
        else:
            estimate = projected_step(self.model, problem, given, first)[0]
        estimate.facts |= self._count_without_moments(problem, estimate, " on rho")
        return estimate

    def _count_without_moments(
        self, problem: Problem, estimate: Estimate, about: str
    ) -> dict[str, str]:
        size = np.abs(estimate.extra.values * problem.box.scale).max(axis=1)
        # The ridge leaves the projected score a little above zero where it should vanish.
        informative = size > (0.0 if self.rho_method == "six_moments" else 1e-6)
        return count_uninformative(problem, informative, about)

    # Inference.

    def auto_cov_type(self) -> str | None:
        if not self.has_likelihood():
            return "robust"
        return _INFLUENCE if self.rho_method == "six_moments" and self._free_rhos() else None

    def covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        if kind == _INFLUENCE:
            return self._bootstrap_influence(problem, estimate)
        if estimate.extra is not None:
            cov = moment_covariance(problem, estimate, kind)
            if self.rho_method != "six_moments":
                _cautions.notice_zero_gammas(self.model, problem, estimate.theta, cov)
            return cov
        if not problem.box.free.any():
            return np.zeros((len(problem.names),) * 2)
        return super().covariance(problem, estimate, kind)

    def _bootstrap_influence(self, problem: Problem, estimate: Estimate) -> FloatArray:
        model = self.model
        draws = influence_bootstrap(problem, estimate, model.n_bootstrap, model.random_state)
        model.bootstrap_params_ = draws
        model.n_bootstrap_failed_ = model.n_bootstrap - len(draws)
        if model.n_bootstrap_failed_:
            failed = f"{model.n_bootstrap_failed_} of {model.n_bootstrap} bootstrap replications"
            model._complain(f"{failed} do not identify rho, and are left out.", UserWarning)
        return draws.cov().to_numpy() if len(draws) > 1 else np.full(2 * draws.shape[1:], np.nan)

    def cov_label(self, kind: str, usual: Callable[[str], str]) -> str:
        if kind == _INFLUENCE:
            count = len(self.model.bootstrap_params_)
            return f"bootstrap of the influence function, {count} replications"
        if self.has_likelihood() and self._free_rhos():
            return f"{usual(kind)} (rho: sandwich over both steps)"
        return usual(kind)

    def score_kind(self) -> str:
        if not self.has_likelihood():
            return "none: no likelihood is free of the fixed effects"
        return (
            f"conditional log-likelihood of {self.outcomes_in_words()}, given the sufficient "
            f"statistic for {self.model.fixed_effects} effects"
        )

    def fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        if data.problem.sample.histories.longest_spell < 3:
            return []
        if not self.has_likelihood():
            return shift_checks(self.model, data)
        checks = household_check(data) if self.kind is HOUSEHOLD else []
        return checks + order_checks(self.model, data)
