"""The Schmidt-Strauss model with lagged outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from choicemodels.binary import _moment_steps as steps
from choicemodels.binary._base import JointLogitEstimator, count_uninformative, source_column
from choicemodels.binary._conditional import SPLIT_SPELLS, DynamicSample, EffectsSample
from choicemodels.binary._histories import representatives
from choicemodels.binary._model import GAMMAS
from choicemodels.core import Problem, _frames, estimator
from choicemodels.core._checks import check_option
from choicemodels.core._covariance import identified_directions
from choicemodels.core._design import INTERCEPT
from choicemodels.core._parameters import terms_by_block
from choicemodels.core._problem import Estimate
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.numerics._types import FloatArray

_INFLUENCE = "influence bootstrap"
# Steps of the recursion in one evaluation. Each takes about a microsecond. A fit makes about ten
# evaluations, or thirty if an estimate runs off to infinity.
_SLOW, _TOO_SLOW = 2e6, 3e7
_SIX_MOMENT_BIAS = (
    "The six-moment estimate of rho is biased downwards, badly so with fewer than some hundreds of "
    "thousands of couples, and its interval covers too rarely. Use it to replicate the paper, and "
    "rho_method='projected' otherwise."
)


@estimator
class DynamicSchmidtStrauss(JointLogitEstimator):
    """The simultaneous logit for two binary outcomes that depend on their own and each other's lag.

    ``P(y1 = 1 | y2, past) = expit(a1 + x1'beta_1 + gamma_11 y1_lag + gamma_12 y2_lag + rho y2)``,
    and likewise for ``y2``, with the same rho. ``X`` is a long panel with the lags as columns, as
    `add_lags` makes it. ``y`` has two columns, each of 0/1, booleans or two labels. The positive
    label is the larger one, or the later category.

    Without fixed effects this is pooled maximum likelihood, with errors clustered on the unit.
    With them, a conditional likelihood gives the gammas and kappa, and moment conditions give rho.
    With time-varying covariates too there is no likelihood: the projected score estimates every
    parameter, ``loglik_`` is NaN, and `score` raises an error.

    Parameters
    ----------
    lagged : pair of str or int
        The columns of last period's outcomes, in the order of ``y``.
    unit : str or int
        The column that identifies the household.
    time : str or int, optional
        The column of periods. Without it, a unit's rows are consecutive periods in their order.
    fixed_effects : {None, "individual", "household"}, default=None
        "individual" leaves ``a1`` and ``a2`` unrestricted, and "household" sets
        ``a2 = a1 + kappa``. Both need three consecutive rows. Rho needs four under individual
        effects, and is otherwise left out with a warning. It changes ``score_kind_``.
    rho_method : {"projected", "six_moments", None}, default="projected"
        How to estimate rho under fixed effects. "six_moments" is the paper's GMM for a household
        effect, with its bootstrap; it is biased, and warns. None leaves rho out.
    features_1, features_2 : list of str or int, optional
        The covariates of each equation, which must be strictly exogenous under fixed effects. None
        is every column without a role; with fixed effects, it leaves out those listed below.
    rho_features : list of str or int, default=()
        Covariates in which rho is linear; constant over time under fixed effects.
    gamma_features : list of str or int, default=()
        Covariates in which each gamma, and kappa, is linear; constant over time under fixed
        effects.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (4, 2)
        The pair of labels for each column of `predict_proba`.
    positive_labels_ : list
        The label of each outcome that counts as one.
    effects_distribution_ : pandas.DataFrame
        With fixed effects, the normal working distribution of the effects for each initial pair of
        outcomes, which `predict_proba` and `simulate` use. If rho is left out, it has a column
        ``rho`` that only the normality identifies. After `from_params` it is standard normal.
    {shared_attributes}

    References
    ----------
    Honoré, Hu, Kyriazidou and Weidner (2022), "Simultaneity in binary outcome models with an
    application to employment for couples", Federal Reserve Bank of Chicago, WP 2022-34.

    Examples
    --------
    >>> from choicemodels.datasets import make_dynamic_joint_binary
    >>> X, y = make_dynamic_joint_binary(fixed_effects="household", random_state=0)
    >>> model = DynamicSchmidtStrauss(
    ...     lagged=["y_1_lag", "y_2_lag"], unit="couple", time="period", fixed_effects="household"
    ... )
    >>> list(model.fit(X, y).params_.index)
    ['gamma_11', 'gamma_12', 'gamma_21', 'gamma_22', 'kappa', 'rho']
    """

    lagged: Sequence[str | int] | None = None
    rho_method: str | None = "projected"
    gamma_features: Sequence[str | int] = ()

    _roles: ClassVar[tuple[str, ...]] = ("lagged", "unit", "time")

    def _check_arguments(self) -> None:
        check_option("fixed_effects", self.fixed_effects, (None, "individual", "household"))
        check_option("rho_method", self.rho_method, ("projected", "six_moments", None))
        lagged = _frames.as_list(self.lagged)
        if len(lagged) != 2 or lagged[0] == lagged[1]:
            raise ValueError(
                f"lagged={self.lagged!r} must give two columns of X: last period's outcomes, in "
                "the order of y. Build them with choicemodels.add_lags."
            )
        if self.unit is None:
            raise ValueError("A panel needs unit=, the column of X that identifies the household.")
        super()._check_arguments()
        method = self.rho_method if self._n_effects else "projected"
        if method == "six_moments" and self._n_effects == 2:
            raise ValueError(
                "The six moments hold only with fixed_effects='household'. For individual "
                "effects, use rho_method='projected'."
            )
        if method != "projected" and _frames.as_list(self.rho_features):
            raise ValueError("With fixed effects, rho_features needs rho_method='projected'.")

    def _lag_columns(self, X: pd.DataFrame) -> list[str]:
        return [self._column(X, column, "lagged") for column in _frames.as_list(self.lagged)]

    def _absorbed(self, X: pd.DataFrame) -> list[str]:
        listed = _frames.as_list(self.rho_features) + _frames.as_list(self.gamma_features)
        return [self._column(X, column, "rho_features or gamma_features") for column in listed]

    @property
    def _has_likelihood(self) -> bool:
        return not (self._n_effects and self._terms("beta_1") + self._terms("beta_2"))

    def _set_gamma_terms(self, terms: list[str]) -> None:
        blocks = [*GAMMAS, "kappa"] if self._n_effects == 1 else GAMMAS
        self._layout.terms |= {block: list(terms) for block in blocks}

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        super()._learn_layout(X, y)
        self._learn_terms(X, GAMMAS[0], _frames.as_list(self.gamma_features))
        self._set_gamma_terms(self._terms(GAMMAS[0]))
        for block, terms in self._layout.terms.items():
            if twice := set(terms) & set(self._lag_columns(X)):
                raise ValueError(
                    f"{twice.pop()!r} is a lagged outcome, whose effects are the gammas. Leave it "
                    f"out of the covariates of {block}."
                )
        if not self._has_likelihood:
            self._notice_period_effects(X)
        follows = self._cached_panel.follows
        short = self._n_effects == 2 and not (follows[2:] & follows[1:-1] & follows[:-2]).any()
        unwanted = self._n_effects and self._has_likelihood and self.rho_method is None
        if (short or unwanted) and self._free_rhos():
            self._layout.terms["rho"] = []

    def _notice_period_effects(self, X: pd.DataFrame) -> None:
        """Warn of covariates that depend on the period alone."""
        period = pd.factorize(self._cached_panel.unsort(self._cached_panel.time))[0]
        rows, common = representatives(period)[period], []
        terms = self._terms("beta_1") + self._terms("beta_2")
        for name in dict.fromkeys(source_column(term, X) for term in terms):
            codes = pd.factorize(X[name])[0]
            if codes.any() and (codes[rows] == codes).all():
                common.append(name)
        if common:
            self._complain(
                f"The covariates {common} are the same for all units in a period. With lags and "
                "fixed effects, a change between the last two periods is weakly identified when it "
                "is small, so the intervals for such coefficients can be too narrow. Do not rely "
                "on them.",
                UserWarning,
            )

    def _free_rhos(self) -> set[str]:
        """Return the names of rho's parameters that are not held by ``fixed``."""
        fixed = self.fixed.keys() if isinstance(self.fixed, Mapping | pd.Series) else ()
        return {p.name for p in self._coefficients("rho", bare=True)}.difference(fixed)

    def _layout_from_names(self, names: Sequence[str]) -> None:
        super()._layout_from_names(names)
        listed = terms_by_block(names)
        terms = [term for block in (*GAMMAS, "kappa") for term in listed.get(block, [])]
        self._set_gamma_terms(list(dict.fromkeys([INTERCEPT, *terms])))
        if self._n_effects and "rho" not in {*names, *listed}:
            self._layout.terms["rho"], self._layout.working_rho = [], 0.0

    def _check_periods(self, sample: EffectsSample) -> None:
        h = sample.histories
        if h.longest_spell < 3:
            raise ValueError(
                "Too few periods: fixed effects need 4 consecutive periods, which is 3 rows with "
                f"their lags, and the longest run has {h.longest_spell}. Use a longer panel, or "
                "set fixed_effects=None. If the periods are not one apart, number them 1, 2, 3, ..."
            )
        if not ((h.cell != h.lag) & h.follows).any():
            raise ValueError(
                "No unit changes state after its first row, so the fixed effects explain all the "
                "data. Use a longer panel, or set fixed_effects=None."
            )
        if isinstance(sample, DynamicSample) and sample.long_work > _SLOW:
            cost = (
                "The work for the conditional likelihood grows with the fourth power of a spell's "
                f"length, and with spells of up to {h.longest_spell} rows this fit would take "
                f"roughly {sample.long_work * 1e-5:,.0f} to {sample.long_work * 3e-5:,.0f} "
                f"seconds. {SPLIT_SPELLS}"
            )
            if sample.long_work > _TOO_SLOW:
                raise ValueError(cost)
            warn(cost, UserWarning)
        if self._has_likelihood and not sample.informative.any():
            raise ValueError(
                "No unit changes state in a way that carries information: each history is the "
                "only one with its sufficient statistic. Use more units or periods."
            )

    def _check_estimable(self, sample: Any, weights: FloatArray) -> None:
        super()._check_estimable(sample, weights)
        if self._has_likelihood:
            return
        why = "With fixed effects and time-varying covariates there is no likelihood, so"
        if self.rho_method != "projected" and self._terms("rho"):
            raise ValueError(
                f"{why} every parameter comes from the projected score. Set "
                "rho_method='projected', or features_1=() and features_2=()."
            )
        if self.cov_type in ("hessian", "opg"):
            raise ValueError(f"{why} cov_type must be 'auto', 'robust', 'bootstrap' or None.")

    def _estimate_with_effects(self, problem: Problem, start: FloatArray) -> Estimate:
        rho, first = steps.rho_mask(problem), None
        if not rho.any() and self.rho_method is not None:
            self._complain(
                "rho is not identified, and is left out: with individual effects it needs 5 "
                "consecutive periods, which is 4 rows with their lags. Use a longer panel or "
                "fixed_effects='household'; rho_method=None silences this warning.",
                IdentificationWarning,
            )
        if self._has_likelihood:
            held = replace(problem, box=problem.box.holding(rho))
            first = super()._estimate_with_effects(held, start)
            if not (rho & problem.box.free).any():
                return first
            assert first.at is not None
            if first.at.finite() and identified_directions(first.at.curvature, held.box)[1].any():
                self._complain(
                    "rho is estimated given parameters that the conditional likelihood does not "
                    "identify, and its standard error treats them as known. Do not rely on it.",
                    UserWarning,
                )
        elif not problem.box.free.any():
            return Estimate(start, True, [{}], "every parameter fixed", loglik=np.nan)
        if first is not None and self.rho_method == "six_moments":
            self._complain(_SIX_MOMENT_BIAS, UserWarning)
            estimate = steps.six_moment_step(problem, first)
        else:
            chosen = dict(self.start if self.start is not None else {})
            given = np.array([name in chosen for name in problem.names])
            options: Any = {"max_iter": self.max_iter, "tol": self.tol, "verbose": self.verbose}
            estimate = steps.projected_step(problem, start, given, first, **options)
        size = np.abs(estimate.extra.values * problem.box.scale).max(axis=1)
        informative = size > (0.0 if self.rho_method == "six_moments" else 1e-6)
        estimate.facts |= count_uninformative(problem, informative, " on rho" if first else "")
        return estimate

    def _maximises_likelihood(self) -> bool:
        return self._has_likelihood

    def _n_free(self) -> int:
        if not self._n_effects:
            return super()._n_free()
        # Rho does not enter the conditional likelihood, so criteria and tests must not count it.
        rho = {p.name for p in self._coefficients("rho", bare=True)}
        return super()._n_free() - len(rho.difference(self._with_status("fixed")))

    def _auto_cov_type(self) -> str:
        if not self._has_likelihood:
            return "robust"
        if self._n_effects and self.rho_method == "six_moments" and self._free_rhos():
            return _INFLUENCE
        return super()._auto_cov_type()

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        if kind == _INFLUENCE:
            draws = steps.influence_bootstrap(
                problem, estimate, self.n_bootstrap, self.random_state
            )
            self.bootstrap_params_, self.n_bootstrap_failed_ = draws, self.n_bootstrap - len(draws)
            if self.n_bootstrap_failed_:
                failed = f"{self.n_bootstrap_failed_} of {self.n_bootstrap} bootstrap replications"
                self._complain(f"{failed} do not identify rho, and are left out.", UserWarning)
            enough = len(draws) > 1
            return draws.cov().to_numpy() if enough else np.full(2 * draws.shape[1:], np.nan)
        if estimate.extra is not None:
            cov = steps.moment_covariance(problem, estimate, kind)
            if self.rho_method != "six_moments":
                self._notice_zero_gammas(problem, estimate.theta, cov)
            return cov
        if not problem.box.free.any():
            return np.zeros((len(problem.names),) * 2)
        return super()._covariance(problem, estimate, kind)

    def _notice_zero_gammas(self, problem: Problem, theta: FloatArray, cov: FloatArray) -> None:
        """Warn if the gammas may all be zero, where the projected score has no derivative."""
        gamma = np.r_[tuple(problem.sample.where[block] for block in GAMMAS)]
        held = ~problem.box.free[gamma]
        free = gamma[~held]
        errors = np.sqrt(np.abs(np.diag(cov)[free]))
        if held.all() or theta[gamma[held]].any() or not (errors > 0).all():
            return
        z, correlation = theta[free] / errors, cov[np.ix_(free, free)] / np.outer(errors, errors)
        if chdtrc(len(free), z @ np.linalg.pinv(correlation, hermitian=True) @ z) > 1e-3:
            self._complain(
                "The gammas cannot be told from zero, and near zero the standard errors from the "
                "projected score can be several times too large. If the lags do not matter, hold "
                "the gammas at zero with fixed=, or use SchmidtStrauss.",
                UserWarning,
            )

    def _cov_label(self, kind: str) -> str:
        if kind == _INFLUENCE:
            return (
                f"bootstrap of the influence function, {len(self.bootstrap_params_)} replications"
            )
        two_steps = self._n_effects and self._has_likelihood and self._free_rhos()
        return super()._cov_label(kind) + " (rho: sandwich over both steps)" * bool(two_steps)

    def _score_kind(self) -> str:
        if not self._n_effects:
            return super()._score_kind()
        if not self._has_likelihood:
            return "none: no likelihood is free of the fixed effects"
        return (
            "conditional log-likelihood of two binary outcomes, given the sufficient statistic "
            f"for {self.fixed_effects} effects"
        )
