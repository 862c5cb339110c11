"""Finite differences that respect bounds and do not depend on the parameters' units."""

from collections.abc import Callable

import numpy as np

from choicemodels.numerics._box import Box
from choicemodels.numerics._types import FloatArray


def directional_differences(
    function: Callable[[FloatArray], FloatArray],
    theta: FloatArray,
    directions: FloatArray,
    box: Box,
    *,
    step: float = 1e-5,
    at_theta: FloatArray | None = None,
) -> FloatArray:
    """Differentiate an array-valued function along each column of ``directions``.

    Differences are central, or one-sided next to a bound or a non-finite value. Passing
    ``at_theta``, the function's value at ``theta``, makes them all one-sided and halves the cost.
    The directions are the last axis of the result.
    """
    central = at_theta is None

    def evaluate(point: FloatArray) -> FloatArray | None:
        if not box.contains(point)[box.free].all():
            return None
        value = np.asarray(function(point), dtype=float)
        return value if np.isfinite(value).all() else None

    columns = []
    for direction in directions.T:
        for size in (step, step / 100):
            up = evaluate(theta + size * direction)
            down = evaluate(theta - size * direction) if central or up is None else None
            if up is not None or down is not None:
                break
        if up is not None and down is not None:
            columns.append((up - down) / (2 * size))
            continue
        if at_theta is None:
            at_theta = np.asarray(function(theta), dtype=float)
        if up is not None:
            columns.append((up - at_theta) / size)
        else:
            columns.append((at_theta - (np.nan if down is None else down)) / size)
    if not columns:
        return np.zeros((*np.shape(function(theta) if at_theta is None else at_theta), 0))
    return np.stack(columns, axis=-1)


def jacobian(
    function: Callable[[FloatArray], FloatArray],
    theta: FloatArray,
    box: Box,
    *,
    step: float = 1e-5,
    at_theta: FloatArray | None = None,
) -> FloatArray:
    """Differentiate with respect to each parameter; those that are not free get zeros."""
    # Mixing a parameter near its bound into other directions could block both signs of a step.
    near = box.on_bound(theta, 1e3 * step)
    metric = np.where(near[:, None] | near, np.diag(np.diag(box.metric)), box.metric)
    basis = Box(box.lower, box.upper, box.closed, box.free, metric, box.leader).basis()
    along = directional_differences(function, theta, basis, box, step=step, at_theta=at_theta)
    return along @ (basis.T @ metric * box.free)


def relative_steps(point: FloatArray, relative: float) -> FloatArray:
    """Return a row for each coordinate: a step along it, in proportion to its size."""
    return np.diag(relative * np.maximum(np.abs(point), 1e-2))
