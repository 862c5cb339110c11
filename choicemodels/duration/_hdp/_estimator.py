"""The estimator of the bargaining model of joint retirement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from choicemodels.core import Parameter, Problem, SamplerMixin, estimator
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._fit_checks import CheckData
from choicemodels.core._likelihood import impossible_start
from choicemodels.core._parallel import as_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import DEFAULT, keep_best, random_start, run_starts
from choicemodels.core._warnings import DataWarning
from choicemodels.core._weights import read_weights
from choicemodels.duration._base import DurationLayout, PairedDurationEstimator
from choicemodels.duration._checks import Predictions
from choicemodels.duration._hdp._couples import BLOCKS, Couples, Places
from choicemodels.duration._hdp._distribution import BargainDistribution
from choicemodels.duration._hdp._effect import median_effect, read_ages
from choicemodels.duration._hdp._m_steps import M_STEPS, MStep
from choicemodels.duration._hdp._moments import augmented_covariance
from choicemodels.duration._hdp._posterior import Completed
from choicemodels.duration._hdp._sample import BargainSample
from choicemodels.duration._hdp._scale import StretchedScale
from choicemodels.duration._hdp._search import (
    Found,
    after_rounding,
    as_natural,
    off_the_bound_if_tied,
    on_search_scale,
)
from choicemodels.duration._hdp._starts import (
    is_fixed_and_idle,
    possible_start,
    rival_starts,
    starting_values,
)
from choicemodels.numerics._types import FloatArray

_UNEVEN = 100.0
"""From this stretch on, the estimate of ``delta - 1`` is far from normal but for its logarithm."""


@dataclass
class BargainLayout(DurationLayout):
    """Also the ``log_time`` of a fit's `StretchedScale`, and whether it began highly stretched."""

    log_time: float | None = None
    uneven: bool = False


