"""The pseudo-likelihood of a finite mixture of logits, with the inner solutions held fixed.

    Q(theta) = sum_i w_i log sum_m share_m L_im(theta_m),

where ``L_im`` is the product of unit ``i``'s choice probabilities under type ``m``. The posterior
of a type is its term's part of the inner sum (Chen, Kasahara and Shimotsu 2026).

The estimator's definition asks for its maximum. EM steps lead from a start towards it, and
Newton steps on the mixture itself finish, since EM alone needs hundreds of iterations where types
overlap. Parameters common to all types are handled by taking every step jointly.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from choicemodels.core._covariance import identified_directions, invert, sandwich
from choicemodels.core._problem import Problem
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize, newton_step
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._symmetric import eigh
from choicemodels.numerics._types import BoolArray, FloatArray

# Added to the curvature in the parameters' metric, so that steps ignore flat directions.
_RIDGE = 1e-7
_SMALLEST_LOG_SHARE = -25.0


class _DiagonalBox(Box):
    """A box whose metric is diagonal, so that its basis needs no decomposition."""

    @cached_property
    def _basis(self) -> FloatArray:
        return np.diag(self.scale)[:, self.free]

    def basis(self) -> FloatArray:
        return self._basis


class Evaluation(NamedTuple):
    """The mixture at a point. Derivatives treat the shares as free, on their natural scale.

    With one type the choices' scores are uncorrelated, and ``products``, if given, is the sum of
    their outer products. It then replaces that of the units in ``"opg"``, as in Rust (1987).
    """

    at: Derivatives
    posterior: FloatArray
    scores: FloatArray
    products: FloatArray | None = None


def posterior_types(by_type: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the posterior types and the log-likelihoods, given those of shape (types, units)."""
    if len(shares) == 1:
        return np.ones_like(by_type), by_type[0]
    possible = np.isfinite(by_type).any(axis=0)
    priors = np.log(shares).reshape(len(shares), -1)
    posterior, total = softmax(np.where(possible, by_type, 0.0) + priors)
    return posterior, np.where(possible, total, -np.inf)


