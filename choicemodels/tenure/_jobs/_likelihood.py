"""The likelihood of job lengths, with exact first and second derivatives.

A job contributes the probability or density of its `Ending`, over its survivor at entry. A worker
contributes the product over her jobs, averaged over her effects (Buhai and Teulings 2013, web
appendix, equation 2):

    log(omega) = x'omega + sigma_omega z_1,    pi = x'pi + sigma_pi z_2.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from choicemodels.core import Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._jobs._effects import NO_EFFECTS, EffectLaws, Rule, hermite_rule
from choicemodels.tenure._jobs._lengths import Blocks
from choicemodels.tenure._process._endings import Ends
from choicemodels.tenure._process._jets import JET_SIZE, normalise
from choicemodels.tenure._process._passage import mean_survivor_jet, survivor_jet
from choicemodels.tenure._process._unseen import gap_jet

# Four equally likely points with the mean and the covariance of two standard normals.
_CORNERS = np.array([[1.0, 1.0, -1.0, -1.0], [1.0, -1.0, 1.0, -1.0]])


class _Evaluation(NamedTuple):
    """By unit, the log-likelihood and its gradient; and by chunk, the weighted Hessian."""

    values: FloatArray
    scores: FloatArray
    hessians: FloatArray


@dataclass
class JobSample(Sample):
    """Jobs, each with what is known of its end, and the tenure from which it is followed.

    Attributes
    ----------
    rule : Rule or None
        How worker effects are integrated out; None if the model has none.
    window : ndarray, optional
        Where it is positive, a job is divided by its mean survivor over that long.
    gap : ndarray, optional
        Where it is positive, a job is multiplied by the density of unseen jobs that fill the gap.
    laws : EffectLaws, optional
        Where an adaptive rule is held for each worker. By default it follows ``theta``.
    """

    designs: Mapping[str, FloatArray] = field()
    ends: Ends
    entry: FloatArray
    unit_of_row: IntArray | None = None
    rule: Rule | None = None
    window: FloatArray | None = None
    gap: FloatArray | None = None
    laws: EffectLaws | None = None

    def __post_init__(self) -> None:
        self.unit = np.arange(len(self.entry)) if self.unit_of_row is None else self.unit_of_row
        self.n_units = int(self.unit.max()) + 1
        self.blocks = Blocks.of(self.designs, random_effects=self.rule is not None)

    @cached_property
    def _order(self) -> IntArray:
        """The jobs, sorted by unit."""
        return np.argsort(self.unit, kind="stable")

    @cached_property
    def _starts(self) -> IntArray:
        """Where each unit's jobs begin in `_order`."""
        return np.r_[0, np.cumsum(np.bincount(self.unit))]

    def _jets(self, jobs: IntArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
        """Return the jet of each job's contribution at each node."""
        ends = self.ends[jobs]
        entry = self.entry[jobs]
        at_risk = ends.ended | (ends.reached > entry)
        total = np.zeros((JET_SIZE, *omega.shape))
        for k, ending in ends.by_kind(at_risk):
            total[:, k] = ending.jet(omega[k], pi[k])
        k = np.flatnonzero(entry * at_risk)
        total[:, k] -= survivor_jet(entry[k, None], omega[k], pi[k])
        if self.window is not None:
            k = np.flatnonzero(self.window[jobs])
            total[:, k] -= mean_survivor_jet(self.window[jobs[k], None], omega[k], pi[k])
        if self.gap is not None:
            k = np.flatnonzero(self.gap[jobs])
            total[:, k] += gap_jet(self.gap[jobs[k], None], omega[k], pi[k])
        return total

    def _chunk(self, units: slice) -> tuple[IntArray, IntArray, IntArray]:
        """Return some units' jobs, where each unit's begin, and the owner of each job."""
        starts = self._starts[units.start : units.stop + 1]
        jobs = self._order[starts[0] : starts[-1]]
        return jobs, starts[:-1] - starts[0], self.unit[jobs] - units.start

    def _chunk_size(self, n_nodes: int) -> int:
        per_unit = n_nodes * len(self.unit) / self.n_units * (1 if self.window is None else 8)
        return 1 + int(16384 / per_unit)

    def _nodes(self, rule: Rule, units: slice) -> tuple[FloatArray, FloatArray]:
        """Return nodes by effect, unit and node, and their log weights."""
        if self.laws is not None:
            return self.laws.adapt(rule, units)
        shape = (2, units.stop - units.start, len(rule.log_weights))
        return np.broadcast_to(rule.nodes[:, None], shape), rule.log_weights

    def _unit_jets(self, theta: FloatArray, units: slice, z: FloatArray) -> FloatArray:
        """Return the jet of all of each unit's jobs, at effects ``z`` by effect, unit and node."""
        jobs, firsts, owner = self._chunk(units)
        indices = self.blocks.indices({b: x[jobs] for b, x in self.designs.items()}, theta)
        log_omega, pi = indices[:, :, None] + self.blocks.sigmas(theta)[:, None, None] * z[:, owner]
        return np.add.reduceat(self._jets(jobs, np.exp(log_omega), pi), firsts, axis=1)

    def _evaluate(self, theta: FloatArray, weights: FloatArray) -> _Evaluation:
        rule = self.rule or NO_EFFECTS
        sample = self.adapted(theta)
        blocks = self.blocks
        k = blocks.size

        @np.errstate(all="ignore")
        def run(start: int, stop: int) -> tuple[FloatArray, ...]:
            units = slice(start, stop)
            jobs, firsts, owner = self._chunk(units)
            z, log_weights = sample._nodes(rule, units)
            # The gradients of log(omega) and pi in theta, by job and node.
            a, b = np.zeros((2, k, len(jobs), z.shape[2]))
            a[blocks.omega] = self.designs["omega"][jobs].T[:, :, None]
            b[blocks.pi] = self.designs["pi"][jobs].T[:, :, None]
            if blocks.random_effects:
                a[blocks.sigma_omega], b[blocks.sigma_pi] = z[:, owner]
            jets = self._jets(jobs, np.exp(np.tensordot(theta, a, 1)), np.tensordot(theta, b, 1))
            values, posterior = normalise(np.add.reduceat(jets[0], firsts) + log_weights)
            by_node = np.add.reduceat(jets[1] * a + jets[2] * b, firsts, axis=1)
            scores = np.einsum("kiq,iq->ik", by_node, posterior)
            # Louis's identity: the posterior mean of the Hessian plus the variance of the score.
            mass = posterior * weights[units, None]
            aa, ab, bb = jets[3:] * mass[owner]
            pairs = [(a, aa * a + ab * b), (b, ab * a + bb * b)]
            if blocks.random_effects:
                deviation = by_node - scores.T[:, :, None]
                pairs.append((deviation, deviation * mass))
            hessian = np.sum([p.reshape(k, -1) @ q.reshape(k, -1).T for p, q in pairs], axis=0)
            return values, scores, hessian[None]

        parts = map_chunks(run, self.n_units, self._chunk_size(len(rule.log_weights)))
        return _Evaluation(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self.scores(theta)[0]

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        found = self._evaluate(theta, np.ones(self.n_units))
        return found.values, found.scores

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        values, scores, hessians = self._evaluate(theta, weights)
        return Derivatives(float(weights @ values), weights @ scores, -hessians.sum(axis=0), True)

    def _posterior(self, theta: FloatArray, rule: Rule) -> EffectLaws:
        """Return the mean and the covariance of each unit's effects, given its jobs."""

        @np.errstate(all="ignore")
        def run(start: int, stop: int) -> FloatArray:
            units = slice(start, stop)
            z, log_weights = self._nodes(rule, units)
            share = normalise(self._unit_jets(theta, units, z)[0] + log_weights)[1]
            mean = np.sum(share * z, axis=2)
            u, v = z - mean[:, :, None]
            return np.vstack([mean, np.sum(share * np.array([u * u, u * v, v * v]), axis=2)])

        size = self._chunk_size(len(rule.log_weights))
        moments = np.hstack(map_chunks(run, self.n_units, size))
        return EffectLaws.from_moments(moments[:2], moments[2:])

    @np.errstate(all="ignore")
    def _modes(self, theta: FloatArray) -> EffectLaws:
        """Return Laplace's approximation to each unit's posterior, by damped Newton steps."""
        sigmas = self.blocks.sigmas(theta)
        scales = np.array([1.0, *sigmas, sigmas[0] ** 2, sigmas.prod(), sigmas[1] ** 2])[:, None]

        def run(start: int, stop: int) -> FloatArray:
            def posterior_jet(z: FloatArray) -> FloatArray:
                jet = scales * self._unit_jets(theta, slice(start, stop), z[:, :, None])[..., 0]
                jet[0] -= 0.5 * np.sum(z * z, axis=0)
                jet[1:3] -= z
                return jet

            z = np.zeros((2, stop - start))
            jet = posterior_jet(z)
            length = np.ones(stop - start)
            for _ in range(40):
                uu, uv, vv = covariance = _laplace_covariance(jet)
                step = np.array([uu * jet[1] + uv * jet[2], uv * jet[1] + vv * jet[2]])
                gain = np.sum(step * jet[1:3], axis=0)
                if not (gain * length > 1e-5).any():
                    break
                point = z + step * length / np.maximum(np.hypot(*step) / 2, 1.0)
                there = posterior_jet(point)
                better = there[0] >= jet[0]
                z = np.where(better, point, z)
                jet = np.where(better, there, jet)
                length = np.where(better, np.minimum(2 * length, 1.0), length / 4)
            return np.vstack([z, covariance])

        moments = np.hstack(map_chunks(run, self.n_units, self._chunk_size(1)))
        return EffectLaws.from_moments(moments[:2], moments[2:])

    def adapted(self, theta: FloatArray) -> "JobSample":
        """Return the sample with an adaptive rule held where it belongs at ``theta``."""
        if self.rule is None or not self.rule.adaptive or self.laws is not None:
            return self
        # A posterior may be skewed, so its moments suit better than its mode and curvature.
        at_modes = replace(self, laws=self._modes(theta))
        return replace(self, laws=at_modes._posterior(theta, hermite_rule(6)))

    def posterior_effects(self, theta: FloatArray) -> FloatArray:
        """Return four equally likely pairs of effects for each unit, of shape (4, 2, n_units).

        They have the mean and the covariance of the unit's effects given its jobs.
        """
        laws = self.adapted(theta)._posterior(theta, self.rule or NO_EFFECTS)
        return laws.place(_CORNERS).transpose(2, 0, 1) * self.blocks.sigmas(theta)[:, None]


def _laplace_covariance(jet: FloatArray) -> FloatArray:
    """Invert the prior's precision plus the likelihood's curvature, where that is concave."""
    uu = 1 + np.maximum(-jet[3], 0.0)
    vv = 1 + np.maximum(-jet[5], 0.0)
    limit = np.sqrt((uu - 0.5) * (vv - 0.5))
    uv = np.clip(-jet[4], -limit, limit)
    return np.array([vv, -uv, uu]) / (uu * vv - uv * uv)
