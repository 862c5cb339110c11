"""The peaks of many single-peaked functions at once, without derivatives.

SciPy's elementwise minimiser passes its function only the unfinished elements, which a closure
over one array for each unit cannot accept. This one always passes them all.
"""

from collections.abc import Callable

import numpy as np

from choicemodels.numerics._types import FloatArray

_GOLDEN = (3 - 5**0.5) / 2


def find_peak(
    function: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    step: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
) -> FloatArray:
    """Bracket each peak by doubling ``step``, then close in by golden sections.

    NaN counts as ``-inf``. A function that keeps rising gives the bound, which may be infinite.
    """

    def height(point: FloatArray) -> FloatArray:
        return np.fmax(function(point), -np.inf)

    best, top = start, height(start)
    left, right = np.maximum(start - step, lower), np.minimum(start + step, upper)
    direction = np.where(height(right) > top, 1.0, np.where(height(left) > top, -1.0, 0.0))
    for _ in range(120):
        ahead = np.where(direction > 0, right, left)
        value = height(ahead)
        direction = np.where(value > top, direction, 0.0)
        if not (moving := direction != 0).any():
            break
        step = 2 * step
        beyond = np.clip(ahead + direction * step, lower, upper)
        left = np.where(moving, np.minimum(best, beyond), left)
        right = np.where(moving, np.maximum(best, beyond), right)
        best, top = np.where(moving, ahead, best), np.where(moving, value, top)

    for _ in range(120):
        if (right - left <= 1e-10 * np.abs(best)).all():
            break
        wider = np.where(right - best > best - left, right, left)
        trial = best + _GOLDEN * (wider - best)
        value = height(trial)
        better = value > top
        best, other = np.where(better, trial, best), np.where(better, best, trial)
        top = np.maximum(top, value)
        left, right = np.where(other < best, other, left), np.where(other > best, other, right)
    return np.select([direction > 0, direction < 0], [upper, lower], best)
