"""A trust-region Newton maximiser for log-likelihoods, with bounds.

SciPy's bounded methods ignore curvature and stop on rules that depend on the parameters' units.
This one takes the Hessian or the outer product of the scores, measures steps in the metric of a
`Box`, and stops when the maximum is within ``tol`` standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from choicemodels.numerics._box import Box
from choicemodels.numerics._differences import jacobian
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
    basis: FloatArray | None = None,
) -> tuple[FloatArray, float]:
    """Return the step that maximises the quadratic model within the bounds, and its gain.

    Negative curvature is reflected, and the step is damped to a length of about ``radius``. It
    goes at most nine tenths of the way to an open bound. ``basis`` is ``box.basis()``.
    """
    basis = box.basis() if basis is None else basis
    if basis.shape[1] == 0:
        return np.zeros_like(theta), 0.0
    values, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
    if values[0] < 0:
        # Negative curvature that leads out of the box must not distort the other steps.
        pinned = box.free & np.where(gradient < 0, theta <= box.lower, theta >= box.upper)
        if pinned.any():
            return newton_step(theta, gradient, curvature, box.holding(pinned), radius)
    values = np.abs(values)
    values = np.maximum(values, max(1e-14 * values.max(), 1e-14))
    directions = basis @ vectors
    slope = directions.T @ gradient
    damping = 0.0
    for _ in range(50):
        move = slope / (values + damping)
        length = np.sqrt(move @ move)
        if length <= 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(move**2 / (values + damping))
    step = directions @ move
    reach = np.where(box.closed, 1.0, 0.9)
    low, high = reach * (box.lower - theta), reach * (box.upper - theta)
    if ((step < low) | (step > high))[box.free].any():
        free, inverse = box.free, directions.T @ box.metric
        model = (inverse.T * (values + damping)) @ inverse
        step[free] = _box_quadratic(gradient[free], model[free][:, free], low[free], high[free])
        move = inverse @ step
    return step, float(slope @ move - 0.5 * (values * move) @ move)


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

    def distance_from(point: FloatArray, there: Derivatives, matrix: FloatArray) -> float:
        gain = newton_step(point, there.gradient, matrix, box, basis=basis)[1]
        return float(np.sqrt(2 * max(gain, 0.0)))

    at = evaluate(theta)
    if not at.finite():
        raise FloatingPointError("The objective is not finite at the starting values.")
    curvature, trusted, age, radius = at.curvature, at.exact, 0, 4.0
    distance = distance_from(theta, at, curvature)
    path: list[tuple[FloatArray, float, float]] = []
    converged = False
    while True:
        if distance <= tol and (trusted or distance_from(theta, at, at.curvature) <= 30 * tol):
            converged = True
            break
        if len(path) >= max_iter:
            break
        stalled = radius < 1e-11 or distance <= tol
        if not trusted and (stalled or age >= max(12, basis.shape[1])):
            refreshed = numerical_curvature(evaluate, theta, at, box)
            curvature = refreshed if np.isfinite(refreshed).all() else at.curvature
            trusted, age, radius = True, 0, 1.0 if stalled else radius
            distance = distance_from(theta, at, curvature)
            continue
        if stalled:
            converged = distance <= _PRECISION_FLOOR
            break

        step, gain = newton_step(theta, at.gradient, curvature, box, radius, basis)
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
        if ratio < 0.25:
            radius = length / 4
        elif ratio > 0.6:
            radius = max(radius, 3 * length)
        if ratio < 1e-4:
            age += 1
            continue

        if there.exact or (distance > 7 and not trusted and age == 0 and 0.5 < ratio < 1.5):
            curvature = there.curvature
        else:
            curvature, age = _bfgs(curvature, step, at.gradient - there.gradient), age + 1
        theta, at, trusted = point, there, there.exact
        distance = distance_from(theta, at, curvature)
        path.append((theta, at.value, distance))
        if callback is not None:
            callback()

    # An objective that is even in a standard deviation approaches zero without reaching it.
    for j in np.flatnonzero(box.free & box.closed & box.on_bound(theta, 0.05) & converged):
        point = theta.copy()
        nearer_lower = theta[j] - box.lower[j] < box.upper[j] - theta[j]
        point[j] = box.lower[j] if nearer_lower else box.upper[j]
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
