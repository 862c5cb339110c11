"""The three M-steps of stochastic EM. An instance serves one chain."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize_scalar

from choicemodels.core import Problem
from choicemodels.duration._hdp._moments import (
    REACH,
    Retirements,
    match_joint_share,
    regression,
    third_moments,
)
from choicemodels.duration._hdp._posterior import Completed, Draws
from choicemodels.duration._hdp._sample import BargainSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._types import FloatArray

_LARGE_SAMPLE = 10_000
"""From this many couples on, the likelihood step's chain is antithetic and is examined sooner."""


class MStep(ABC):
    """A way of estimating on completed data.

    Attributes
    ----------
    draws : Draws
        The E-step that suits it.
    first_look : int
        The length at which the chain is first examined.
    """

    is_likelihood: ClassVar[bool] = False
    """Whether the chain centres on the maximum-likelihood estimate."""
    has_sandwich: ClassVar[bool] = False
    """Whether the conditions that a moment step solves give an analytic covariance."""
    tolerance: ClassVar[float]
    """The default ``tol``. It counts the likelihood's standard errors; the moments' are larger."""

    def __init__(self, problem: Problem[BargainSample]) -> None:
        self.draws = Draws(problem)
        self.first_look = 100

    @abstractmethod
    def update(self, completed: Completed, box: Box) -> FloatArray:
        """Return the next parameters."""

    def share_cut_short(self) -> float:
        """Return the share of the later updates that the ceiling on retirement held back."""
        return 0.0


class LikelihoodStep(MStep):
    """Maximise the completed likelihood, to within a tenth of a standard error."""

    is_likelihood = True
    tolerance = 0.05

    def __init__(self, problem: Problem[BargainSample]) -> None:
        large = problem.sample.n_units >= _LARGE_SAMPLE
        # With few draws, the chain's average is a noticeable distance from the maximum.
        self.draws = Draws(problem, at_least=480, antithetic=large)
        self.first_look = 16 if large else 30

    def update(self, completed: Completed, box: Box) -> FloatArray:
        try:
            first = maximize(completed.derivatives, completed.theta, box, max_iter=1, tol=1e-5)
        except FloatingPointError:
            return completed.theta
        if not first.distance > 0.1:
            return first.theta

        def derivatives(theta: FloatArray) -> Derivatives:
            same = np.array_equal(theta, first.theta)
            return first.at if same else completed.derivatives(theta)

        return maximize(derivatives, first.theta, box, max_iter=30, tol=0.1).theta


class MomentStep(MStep):
    """The baseline of Rosá and Wei (2025, appendix C.1): regressions, then third moments."""

    tolerance = 0.5

    def __init__(self, problem: Problem[BargainSample]) -> None:
        super().__init__(problem)
        self._cut_short: list[bool] = []

    def update(self, completed: Completed, box: Box) -> FloatArray:
        data = Retirements(completed, box)
        places = data.couples.places
        theta = completed.theta.copy()
        for k, x in enumerate(data.couples.x):
            own = places.own(k)
            theta[own] = regression(data.log_alone[:, k], x, data.w, theta[own], box.free[own])
        delta = theta[places.delta]
        if box.free[places.delta]:
            delta = self._delta(completed, data, theta)
        return self._within_ceiling(completed, data.with_delta(theta, delta)[0], box)

    def _delta(self, completed: Completed, data: Retirements, theta: FloatArray) -> float:
        """Return the ``delta`` at which the tastes' third moments are closest to the model's."""
        misfit = third_moments(data.couples, data.w)
        here = np.log(theta[data.couples.places.delta])
        found = minimize_scalar(
            lambda log_delta: misfit(*data.with_delta(theta, np.exp(log_delta))),
            bounds=(max(here - REACH, 0.0), here + REACH),
            options={"xatol": 2e-3},
        )
        return float(np.exp(found.x))

    def _within_ceiling(self, completed: Completed, theta: FloatArray, box: Box) -> FloatArray:
        """Step back until every couple is possible, or the next E-step would have no solution."""
        delta = completed.sample.couples.places.delta
        self._cut_short.append(False)
        for tries in range(30):
            if np.isfinite(completed.held(theta).value).all():
                return theta
            self._cut_short[-1] = True
            if box.free[delta] and theta[delta] > 1 and tries < 20:
                theta[delta] = 1 + 0.85 * (theta[delta] - 1)
            else:
                theta = (theta + completed.theta) / 2
        return completed.theta

    def share_cut_short(self) -> float:
        return float(np.mean(self._cut_short[len(self._cut_short) // 2 :]))


class AugmentedStep(MomentStep):
    """The paper's preferred step, which then matches the share of joint retirements."""

    has_sandwich = True
    tolerance = 0.2

    def _delta(self, completed: Completed, data: Retirements, theta: FloatArray) -> float:
        delta = data.couples.places.delta
        point = data.with_delta(theta, super()._delta(completed, data, theta))[0]
        point[delta] = theta[delta]
        share = float(data.w @ data.joint)
        if share == 0 and completed.sample.coincide.any():
            # No joint retirement is drawn at delta = 1, so a chain that got there would never
            # leave. Where grouping may hide ties, a draw without any counts as half a couple.
            share = 0.5 / len(data.w)
        return match_joint_share(data.couples, point, data.w, share)


M_STEPS: dict[str, type[MStep]] = {
    "likelihood": LikelihoodStep,
    "moments": MomentStep,
    "augmented": AugmentedStep,
}
