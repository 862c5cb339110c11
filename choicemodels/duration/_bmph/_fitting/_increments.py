"""Increments of a piecewise baseline whose logarithm has no finite maximum."""

import numpy as np

from choicemodels.core._ties import share_values
from choicemodels.duration._bmph._baselines import Piecewise
from choicemodels.duration._bmph._hazards import (
    COUPLE,
    NO_HAZARD,
    Hazard,
    MixedHazards,
    first_interval,
    last_interval,
)
from choicemodels.duration._bmph._likelihood import Likelihood
from choicemodels.duration._bmph._likelihood._cells import EMPTY, SPANS, make_cells
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum
from choicemodels.numerics._types import BoolArray, FloatArray

# Log integrated hazards of the mean couple: for an infinite increment, for one that restarts from
# zero, and for one that is tried just above zero.
_INFINITE, _SMALL, _PROBE = 150.0, -5.0, -16.0
# How often an increment may leave zero, which ends any cycle.
_MAX_RELEASES = 3


def _piecewise(model: MixedHazards) -> list[tuple[Hazard, Piecewise, slice]]:
    """List each hazard with its baseline and its parameters' place, if it is piecewise."""
    pairs = zip(model.hazards, model.blocks, strict=True)
    return [(h, h.baseline, block) for h, block in pairs if isinstance(h.baseline, Piecewise)]


def _touched(hazard: Hazard, start: FloatArray, stop: FloatArray) -> BoolArray:
    """Return whether any span, of a row for each couple, lies partly in each piece."""
    breaks = hazard.baseline.breaks
    used = stop.T != EMPTY
    last = last_interval(breaks, hazard.clock(stop.T)[used])
    first = np.minimum(first_interval(breaks, hazard.clock(start.T)[used]), last)
    size = len(breaks) + 1
    running = np.cumsum(np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size))
    return running[:-1] > 0


def _mean_covariates(hazard: Hazard, piece: int, weights: FloatArray) -> FloatArray:
    return weights @ hazard.covariates_in_piece(piece, np.arange(len(weights))) / weights.sum()


