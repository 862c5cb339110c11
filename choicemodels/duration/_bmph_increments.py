"""Increments of a piecewise baseline whose logarithm has no finite maximum."""

from collections.abc import Sequence

import numpy as np

from choicemodels.duration._bmph_hazards import NO_HAZARD, Hazard
from choicemodels.duration._bmph_sample import Likelihood
from choicemodels.numerics._optimize import Maximum
from choicemodels.numerics._types import BoolArray, FloatArray


class Increments:
    """An active set for the ``gamma`` that are free. Each mask has an entry for every parameter.

    Attributes
    ----------
    empty : ndarray of bool
        Some spell outlasts part of the piece and none can end in it, so the increment is zero.
    certain : ndarray of bool
        Some spell can end in it and none outlasts any of it, so the increment is infinite.
    unseen : ndarray of bool
        Nobody is at risk in it, so the data say nothing.
    ordinary : ndarray of bool
        The rest. Their maximum may still be at zero, if another hazard explains the events.
    """

    def __init__(self, likelihood: Likelihood, weights: FloatArray, free: BoolArray) -> None:
        self.likelihood, self.weights = likelihood, weights
        gamma, exposed, ends = np.zeros((3, len(free)), bool)
        for k, hazard in enumerate(likelihood.hazards):
            if hazard.n_gamma:
                own = likelihood.offsets[k] + hazard.levels
                start, stop = likelihood.cells.of_hazard(k)
                gamma[own], exposed[own] = free[own], hazard.edges[:-1] < stop[:, 0].max()
                ends[own] = hazard.touches(start[:, 1:], stop[:, 1:]).any(axis=(0, 1))
        self.empty, self.certain = gamma & exposed & ~ends, gamma & ends & ~exposed
        self.unseen, self.ordinary = gamma & ~exposed & ~ends, gamma & exposed & ends
        self.releases = np.zeros(len(free), int)

    def held(self, theta: FloatArray) -> BoolArray:
        """Return the increments that the optimiser must leave alone."""
        return self.certain | self.unseen | self.zero(theta)

    def zero(self, theta: FloatArray) -> BoolArray:
        """Return the increments that are estimated as zero."""
        return (self.empty | self.ordinary) & (theta == NO_HAZARD)

    def prepare(self, theta: FloatArray) -> FloatArray:
        """Return a start with the extreme increments in place, and at which no event is barred."""
        theta = np.where(self.empty, NO_HAZARD, theta)
        theta = self._set_levels(theta, self.certain, 150.0)
        zero = self.ordinary & (theta == NO_HAZARD)
        if (
            zero.any()
            and not np.isfinite(self.likelihood.suited_to(theta).log_likelihood(theta)).all()
        ):
            theta = self._set_levels(theta, zero, -5.0)
        return theta

    def finish(self, theta: FloatArray) -> FloatArray:
        """Give each piece in which nobody was at risk the rate of the piece before."""
        theta = theta.copy()
        for k, hazard in enumerate(self.likelihood.hazards):
            at = self.likelihood.offsets[k]
            for p in np.flatnonzero(self.unseen[at : at + hazard.n_gamma]):
                change = hazard.log_widths[p] - hazard.log_widths[p - 1]
                theta[at + p] = theta[at + p - 1] + change * (theta[at + p - 1] != NO_HAZARD)
        return theta

    def _set_levels(self, theta: FloatArray, which: BoolArray, log_hazard: float) -> FloatArray:
        """Set some increments so that the mean couple has the given log integrated hazard."""
        theta = theta.copy()
        for k, hazard in enumerate(self.likelihood.hazards):
            at = self.likelihood.offsets[k]
            beta, n_x = hazard.split(theta[at : at + hazard.size])[2], hazard.x.shape[1]
            for p in np.flatnonzero(which[at : at + hazard.n_gamma]):
                index = hazard.x @ beta[:n_x] + hazard.z[:, p] @ beta[n_x:]
                theta[at + p] = log_hazard - np.average(index, weights=self.weights)
        return theta

    def revise(self, likelihood: Likelihood, found: Maximum) -> FloatArray:
        """Zero the increments that are heading there, or release those that no longer belong."""
        theta, (value, gradient, curvature, _) = (
            self._set_levels(found.theta, self.certain, 150.0),
            found.at,
        )
        if np.abs(theta - found.theta).max() < 50:
            theta = found.theta
        zero, bend = self.zero(theta), np.diag(curvature)
        # A Newton step in the increment itself, rather than its logarithm, would cross zero.
        fading = (
            self.ordinary & ~zero & (self.releases < 3) & (gradient <= 0) & (bend <= -2 * gradient)
        )
        if found.converged:
            fading |= self.ordinary & ~zero & (np.abs(bend) < 1e-8) & (gradient <= 0)
        for which in [fading] * bool(fading.sum() > 1) + list(np.diag(fading)[fading]):
            point = np.where(which, NO_HAZARD, theta)
            if (point != theta).any():
                there = float(self.weights @ likelihood.log_likelihood(point))
                if there >= value - 1e-9:
                    theta, value = point, there
        waiting = zero & self.ordinary & (self.releases < 3)
        if found.converged and theta is found.theta and waiting.any():
            probe = self._set_levels(theta, waiting, -16.0)
            at = likelihood.derivatives(probe, self.weights)
            bend = np.maximum(np.diag(at.curvature) + at.gradient, 1e-300)
            rising = waiting & (at.gradient > 1e-4 * np.sqrt(bend))
            step = np.log1p(np.where(rising, at.gradient, 0.0) / bend)
            self.releases += rising
            theta = np.where(rising, probe + np.minimum(step, 14.0), theta)
        return theta


def finite_draws(
    hazards: Sequence[Hazard], weights: FloatArray, theta: FloatArray, draws: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return bootstrap draws without infinite ``gamma``, and which parameters had some.

    The mean couple's probability of ending in the piece is finite in every draw. So each such
    ``gamma`` is replaced by its first-order expansion in that probability around the estimate.
    """
    draws, changed, at = draws.copy(), np.zeros(len(theta), bool), 0
    for hazard in hazards:
        slopes = slice(at + hazard.n_gamma, at + hazard.size)
        for p in range(hazard.n_gamma):
            mean = np.append(weights @ hazard.x, weights @ hazard.z[:, p]) / weights.sum()
            index = draws[:, slopes] @ mean
            level, levels = theta[at + p] + theta[slopes] @ mean, draws[:, at + p] + index
            if abs(level) < 50 and (np.abs(levels) > 50).any():
                total, totals = np.exp(level), np.exp(np.minimum(levels, 50.0))
                shift = -np.expm1(np.minimum(total - totals, 100.0)) / total
                draws[:, at + p], changed[at + p] = level + shift - index, True
        at += hazard.size
    return draws, changed
