"""One climb up the likelihood, in stages that each have fixed quadrature rules and bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from choicemodels.core._parameters import make_box
from choicemodels.core._ties import share_values
from choicemodels.duration._bmph._fitting._couple_hazard import CoupleHazard
from choicemodels.duration._bmph._fitting._increments import Increments
from choicemodels.duration._bmph._frailties import Frailty
from choicemodels.duration._bmph._hazards import COUPLE, MixedHazards
from choicemodels.duration._bmph._likelihood import Likelihood
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum, maximize, newton_step
from choicemodels.numerics._types import FloatArray

# The iterations between checks on the quadrature and on hazards that vanish.
_STAGE = 10
# The most steps on the outer product of the scores with which a climb begins.
_APPROACH = 3
# The share of the quadrature nodes in each direction that a rough climb uses.
_ROUGH = 0.25
# A hazard whose log changes by this much over one standard deviation of the times is a spike.
_SPIKE = 300.0


@dataclass
class _Objective:
    """The derivatives for the optimiser, with up to ``cheap`` outer products to begin with.

    Far from the maximum the couple hazard makes the Hessian indefinite, and BHHH steps do better.
    """

    likelihood: Likelihood
    weights: FloatArray
    box: Box
    cheap: int

    def __call__(self, theta: FloatArray) -> Derivatives:
        if self.cheap > 0:
            self.cheap -= 1
            at = self.likelihood.outer_product(theta, self.weights)
            if not at.finite() or newton_step(theta, at.gradient, at.curvature, self.box)[1] > 10:
                return at
            self.cheap = 0
        return self.likelihood.derivatives(theta, self.weights)


@dataclass(frozen=True)
class Climb:
    """Where a climb ended, in working parameters, with the likelihood and box of its last stage.

    ``spike`` is the position of a shape that ran off where the likelihood is unbounded.
    """

    found: Maximum
    likelihood: Likelihood
    box: Box
    spike: int | None = None

    @property
    def theta(self) -> FloatArray:
        """The natural parameters."""
        return self.likelihood.model.to_natural(self.found.theta)

    @property
    def loglik(self) -> float:
        """The log-likelihood by the last stage's rules."""
        return self.found.at.value