def _slopes(hazard: Hazard, block: slice) -> slice:
    """Return where the coefficients of `Hazard.covariates_in_piece` are."""
    _, constant, varying, _ = hazard.blocks
    return slice(block.start + constant.start, block.start + varying.stop)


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
    early : ndarray of bool
        It is unseen because couples enter later. It is taken as zero.
    ordinary : ndarray of bool
        The rest. Their maximum may still be at zero, if another hazard explains the events.
    """

    def __init__(self, likelihood: Likelihood, weights: FloatArray, box: Box) -> None:
        self.model = model = likelihood.model
        self.weights = weights
        self.box = box
        gamma, exposed, ends, passed = np.zeros((4, len(box.free)), bool)
        if _piecewise(model):
            cells = make_cells(likelihood.lower, likelihood.upper, len(model.hazards) > COUPLE)
            for k, hazard in enumerate(model.hazards):
                own = model.levels(k)
                start, stop = cells.start[:, SPANS[k]], cells.stop[:, SPANS[k]]
                gamma[own] = box.free[own]
                exposed[own] = _touched(hazard, start[:, :1], stop[:, :1])
                ends[own] = _touched(hazard, start[:, 1:], stop[:, 1:])
                seen = np.flatnonzero(exposed[own] | ends[own])
                passed[own[: seen.max(initial=0)]] = True
        exposed, ends, passed = (box.pooled(1.0 * mask) > 0 for mask in (exposed, ends, passed))
        if model.frailty.names:
            # Those who enter later have outlasted the piece, and it has selected their frailty.
            exposed |= ends & passed
        self.empty = gamma & exposed & ~ends
        self.certain = gamma & ends & ~exposed
        self.unseen = gamma & ~exposed & ~ends
        self.early = self.unseen & passed
        self.ordinary = gamma & exposed & ends
        self.releases = np.zeros(len(box.free), int)

    def held(self, theta: FloatArray) -> BoolArray:
        """Return the increments that the optimiser must leave alone."""
        return self.certain | self.unseen | self.zero(theta)

    def zero(self, theta: FloatArray) -> BoolArray:
        """Return the increments that are estimated as zero."""
        return (self.empty | self.ordinary) & (theta == NO_HAZARD)

    def prepare(self, likelihood: Likelihood, theta: FloatArray) -> FloatArray:
        """Return a start with the extreme increments in place, and at which no event is barred."""
        theta = np.where(self.empty | self.early, NO_HAZARD, theta)
        theta = self._set_levels(theta, self.certain, _INFINITE)
        zero = self.ordinary & (theta == NO_HAZARD)
        if zero.any() and not np.isfinite(likelihood.suited_to(theta).log_likelihood(theta)).all():
            theta = self._set_levels(theta, zero, _SMALL)
        return theta

    def finish(self, theta: FloatArray) -> FloatArray:
        """Give each piece that nobody reached the rate of the piece before."""
        theta = theta.copy()
        late = self.unseen & ~self.early
        for _, baseline, block in _piecewise(self.model):
            gamma = theta[block]
            for p in np.flatnonzero(late[block]):
                change = baseline.log_widths[p] - baseline.log_widths[p - 1]
                gamma[p] = NO_HAZARD if gamma[p - 1] == NO_HAZARD else gamma[p - 1] + change
        return np.where(late, share_values(theta, self.box.leader), theta)

    def _set_levels(self, theta: FloatArray, which: BoolArray, log_hazard: float) -> FloatArray:
        """Set some increments so that the mean couple has the given log integrated hazard."""
        theta = theta.copy()
        for hazard, _, block in _piecewise(self.model):
            for p in np.flatnonzero(which[block]).tolist():
                index = _mean_covariates(hazard, p, self.weights) @ theta[_slopes(hazard, block)]
                theta[block.start + p] = log_hazard - index
        return share_values(theta, self.box.leader)

    def _slope_and_bend(self, at: Derivatives) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the curvature along each parameter with those tied to it."""
        if self.box.leader is None:
            return at.gradient, np.diag(at.curvature)
        together = self.box.leader[:, None] == self.box.leader
        return self.box.pooled(at.gradient), self.box.pooled((at.curvature * together).sum(axis=1))

    def revise(self, likelihood: Likelihood, found: Maximum) -> FloatArray:
        """Zero the increments that are heading there, or release those that no longer belong."""
        if not (self.ordinary | self.certain).any():
            return found.theta
        theta = self._set_levels(found.theta, self.certain, _INFINITE)
        if np.abs(theta - found.theta).max() < 50:
            theta = found.theta
        theta = self._zero_fading(likelihood, theta, found)
        waiting = self.zero(theta) & self.ordinary & (self.releases < _MAX_RELEASES)
        if not (found.converged and theta is found.theta and waiting.any()):
            return theta
        probe = self._set_levels(theta, waiting, _PROBE)
        slope, bend = self._slope_and_bend(likelihood.derivatives(probe, self.weights))
        bend = np.maximum(bend + slope, 1e-300)
        rising = waiting & (slope > 1e-4 * np.sqrt(bend))
        step = np.log1p(np.where(rising, slope, 0.0) / bend)
        self.releases += rising
        return np.where(rising, probe + np.minimum(step, 14.0), theta)

    def _zero_fading(self, likelihood: Likelihood, theta: FloatArray, found: Maximum) -> FloatArray:
        slope, bend = self._slope_and_bend(found.at)
        falling = self.ordinary & ~self.zero(theta) & (slope <= 0)
        # A Newton step in the increment itself, rather than its logarithm, would cross zero.
        fading = falling & (self.releases < _MAX_RELEASES) & (bend <= -2 * slope)
        if found.converged:
            fading |= falling & (np.abs(bend) < 1e-8)
        candidates = [self.box.pooled(1.0 * one) > 0 for one in np.diag(fading)[fading]]
        if len(candidates) > 1:
            candidates.insert(0, fading)
        value = found.at.value
        for which in candidates:
            point = np.where(which, NO_HAZARD, theta)
            if (point != theta).any():
                there = float(self.weights @ likelihood.log_likelihood(point))
                if there >= value - 1e-9:
                    theta, value = point, there
        return theta


def finite_draws(
    model: MixedHazards, weights: FloatArray, theta: FloatArray, draws: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return bootstrap draws without infinite ``gamma``, and which parameters had some.

    The mean couple's probability of ending in the piece is finite in every draw. So each such
    ``gamma`` is replaced by its first-order expansion in that probability around the estimate.
    """
    draws = draws.copy()
    changed = np.zeros(len(theta), bool)
    for hazard, baseline, block in _piecewise(model):
        slopes = _slopes(hazard, block)
        for p in range(baseline.size):
            gamma = block.start + p
            mean = _mean_covariates(hazard, p, weights)
            index = draws[:, slopes] @ mean
            level = theta[gamma] + theta[slopes] @ mean
            levels = draws[:, gamma] + index
            if abs(level) < 50 and (np.abs(levels) > 50).any():
                total = np.exp(level)
                totals = np.exp(np.minimum(levels, 50.0))
                shift = -np.expm1(np.minimum(total - totals, 100.0)) / total
                draws[:, gamma] = level + shift - index
                changed[gamma] = True
    return draws, changed
