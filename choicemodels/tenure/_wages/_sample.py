"""Careers with their wages, and the wage equations' regressors at a first step."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from choicemodels.core import Sample
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._jobs._effects import Rule
from choicemodels.tenure._jobs._fit import check_jobs_end
from choicemodels.tenure._jobs._likelihood import JobSample
from choicemodels.tenure._wages._careers import Careers
from choicemodels.tenure._wages._equations import Regressors, history_moments
from choicemodels.tenure._wages._parameters import to_coefficients

STEP = 1e-6


class CareerSample(Sample):
    """Careers with their wages. ``theta`` is the first step's parameters and then the second's.

    ``designs`` has a row for each worker in ``omega`` and ``pi``, and for each change in ``mu``.
    """

    def __init__(
        self,
        careers: Careers,
        designs: Mapping[str, FloatArray],
        change: FloatArray,
        rule: Rule | None,
        *,
        exact: bool,
    ) -> None:
        self.careers = careers
        self.designs = designs
        self.change = change
        self.exact = exact
        self.n_units = careers.panel.n_units
        self.unit_of_row = careers.panel.unit_of_row
        self.worker = careers.panel.unit[careers.changes]
        self.moved = careers.move[careers.changes]
        self.jobs = self._job_sample(rule)
        self.first = slice(self.jobs.blocks.size)
        self.second = slice(self.jobs.blocks.size, None)
        # With fewer rows than this an equation can be fitted exactly, and gets all the weight.
        self.least_rows = designs["mu"].shape[1] + 7
        self.use_products = len(careers.pairs) >= self.least_rows
        self._latest: HistoryTerms | None = None

    def _job_sample(self, rule: Rule | None) -> JobSample:
        c = self.careers
        first = np.flatnonzero(~c.stay)
        # A handover ends with the start of the new job, which is followed from then on.
        from_start = c.after_handover[first]
        window = gap = None
        if not self.exact:
            window = c.elapsed[first]
            from_start = window > 0
        elif rule is not None and not c.ends.span.any():
            # When a later job is first seen depends on the worker's effects, so the likelihood
            # cannot condition on it. It covers the whole job and the gap before it instead.
            from_start = c.move[first]
            gap = np.maximum(c.gap[first], 0.0)
        entry = np.where(from_start, 0.0, c.tenure[first])
        worker = c.panel.unit[first]
        x = {block: self.designs[block][worker] for block in ("omega", "pi")}
        return JobSample(x, c.ends[first], entry, worker, rule, window, gap)

    def check_estimable(self, *, variances_free: bool) -> None:
        """Raise unless there are enough stayers and movers."""
        counts = {"movers": int(self.moved.sum()), "stayers": int(np.sum(~self.moved))}
        remedies = {
            "movers": "sigma_bar and gamma are identified by wage changes between jobs. Check that "
            "the job id changes with the job, and that use_move keeps some moves.",
            "stayers": "Check that a job keeps its id from one interview to the next, and that "
            "tenure and time have one unit.",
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

    def terms(self, theta: FloatArray) -> "HistoryTerms":
        """Return the regressors at the first step in ``theta``; the latest are remembered."""
        latest = self._latest
        if latest is None or not np.array_equal(latest.theta, theta[self.first]):
            latest = self._latest = HistoryTerms(self, theta[self.first].copy())
        return latest

    def predict(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance of each wage change."""
        coefficients = to_coefficients(theta[self.second])[0]
        return self.terms(theta).regressors.moments(coefficients)[:2]

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        """Return each worker's sum of normal log densities: a quasi-likelihood."""
        mean, variance = self.predict(theta)
        with np.errstate(divide="ignore", invalid="ignore"):
            each = -0.5 * (np.log(2 * np.pi * variance) + (self.change - mean) ** 2 / variance)
        each = np.where(variance > 0, each, -np.inf)
        return np.bincount(self.worker, each, self.n_units).astype(float)


class HistoryTerms:
    """What the job histories give the wage equations, at the first step's parameters ``theta``.

    ``indices`` has ``log(omega)`` and ``pi`` by equally likely worker effect, index and worker.
    """

    def __init__(self, sample: CareerSample, theta: FloatArray) -> None:
        # No reference to the sample is kept, so that its memory is freed at once after a fit.
        self.careers = sample.careers
        self.designs = sample.designs
        self.jobs = sample.jobs
        self.exact = sample.exact
        self.theta = theta
        self.indices = self.indices_at(theta)
        self.moments = self._moments(self.indices)
        self.regressors = self._mix(theta, self.indices, self.moments)

    def indices_at(self, theta: FloatArray) -> FloatArray:
        """Return the indices, with each worker's effects as likely given her jobs."""
        indices = self.jobs.blocks.indices(self.designs, theta)[None]
        if self.exact and self.jobs.blocks.sigmas(theta).any():
            return indices + self.jobs.posterior_effects(theta)
        return indices

    def _moments(self, indices: FloatArray) -> FloatArray:
        return np.array([history_moments(self.careers, at, exact=self.exact) for at in indices])

    def _mix(self, theta: FloatArray, indices: FloatArray, moments: FloatArray) -> Regressors:
        excess = indices[:, 1] - theta[self.jobs.blocks.pi_intercept]
        return Regressors.mix(self.careers, self.designs["mu"], moments, excess)

    @cached_property
    def slopes(self) -> list[FloatArray]:
        """The derivatives of the moments in the two indices.

        The costly moments depend on the parameters only through these, so two more evaluations
        serve any number of covariates.
        """
        steps = STEP * np.array([1.0, 1 / np.sqrt(self.careers.ends.reached.mean())])
        return [
            (self._moments(self.indices + shift[:, None]) - self.moments) / shift.sum()
            for shift in np.diag(steps)
        ]

    def regressors_near(self, theta: FloatArray) -> Regressors:
        """Return the regressors at nearby parameters, to first order."""
        indices = self.indices_at(theta)
        worker = self.careers.panel.unit[self.careers.changes]
        shift = (indices - self.indices)[:, :, None, worker]
        moments = self.moments + self.slopes[0] * shift[:, 0] + self.slopes[1] * shift[:, 1]
        return self._mix(theta, indices, moments)
