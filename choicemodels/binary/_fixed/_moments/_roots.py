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
    bread: FloatArray | None = None,
) -> Root:
    """Solve by Broyden's method, given a function that returns the equations' sum and variance.

    The first guess at minus the Jacobian is ``bread``, or else the variance. Every step goes the
    way the equations point, so the search is not drawn to the false root at infinity, where they
    all fade to zero.
    """
    theta = start
    total, variance = equations(theta)
    if not (np.isfinite(total).all() and np.isfinite(variance).all()):
        raise ValueError(
            "The moments are not finite at the starting values. Change start= or fixed=."
        )
    values, vectors = np.linalg.eigh(box.basis().T @ variance @ box.basis())
    # In these coordinates the variance starts as the identity. Directions without any are left out.
    live = values > max(1e-7, 1e-13 * values.max())
    basis = box.basis() @ vectors[:, live] / np.sqrt(values[live])

    def standardised(
        total: FloatArray, variance: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        gap = basis.T @ total
        spread = basis.T @ variance @ basis + 1e-12 * np.eye(basis.shape[1])
        return gap, spread, float(np.sqrt(abs(gap @ np.linalg.solve(spread, gap))))

    gap, slope, distance = standardised(total, variance)
    if bread is not None:
        slope = basis.T @ bread @ basis
    radius = 1.0
    path = [(theta, distance)]
    idle = 0  # The steps in a row that came no closer.
    for _ in range(max_iter):
        gone = theta - start
        if distance <= tol or radius < 1e-12 or gone @ box.metric @ gone > _FARTHEST**2:
            break
        if idle >= 3 and distance <= _PRECISION_FLOOR:
            break
        step = np.linalg.lstsq(slope, gap, rcond=1e-12)[0]
        if not gap @ step > 0:
            slope = standardised(total, variance)[1]
            step = np.linalg.solve(slope, gap)
        length = float(np.sqrt((basis @ step) @ box.metric @ (basis @ step)))
        step = step * min(1.0, radius / length)
        length = min(length, radius)
        point = theta + basis @ step
        there = equations(point)
        callback()
        if not (np.isfinite(there[0]).all() and np.isfinite(there[1]).all()):
            radius = length / 4
            continue
        new, _, new_distance = standardised(*there)
        slope = slope + np.outer(gap - new - slope @ step, step) / (step @ step)
        idle = 0 if new_distance < distance else idle + 1
        if new @ new < gap @ gap or new @ step > 0:
            theta = point
            total, variance = there
            gap = new
            distance = new_distance
            radius = min(1.0, max(radius, 2 * length))
            path.append((theta, distance))
        else:
            radius = length / 2
    converged = distance <= tol or (idle >= 3 and distance <= _PRECISION_FLOOR)
    return Root(theta, converged, distance, path, variance)
