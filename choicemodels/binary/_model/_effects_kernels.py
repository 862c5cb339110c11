"""Integrals over a grid of effects, one history at a time."""

import math

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray, IntArray

REASSOCIATE = {"reassoc", "contract"}


@kernel(fastmath=REASSOCIATE, **LEAN)
def mix_histories(
    starts: IntArray,
    cell: IntArray,
    odds: FloatArray,
    factors: FloatArray,
    prior: FloatArray,
    points: FloatArray,
    values: FloatArray,
    errors: FloatArray,
    slopes: FloatArray,
    work: FloatArray,
) -> None:
    """Fill in each history's log-likelihood with the effects integrated out, and its derivatives.

    A cell's weight is ``odds[cell, row] * factors[cell, point]``. ``errors`` gets the derivatives
    by each row's ``z1, z2, rho``, and ``slopes[i, k, m]`` that by the loading of equation ``k`` on
    coordinate ``m`` of the ``points``. ``work`` has one row more than the longest history.
    """
    size = len(prior)
    posterior = work[-1]
    inverse = work
    for i in range(len(starts) - 1):
        # The posterior is rescaled in each row, so `total` is that row's probability.
        first = starts[i]
        value = 0.0
        total = 1.0
        for j in range(size):
            posterior[j] = prior[j]
        for row in range(first, starts[i + 1]):
            p0, p1, p2, p3 = odds[0, row], odds[1, row], odds[2, row], odds[3, row]
            y = cell[row]
            t = row - first
            scale = odds[y, row] / total
            total = 0.0
            for j in range(size):
                inverse[t, j] = 1 / (
                    p0 + p1 * factors[1, j] + p2 * factors[2, j] + p3 * factors[3, j]
                )
            for j in range(size):
                posterior[j] *= scale * factors[y, j] * inverse[t, j]
                total += posterior[j]
            value += math.log(total)
        values[i] = value

        # The score is the posterior mean of each outcome less its probability.
        s11 = s12 = s21 = s22 = 0.0
        for row in range(first, starts[i + 1]):
            p1, p2, p3 = odds[1, row], odds[2, row], odds[3, row]
            y1, y2 = float(cell[row] >> 1), float(cell[row] & 1)
            t = row - first
            sum_1 = sum_2 = sum_3 = 0.0
            for j in range(size):
                both = p3 * factors[3, j] * inverse[t, j]
                e1 = posterior[j] * (y1 - both - p2 * factors[2, j] * inverse[t, j])
                e2 = posterior[j] * (y2 - both - p1 * factors[1, j] * inverse[t, j])
                sum_1 += e1
                sum_2 += e2
                sum_3 += posterior[j] * both
                s11 += e1 * points[0, j]
                s12 += e1 * points[1, j]
                s21 += e2 * points[0, j]
                s22 += e2 * points[1, j]
            errors[0, row], errors[1, row] = sum_1 / total, sum_2 / total
            errors[2, row] = y1 * y2 - sum_3 / total
        slopes[i, 0, 0], slopes[i, 0, 1] = s11 / total, s12 / total
        slopes[i, 1, 0], slopes[i, 1, 1] = s21 / total, s22 / total


@kernel(fastmath=REASSOCIATE, **LEAN)
def predict_rows(
    starts: IntArray,
    revealed: IntArray,
    odds: FloatArray,
    factors: FloatArray,
    prior: FloatArray,
    work: FloatArray,
    result: FloatArray,
) -> None:
    """Fill in each row's cell probabilities, learning about the effects from the rows before it.

    ``revealed`` is a row's cell if later rows may condition on it, and -1 if not. ``work`` has
    two rows as long as ``prior``.
    """
    size = len(prior)
    posterior, scaled = work[0], work[1]
    for i in range(len(starts) - 1):
        for j in range(size):
            posterior[j] = prior[j]
        for row in range(starts[i], starts[i + 1]):
            p0, p1, p2, p3 = odds[0, row], odds[1, row], odds[2, row], odds[3, row]
            for j in range(size):
                total = p0 + p1 * factors[1, j] + p2 * factors[2, j] + p3 * factors[3, j]
                scaled[j] = posterior[j] / total
            for c in range(4):
                total = 0.0
                for j in range(size):
                    total += scaled[j] * factors[c, j]
                result[row, c] = odds[c, row] * total
                if c == revealed[row]:
                    for j in range(size):
                        posterior[j] = scaled[j] * factors[c, j] / total