@dataclass(frozen=True)
class Fitter:
    """Climbs one model's likelihood.

    ``box`` is that of the natural parameters. ``any_together`` says whether any couple's spells
    can have ended at one moment.
    """

    likelihood: Likelihood
    weights: FloatArray
    box: Box
    any_together: bool
    max_iter: int
    tol: float
    callback: Callable[[], object] | None = None

    @property
    def model(self) -> MixedHazards:
        """The model that is fitted."""
        return self.likelihood.model

    @cached_property
    def couple_hazard(self) -> CoupleHazard:
        """The edge at which the couple hazard is zero."""
        return CoupleHazard(self.likelihood, self.box, self.any_together)

    def simpler(self, frailty: Frailty, spills: bool = True) -> Self:
        """Return a fitter with another frailty, and perhaps with the spillovers held."""
        box = self.box
        if frailty is not self.model.frailty:
            box = self._with_frailty_box(make_box(frailty.parameters()))
        if not spills:
            box = box.holding(np.isin(np.arange(len(box.free)), self.model.spillovers))
        likelihood = self.likelihood.simpler(frailty, spills)
        return replace(self, likelihood=likelihood, box=box, max_iter=300, tol=1e-5, callback=None)

    def _frailty_box(self) -> Box:
        box = self.box
        own = self.model.frailty_block
        leader = None if box.leader is None else box.leader[own] - own.start
        arrays = (box.lower[own], box.upper[own], box.closed[own], box.free[own])
        return Box(*arrays, box.metric[own, own], leader)

    def _with_frailty_box(self, last: Box) -> Box:
        box = self.box
        first = self.model.hazards_block
        leader = None
        if box.leader is not None:
            own = np.arange(len(last.free)) if last.leader is None else last.leader
            leader = np.append(box.leader[first], first.stop + own)
        return Box(
            np.append(box.lower[first], last.lower),
            np.append(box.upper[first], last.upper),
            np.append(box.closed[first], last.closed),
            np.append(box.free[first], last.free),
            block_diag(box.metric[first, first], last.metric),
            leader,
        )

    def rough(self, start: FloatArray) -> Climb:
        """Climb most of the way with coarse rules."""
        return replace(self, tol=0.02, max_iter=self.max_iter // 3).climb(start, _ROUGH)

    def refine(self, rough: Climb) -> Climb:
        """Finish a rough climb."""
        before = rough.found.path
        rest = replace(self, likelihood=rough.likelihood, max_iter=self.max_iter - len(before))
        climb = rest.climb(rough.theta)
        return replace(climb, found=replace(climb.found, path=before + climb.found.path))

    def climb(self, start: FloatArray, effort: float = 1.0) -> Climb:
        """Climb from natural values; raise a FloatingPointError if they are impossible."""
        model = self.model
        own = model.frailty_block
        increments = Increments(self.likelihood, self.weights, self.box)
        theta = share_values(
            model.to_working(share_values(start, self.box.leader)), self.box.leader
        )
        theta = increments.prepare(self.likelihood, self.couple_hazard.prepare(theta))
        likelihood = self.likelihood.suited_to(theta, effort)
        path: list[tuple[FloatArray, float, float]] = []
        used = 0
        while True:
            theta[own] = model.frailty.tidy(theta[own])
            box = self._with_frailty_box(model.frailty.box(theta[own], self._frailty_box()))
            box = box.holding(increments.held(theta) | self.couple_hazard.held(theta))
            far = used == 0 and len(model.hazards) > COUPLE and not model.frailty.names
            objective = _Objective(likelihood, self.weights, box, _APPROACH if far else 0)
            length = min(self.max_iter - used, _STAGE + used // 4)
            found = maximize(
                objective, theta, box, max_iter=length, tol=self.tol, callback=self.callback
            )
            used += max(len(found.path), 1)
            suited = likelihood.suited_to(found.theta, effort)
            coarse = _is_coarser(likelihood, suited)
            if coarse and used < self.max_iter and self._was_misled(suited, theta, found):
                likelihood = _finer_of(likelihood, suited)
                continue
            path += found.path
            stalled = not found.converged and len(found.path) < length
            theta = increments.revise(likelihood, found).copy()
            if self.couple_hazard.has_faded(likelihood, self.weights, found):
                theta = self.couple_hazard.switch_off(theta)
            unfinished = coarse or (theta != found.theta).any()
            spike = self._spike(found, box)
            ended = spike is not None or ((found.converged or stalled) and not unfinished)
            if ended or used >= self.max_iter:
                break
            likelihood = suited
        converged = found.converged and not unfinished and spike is None
        found = replace(found, path=path, converged=converged)
        if coarse or not found.at.exact:
            likelihood = suited
            found.at = likelihood.derivatives(found.theta, self.weights)
        if found.converged and effort == 1 and model.frailty.names:
            found = self._settle(likelihood, found, box)
        return Climb(found, likelihood, box, spike)

    def _was_misled(self, finer: Likelihood, start: FloatArray, found: Maximum) -> bool:
        """Return whether a stage only seemed to rise, through the error of its quadrature."""
        there = self.weights @ finer.log_likelihood(found.theta)
        if there > found.at.value - 0.01:
            return False
        return not there > self.weights @ finer.log_likelihood(start) - 1e-3

    def _spike(self, found: Maximum, box: Box) -> int | None:
        """Return the position of a shape that piles its hazard up at an exact time."""
        likelihood = self.likelihood
        for k, (hazard, block) in enumerate(
            zip(self.model.hazards, self.model.blocks, strict=True)
        ):
            shape = block.start
            if hazard.baseline.flat_shape is None or not box.free[shape]:
                continue
            # The metric holds the mean and the mean square of what the shape multiplies.
            mean = self.box.metric[shape, self.model.levels(k)[0]]
            spread = np.sqrt(max(self.box.metric[shape, shape] - mean**2, 0.0))
            steep = abs(found.theta[shape]) * spread > _SPIKE
            if steep and not found.converged and (likelihood.lower == likelihood.upper).any():
                return shape
        return None

    def _settle(self, likelihood: Likelihood, found: Maximum, box: Box) -> Maximum:
        """Put frailty parameters on the bounds that they approach without reaching."""
        own = self.model.frailty_block
        theta = found.theta
        for j, bound in self.model.frailty.nearby_bounds(theta[own]):
            place = own.start + j
            if not box.free[place]:
                continue
            tied = box.pooled(1.0 * (np.arange(len(theta)) == place)) > 0
            point = np.where(tied, bound, theta)
            close = abs(bound - theta[place]) < 1e-6
            if close or self.weights @ likelihood.log_likelihood(point) >= found.at.value - 1e-7:
                theta = point
        if np.abs(theta - found.theta).max() < 1e-6:
            return replace(found, theta=theta)
        return replace(found, theta=theta, at=likelihood.derivatives(theta, self.weights))


def _is_coarser(used: Likelihood, needed: Likelihood) -> bool:
    """Return whether a stage's rules fall clearly short of those that its end needs."""
    if any(n > 1.2 * m + 1 for n, m in zip(needed.rule, used.rule, strict=True)):
        return True
    # A few couples lie on the border between two rules, where either will do.
    short = needed.levels - used.levels
    return bool(short.max() > 1 or np.mean(short > 0) > 0.2)


def _finer_of(first: Likelihood, second: Likelihood) -> Likelihood:
    rule = tuple(map(max, first.rule, second.rule))
    return first.with_rules(rule, np.maximum(first.levels, second.levels))
