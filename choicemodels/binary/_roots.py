"""Solving estimating equations that behave like a score, but are not the gradient of anything."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from choicemodels.numerics._box import Box
from choicemodels.numerics._types import FloatArray

# Within this many standard errors of the root, rounding can hide progress.
_PRECISION_FLOOR = 1e-3
# A search that has gone this far, in the box's metric, is heading for infinity.
_FARTHEST = 15.0


class Root(NamedTuple):
    """Where `find_root` stopped, how many standard errors from the root, and how it got there."""

    theta: FloatArray
    converged: bool
    distance: float
    path: list[tuple[FloatArray, float]]
    variance: FloatArray


def find_root(
    equations: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    start: FloatArray,
    box: Box,
    *,
    max_iter: int,
    tol: float,
    callback: Callable[[], object],
) -> Root:
    """Solve by Broyden's method, given a function that returns the equations' sum and variance.

    The variance is the first guess at minus the Jacobian. Every step goes the way the equations
    point, so the search is not drawn to the false root at infinity, where they all fade to zero.
    """
    theta = start
    total, variance = equations(theta)
    values, vectors = np.linalg.eigh(box.basis().T @ variance @ box.basis())
    # In these coordinates the variance starts as the identity. Directions without any are left out.
    live = values > max(1e-7, 1e-13 * values.max())
    basis = box.basis() @ vectors[:, live] / np.sqrt(values[live])

    def standardised(
        total: FloatArray, variance: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        g, v = basis.T @ total, basis.T @ variance @ basis + 1e-12 * np.eye(basis.shape[1])
        return g, v, float(np.sqrt(abs(g @ np.linalg.solve(v, g))))

    g, slope, distance = standardised(total, variance)
    radius, path, idle = 1.0, [(theta, distance)], 0
    for _ in range(max_iter):
        gone = theta - start
        if distance <= tol or radius < 1e-12 or gone @ box.metric @ gone > _FARTHEST**2:
            break
        if idle >= 3 and distance <= _PRECISION_FLOOR:
            break
        step = np.linalg.lstsq(slope, g, rcond=1e-12)[0]
        if not g @ step > 0:
            slope = standardised(total, variance)[1]
            step = np.linalg.solve(slope, g)
        length = float(np.sqrt((basis @ step) @ box.metric @ (basis @ step)))
        step, length = step * min(1.0, radius / length), min(length, radius)
        point = theta + basis @ step
        there = equations(point)
        callback()
        if not (np.isfinite(there[0]).all() and np.isfinite(there[1]).all()):
            radius = length / 4
            continue
        new, _, new_distance = standardised(*there)
        slope = slope + np.outer(g - new - slope @ step, step) / (step @ step)
        idle = 0 if new_distance < distance else idle + 1
        if new @ new < g @ g or new @ step > 0:
            theta, (total, variance), g, distance = point, there, new, new_distance
            radius = min(1.0, max(radius, 2 * length))
            path.append((theta, distance))
        else:
            radius = length / 2
    converged = distance <= tol or (idle >= 3 and distance <= _PRECISION_FLOOR)
    return Root(theta, converged, distance, path, variance)
