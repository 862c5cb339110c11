"""The likelihood of job lengths, with exact first and second derivatives, and its maximum."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from choicemodels.core import Problem, Sample
from choicemodels.core._likelihood import (
    MAX_ITER,
    TOL,
    as_estimate,
    impossible_start,
    maximum_likelihood,
)
from choicemodels.core._problem import Estimate
from choicemodels.numerics._optimize import Derivatives, maximize, newton_step
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.tenure._lengths import NO_EFFECTS, Rule, hermite_rule
from choicemodels.tenure._passage import density_jet, mean_survivor_jet, normalise, survivor_jet
from choicemodels.tenure._unseen import gap_jet


@dataclass
class JobSample(Sample):
    """Jobs, each of which contributes its density or survivor over its survivor at ``entry``.

    ``theta`` holds the coefficients of ``omega``, those of ``pi`` and, with random effects, their
    two standard deviations. A positive ``window`` divides a job by its mean survivor over that
    long, and a positive ``gap`` multiplies it by the density of unseen jobs that fill the gap.
    """

    designs: dict[str, FloatArray] = field()
    length: FloatArray
    completed: BoolArray
    entry: FloatArray
    unit_of_row: IntArray | None = None
    rule: Rule = NO_EFFECTS
    window: FloatArray | None = None
    gap: FloatArray | None = None

    def __post_init__(self) -> None:
        self.unit = np.arange(len(self.length)) if self.unit_of_row is None else self.unit_of_row
        self.n_units = int(self.unit.max()) + 1
        self.random_effects = self.rule is not NO_EFFECTS
        self.n_parameters = sum(x.shape[1] for x in self.designs.values()) + 2 * self.random_effects

    @cached_property
    def _grouping(self) -> tuple[IntArray, IntArray]:
        return np.argsort(self.unit, kind="stable"), np.r_[0, np.cumsum(np.bincount(self.unit))]

    def _jets(self, jobs: IntArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
        """Return the jet of each job's contribution at each node."""
        length, entry, ended = self.length[jobs], self.entry[jobs], self.completed[jobs]
        at_risk = ended | (length > entry)
        factors: list[tuple[int, Any, FloatArray]] = [
            (1, density_jet, length * ended),
            (1, survivor_jet, length * (at_risk & ~ended)),
            (-1, survivor_jet, entry * at_risk),
        ]
        if self.window is not None:
            factors.append((-1, mean_survivor_jet, self.window[jobs]))
        if self.gap is not None:
            factors.append((1, gap_jet, self.gap[jobs]))
        total = np.zeros((6, *omega.shape))
        for sign, jet, t in factors:
            k = np.flatnonzero(t)
            total[:, k] += sign * jet(t[k, None], omega[k], pi[k])
        return total

    def _evaluate(self, theta: FloatArray, weights: FloatArray) -> list[FloatArray]:
        """Return by unit the log-likelihood, score and effects' moments; and the Hessians' sum."""
        (order, starts), (z, log_weights) = self._grouping, self.rule
        x_omega, x_pi, k = self.designs["omega"], self.designs["pi"], self.n_parameters
        split, powers = x_omega.shape[1], np.array([*z, z[0] ** 2, z[0] * z[1], z[1] ** 2]).T

        @np.errstate(all="ignore")
        def run(start: int, stop: int) -> tuple[FloatArray, ...]:
            jobs, firsts = order[starts[start] : starts[stop]], starts[start:stop] - starts[start]
            # The gradients of log(omega) and pi in theta, by job and node.
            a, b = np.zeros((2, k, len(jobs), len(log_weights)))
            a[:split] = x_omega[jobs].T[:, :, None]
            b[split : split + x_pi.shape[1]] = x_pi[jobs].T[:, :, None]
            if self.random_effects:
                a[-2], b[-1] = z
            jets = self._jets(jobs, np.exp(np.tensordot(theta, a, 1)), np.tensordot(theta, b, 1))
            values, posterior = normalise(np.add.reduceat(jets[0], firsts) + log_weights)
            by_node = np.add.reduceat(jets[1] * a + jets[2] * b, firsts, axis=1)
            scores = np.einsum("kiq,iq->ik", by_node, posterior)
            mass = posterior * weights[start:stop, None]
            aa, ab, bb = jets[3:] * mass[self.unit[jobs] - start]
            pairs = [(a, aa * a + ab * b), (b, ab * a + bb * b)]
            if self.random_effects:
                deviation = by_node - scores.T[:, :, None]
                pairs.append((deviation, deviation * mass))
            hessian = np.sum([p.reshape(k, -1) @ q.reshape(k, -1).T for p, q in pairs], axis=0)
            return values, scores, posterior @ powers, hessian[None]

        per_unit = len(log_weights) * len(order) / self.n_units * (1 if self.window is None else 8)
        parts = map_chunks(run, self.n_units, 1 + int(16384 / per_unit))
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self.scores(theta)[0]

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, scores, _, _ = self._evaluate(theta, np.ones(self.n_units))
        return values, scores

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        values, scores, _, hessians = self._evaluate(theta, weights)
        return Derivatives(float(weights @ values), weights @ scores, -hessians.sum(axis=0), True)

    def posterior_effects(self, theta: FloatArray) -> FloatArray:
        """Return four equally likely pairs of effects for each unit, of shape (4, 2, n_units).

        They have the mean and the covariance of the unit's effects given its jobs.
        """
        m0, m1, m00, m01, m11 = self._evaluate(theta, np.ones(self.n_units))[2].T
        first = np.sqrt(np.maximum(m00 - m0**2, 1e-12))
        cross = (m01 - m0 * m1) / first
        second = np.sqrt(np.maximum(m11 - m1**2 - cross**2, 1e-12))
        corners = [(m0 + i * first, m1 + i * cross + j * second) for i in (1, -1) for j in (1, -1)]
        return np.array(corners) * theta[-2:, None]


