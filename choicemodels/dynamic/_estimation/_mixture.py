"""Maximising the pseudo-likelihood of a mixture, and the covariance at its maximum.

The estimator's definition asks for the maximum. EM steps lead from a start towards it, and
Newton steps on the mixture itself finish, since EM alone needs hundreds of iterations where types
overlap. Parameters common to all types are handled by taking every step jointly.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from choicemodels.core._covariance import identified_directions, invert, sandwich
from choicemodels.core._problem import Problem
from choicemodels.core._ties import share_values
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit
from choicemodels.dynamic._estimation._pseudo_likelihood import (
    Evaluation,
    PseudoLikelihood,
    each_logit,
)
from choicemodels.dynamic._estimation._shares import LogShares
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize, newton_step, take_step
from choicemodels.numerics._symmetric import eigh
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# Added to the curvature in the parameters' metric, so that steps ignore flat directions.
_RIDGE = 1e-7
# In that metric: the curvature below which a direction is flat, and the slope that it may have.
_FLAT = 1e-5
_LEVEL = 1e-3


class _FixedBox(Box):
    """A box that works out its basis once, and without a decomposition if the metric allows."""

    @cached_property
    def _basis(self) -> FloatArray:
        if self.leader is None and np.count_nonzero(self.metric) == len(self.free):
            return np.diag(self.scale)[:, self.free]
        return super().basis()

    def basis(self) -> FloatArray:
        return self._basis


class Mixture(PseudoLikelihood):
    """The steps of estimation that need only the choices and each type's `LinearValues`.

    ``linear`` is any type's: it sets the metric, so that the features' units do not matter.
    ``leader`` holds the ties, as in a `Box`.
    """

    def __init__(
        self,
        types: Types,
        choices: Choices,
        weights: FloatArray,
        free: BoolArray,
        linear: LinearValues,
        design: FloatArray | None = None,
        leader: IntArray | None = None,
    ) -> None:
        super().__init__(types, choices, weights, design)
        self.free = free
        sizes = np.ones(len(free))
        sizes[types.index] = linear.spread(choices.mass(weights)).diagonal()
        metric = np.diag(sizes)
        if design is not None:
            moments = (design.T * weights) @ design / weights.sum()
            for row in types.logit_index:
                metric[row[:, None], row] = moments
        # Only a discount factor has bounds here; `LogShares` keeps the shares inside theirs.
        closed = np.array([p.closed for p in types.parameters])
        lower = np.where(closed, 0.0, -np.inf)
        upper = np.where(closed, 1.0, np.inf)
        self.box: Box = _FixedBox(lower, upper, closed, free, metric, leader)
        self._shares = types.share_index[free[types.share_index]]

    def freeing(self, free: BoolArray) -> "Mixture":
        """Return a copy in which other parameters of the types are free."""
        if (free == self.free).all():
            return self
        other = copy.copy(self)
        other.free = free
        other.box = replace(self.box, free=free)
        return other

    def measured_by(self, linear_values: Sequence[LinearValues], noise: float) -> "Mixture":
        """Return a copy whose metric is the spread of the choice values, whatever their basis.

        A step of length one then moves the choice values by about one. ``noise`` is the features'
        relative error: a combination of them that is no larger counts as exactly collinear.
        """
        types = self.types
        mass = self.choices.mass(self.weights)
        metric = self.box.metric.copy()
        metric[types.index] = 0.0
        metric[:, types.index] = 0.0
        spreads = each_logit(lambda m: linear_values[m].spread(mass), linear_values)
        for moments, own in zip(spreads, types.index, strict=True):
            size = np.sqrt(moments.diagonal())
            values, vectors = eigh(moments / size / size[:, None])
            values[values < max(1e-12, (30 * noise) ** 2)] = 1.0
            vectors = vectors * size[:, None]
            metric[own[:, None], own] += (vectors * values) @ vectors.T
        other = copy.copy(self)
        other.box = replace(self.box, metric=metric)
        return other

    def tied(self, theta: FloatArray) -> FloatArray:
        """Return ``theta`` with each group of tied parameters at its mean."""
        return share_values(theta, self.box.leader)

    def m_step(
        self,
        linear_values: Sequence[LinearValues],
        theta: FloatArray,
        posterior: FloatArray,
        *,
        max_iter: int = 50,
        tol: float = 1e-3,
        ridge: float = 0.0,
        free: BoolArray | None = None,
    ) -> FloatArray:
        """Fit the types' weighted logits jointly, and set the shares to the mean posterior.

        ``ridge`` pulls towards ``theta``, which keeps a start finite where a group is separated.
        """
        weights = posterior * self.weights
        counts = [self.choices.counts(w, linear_values[0].offset.shape[1]) for w in weights]
        free = self.free if free is None else free
        held = ~free
        held[self.types.mixing_index] = True

        def summed(thetas: FloatArray, m: int) -> Derivatives:
            return Logit(self.choices, linear_values[m], thetas[m]).summed(weights[m], counts[m])

        def derivatives(point: FloatArray) -> Derivatives:
            pull = ridge * self.box.metric @ (point - theta)
            value = -0.5 * pull @ (point - theta)
            gradient = -pull
            curvature = (ridge + _RIDGE) * self.box.metric
            by_type = each_logit(partial(summed, point[self.types.index]), linear_values)
            for own, at in zip(self.types.index, by_type, strict=True):
                value += at.value
                gradient[own] += at.gradient
                curvature[own[:, None], own] += at.curvature
            return Derivatives(float(value), gradient, curvature, True)

        box = self.box.holding(held)
        found = maximize(derivatives, theta, box, max_iter=max_iter, tol=tol).theta
        return self.tied(self.types.with_shares(found, weights.sum(axis=1), free))

    def _ridged(self, at: Derivatives) -> Derivatives:
        return at._replace(curvature=at.curvature + _RIDGE * self.box.metric)

    def step(self, theta: FloatArray, at: Derivatives, radius: float) -> tuple[FloatArray, float]:
        """Return the end of a Newton step no longer than ``radius``, and the gain it promises."""
        scale = LogShares(theta, self._shares, self.box)
        return self._step_on(scale, scale.start, self._ridged(scale.convert(at, theta)), radius)

    def _step_on(
        self, scale: LogShares, point: FloatArray, at: Derivatives, radius: float
    ) -> tuple[FloatArray, float]:
        # A direction that a bound blocks would use up the radius, and leave the others to creep.
        pressed = self.pressed(point, at.gradient)
        box = scale.box.holding(pressed) if pressed.any() else scale.box
        step, gain = newton_step(point, at.gradient, at.curvature, box, radius)
        return scale.natural(take_step(point, step, box)), gain

    def pressed(self, theta: FloatArray, gradient: FloatArray) -> BoolArray:
        """Mark a discount factor that the gradient presses against its bound."""
        return np.where(gradient < 0, theta <= self.box.lower, theta >= self.box.upper)

    def climb(
        self,
        linear_values: Sequence[LinearValues],
        theta: FloatArray,
        first: Evaluation | None = None,
        *,
        max_iter: int = 30,
        tol: float = 0.3,
        reach: float = 1.0,
    ) -> tuple[FloatArray, float]:
        """Climb until the maximum is within ``tol`` standard errors, and take one more step.

        ``first`` is the evaluation at ``theta``, and ``reach`` the longest last step. Returns the
        point, and about the value there.
        """
        if first is not None and first.at.finite():
            point, gain = self.step(theta, first.at, reach)
            if 2 * gain <= tol**2:
                return point, first.at.value + gain
        scale = LogShares(theta, self._shares, self.box)

        def derivatives(point: FloatArray) -> Derivatives:
            there = scale.natural(point)
            known = first if first is not None and (point == scale.start).all() else None
            at = (known or self.evaluate(linear_values, there)).at
            return self._ridged(scale.convert(at, there))

        found = maximize(derivatives, scale.start, scale.box, max_iter=max_iter, tol=tol)
        if not found.converged:
            return scale.natural(found.theta), found.at.value
        point, gain = self._step_on(scale, found.theta, found.at, reach)
        return point, found.at.value + gain

    def improve(
        self,
        linear_values: Sequence[LinearValues],
        theta: FloatArray,
        first: Evaluation | None = None,
        *,
        max_iter: int = 30,
        tol: float = 0.3,
    ) -> FloatArray:
        """Return the point that `climb` reaches."""
        return self.climb(linear_values, theta, first, max_iter=max_iter, tol=tol)[0]

    def _holding(self, held: BoolArray | None) -> Box:
        return self.box if held is None or not held.any() else self.box.holding(held)

    def _keeping_the_sum(self, directions: FloatArray) -> FloatArray:
        """Return the part of some orthonormal directions' span in which the shares sum to one."""
        total = directions[self._shares].sum(axis=0)
        if not total.any():
            return directions
        return directions @ np.linalg.qr(total[:, None], mode="complete")[0][:, 1:]

    def directions(
        self, curvature: FloatArray, held: BoolArray | None = None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the identified directions that keep the shares' sum, and the flat parameters."""
        directions, flat, _ = identified_directions(curvature, self._holding(held))
        return self._keeping_the_sum(directions), flat

    def distance(self, at: Derivatives, held: BoolArray | None = None) -> float:
        """Return how many standard errors away the gradient puts the maximum.

        A flat direction counts only if it slopes: there the probabilities have saturated on the
        wrong side of some choices, and the maximum is far away.
        """
        if not at.finite():
            return np.inf
        basis = self._keeping_the_sum(self._holding(held).basis())
        if not basis.size:
            return 0.0
        values, vectors = eigh(basis.T @ at.curvature @ basis)
        values = np.abs(values)
        slope = at.gradient @ basis @ vectors
        flat = values <= max(_FLAT, 1e-13 * values.max())
        slope[flat & (np.abs(slope) < _LEVEL)] = 0.0
        return float(np.sqrt(slope @ (slope / np.maximum(values, _FLAT))))

    def covariance(
        self, problem: Problem, found: Evaluation, kind: str, bread: FloatArray | None = None
    ) -> FloatArray:
        """Return the ``"hessian"``, ``"opg"`` or ``"robust"`` covariance of the mixture.

        ``bread`` is minus the total derivative of the summed scores, where that is not the
        curvature; the information of the given kind then goes in the middle of a sandwich.
        Estimated transitions enter as in Murphy and Topel (1985).
        """
        curvature = found.at.curvature
        held = self.box.closed.copy()
        held[self._shares] = True
        directions = self.directions(curvature, held & ~problem.box.free)[0]
        first = found.first_step
        scores = found.scores
        if first is not None and kind == "robust":
            scores = scores + first.scores
        if kind == "hessian":
            meat = curvature
        elif kind == "opg" and found.products is not None:
            meat = found.products
        else:
            meat = problem.meat(np.empty(0), scores)

        if bread is not None:
            cov = sandwich(bread, meat, directions)
        elif kind == "robust":
            inverse = invert(curvature, directions)
            cov = inverse @ meat @ inverse
        else:
            cov = invert(meat, directions)
        if first is None:
            return cov
        derivative = directions.T @ (curvature if bread is None else bread) @ directions
        first.response = directions @ np.linalg.solve(derivative, directions.T @ first.slopes)
        # Under the model a move is uncorrelated with the choices' scores.
        return cov if kind == "robust" else cov + first.response @ first.response.T
