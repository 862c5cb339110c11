"""Stochastic EM (Celeux, Chauveau and Diebolt 1996; Nielsen 2000).

Each iteration draws the latent variables given the data and the current parameters, then estimates
on the completed data. The parameters form a Markov chain, and the estimate is its average after
burn-in.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._covariance import identified_directions, invert
from choicemodels.core._estimator import StructuralEstimator
from choicemodels.core._hooks import required_when_used
from choicemodels.core._parallel import as_generator
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._progress import progress
from choicemodels.numerics._chains import monte_carlo_error
from choicemodels.numerics._optimize import Derivatives, newton_step, take_step
from choicemodels.numerics._types import BoolArray, FloatArray

# Two chains around one maximum have averages whose log-likelihoods are this close.
_CHAIN_SLACK = 0.5


@dataclass
class _Diagnosis:
    """A chain's average and its faults; all but ``error`` are the worst, in standard errors."""

    theta: FloatArray
    at: Derivatives
    error: FloatArray
    noise: float = np.inf
    distance: float = np.inf
    stationary: bool = False
    bound: BoolArray | None = None
    target: FloatArray | None = None


class SamplerMixin(StructuralEstimator):
    """Estimation by stochastic EM, for a model that supplies ``_e_step`` and ``_m_step``.

    The first half of the chain is burn-in. The chain is examined after 100 iterations and then
    each time it has grown by half. It stops once it is stationary and the Monte Carlo error of
    every average is below ``tol`` standard errors, or at ``max_iter``; ``tol=0`` runs exactly
    ``max_iter`` iterations. The Monte Carlo error is added to analytic standard errors.

    Stationary means that the two halves of the kept draws agree within their Monte Carlo error,
    and that this error is below half a standard error. With a likelihood M-step, the exact
    gradient must also put the maximum within a quarter of a standard error of the average, or
    within three Monte Carlo errors if that is more. A parameter that this gradient pushes onto a
    closed bound is held there.

    A subclass with a ``method`` argument gets maximum likelihood for any value but ``"sem"``.

    Attributes
    ----------
    mc_errors_ : pandas.Series
        The Monte Carlo standard error of each estimate.
    """

    @required_when_used
    @abstractmethod
    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> Any:
        """Draw the latent variables given the data and ``theta``."""

    @required_when_used
    @abstractmethod
    def _m_step(self, problem: Problem, latent: Any, theta: FloatArray) -> FloatArray:
        """Estimate on the completed data, moving only the parameters in ``problem.box.free``."""

    def _m_step_is_likelihood(self) -> bool:
        """Return whether the chain centres on the maximum-likelihood estimate."""
        return True

    def _chain_defaults(self) -> tuple[int, int, float]:
        """Return the length at which the chain is first examined, ``max_iter`` and ``tol``."""
        return 100, 2000, 0.05

    def _beyond_sem(self) -> list[str]:
        """Name the options in use that stochastic EM does not cover."""
        return ["equal"] if self.equal is not None and len(self.equal) else []

    def _asks_for_sem(self) -> bool:
        return getattr(self, "method", "sem") == "sem"

    def _uses_sem(self) -> bool:
        return self._asks_for_sem() and not self._beyond_sem()

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        if self._asks_for_sem() and (options := self._beyond_sem()):
            estimate.notes.append(
                f"Stochastic EM does not cover {', '.join(options)}, so the likelihood was "
                "maximised directly."
            )
        return super()._record(problem, estimate)

    def _maximises_likelihood(self) -> bool:
        return not self._uses_sem() or self._m_step_is_likelihood()

    def _auto_cov_type(self) -> str:
        return super()._auto_cov_type() if self._maximises_likelihood() else "bootstrap"

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        if not self._uses_sem():
            return super()._estimate(problem, start)
        first, max_iter, tol = self._chain_defaults()
        max_iter = max_iter if self.max_iter is None else self.max_iter
        tol = tol if self.tol is None else self.tol
        rng = as_generator(self.random_state)
        chain: list[FloatArray] = []
        theta, moving, settled, length = start, problem, 0, min(first, max_iter)
        with progress(self.verbose, "stochastic EM") as bar:
            while True:
                while len(chain) < length:
                    update = self._m_step(moving, self._e_step(moving, theta, rng), theta.copy())
                    theta = np.where(moving.box.free, update, theta)
                    if not np.isfinite(theta).all():
                        return Estimate(theta, False, [], "stochastic EM")
                    chain.append(theta)
                    bar.update()
                kept = np.array(chain[max(length // 2, settled) :])
                found = self._diagnose(problem, kept)
                if length == max_iter:
                    break
                held = problem.box.free & ~moving.box.free
                if (
                    found.bound is not None
                    and found.target is not None
                    and (found.bound != held).any()
                ):
                    theta = np.where(found.bound | held, found.target, theta)
                    moving = replace(problem, box=problem.box.holding(found.bound))
                    settled = length + min(10, length // 8, (max_iter - length) // 2)
                elif found.stationary and found.noise <= tol and tol > 0:
                    break
                length = min(max_iter, length + length // 2)
        return self._describe_chain(problem, np.array(chain), kept, found)

    def _diagnose(self, problem: Problem, kept: FloatArray) -> _Diagnosis:
        box = problem.box
        constant = (kept == kept[0]).all(axis=0)
        theta = np.where(constant, kept[0], kept.mean(axis=0))
        with np.errstate(all="ignore"):
            at = problem.derivatives(theta)
        found = _Diagnosis(theta, at, np.where(constant, 0.0, monte_carlo_error(kept)))
        if not at.finite() or len(kept) < 8:
            return found
        directions, flat, _ = identified_directions(at.curvature, box)
        try:
            yardstick = np.sqrt(np.diag(invert(at.curvature, directions)))
        except ArithmeticError:
            return found
        judged = box.free & ~flat & (yardstick > 0)

        def worst(values: FloatArray) -> float:
            return float(np.max(np.abs(values[judged]) / yardstick[judged], initial=0.0))

        halves = np.array_split(kept, 2)
        drift = np.abs(halves[0].mean(axis=0) - halves[1].mean(axis=0))
        allowed = 4 * np.hypot(*map(monte_carlo_error, halves))
        found.noise = worst(found.error)
        found.stationary = found.noise <= 0.5 and worst(np.maximum(drift - allowed, 0.0)) <= 0.1
        if self._m_step_is_likelihood():
            step = newton_step(theta, at.gradient, at.curvature, box.holding(flat))[0]
            found.distance = worst(step)
            found.stationary &= found.distance <= max(0.25, 3 * found.noise)
            found.target = take_step(theta, step, box)
            reached = box.closed & box.on_bound(found.target, 0.0)
            found.bound = judged & reached & (np.abs(step) <= 2 * yardstick)
            if found.bound.any():
                with np.errstate(all="ignore"):
                    there = problem.log_likelihood(np.where(found.bound, found.target, theta))
                found.bound &= np.isfinite(there)
        return found

    def _describe_chain(
        self, problem: Problem, chain: FloatArray, kept: FloatArray, found: _Diagnosis
    ) -> Estimate:
        self.mc_errors_ = pd.Series(found.error, pd.Index(problem.names, name="parameter"))
        history = pd.DataFrame(chain, columns=problem.names)
        history["burn_in"] = np.arange(len(chain)) < len(chain) - len(kept)
        centred = kept - found.theta
        spread = np.maximum(np.sqrt(np.sum(centred**2, axis=0)), 1e-300)
        noise = None
        if np.isfinite(found.error).all():
            scaled = centred / spread * found.error
            noise = scaled.T @ scaled
        facts = {
            "Iterations averaged": f"the last {len(kept)}",
            "Monte Carlo error": f"at most {found.noise:.2f} standard errors",
        }
        advice = "The chain is not stationary"
        if np.isfinite(found.distance):
            facts["Distance to the maximum"] = f"at most {found.distance:.2f} standard errors"
            advice += f", and its average is {found.distance:.2g} standard errors from the maximum"
        advice += f". Raise max_iter above {len(chain)}, give better values in start="
        advice += ", or use method='mle'." if hasattr(self, "method") else "."
        return Estimate(
            found.theta,
            found.stationary,
            history,
            "stochastic EM",
            advice,
            at=found.at,
            loglik=found.at.value,
            noise=noise,
            slack=_CHAIN_SLACK,
            facts=facts,
        )
