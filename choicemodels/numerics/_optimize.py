"""A trust-region Newton maximiser for log-likelihoods, with bounds.

SciPy's bounded methods ignore curvature and stop on rules that depend on the parameters' units.
This one takes the Hessian or the outer product of the scores, measures steps in the metric of a
`Box`, and stops when the maximum is within ``tol`` standard errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from choicemodels.numerics._box import Box
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._symmetric import eigh
from choicemodels.numerics._types import FloatArray

# Within this many standard errors of the maximum, rounding can hide a gain in the objective.
_PRECISION_FLOOR = 1e-3


class Derivatives(NamedTuple):
    """An objective's value, gradient and curvature at a point.

    ``curvature`` is minus the Hessian if ``exact``, else a positive semi-definite stand-in such
    as the outer product of the scores. Where the point is infeasible, ``value`` is ``-inf`` and
    the rest is ignored.
    """

    value: float
    gradient: FloatArray
    curvature: FloatArray
    exact: bool = False

    def finite(self) -> bool:
        """Return whether the point can be used."""
        return bool(
            np.isfinite(self.value)
            and np.isfinite(self.gradient).all()
            and np.isfinite(self.curvature).all()
        )


@dataclass
class Maximum:
    """Where `maximize` stopped; ``distance`` is the remaining Newton step in standard errors."""

    theta: FloatArray
    at: Derivatives
    converged: bool
    distance: float
    path: list[tuple[FloatArray, float, float]]


def newton_step(
    theta: FloatArray,
    gradient: FloatArray,
    curvature: FloatArray,
    box: Box,
    radius: float = np.inf,
) -> tuple[FloatArray, float]:
    """Return the step that maximises the quadratic model within the bounds, and its gain.

    Negative curvature is reflected, and the step is damped to a length of about ``radius``. It
    goes at most nine tenths of the way to an open bound.
    """
    return _Model(theta, gradient, curvature, box, None).step(radius)


class _Model:
    """The quadratic model of `newton_step`, decomposed once for steps of any radius."""

    def __init__(
        self,
        theta: FloatArray,
        gradient: FloatArray,
        curvature: FloatArray,
        box: Box,
        basis: FloatArray | None,
    ) -> None:
        basis = box.basis() if basis is None else basis
        values, vectors = eigh(basis.T @ curvature @ basis)
        while len(values) and values[0] < 0:
            # Negative curvature that leads out of the box must not distort the other steps.
            falling = box.pooled(gradient) < 0
            pinned = box.free & np.where(falling, theta <= box.lower, theta >= box.upper)
            if not pinned.any():
                break
            box = box.holding(pinned)
            basis = box.basis()
            values, vectors = eigh(basis.T @ curvature @ basis)
        values = np.abs(values)
        self.values = np.maximum(values, 1e-14 * values.max(initial=1.0))
        self.gradient, self.box, self.directions = gradient, box, basis @ vectors
        self.slope = self.directions.T @ gradient
        reach = np.where(box.closed, 1.0, 0.9)
        self.low, self.high = reach * (box.lower - theta), reach * (box.upper - theta)

    def step(self, radius: float = np.inf) -> tuple[FloatArray, float]:
        values, slope, low, high, free = self.values, self.slope, self.low, self.high, self.box.free
        damping = 0.0
        for _ in range(50):
            move = slope / (values + damping)
            length = np.sqrt(move @ move)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / (move**2 / (values + damping)).sum()
        step = self.directions @ move
        if np.count_nonzero(((step < low) | (step > high)) & free):
            inverse = self.directions.T @ self.box.metric
            groups = self.box.groups()
            first = groups.argmax(axis=0)
            moves = inverse @ groups
            model = (moves.T * (values + damping)) @ moves
            step = groups @ _box_quadratic(self.gradient @ groups, model, low[first], high[first])
            move = inverse @ step
        return step, float(slope @ move - 0.5 * (values * move) @ move)

    def distance(self) -> float:
        """Return the length of the undamped step, in standard errors."""
        return math.sqrt(2 * max(self.step()[1], 0.0))


def _box_quadratic(g: FloatArray, a: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Maximise ``g'x - x'ax/2`` over a box that holds zero, by the active-set method."""
    scale = 1 / np.sqrt(np.diag(a))
    unit = a * scale[:, None] * scale + 1e-14 * np.eye(len(g))
    x = np.zeros(len(g))
    held = ((low >= 0) & (g <= 0)) | ((high <= 0) & (g >= 0))
    for _ in range(4 * len(g) + 4):
        move, loose = np.zeros(len(g)), ~held
        pull = (scale * (g - a @ x))[loose]
        move[loose] = scale[loose] * np.linalg.solve(unit[loose][:, loose], pull)
        edge = np.where(move < 0, low, high)
        room = np.divide(edge - x, move, out=np.full(len(g), np.inf), where=move != 0)
        first = np.argmin(room)
        if room[first] < 1:
            x += room[first] * move
            x[first], held[first] = edge[first], True
            continue
        x += move
        inward = np.where(held, scale * (g - a @ x) * np.where(x <= low, 1, -1), 0.0)
        if inward.max() <= 1e-12:
            break
        held[np.argmax(inward)] = False
    return x


def take_step(theta: FloatArray, step: FloatArray, box: Box) -> FloatArray:
    """Return ``theta + step``, exactly on a closed bound where the step reaches one."""
    point = np.where(box.closed & (step <= box.lower - theta), box.lower, theta + step)
    return np.where(box.closed & (step >= box.upper - theta), box.upper, point)


