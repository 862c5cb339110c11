"""The two steps of stochastic EM for the (S, s) model (Rosá and Wei 2025, section 3.2).

The latent variable is the target of each row that did not adjust. Given the targets, the model
is a regression and a probit for adjusting.
"""

import numpy as np
from scipy.linalg import lapack

from choicemodels.core._design import gram
from choicemodels.core._problem import Problem
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._shared import draws_within_budget
from choicemodels.piecewise._ss._fit._draws import MOST_BY_REJECTION, draw_gaps
from choicemodels.piecewise._ss._fit._exact import (
    EVERYTHING,
    PROBITS,
    REGRESSION,
    Parts,
    complete,
    unpack,
)
from choicemodels.piecewise._ss._fit._sample import SsSample


class SsSteps:
    """The E-step and the M-steps on one weighted sample."""

    def __init__(self, problem: Problem[SsSample]) -> None:
        self._sample = sample = problem.sample
        weights = sample.row_weights(problem.weights)
        self._weights = weights[sample.moved], weights[sample.stayed]
        # A row gets draws for each unit that it stands for, and small samples get several, which
        # costs little. The lattice that heavy rows use needs far fewer for the same precision.
        stayers = self._weights[1]
        wanted = stayers * np.clip(np.round(4500 / stayers.sum()), 1, 16)
        wanted = np.minimum(wanted, MOST_BY_REJECTION**0.4 * wanted**0.6)
        self._counts = draws_within_budget(wanted, max(4 * len(stayers), 30_000))
        self._first = np.concatenate(([0], np.cumsum(self._counts)))
        self._draw_weights = np.repeat(stayers / self._counts, self._counts)
        self._products = gram(sample.designs["beta"], weights)
        self._count = float(weights.sum())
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
        stayed = complete(self._sample.stayers, gaps, self._first, -1.0, parts)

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
            self._anchor = theta.copy()
            self._curvature = at.curvature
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
        positions = self._sample.positions
        return np.isin(np.arange(len(positions)), [*positions.block("beta"), positions["sigma"]])

    def _regress(self, gaps: FloatArray, theta: FloatArray, free: BoolArray) -> FloatArray:
        """Update the free ones of beta and sigma by least squares on the completed targets."""
        movers = self._sample.movers
        stayers = self._sample.stayers
        seen = self._sample.gaps + movers.excess(theta)
        drawn = gaps + np.repeat(stayers.excess(theta), self._counts)
        weighted = self._weights[0] * seen, self._draw_weights * drawn
        cross = movers.x @ weighted[0] + stayers.x @ np.add.reduceat(weighted[1], self._first[:-1])
        beta = self._sample.positions.block("beta")
        sigma = self._sample.positions["sigma"]
        moving = np.flatnonzero(free[beta])
        theta = theta.copy()
        step = np.linalg.solve(self._products[moving][:, moving], cross[moving])
        theta[beta[moving]] += step
        if free[sigma]:
            squares = weighted[0] @ seen + weighted[1] @ drawn - step @ cross[moving]
            theta[sigma] = np.sqrt(max(squares / self._count, 1e-6 * theta[sigma] ** 2))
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
            stayed = complete(sample.stayers, gaps, first, -1.0, parts).scores(theta)
            return sample.by_unit(sample.adjustment(parts).scores(theta), stayed)[:, 1:]

        return np.where(self._in_target(), scores(REGRESSION), scores(PROBITS))
