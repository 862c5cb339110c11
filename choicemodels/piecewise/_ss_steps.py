"""The two steps of stochastic EM for the (S, s) model.

The latent variable is the target of each unit that did not adjust. Given the targets, the model
is a regression and a probit for adjusting.
"""

import numpy as np
from scipy.linalg import lapack

from choicemodels.core._design import gram
from choicemodels.core._problem import Problem
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._truncated_normal import truncated_quantile
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise import _ss_kernels as kernels
from choicemodels.piecewise._shared import draws_within_budget, rank_within
from choicemodels.piecewise._ss_sample import (
    EVERYTHING,
    PROBITS,
    REGRESSION,
    Parts,
    SsSample,
    Units,
    unpack,
)

_MOST_BY_REJECTION = 32
_GOLDEN = (5**0.5 - 1) / 2


def draw_gaps(
    units: Units, counts: IntArray, theta: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw ``counts`` gaps, target minus stock, for each unit given that it did not adjust.

    Rejection is the fastest way, but only where inaction is likely. Units for which it fails, and
    those with many draws, get a randomised lattice: ``v`` from its posterior, then ``u`` given
    ``v`` by inversion.
    """
    (excess, bands), (sigma, omega, rho) = units.indices(theta), theta[-3:]
    gaps, pending = np.empty(counts.sum()), np.empty(len(counts), bool)
    kernels.draw_by_rejection(
        rng, counts, _MOST_BY_REJECTION, excess, bands, sigma, omega, rho, gaps, pending
    )
    if pending.any():
        many, excess, bands = counts[pending], excess[pending], bands.compress(pending, axis=1)
        v, row = np.empty(many.sum()), np.repeat(np.arange(len(many)), many)
        kernels.draw_band_shocks(rng.random(len(many)), many, excess, bands, sigma, omega, rho, v)
        centre, spread = sigma * rho * v - excess[row], sigma * np.sqrt(1 - rho**2)
        below, above = np.exp(bands[:, row] + omega * v)
        share = (rng.random(len(many))[row] + _GOLDEN * rank_within(many)) % 1
        z = truncated_quantile(share, (-above - centre) / spread, (below - centre) / spread)
        gaps[np.repeat(pending, counts)] = centre + spread * z
    return gaps


class SsSteps:
    """The E-step and the M-steps on one weighted sample."""

    def __init__(self, problem: Problem[SsSample]) -> None:
        self._sample = sample = problem.sample
        self._weights = problem.weights[sample.moved], problem.weights[sample.stayed]
        # A row gets draws for each unit that it stands for, and small samples get several, which
        # costs little. The lattice that heavy rows use needs far fewer for the same precision.
        stayers = self._weights[1]
        wanted = stayers * np.clip(np.round(4500 / stayers.sum()), 1, 16)
        wanted = np.minimum(wanted, _MOST_BY_REJECTION**0.4 * wanted**0.6)
        self._counts = draws_within_budget(wanted, max(4 * len(stayers), 30_000))
        self._first = np.concatenate(([0], np.cumsum(self._counts)))
        self._draw_weights = np.repeat(stayers / self._counts, self._counts)
        self._products = gram(sample.designs["beta"], problem.weights)
        self._count = float(problem.weights.sum())
        self._anchor = np.full(len(problem.names), np.nan)

    def draw(self, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw the gaps of the units that stayed."""
        return draw_gaps(self._sample.stayers, self._counts, theta, rng)

    def _climb(self, gaps: FloatArray, parts: Parts, theta: FloatArray, box: Box) -> FloatArray:
        """Maximise these parts of the complete-data likelihood.

        If one Newton step is short, it is accurate enough and is all. Its curvature is reused
        while the chain stays near the point at which it was computed.
        """
        moved = self._sample.adjustment(parts)
        stayed = self._sample.stayers.complete(gaps, self._first, -1.0, parts)

        def objective(point: FloatArray, hessian: bool = True) -> Derivatives:
            total = moved.total(point, self._weights[0], hessian)
            return unpack(total + stayed.total(point, self._weights[1], hessian))

        def short(step: FloatArray) -> bool:
            room = np.minimum(theta - box.lower, box.upper - theta)
            return bool(step @ box.metric @ step < 0.04 and (8 * np.abs(step) <= room).all())

        free = np.flatnonzero(box.free)
        if len(free) == 0:
            return theta
        stale = not short(theta - self._anchor)
        at = objective(theta, hessian=stale)
        if stale:
            self._anchor, self._curvature = theta.copy(), at.curvature
        step = np.zeros(len(theta))
        _, step[free], failed = lapack.dposv(self._curvature[free][:, free], at.gradient[free])
        if not failed and short(step):
            return theta + step
        self._anchor = np.full(len(theta), np.nan)
        return maximize(objective, theta, box, max_iter=20, tol=0.03).theta

    def likelihood_step(self, gaps: FloatArray, theta: FloatArray, box: Box) -> FloatArray:
        """Maximise the complete-data likelihood over all parameters together."""
        return self._climb(gaps, EVERYTHING, theta, box)

    def _in_target(self) -> BoolArray:
        """Mark beta and sigma."""
        slots = self._sample.stayers.slots
        return (slots == kernels.MEAN) | (slots == kernels.SIGMA)

    def _regress(self, gaps: FloatArray, theta: FloatArray, free: BoolArray) -> FloatArray:
        """Update the free ones of beta and sigma by least squares on the completed targets."""
        movers, stayers = self._sample.movers, self._sample.stayers
        seen = self._sample.gaps + movers.excess(theta)
        drawn = gaps + np.repeat(stayers.excess(theta), self._counts)
        weighted = self._weights[0] * seen, self._draw_weights * drawn
        cross = movers.x @ weighted[0] + stayers.x @ np.add.reduceat(weighted[1], self._first[:-1])
        moving, theta = np.flatnonzero(free[: len(cross)]), theta.copy()
        step = np.linalg.solve(self._products[moving][:, moving], cross[moving])
        theta[moving] += step
        if free[-3]:
            squares = weighted[0] @ seen + weighted[1] @ drawn - step @ cross[moving]
            theta[-3] = np.sqrt(max(squares / self._count, 1e-6 * theta[-3] ** 2))
        return theta

    def sequential_step(self, gaps: FloatArray, theta: FloatArray, box: Box) -> FloatArray:
        """Regress the targets; then fit the two thresholds' probits, which share omega and rho."""
        theta = self._regress(gaps, theta, box.free)
        return self._climb(gaps, PROBITS, theta, box.holding(self._in_target()))

    def sequential_moments(self, theta: FloatArray) -> FloatArray:
        """Return each unit's expected scores of the regression and of the probits.

        The sequential chain settles where these sum to zero, so they are its estimating
        equations. The expectation over targets is by a lattice with a fixed seed.
        """
        sample = self._sample
        counts = np.full(len(sample.stayed), int(np.clip(1e5 / len(sample.stayed), 40, 1000)))
        gaps = draw_gaps(sample.stayers, counts, theta, np.random.default_rng(0))
        first = np.concatenate(([0], np.cumsum(counts)))

        def scores(parts: Parts) -> FloatArray:
            stayed = sample.stayers.complete(gaps, first, -1.0, parts).scores(theta)
            return sample.in_row_order(sample.adjustment(parts).scores(theta), stayed)[:, 1:]

        return np.where(self._in_target(), scores(REGRESSION), scores(PROBITS))