class Mixture:
    """The steps of estimation that need only the choices and each type's `LinearValues`.

    ``theta`` is always the whole parameter vector, and a posterior has the shape (types, units).
    ``linear`` is any type's: it sets the metric, so that the features' units do not matter.
    """

    def __init__(
        self,
        types: Types,
        choices: Choices,
        weights: FloatArray,
        free: BoolArray,
        linear: LinearValues,
    ) -> None:
        self.types = types
        self.choices = choices
        self.weights = weights
        self.free = free
        metric = np.ones(len(free))
        metric[types.index] = _spread_of_features(choices.mass(weights), linear)
        edge = np.full(len(free), np.inf)
        self.box: Box = _DiagonalBox(-edge, edge, edge < 0, free, np.diag(metric))
        self._shares = types.share_index[free[types.share_index]]

    def _logits(self, linear_values: Sequence[LinearValues], theta: FloatArray) -> list[Logit]:
        pairs = zip(linear_values, theta[self.types.index], strict=True)
        return [Logit(self.choices, linear, values) for linear, values in pairs]

    def e_step(
        self, linear_values: Sequence[LinearValues], theta: FloatArray
    ) -> tuple[FloatArray, float]:
        """Return the posterior and the log-likelihood, without their derivatives."""
        by_type = np.array([logit.values for logit in self._logits(linear_values, theta)])
        posterior, values = posterior_types(by_type, self.types.shares(theta))
        return posterior, float(self.weights @ values)

    def evaluate(self, linear_values: Sequence[LinearValues], theta: FloatArray) -> Evaluation:
        """Take the E-step, and return it with the mixture's scores and exact Hessian."""
        types = self.types
        w = self.weights
        if types.n == 1:
            logit = Logit(self.choices, linear_values[0], theta)
            at = Derivatives(float(w @ logit.values), w @ logit.scores, logit.information(w), True)
            return Evaluation(at, np.ones((1, len(w))), logit.scores)
        logits = self._logits(linear_values, theta)
        shares = types.shares(theta)
        posterior, values = posterior_types(np.array([logit.values for logit in logits]), shares)
        scores = np.zeros((len(theta), len(w)))
        curvature = np.zeros((len(theta), len(theta)))
        # Louis's (1982) identity: the types' mean information, less the variance of their scores.
        for m, (logit, own) in enumerate(zip(logits, types.index, strict=True)):
            weighted = np.multiply(logit.scores.T, posterior[m], order="C")
            scores[own] += weighted
            block = logit.information(w * posterior[m])
            share = types.share_index[m]
            cross = weighted @ w / shares[m]
            scores[share] = posterior[m] / shares[m]
            block -= (weighted * w) @ logit.scores
            curvature[own, share] -= cross
            curvature[share, own] -= cross
            curvature[own[:, None], own] += block
        curvature += (scores * w) @ scores.T
        at = Derivatives(float(w @ values), scores @ w, curvature, True)
        return Evaluation(at, posterior, scores.T)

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
        moving = free.copy()
        moving[self.types.share_index] = False

        def derivatives(point: FloatArray) -> Derivatives:
            pull = ridge * self.box.metric @ (point - theta)
            value = -0.5 * pull @ (point - theta)
            gradient = -pull
            curvature = (ridge + _RIDGE) * self.box.metric
            for m, own in enumerate(self.types.index):
                at = Logit(self.choices, linear_values[m], point[own]).summed(weights[m], counts[m])
                value += at.value
                gradient[own] += at.gradient
                curvature[own[:, None], own] += at.curvature
            return Derivatives(float(value), gradient, curvature, True)

        box = replace(self.box, free=moving)
        found = maximize(derivatives, theta, box, max_iter=max_iter, tol=tol).theta
        return self.types.with_shares(found, weights.sum(axis=1), free)

    def improve(
        self,
        linear_values: Sequence[LinearValues],
        theta: FloatArray,
        first: Evaluation | None = None,
        *,
        max_iter: int = 30,
        tol: float = 0.3,
    ) -> FloatArray:
        """Climb until the maximum is within ``tol`` standard errors, and take one more step.

        ``first`` is the evaluation at ``theta``. Shares move on the log scale.
        """
        shares = self._shares
        box = self.box
        start = theta.copy()
        if len(shares):
            largest = shares[np.argmax(theta[shares])]
            start[shares] = np.maximum(np.log(theta[shares] / theta[largest]), _SMALLEST_LOG_SHARE)
            is_share = np.isin(np.arange(len(theta)), shares)
            lower = np.where(is_share, _SMALLEST_LOG_SHARE, -np.inf)
            box = replace(box, lower=lower, upper=-lower, closed=is_share)
            box = box.holding(np.arange(len(theta)) == largest)
        mass = theta[shares].sum()

        def natural(point: FloatArray) -> FloatArray:
            point = point.copy()
            if len(shares):
                point[shares] = mass * np.exp(point[shares]) / np.exp(point[shares]).sum()
            return point

        def derivatives(point: FloatArray) -> Derivatives:
            there = natural(point)
            known = first if first is not None and (point == start).all() else None
            at = (known or self.evaluate(linear_values, there)).at
            gradient = at.gradient
            curvature = at.curvature
            if len(shares):
                # The chain rule through the softmax of the log shares, to second order.
                s = there[shares] / mass
                jacobian = np.eye(len(point))
                jacobian[np.ix_(shares, shares)] = mass * (np.diag(s) - np.outer(s, s))
                gradient = jacobian @ gradient
                curvature = jacobian @ curvature @ jacobian
                r = gradient[shares]
                curvature[np.ix_(shares, shares)] -= np.diag(r) - np.outer(r, s) - np.outer(s, r)
            return Derivatives(at.value, gradient, curvature + _RIDGE * box.metric, True)

        if first is not None and first.at.finite():
            at = derivatives(start)
            step, gain = newton_step(start, at.gradient, at.curvature, box, 1.0)
            if 2 * gain <= tol**2:
                return natural(start + step)
        found = maximize(derivatives, start, box, max_iter=max_iter, tol=tol)
        point = found.theta
        if found.converged:
            point = point + newton_step(point, found.at.gradient, found.at.curvature, box, 1.0)[0]
        return natural(point)

    def directions(
        self, curvature: FloatArray, held: BoolArray | None = None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the identified directions that keep the shares' sum, and the flat parameters."""
        box = self.box if held is None or not held.any() else self.box.holding(held)
        directions, flat, _ = identified_directions(curvature, box)
        if not len(self._shares):
            return directions, flat
        total = directions[self._shares].sum(axis=0)
        return (directions @ null_space(total[None]) if total.any() else directions), flat

    def distance(self, at: Derivatives, held: BoolArray | None = None) -> float:
        """Return how many standard errors away the gradient puts the maximum."""
        if not at.finite():
            return np.inf
        directions = self.directions(at.curvature, held)[0]
        values, vectors = eigh(directions.T @ at.curvature @ directions)
        slope = vectors.T @ (directions.T @ at.gradient)
        return float(np.sqrt(slope @ (slope / np.maximum(np.abs(values), 1e-5))))

    def covariance(
        self, problem: Problem, found: Evaluation, kind: str, bread: FloatArray | None = None
    ) -> FloatArray:
        """Return the ``"hessian"``, ``"opg"`` or ``"robust"`` covariance of the mixture.

        ``bread`` is minus the total derivative of the summed scores, where that is not the
        curvature; the information of the given kind then goes in the middle of a sandwich.
        """
        curvature = found.at.curvature
        held = np.zeros(len(curvature), bool)
        held[self._shares] = ~problem.box.free[self._shares]
        directions = self.directions(curvature, held)[0]
        meat = curvature if kind == "hessian" else problem.meat(np.empty(0), found.scores)
        if kind == "opg" and found.products is not None:
            meat = found.products
        if bread is not None:
            return sandwich(bread, meat, directions)
        if kind != "robust":
            return invert(meat, directions)
        inverse = invert(curvature, directions)
        return inverse @ meat @ inverse


def _spread_of_features(mass: FloatArray, linear: LinearValues) -> FloatArray:
    """Return each feature's mean square about its mean over the available actions."""
    available = np.isfinite(linear.offset.T)
    even = np.ascontiguousarray(available / available.sum(axis=0))
    weights = (even * mass).T.ravel() / mass.sum()
    features = linear.features.reshape(len(weights), -1)
    mean = np.einsum("ac,cak->ck", even, linear.features)
    spread = weights @ (linear.features - mean[:, None]).reshape(features.shape) ** 2
    size = weights @ features**2
    return np.where(spread > 1e-16 * size, spread, np.where(size > 0, size, 1.0))
