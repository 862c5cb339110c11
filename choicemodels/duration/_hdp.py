"""The estimator of the bargaining model of joint retirement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, Problem, SamplerMixin, _frames, estimator
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._delta import delta_method
from choicemodels.core._likelihood import impossible_start
from choicemodels.core._parallel import as_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._warnings import DataWarning
from choicemodels.core._weights import read_weights
from choicemodels.duration._base import PairedDurationEstimator
from choicemodels.duration._hdp_distribution import BargainDistribution
from choicemodels.duration._hdp_moments import augmented_covariance, moment_step
from choicemodels.duration._hdp_sample import (
    BLOCKS,
    DELTA,
    BargainSample,
    Couples,
    possible_start,
    starting_values,
)
from choicemodels.duration._hdp_sem import Completed, Draws, likelihood_step
from choicemodels.numerics._types import FloatArray

_LARGE_SAMPLE = 10_000
"""From this many couples on, the likelihood step's chain is antithetic and is examined sooner."""


@estimator
class HDPRetirementSEM(SamplerMixin, PairedDurationEstimator):
    """Joint retirement as a Nash bargain between spouses who enjoy leisure more together.

    Spouse ``i`` gets utility ``k_i`` while working and ``t**alpha_i * exp(x'beta_i)`` once retired,
    times ``delta`` when both are. The tastes for work are unit exponentials with a Clayton copula
    of parameter ``tau``. With ``delta = 1`` each time follows a Weibull proportional hazard; above
    it, some couples retire at the same instant.

    ``y`` has the columns ``time_1, time_2, event_1, event_2``, by name or else by position; two
    columns mean no censoring. Columns named ``lower_1, upper_1, lower_2, upper_2`` give any other
    intervals. The parameters are ``alpha_1``, ``alpha_2``, ``beta_1[..]``, ``beta_2[..]``,
    ``delta`` and ``tau``.

    Parameters
    ----------
    features_1, features_2 : list of str or int, optional
        Each spouse's covariates. None means every column without a role. Intercepts are added.
    interval : float, optional
        With ``interval=w`` an event at ``t`` fell in ``(t - w, t]``. None means exact times.
    discount_rate : float, default=0.004
        The rate of time preference per unit of time. The default is for months; in years it is
        0.048.
    threat_share : float, default=0.6
        Each spouse's threat point, as a share of the utility that they would reach alone.
    method : {"sem", "mle"}, default="sem"
        Stochastic EM, or direct maximisation of the exact likelihood.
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
    B. E. Honoré and Á. de Paula (2018), "A new model for interdependent durations", as restated
    and estimated in section 4 of Rosá and Wei (2025).

    Examples
    --------
    >>> from choicemodels import HDPRetirementSEM
    >>> from choicemodels.datasets import load_danish_couples
    >>> X, y = load_danish_couples("early")
    >>> model = HDPRetirementSEM(interval=1, discount_rate=0.048, method="mle").fit(X, y)
    >>> round(float(model.params_["delta"]), 3)
    1.618
    """

    features_1: Sequence[str | int] | None = None
    features_2: Sequence[str | int] | None = None
    discount_rate: float = 0.004
    threat_share: float = 0.6
    method: str = "sem"
    m_step: str = "likelihood"

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("discount_rate", self.discount_rate, above=0)
        check_number("threat_share", self.threat_share, at_least=0, below=1)
        check_option("method", self.method, ("sem", "mle"))
        check_option("m_step", self.m_step, ("likelihood", "moments", "augmented"))
        valid = ("auto", "bootstrap", None) + ("robust",) * (self.m_step == "augmented")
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
        return Couples((first, second), float(self.discount_rate), float(self.threat_share))

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> BargainSample:
        return BargainSample(self._couples(X), self._durations(y))

    def _distribution(self, X: pd.DataFrame) -> BargainDistribution:
        return BargainDistribution(self._couples(X), self._theta)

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

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        if problem.sample.durations.tied.any():
            # Exact ties are impossible at delta = 1, so nothing may step onto that bound.
            closed = problem.box.closed.copy()
            closed[DELTA] = False
            problem = replace(problem, box=replace(problem.box, closed=closed))
        start = possible_start(problem, start)
        if not np.isfinite(problem.log_likelihood(start)):
            error = impossible_start(problem, start)
            if start[DELTA] == 1:
                raise error
            raise ValueError(
                f"{error} At delta={start[DELTA]:g} the second retirement has a ceiling, which "
                "rises as delta or discount_rate falls."
            )
        if not self._uses_sem():
            return super()._estimate(problem, start)
        # With few draws, the chain's average is a noticeable distance from the maximum.
        likelihood, large = self._m_step_is_likelihood(), problem.sample.n_units >= _LARGE_SAMPLE
        self._cached_draws = Draws(problem, 480 * likelihood, antithetic=likelihood and large)
        capped: list[bool] = []
        self._cached_capped = capped
        try:
            estimate = super()._estimate(problem, start)
        finally:
            del self._cached_draws, self._cached_capped
        if capped and (share := np.mean(capped[len(capped) // 2 :])) > 0.25:
            self._complain(
                f"In {share:.0%} of the later iterations the {self.m_step} M-step was cut short, "
                "because some couple's second retirement would have been impossibly late. The "
                "estimates do not solve the moment conditions, so they and their standard errors "
                "are unreliable. Check the longest times, and that discount_rate is per unit of "
                "your times.",
                DataWarning,
            )
        return replace(estimate, method=f"{estimate.method}, {self.m_step} M-step")

    def _chain_defaults(self) -> tuple[int, int, float]:
        if self._m_step_is_likelihood():
            return 16 if self._cached_draws.antithetic else 30, 2000, 0.05
        # The tolerance counts the likelihood's standard errors, and the moments' are larger.
        return 100, 2000, 0.2 if self.m_step == "augmented" else 0.5

    def _m_step_is_likelihood(self) -> bool:
        return self.m_step == "likelihood"

    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> Completed:
        return self._cached_draws.complete(theta, rng)

    def _m_step(self, problem: Problem, latent: Completed, theta: FloatArray) -> FloatArray:
        if self._m_step_is_likelihood():
            return likelihood_step(latent, problem.box)
        update = moment_step(latent, problem.box, augmented=self.m_step == "augmented")
        self._cached_capped.append(latent.capped)
        return update

    def _auto_cov_type(self) -> str:
        augmented = self._uses_sem() and self.m_step == "augmented"
        return "robust" if augmented else super()._auto_cov_type()

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        if not self._maximises_likelihood():
            return augmented_covariance(problem, estimate.theta, as_generator(self.random_state))
        if kind != "opg" and estimate.at is not None and estimate.at.finite():
            at = problem.sample.with_hessian(estimate.theta, problem.weights, estimate.at)
            estimate = replace(estimate, at=at)
        return super()._covariance(problem, estimate, kind)

    def _cov_label(self, kind: str) -> str:
        label = super()._cov_label(kind)
        return label if self._maximises_likelihood() else f"{label} of the moment conditions"

    def complementarity_effect(
        self, X: Any, *, start_age: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return how much later each spouse's median retirement would be with ``delta = 1``.

        The median is over the population that the rows of ``X`` make up, in continuous time. The
        standard errors come from the delta method, and treat ``X`` as given.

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
        ages, couples, theta = (
            _read_ages(X, start_age, len(frame)),
            self._couples(frame),
            self._theta,
        )
        apart = theta.copy()
        apart[DELTA] = 1.0
        medians, gradients = np.empty((2, 2)), np.empty((2, 2, len(theta)))
        for j, point in enumerate([theta, apart]):
            distribution = BargainDistribution(couples, point)
            for k in range(2):
                medians[j, k], gradients[j, k] = distribution.pooled_median(k, ages[:, k], w)
        gradients[1, :, DELTA] = 0.0
        effect, slopes = medians[1] - medians[0], gradients[1] - gradients[0]
        table = delta_method(self, lambda p: effect + slopes @ (p.to_numpy() - theta), alpha)
        if theta[DELTA] == 1:
            table[["std_error", "lower", "upper"]] = np.nan
        table.insert(0, "median", medians[0])
        table.insert(1, "median_without", medians[1])
        return table.set_axis(pd.Index([1, 2], name="spouse"))


def _read_ages(X: Any, start_age: Any, n: int) -> FloatArray:
    if start_age is None:
        return np.zeros((n, 2))
    ages = _frames.as_frame(start_age, "start_age")
    _frames.check_aligned(X, start_age, "start_age")
    if ages.shape[1] != 2:
        raise ValueError(f"start_age needs a column for each spouse, but has {ages.shape[1]}.")
    return np.column_stack([_frames.numeric(ages, name) for name in ages.columns])