def check_jobs_end(sample: JobSample) -> None:
    """Raise unless the jobs say something about when jobs end."""
    if not sample.completed.any():
        raise ValueError(
            "No job is completed, so the distribution of lengths is not identified. Check that 1 "
            "marks a job that ended, and 0 one that is censored."
        )
    if not (sample.length > sample.entry).any():
        raise ValueError(
            "Every job's length equals its tenure at entry, so no job is seen to survive. Entry is "
            "the tenure at which a job was first seen."
        )
    if np.ptp(sample.length[sample.completed]) == 0 and (
        sample.length.max() == sample.length[sample.completed][0]
    ):
        raise ValueError(
            f"Every completed job has length {sample.length.max():g} and no job is longer, so the "
            "likelihood has no maximum. Use more jobs, or lengths that are measured more finely."
        )


def start_jobs(problem: Problem[JobSample], given: FloatArray) -> FloatArray:
    """Start from no drift and a typical length; with effects, from the fit without them."""
    sample = problem.sample
    start: FloatArray = np.zeros(len(given))
    weights = problem.weights[sample.unit] * sample.completed
    start[0] = np.average(np.log(np.where(sample.completed, sample.length, 1)), weights=weights) / 2
    size = np.exp(start[0])
    start = np.where(np.isnan(given), start, given)
    if sample.random_effects:
        if np.isnan(given[:-2]).any():
            plain = replace(sample, rule=Rule(*NO_EFFECTS))
            box = problem.box.holding(~np.isnan(given) | (np.arange(len(given)) >= len(given) - 2))
            start = maximum_likelihood(replace(problem, sample=plain, box=box), start).theta
        start[-2:] = np.where(np.isnan(given[-2:]), [0.25, 0.1 / size], given[-2:])
    return start


def fit_jobs(
    problem: Problem[JobSample],
    start: FloatArray,
    *,
    max_iter: int | None,
    tol: float | None,
    verbose: int,
) -> Estimate:
    """Maximise the likelihood; with random effects, also check the integration."""
    if not problem.sample.random_effects:
        return maximum_likelihood(problem, start, max_iter=max_iter, tol=tol, verbose=verbose)
    # The gradient in a standard deviation is zero at zero, where a bounded search could stick.
    # The likelihood is even, so search over both signs, and only then impose the bound.
    box, limit = problem.box, max_iter or MAX_ITER
    deviation = np.isfinite(box.lower)
    start = np.where(deviation & box.free & (start == 0), 0.05, start)
    unbounded = replace(box, lower=np.full(len(start), -np.inf))
    options: dict[str, Any] = {"max_iter": limit, "tol": TOL if tol is None else tol}
    try:
        found = maximize(problem.derivatives, start, unbounded, **options)
    except FloatingPointError:
        raise impossible_start(problem, start) from None
    path = [(np.where(deviation, np.abs(point), point), *rest) for point, *rest in found.path]
    options["max_iter"] -= len(path)
    theta = np.where(deviation, np.abs(found.theta), found.theta)
    found = maximize(problem.derivatives, theta, box, **options)
    found.path[:0] = path  # type: ignore[assignment]
    estimate = as_estimate(found, problem.names, limit)
    if estimate.converged and found.theta[deviation].any():
        _check_integration(problem, estimate)
    return estimate


def _check_integration(problem: Problem[JobSample], estimate: Estimate) -> None:
    """Withdraw convergence if a finer rule would move the estimate."""
    sample = problem.sample
    n_nodes = min(max(32, 2 * len(np.unique(sample.rule.nodes[0]))), 160)
    if np.ptp(sample.rule.log_weights) == 0:
        n_nodes = 48
    at = replace(sample, rule=hermite_rule(n_nodes)).derivatives(estimate.theta, problem.weights)
    if not at.finite():
        return
    gain = newton_step(estimate.theta, at.gradient, at.curvature, problem.box)[1]
    distance = np.sqrt(2 * max(gain, 0.0))
    estimate.facts["Integration error"] = f"{distance:.1e} standard errors"
    if distance > 0.5:
        estimate.converged = False
        estimate.advice = (
            f"Finer integration over the worker effects would move the estimate by {distance:.2g} "
            "standard errors. Raise n_nodes, or n_draws for integration='simulation'."
        )