def numerical_curvature(
    derivatives: Callable[[FloatArray], Derivatives], theta: FloatArray, at: Derivatives, box: Box
) -> FloatArray:
    """Return minus the Hessian, by forward differences of the gradient."""

    def gradient(point: FloatArray) -> FloatArray:
        there = derivatives(point)
        return there.gradient if there.finite() else np.full(len(point), np.nan)

    hessian = jacobian(gradient, theta, box, step=1e-6, at_theta=at.gradient) * box.free[:, None]
    return -(hessian + hessian.T) / 2


def maximize(
    derivatives: Callable[[FloatArray], Derivatives],
    start: FloatArray,
    box: Box | None = None,
    *,
    max_iter: int = 300,
    tol: float = 1e-6,
    callback: Callable[[], object] | None = None,
) -> Maximum:
    """Maximise a smooth function, summed over units so that its curvature is an information.

    With exact curvature this is Newton's method. Otherwise it takes BHHH steps while they work
    far from the maximum, then BFGS steps from there, and differences the gradient when those stall.

    Raises
    ------
    FloatingPointError
        If the function or its derivatives are not finite at ``start``.
    """
    theta = np.array(start, dtype=float)
    box = Box.unbounded(len(theta)) if box is None else box
    basis = box.basis()

    def evaluate(point: FloatArray) -> Derivatives:
        with np.errstate(all="ignore"):
            return derivatives(point)

    def model_at(point: FloatArray, there: Derivatives, matrix: FloatArray) -> _Model:
        return _Model(point, there.gradient, matrix, box, basis)

    at = evaluate(theta)
    if not at.finite():
        raise FloatingPointError("The objective is not finite at the starting values.")
    curvature, trusted, age, radius = at.curvature, at.exact, 0, 4.0
    model = model_at(theta, at, curvature)
    distance = model.distance()
    path: list[tuple[FloatArray, float, float]] = []
    converged = False
    while True:
        if distance <= tol and (
            trusted or model_at(theta, at, at.curvature).distance() <= 30 * tol
        ):
            converged = True
            break
        if len(path) >= max_iter:
            break
        stalled = radius < 1e-11 or distance <= tol
        if not trusted and (stalled or age >= max(12, basis.shape[1])):
            refreshed = numerical_curvature(evaluate, theta, at, box)
            curvature = refreshed if np.isfinite(refreshed).all() else at.curvature
            trusted, age, radius = True, 0, 1.0 if stalled else radius
            model = model_at(theta, at, curvature)
            distance = model.distance()
            continue
        if stalled:
            converged = distance <= _PRECISION_FLOOR
            break

        step, gain = model.step(radius)
        point = take_step(theta, step, box)
        length = max(float(step @ box.metric @ step), 0.0) ** 0.5
        there = evaluate(point)
        ratio = -1.0
        if there.finite() and gain > 0:
            rise = there.value - at.value
            if gain < _PRECISION_FLOOR**2 and abs(rise) < _PRECISION_FLOOR**2 + 1e-13 * abs(
                at.value
            ):
                # The trapezoid rule on the gradient sees gains that rounding hides in the value.
                rise = 0.5 * float((at.gradient + there.gradient) @ step)
            ratio = rise / gain
        if not ratio >= 0.25:
            # Rounding in a bounded step can make it longer than asked; the radius still shrinks.
            radius = min(1.05 * radius, length) / 4
        elif ratio > 0.6:
            # A bound can cut a damped step far short of the radius, which must grow all the same.
            blocked = box.on_bound(point, 0.0)[box.free].any() and gain < distance**2 / 4
            radius = max(3 * radius if blocked else radius, 3 * length)
        if not ratio >= 1e-4:
            age += 1
            continue

        if there.exact or (distance > 7 and not trusted and age == 0 and 0.5 < ratio < 1.5):
            curvature = there.curvature
        else:
            curvature, age = _bfgs(curvature, step, at.gradient - there.gradient), age + 1
        theta, at, trusted = point, there, there.exact
        model = model_at(theta, at, curvature)
        distance = model.distance()
        path.append((theta, at.value, distance))
        if callback is not None:
            callback()

    # An objective that is even in a standard deviation approaches zero without reaching it.
    closed = box.free & box.closed & converged
    for j in np.flatnonzero(closed & box.on_bound(theta, 0.05)) if closed.any() else ():
        point = theta.copy()
        nearer_lower = theta[j] - box.lower[j] < box.upper[j] - theta[j]
        tied = j if box.leader is None else box.leader == box.leader[j]
        point[tied] = box.lower[j] if nearer_lower else box.upper[j]
        if point[j] != theta[j]:
            there = evaluate(point)
            if there.finite() and there.value >= at.value - 1e-8 - 1e-14 * abs(at.value):
                theta, at = point, there
    return Maximum(theta, at, converged, distance, path)


def _bfgs(curvature: FloatArray, step: FloatArray, fall: FloatArray) -> FloatArray:
    """Update the curvature along a step, with Powell's damping to keep it positive."""
    expected = curvature @ step
    before, seen = step @ expected, step @ fall
    if before <= 0:
        return curvature
    if seen < 0.2 * before:
        weight = 0.8 * before / (before - seen)
        fall = weight * fall + (1 - weight) * expected
        seen = 0.2 * before
    return curvature + np.outer(fall, fall) / seen - np.outer(expected, expected) / before
