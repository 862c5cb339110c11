"""Job lengths and then wages: the joint sample, the two steps, and their covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from choicemodels.core import Problem, Sample
from choicemodels.core._covariance import NotAMaximumError, identified_directions, sandwich
from choicemodels.core._likelihood import as_estimate
from choicemodels.core._problem import Estimate
from choicemodels.numerics._box import Box
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._careers import Careers
from choicemodels.tenure._fgnls import COEFFICIENT_METRIC, WageSystem, solve
from choicemodels.tenure._jobs import JobSample, check_jobs_end
from choicemodels.tenure._lengths import NO_EFFECTS, Rule
from choicemodels.tenure._wages import Regressors, history_moments, to_coefficients

_STEP = 1e-6


class CareerSample(Sample):
    """Careers with their wages. ``theta`` is the first step's parameters and then the second's.

    ``designs`` has a row for each worker in ``omega`` and ``pi``, and for each change in ``mu``.
    """

    def __init__(
        self,
        careers: Careers,
        designs: dict[str, FloatArray],
        change: FloatArray,
        rule: Rule,
        *,
        exact: bool,
    ) -> None:
        self.careers, self.designs, self.change, self.exact = careers, designs, change, exact
        self.n_units, self.unit_of_row = careers.panel.n_units, careers.panel.unit_of_row
        self.worker = careers.panel.unit[careers.changes]
        self.moved = careers.move[careers.changes]
        self.jobs = self._job_sample(rule)
        self.n_first = self.jobs.n_parameters
        # With fewer rows than this an equation can be fitted exactly, and gets all the weight.
        self.least_rows = designs["mu"].shape[1] + 7
        self.use_products = len(careers.pairs) >= self.least_rows

    def _job_sample(self, rule: Rule) -> JobSample:
        c, first = self.careers, np.flatnonzero(~self.careers.stay)
        worker, entry, window, gap = c.panel.unit[first], c.tenure[first], None, None
        if not self.exact:
            window = c.elapsed[first]
            entry = np.where(window > 0, 0.0, entry)
        elif rule is not NO_EFFECTS:
            # When a later job is first seen depends on the worker's effects, so the likelihood
            # cannot condition on it. It covers the whole job and the gap before it instead.
            entry, gap = np.where(c.move[first], 0.0, entry), np.maximum(c.gap[first], 0.0)
        x = {block: self.designs[block][worker] for block in ("omega", "pi")}
        return JobSample(x, c.length[first], c.completed[first], entry, worker, rule, window, gap)

    def check_estimable(self, *, variances_free: bool) -> None:
        """Raise unless there are enough stayers and movers."""
        counts = {"movers": int(self.moved.sum()), "stayers": int(np.sum(~self.moved))}
        remedies = {
            "movers": "sigma_bar and gamma are identified by wage changes between jobs. Check that "
            "the job id changes with the job, and that use_move keeps some moves.",
            "stayers": "Check that a job keeps its id from one interview to the next.",
        }
        for kind, count in counts.items():
            if count < self.least_rows:
                raise ValueError(
                    f"The panel has {f'only {count}' if count else 'no'} {kind}, and their wage "
                    f"equations need at least {self.least_rows} changes. {remedies[kind]}"
                )
        check_jobs_end(self.jobs)
        for kind, rows in (("movers", self.moved), ("stayers", ~self.moved)):
            if np.ptp(self.change[rows]) < 1e-12:
                raise ValueError(f"The wages of all {kind} change alike. y must be the log wage.")
        elapsed = self.careers.elapsed[self.careers.changes]
        if variances_free and not self.use_products and np.ptp(elapsed) < 1e-6 * elapsed.max():
            raise ValueError(
                "sigma_z and sigma_u are not identified apart: that takes jobs seen at three "
                "interviews, or uneven gaps between interviews. Hold one of them with fixed=."
            )

    def indices(self, theta: FloatArray) -> FloatArray:
        """Return ``log(omega)`` and ``pi`` by equally likely worker effect, index and worker."""
        x_omega, x_pi, first = self.designs["omega"], self.designs["pi"], theta[: self.n_first]
        omega, pi, deviations = np.split(first, np.cumsum([x_omega.shape[1], x_pi.shape[1]]))
        indices = np.array([[x_omega @ omega, x_pi @ pi]])
        if self.exact and deviations.any():
            return indices + self.jobs.posterior_effects(first)
        return indices

    def history_moments(self, indices: FloatArray) -> FloatArray:
        """Return the moments of the job histories for each worker effect."""
        return np.array([history_moments(self.careers, at, exact=self.exact) for at in indices])

    def mix(self, theta: FloatArray, indices: FloatArray, moments: FloatArray) -> Regressors:
        """Return the regressors from moments that are already known."""
        excess = indices[:, 1] - theta[self.designs["omega"].shape[1]]
        return Regressors.mix(self.careers, self.designs["mu"], moments, excess)

    def predict(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance of each wage change."""
        indices = self.indices(theta)
        regressors = self.mix(theta, indices, self.history_moments(indices))
        return regressors.moments(to_coefficients(theta[self.n_first :])[0])[:2]

    def quasi_likelihood(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """Return each worker's sum of normal log densities."""
        with np.errstate(divide="ignore", invalid="ignore"):
            each = -0.5 * (np.log(2 * np.pi * variance) + (self.change - mean) ** 2 / variance)
        each = np.where(variance > 0, each, -np.inf)
        return np.bincount(self.worker, each, self.n_units).astype(float)

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self.quasi_likelihood(*self.predict(theta))


def _part(box: Box, part: slice) -> Box:
    return Box(
        box.lower[part], box.upper[part], box.closed[part], box.free[part], box.metric[part, part]
    )


def first_problem(problem: Problem[CareerSample]) -> Problem:
    """Return the problem of the job lengths alone."""
    part, jobs = slice(problem.sample.n_first), problem.sample.jobs
    box = _part(problem.box, part)
    return Problem(
        jobs, problem.weights, problem.names[part], box, problem.clusters, problem.sampling
    )


class SecondStep:
    """The wage equations at an estimate of the first step."""

    def __init__(self, problem: Problem[CareerSample], first: Estimate) -> None:
        sample = self.sample = problem.sample
        self.first, self.indices = first, sample.indices(first.theta)
        self.moments = sample.history_moments(self.indices)
        self.system = WageSystem(
            sample.change,
            sample.moved,
            problem.weights[sample.worker],
            sample.mix(first.theta, self.indices, self.moments),
            sample.use_products,
        )

    def estimate(
        self, problem: Problem, given: FloatArray, *, max_iter: int, tol: float, verbose: int
    ) -> Estimate:
        """Run the second step, and describe the two together."""
        first, part = self.first, slice(self.sample.n_first, None)
        box = _part(problem.box, part)
        found = solve(self.system, given[part], box, max_iter=max_iter, tol=tol, verbose=verbose)
        second = as_estimate(found, problem.names[part], max_iter)
        coefficients, chain = to_coefficients(found.theta)
        wages = self.system.derivatives(coefficients)
        assert first.at is not None
        at = Derivatives(
            first.at.value + wages.value,
            np.r_[first.at.gradient, chain.T @ wages.gradient],
            block_diag(first.at.curvature, chain.T @ wages.curvature @ chain),
        )
        steps = [
            pd.DataFrame(step.history).rename(columns={"loglik": "objective"}).assign(step=number)
            for number, step in ((1, first), (2, second))
        ]
        mean, variance, _ = self.system.regressors.moments(coefficients)
        failed = {"job lengths": first, "wages": second}
        return Estimate(
            np.r_[first.theta, found.theta],
            first.converged and second.converged,
            pd.concat(steps)[["step", "objective", "distance", *problem.names]],
            "maximum likelihood for job lengths, then iterated FGNLS for wages",
            " ".join(f"For {name}: {e.advice}" for name, e in failed.items() if not e.converged),
            at=at,
            loglik=float(problem.weights @ self.sample.quasi_likelihood(mean, variance)),
            facts={"Log-likelihood of job lengths": f"{first.loglik:,.3f}"},
            extra=self,
        )

    def _by_first_step(self, theta: FloatArray, coefficients: FloatArray, box: Box) -> FloatArray:
        """Differentiate the wage equations' gradient in the first step's parameters.

        The costly moments depend on those only through two indices, so two more evaluations serve
        any number of covariates.
        """
        sample, indices = self.sample, self.indices
        steps = _STEP * np.array([1.0, 1 / np.sqrt(sample.careers.length.mean())])
        slopes = [
            (sample.history_moments(indices + shift[:, None]) - self.moments) / shift.sum()
            for shift in np.diag(steps)
        ]

        def gradient(point: FloatArray) -> FloatArray:
            moved = sample.indices(point)
            shift = (moved - indices)[:, :, None, sample.worker]
            moments = self.moments + slopes[0] * shift[:, 0] + slopes[1] * shift[:, 1]
            system = replace(self.system, regressors=sample.mix(point, moved, moments))
            return system.derivatives(coefficients).gradient

        return jacobian(gradient, theta, box, step=_STEP, at_theta=gradient(theta))

    def covariance(
        self, problem: Problem, estimate: Estimate, kind: str, *, first_step_error: bool
    ) -> FloatArray:
        """Return the covariance of the two steps' stacked estimating equations.

        ``"robust"`` differentiates the equations as they are and clusters them. The other kinds
        take the wage equations' variance and slope to be ``J'V^-1 J``, as for independent rows.
        """
        sample, system, theta, at = self.sample, self.system, estimate.theta, estimate.at
        if at is None or not at.finite():
            raise NotAMaximumError
        one, two = slice(sample.n_first), slice(sample.n_first, None)
        coefficients, chain = to_coefficients(theta[two])
        bread, meat = at.curvature.copy(), at.curvature.copy()
        if kind == "opg":
            bread[one, one] = meat[one, one] = first_problem(problem).meat(theta[one])
        # As sigma_bar nears zero gamma explodes, but the coefficients stay well determined. So
        # steps and flat directions are measured in the coefficients.
        linear = Box.unbounded(len(coefficients), problem.box.metric[two, two].copy())
        linear.metric[-4:, -4:] = np.diag(COEFFICIENT_METRIC)
        metric, ratio = problem.box.metric.copy(), chain[-4:-2, -4:-2]
        metric[-4:-2, -4:-2] = ratio.T @ linear.metric[-4:-2, -4:-2] @ ratio
        if kind == "robust":

            def gradient(point: FloatArray) -> FloatArray:
                return system.derivatives(point).gradient

            base = gradient(coefficients)
            slope = jacobian(gradient, coefficients, linear, step=_STEP, at_theta=base)
            bread[two, two] = -chain.T @ slope @ chain
            by_change = chain.T @ system.influence(coefficients)
            by_worker = [np.bincount(sample.worker, row, sample.n_units) for row in by_change]
            scores = np.column_stack([sample.jobs.scores(theta[one])[1], *by_worker])
            meat = problem.meat(theta, scores)
        box = _part(problem.box, one)
        if first_step_error and box.free.any():
            bread[two, one] = -chain.T @ self._by_first_step(theta[one], coefficients, box)
        directions = identified_directions(at.curvature, replace(problem.box, metric=metric))[0]
        return sandwich(bread, meat, directions)