@estimator
class HDPRetirementSEM(SamplerMixin, PairedDurationEstimator):
    """Joint retirement as a Nash bargain between spouses who enjoy leisure more together.

    Spouse ``i`` gets utility ``k_i`` while working and ``t**alpha_i * exp(x'beta_i)`` once retired,
    times ``delta`` when both are. The tastes for work are unit exponentials with a Clayton copula
    of parameter ``tau``. With ``delta = 1`` each time follows a Weibull proportional hazard; above
    it, some couples retire at the same instant.

    ``y`` has the columns ``time_1, time_2, event_1, event_2``, by name or else by position; two
    columns mean no censoring. Columns named ``lower_1, upper_1, lower_2, upper_2`` give any other
    intervals, where a missing bound is an open end. The parameters are ``alpha_1``, ``alpha_2``,
    ``beta_1[..]``, ``beta_2[..]``, ``delta`` and ``tau``.

    Parameters
    ----------
    features_1, features_2 : list of str or int, optional
        Each spouse's covariates. None means every column without a role. Intercepts are added.
    interval : float, optional
        With ``interval=w`` an event at ``t`` fell in ``(t - w, t]``. None means exact times.
    entry : str or int, optional
        The column of ``X`` with the time at which the couple was first seen, both still working.
        The likelihood, predictions and simulations are then conditional on that.
    discount_rate : float, default=0.004
        The rate of time preference per unit of time. The default is for months; in years it is
        0.048.
    threat_share : float, default=0.6
        Each spouse's threat point, as a share of the utility that they would reach alone.
    method : {"sem", "mle"}, default="sem"
        Stochastic EM, or direct maximisation of the exact likelihood. With ``entry``, ``equal`` or
        very unequal shapes the maximisation is always direct, and the summary says so.
    m_step : {"likelihood", "moments", "augmented"}, default="likelihood"
        The M-step of stochastic EM. The first centres on the maximum-likelihood estimate. The
        others are the paper's, and less precise. "moments" has only bootstrap standard errors.
    {shared_parameters}

    Attributes
    ----------
    {shared_attributes}
    classes_ : ndarray
        The columns of `predict_proba`: spouse 1 retires "first", retirement is "joint", or spouse 1
        retires "second".
    mc_errors_ : pandas.Series
        The Monte Carlo standard errors of stochastic EM.

    References
    ----------
    Rosá and Wei (2025), "Estimating choice models with piecewise smooth objective functions:
    application to joint retirement", section 4, after Honoré and de Paula (2018).
    Full entries are in [docs/references.md][bibliography].

    Examples
    --------
    >>> from choicemodels import HDPRetirementSEM
    >>> from choicemodels.datasets import load_danish_couples
    >>> X, y = load_danish_couples("early")
    >>> model = HDPRetirementSEM(interval=1, discount_rate=0.048, method="mle").fit(X, y)
    >>> round(float(model.params_["delta"]), 3)
    1.618
    """

    _layout_type = BargainLayout
    _layout: BargainLayout = field(init=False)

    features_1: Sequence[str | int] | None = None
    features_2: Sequence[str | int] | None = None
    discount_rate: float = 0.004
    threat_share: float = 0.6
    method: str = "sem"
    m_step: str = "likelihood"

    @property
    def _step_type(self) -> type[MStep]:
        return M_STEPS[self.m_step]

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("discount_rate", self.discount_rate, above=0)
        check_number("threat_share", self.threat_share, at_least=0, below=1)
        check_option("method", self.method, ("sem", "mle"))
        check_option("m_step", self.m_step, tuple(M_STEPS))
        valid = ["auto", "bootstrap", None]
        if self._step_type.has_sandwich:
            valid.append("robust")
        if not self._maximises_likelihood() and self.cov_type not in valid:
            raise ValueError(
                f"cov_type={self.cov_type!r} is wrong for m_step={self.m_step!r}, which does not "
                f"maximise the likelihood. Use one of {', '.join(map(repr, valid))}."
            )

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        super()._learn_layout(X, y)
        for block, features in zip(BLOCKS, (self.features_1, self.features_2), strict=True):
            self._learn_terms(X, block, features)

    def _parameters(self) -> list[Parameter]:
        return [
            Parameter("alpha_1", lower=0.0),
            Parameter("alpha_2", lower=0.0),
            *self._coefficients("beta_1"),
            *self._coefficients("beta_2"),
            Parameter("delta", lower=1.0, closed=True),
            Parameter("tau", lower=0.0, closed=True),
        ]

    def _couples(self, X: pd.DataFrame) -> Couples:
        first, second = self._designs(X, *BLOCKS).values()
        places = Places.of(self._positions)
        return Couples((first, second), float(self.discount_rate), float(self.threat_share), places)

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> BargainSample:
        return BargainSample(self._couples(X), self._read_durations(X, y))

    def _distribution(self, X: pd.DataFrame) -> BargainDistribution:
        return BargainDistribution(self._couples(X), self._theta, self._entry(X))

    def _check_estimable(self, sample: BargainSample, weights: FloatArray) -> None:
        d = sample.durations
        if dict(self.fixed if self.fixed is not None else {}).get("delta") == 1:
            d.reject_ties("delta fixed at 1", "free delta")
        if d.tied[d.event.any(axis=1)].all():
            raise ValueError(
                "Every couple that retires does so jointly, so delta would be infinite. Check that "
                "y holds each spouse's own time."
            )
        constants = f"discount rate {self.discount_rate:g}, threat share {self.threat_share:g}"
        self._report.facts["Held constant"] = constants

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return starting_values(problem, given)

    def _random_start(
        self, problem: Problem, default: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        searched = on_search_scale(problem)
        couples = searched.sample.couples
        return couples.natural(random_start(couples.rescaled(default), searched.box, rng))

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        starts = self._starts(problem, given)
        default = next((start for start in starts if start.origin == DEFAULT), starts[0]).theta
        scale = problem.sample.stretched_scale(problem.weights)
        self._layout.uneven = scale.stretch(default[problem.sample.couples.places.alpha]) > _UNEVEN
        trials = run_starts(self, problem, starts)
        best, to_beat = default, -np.inf
        for trial in trials:
            # A chain's average is a little below the maximum that it found.
            level = trial.result.loglik + trial.result.slack / 5
            if trial.estimate is not None and level > to_beat:
                best, to_beat = trial.estimate.theta, level
        # A refit stays near its start, unless a profile has fixed delta where that leaves it idle.
        explore = not self._is_refit or is_fixed_and_idle(problem, best)
        if explore and self._maximises_likelihood():
            rivals = rival_starts(problem, default, best, to_beat, self.max_iter or 100)
            trials += run_starts(self, problem, rivals, first=False) if rivals else []
        return keep_best(self, trials)

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        searched = on_search_scale(problem) if self._maximises_likelihood() else problem
        searched = off_the_bound_if_tied(searched)
        couples = searched.sample.couples
        point = possible_start(searched, couples.rescaled(start))
        if not np.isfinite(searched.log_likelihood(point)):
            error = impossible_start(searched, point)
            if (delta := couples.bargain(point).delta) == 1:
                raise error
            raise ValueError(
                f"{error} At delta={delta:g} the second retirement has a ceiling, which "
                "rises as delta or discount_rate falls."
            )
        if self._uses_sem():
            estimate = self._run_chain(searched, point)
        else:
            estimate = super()._estimate(searched, point)
        estimate.require_finite(problem.names)
        estimate = after_rounding(problem, as_natural(estimate, searched))
        if estimate.noise is not None:
            self.mc_errors_[:] = np.sqrt(np.abs(np.diag(estimate.noise)))
        return estimate

    def _run_chain(self, problem: Problem, start: FloatArray) -> Estimate:
        step = self._cached_step = self._step_type(problem)
        try:
            estimate = super()._estimate(problem, start)
        finally:
            del self._cached_step
        if (share := step.share_cut_short()) > 0.25:
            self._complain(
                f"In {share:.0%} of the later iterations the {self.m_step} M-step was cut short, "
                "because some couple's second retirement would have been impossibly late. The "
                "estimates do not solve the moment conditions, so they and their standard errors "
                "are unreliable. Check the longest times, and that discount_rate is per unit of "
                "your times.",
                DataWarning,
            )
        return replace(estimate, method=f"{estimate.method}, {self.m_step} M-step")

    def _beyond_sem(self) -> list[str]:
        options = super()._beyond_sem()
        if self.entry is not None:
            options.append("entry")
        # There the positions hold so much of the information that a chain would take long.
        if self._m_step_is_likelihood() and hasattr(self, "_layout") and self._layout.uneven:
            options.append("shapes alpha that differ this much")
        return options

    def _chain_defaults(self) -> tuple[int, int, float]:
        return self._cached_step.first_look, 2000, self._cached_step.tolerance

    def _m_step_is_likelihood(self) -> bool:
        return self._step_type.is_likelihood

    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> Completed:
        return self._cached_step.draws.complete(theta, rng)

    def _m_step(self, problem: Problem, latent: Completed, theta: FloatArray) -> FloatArray:
        return self._cached_step.update(latent, problem.box)

    def _auto_cov_type(self) -> str:
        sandwich = self._uses_sem() and self._step_type.has_sandwich
        return "robust" if sandwich else super()._auto_cov_type()

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        found: Found = estimate.extra
        scale = found.problem.sample.couples.scale
        if isinstance(scale, StretchedScale):
            self._layout.log_time = scale.log_time
        # Whether delta is on its bound, or not identified, is judged on the scale of the search.
        problem = replace(problem, box=found.natural_box(problem.box))
        problem = super()._record(problem, estimate)
        if self._asks_for_sem() and not self._uses_sem():
            self.mc_errors_ = pd.Series(0.0, self.params_.index)
        if skewed := self._skewed_scale():
            premium = self.params_["delta"] - 1
            stretch = skewed.stretch(self._theta[problem.sample.couples.places.alpha])
            self._report.facts["delta - 1"] = f"{premium:.3g}"
            self._report.notes.append(
                f"The shapes alpha differ, so that delta - 1 = {premium:.2g} moves one spouse as "
                f"much as {premium * stretch:.2g} would with equal shapes. Its size depends "
                "strongly on them and on discount_rate, so its interval is taken in logs. "
                "complementarity_effect says how much it matters."
            )
        return problem

    def _skewed_scale(self) -> StretchedScale | None:
        """Return the scale of the search if it is far from the natural one at the estimate."""
        if self._layout.log_time is None or "delta" in self._report.status:
            return None
        scale = StretchedScale(self._layout.log_time)
        alpha = self.params_[["alpha_1", "alpha_2"]].to_numpy()
        return scale if scale.stretch(alpha) > _UNEVEN else None

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal confidence intervals, cut off at the parameters' bounds.

        Where the two shapes differ much, that of ``delta`` is normal in ``log(delta - 1)``, or
        runs between the quantiles of the bootstrap.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``; NaN where there is no standard error.
        """
        table = super().conf_int(alpha)
        scale = self._skewed_scale()
        if scale is None or not self.std_errors_["delta"] > 0:
            return table
        if self._report.cov_type == "bootstrap":
            draws = self.bootstrap_params_["delta"]
            table.loc["delta"] = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
            return table
        names = ["alpha_1", "alpha_2", "delta"]
        *shapes, delta = self.params_[names]
        cov = self.cov_.loc[names, names].fillna(0.0).to_numpy()
        premiums = scale.interval(np.array(shapes), delta - 1, cov, ndtri(1 - alpha / 2))
        table.loc["delta"] = np.add(1, premiums)
        return table

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        if not self._maximises_likelihood():
            return augmented_covariance(problem, estimate.theta, as_generator(self.random_state))
        cov: FloatArray = estimate.extra.covariance(problem.box.free, kind)
        return cov

    def _predictions(self, data: CheckData) -> Predictions:
        predictions = super()._predictions(data)
        if self._uses_sem():
            return predictions
        # A direct fit is only a few times as long as checks on all its couples would be.
        limit = min(predictions.n_couples, max(len(data.X) // 3, 250))
        return replace(predictions, n_couples=limit, n_exits=limit // 2)

    def _cov_label(self, kind: str) -> str:
        label = super()._cov_label(kind)
        return label if self._maximises_likelihood() else f"{label} of the moment conditions"

    def complementarity_effect(
        self, X: Any, *, start_age: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return how much later each spouse's median retirement would be with ``delta = 1``.

        The median is over the population that the rows of ``X`` make up, in continuous time. The
        standard errors come from the delta method, and treat ``X`` as given. With ``entry``, both
        medians are among couples who work until then; set that column to zero for all couples.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.
        start_age : array of shape (n_couples, 2), optional
            Each spouse's age at time zero, in the unit of the times. Without it the medians are
            of the time until retirement.
        sample_weight : array of shape (n_couples,), optional
            Each couple's weight in the population.
        alpha : float, default=0.05
            One minus the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each spouse, with ``median``, ``median_without`` complementarity, their
            difference as ``estimate``, its ``std_error``, and an interval from ``lower`` to
            ``upper``. There is no standard error where ``delta`` is 1.
        """
        frame = self._read_X(X)
        weights = read_weights(X, sample_weight)
        w = np.ones(len(frame)) if weights is None else weights.to_numpy()
        ages = read_ages(X, start_age, len(frame))
        return median_effect(self, self._distribution(frame), ages, w, alpha)
