"""The estimator of the elasticity of taxable income from bunching at kinks and notches."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from choicemodels.core import CheckData, Estimate, FitCheck, Problem, _frames, estimator
from choicemodels.core._likelihood import impossible_start
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._warnings import DataWarning, IdentificationWarning
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink import _faults
from choicemodels.piecewise._kink._checks import kink_checks
from choicemodels.piecewise._kink._description import KinkDescription, KinkSample
from choicemodels.piecewise._kink._fit._general import GeneralSample, Parameters
from choicemodels.piecewise._kink._fit._maximum import (
    Inference,
    general_maximum,
    general_start,
    is_rough,
)
from choicemodels.piecewise._kink._fit._steps import KinkSteps
from choicemodels.piecewise._kink._fit._tobit import TobitSample
from choicemodels.piecewise._kink._histogram import Histogram, rows_to_compare
from choicemodels.piecewise._kink._model import _outcomes
from choicemodels.piecewise._kink._model._incomes import INERT, Incomes
from choicemodels.piecewise._kink._model._schedule import Entries, Schedule

_JUMPS = (
    "With exact incomes at a notch or a falling rate, the likelihood jumps each time the hole's "
    "edge passes an income, and no usual interval covers."
)


@estimator
class KinkSEM(KinkDescription):
    """The elasticity of taxable income, from bunching at kinks and notches in the tax.

    In a bracket with rate ``t``, log income is ``log ability + elasticity * log(1 - t)``, and those
    for whom no bracket is right choose a kink (Saez 2010; Rosá and Wei 2025, section 3.1). The
    elasticity rests on the law of ability.

    ``y`` is income in levels; or bins ``(lower, upper]``, in two columns of those names, with their
    counts as ``sample_weight``. The covariates are the columns of ``X`` that no argument names.

    Parameters
    ----------
    kinks : list of float or str
        The incomes at which the tax changes, in increasing order. A string names a column of
        ``X``, for schedules that differ between taxpayers.
    tax_rates : list of float or str
        The marginal rate in each bracket, as a fraction; negative for a subsidy. Rates may fall,
        and all but the first may be 1 or more. A kink between equal rates is ignored, unless it
        has a notch.
    notches : list of float or str, optional
        The lump sum due on incomes strictly above each of ``kinks``.
    method : {"sem", "mle"}, default="sem"
        Stochastic EM, or direct maximisation of the same likelihood. Stochastic EM covers exact,
        log-normal incomes at plain kinks; other fits are direct.
    window : float or pair of float, default=0
        Incomes this close to a kink, in units of income, count as bunching. A pair gives the
        distances below and above. It changes ``score_kind_``. Not with bins or ``scatter``.
    truncation : pair of float, str or None, optional
        Use only incomes in this range, ends included, and condition the likelihood on it. It
        changes ``score_kind_``. With bins it defaults to their lowest and highest edge.
    fit_intercept : bool, default=True
        Whether a log-normal ability has ``beta[intercept]``.
    ability : {"lognormal", "series"}, default="lognormal"
        Log ability is ``x'beta + sigma * N(0, 1)``; or its log density is a polynomial with the
        coefficients ``shape[k]``, plus log ability times ``x'beta``. A series needs bins or
        ``truncation``, and its predictions stay within the abilities that the range covers.
    degree : int, default=3
        The degree of the series.
    scatter : {"bunchers", "shifted", "everyone"}, optional
        Normal noise with sd ``scatter_sd`` in the log income of bunchers; the same with a mean
        ``scatter_mean``; or noise in every log income.
    round_numbers : list of float, default=()
        For each ``m``, a share ``rounding[m]`` reports the nearest multiple of it.
    inert : bool, default=False
        Whether a share ``inert_share`` earns what it would if the first bracket went on.
    features : list of str, or a formula, optional
        The covariates of ability. By default, every column of ``X`` without a role.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of str
        The regimes in order of income: ``bracket_1``, ``kink_1``, ``bracket_2`` and so on.
    mc_errors_ : pandas.Series
        The Monte Carlo standard error of each estimate, after stochastic EM.
    {shared_attributes}

    References
    ----------
    Rosá and Wei (2025), "Estimating choice models with piecewise smooth objective functions:
    application to joint retirement", section 3.1.
    Full entries are in [docs/references.md][bibliography].

    Examples
    --------
    >>> from choicemodels.datasets import make_kink
    >>> X, y = make_kink(random_state=0)
    >>> model = KinkSEM(kinks=[1.5], tax_rates=[0.2, 0.3], random_state=0).fit(X, y)
    >>> model.params_.index.tolist()
    ['elasticity', 'sigma', 'beta[intercept]', 'beta[x1]', 'beta[x2]']
    """

    # Before the fit.

    def _pose(
        self, frame: pd.DataFrame, outcomes: pd.DataFrame, weights: pd.Series | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        if outcomes.shape[1] > 1:
            counted = weights is not None and self.weight_type == "frequency"
            self._learn_bins(frame, outcomes, counted=counted)
        posed = super()._pose(frame, outcomes, weights)
        frame, _, problem, _ = posed
        reports = problem.sample.reports
        _faults.check_choosable(reports, self._model(), frame.index)
        is_sharp = not reports.binned and self.scatter is None
        if is_sharp and not self._is_refit and not _frames.as_list(self.round_numbers):
            _faults.notice_midpoints(reports, problem.weights)
        return posed

    def _check_estimable(self, sample: KinkSample, weights: FloatArray) -> None:
        estimates_elasticity = "elasticity" not in self._fixed_names()
        _faults.check_enough_to_fit(sample.reports, self._model(), estimates_elasticity)

    def _for_refit(self) -> Self:
        # A resample may lack the outermost bins, which set the range.
        return super()._for_refit().set_params(truncation=self._truncation())

    # Estimation.

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        if isinstance(problem.sample, GeneralSample):
            return general_start(problem, given)
        self._cached_steps = KinkSteps(problem)
        return self._cached_steps.start(given[problem.positions["elasticity"]])

    def _chain_defaults(self) -> tuple[int, int, float]:
        # A buncher's ability is known to within a short interval, so the chain settles at once.
        return 40, *super()._chain_defaults()[1:]

    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self._cached_steps.draw(theta, rng)

    def _m_step(self, problem: Problem, latent: FloatArray, theta: FloatArray) -> FloatArray:
        return self._cached_steps.update(latent, theta, problem.box)

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        if isinstance(problem.sample, GeneralSample):
            return general_maximum(problem, start, self.max_iter, self.tol)
        is_sharp = len(problem.sample.bunchers) and not any(self._window())
        if is_sharp and start[problem.positions["elasticity"]] == 0:
            raise ValueError(
                "An elasticity of zero makes bunching exactly at a kink impossible. Give a "
                "positive value in start= or fixed=, or set window."
            )
        if self._uses_sem() and not hasattr(self, "_cached_steps"):
            self._cached_steps = KinkSteps(problem)
        try:
            return super()._estimate(problem, start)
        except FloatingPointError:
            raise impossible_start(problem, start) from None

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        estimate = super()._search(problem, given)
        self.__dict__.pop("_cached_steps", None)
        reports = problem.sample.reports
        if not reports.binned and self.scatter is None:
            counts = [int(bunches.sum()) for bunches in reports.in_windows]
            estimate.facts["Rows at each kink"] = "; ".join(f"{count:,}" for count in counts)
            self._notice_empty_kinks(problem, estimate.theta, counts)
        self._notice_weak_identification(problem, estimate.theta)
        if isinstance(problem.sample, GeneralSample) and is_rough(problem):
            advice = "The standard errors are those of the same incomes in narrow bins. For valid "
            advice += "intervals give y in bins, or use scatter='everyone'."
            self._complain(f"{_JUMPS} {advice}", DataWarning)
        return estimate

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        if isinstance(inference := estimate.extra, Inference):
            # Whether a series is identified must not depend on its basis.
            box = inference.sample.well_scaled(problem.box, inference.point)
            problem = replace(problem, box=box)
        return super()._record(problem, estimate)

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        if not isinstance(inference := estimate.extra, Inference):
            return super()._covariance(problem, estimate, kind)
        centred = replace(problem, sample=inference.sample)
        cov = super()._covariance(centred, replace(estimate, theta=inference.point), kind)
        return inference.jacobian @ cov @ inference.jacobian.T

    def _rough_likelihood(self) -> str:
        is_smooth = self._layout.convex or self._layout.binned or self.scatter == "everyone"
        return "" if is_smooth else _JUMPS

    # After the fit.

    def _histogram(
        self, sample: KinkSample, weights: FloatArray, theta: FloatArray, most_rows: int
    ) -> Histogram:
        """Return the shares of intervals of income, in the data and under the model."""
        rows = rows_to_compare(sample.reports, weights, most_rows)
        parameters = Parameters(self._parameters())
        return Histogram(self._model(), parameters, theta, sample.reports.take(rows), weights[rows])

    def _notice_empty_kinks(self, problem: Problem, theta: FloatArray, counts: list[int]) -> None:
        if all(counts):
            return
        histogram = self._histogram(problem.sample, problem.weights, theta, 20_000)
        for k in np.flatnonzero(np.array(counts) == 0):
            expected = histogram.share_in_window(theta, int(k)) * problem.weights.sum()
            if expected > 10:
                message = f"Nobody is at kink {k + 1}, where the model expects {expected:,.0f}."
                self._complain(f"{message} {_faults.WINDOW_HINT}", DataWarning)

    def _notice_weak_identification(self, problem: Problem, theta: FloatArray) -> None:
        """Warn of inertia with no hole, and of a range too narrow to show a log-normal."""
        free = dict(zip(problem.names, problem.box.free, strict=True))
        if free.get(INERT) and free["elasticity"] and self._layout.convex:
            self._complain(
                "At a plain kink the data show little more than (1 - inert_share) * elasticity, so "
                "neither is reliable alone. Hold inert_share with fixed=, or use a notch.",
                IdentificationWarning,
            )
        if not free.get("sigma") or problem.sample.reports.limits is None:
            return
        if isinstance(problem.sample, TobitSample) and problem.sample.range is not None:
            covered = np.exp(problem.sample.range.log_probability(theta))
        else:
            histogram = self._histogram(problem.sample, problem.weights, theta, 2000)
            covered = histogram.in_range(histogram.incomes(theta))
        if np.mean(covered) < 1e-3:
            self._complain(
                "The fitted distribution of ability lies almost wholly outside truncation, so "
                "the range says little about sigma and beta, and their standard errors are "
                "unreliable. Widen truncation, hold sigma with fixed=, or use ability='series'.",
                IdentificationWarning,
            )

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        parameters = Parameters(self._parameters())
        return kink_checks(data, self._model(), parameters, data.problem.sample.reports)

    # Predictions.

    def _incomes(
        self,
        X: pd.DataFrame,
        kinks: Entries = None,
        tax_rates: Entries = None,
        notches: Entries = None,
    ) -> Incomes:
        """Return each row's distribution of income, under this schedule or another."""
        theta = self._theta
        parameters = Parameters(self._parameters())
        index = self._designs(X, "beta")["beta"] @ theta[parameters.beta]
        is_reform = any(part is not None for part in (kinks, tax_rates, notches))
        if is_reform:
            kinks = self.kinks if kinks is None else kinks
            tax_rates = self.tax_rates if tax_rates is None else tax_rates
            if notches is None:
                notches = self._notches_for(kinks)
            schedule = Schedule.read(X, kinks, tax_rates, notches)
        else:
            schedule = self._schedule(X)
        incomes = self._model().at(parameters.values(theta), index, schedule)
        if self.ability == "lognormal":
            return incomes
        # A series stays within the abilities that the range covers under the schedule of the fit.
        own = replace(incomes, schedule=self._schedule(X))
        covered = _outcomes.covered_by(own, *(self._limits(X) or (0.0, np.inf)))
        return replace(incomes, ability=covered.ability)

    def _notches_for(self, kinks: Entries) -> Entries:
        """Return the notches of a reform that names none: the estimator's own, by position."""
        count = len(_frames.as_list(kinks))
        own = _frames.as_list(self.notches)
        if count == 0 or all(notch == 0 for notch in own):
            return None
        if count != len(own):
            raise ValueError(
                f"The model has notches={self.notches!r}, and the other schedule has {count} "
                "kinks. Give notches too, with 0 for a plain kink."
            )
        return own

    def predict(self, X: Any) -> FloatArray:
        """Return each taxpayer's median income, before any scatter or rounding.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            Unless some are inert, the income chosen at the median ability.
        """
        X = self._read_X(X)
        return _outcomes.median_income(self._incomes(X), len(X))

    def predict_proba(self, X: Any) -> FloatArray:
        """Return the probability of each bracket and each kink, before any scatter or rounding.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows, 2 * n_kinks + 1)
            In the order of ``classes_``. A kink's probability is that of its whole window.
        """
        X = self._read_X(X)
        regimes = _outcomes.regime_probabilities(self._incomes(X), self._window())
        return np.column_stack([np.broadcast_to(share, len(X)) for share in regimes])

    def predict_outcomes(
        self, X: Any, *, kinks: Any = None, tax_rates: Any = None, notches: Any = None
    ) -> pd.DataFrame:
        """Return expected income, bunching and revenue, under this schedule or another.

        These are the exact means of what `simulate` draws, before any scatter or rounding.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`, with any columns that the other schedule names.
        kinks, tax_rates, notches : list of float or str, optional
            The other schedule. Each defaults to the estimator's; ``kinks=[]`` is a flat tax.

        Returns
        -------
        pandas.DataFrame
            For each row, the expected ``income``, the probability of ``bunching`` exactly at a
            kink, and the expected tax ``revenue``, with no tax due on no income.
        """
        X = self._read_X(X)
        means = _outcomes.expectations(self._incomes(X, kinks, tax_rates, notches))
        return pd.DataFrame({k: np.broadcast_to(v, len(X)) for k, v in means.items()}, X.index)

    def simulate(
        self,
        X: Any,
        *,
        random_state: Any = None,
        kinks: Any = None,
        tax_rates: Any = None,
        notches: Any = None,
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Draw a reported income for each taxpayer, under this schedule or another.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`, with any columns that the other schedule names.
        random_state : int or Generator, optional
            One seed gives the same abilities under every schedule.
        kinks, tax_rates, notches : list of float or str, optional
            The other schedule. Each defaults to the estimator's; ``kinks=[]`` is a flat tax.

        Returns
        -------
        X : pandas.DataFrame
            A copy of the input.
        y : pandas.Series
            Incomes, with any scatter and rounding; exact ones also after a fit to bins.
        """
        X = self._read_X(X)
        incomes = self._incomes(X, kinks, tax_rates, notches)
        income = _outcomes.draw(incomes, len(X), simulation_generator(random_state))
        outcomes = self._layout.outcomes or []
        name = outcomes[0] if len(outcomes) == 1 else "income"
        return X.copy(), pd.Series(income, X.index, name=name)
