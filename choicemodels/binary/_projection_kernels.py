"""The projection of a window's score off everything that the fixed effects could explain.

Each kernel works through a batch of windows, given their ``initial`` cells and the cells' weights
``odds[window, period, lagged cell, cell]``. The last axis of its results runs over all histories. A
history's number has its cells as digits in base four, the first period lowest.
"""

import math

import numpy as np

from choicemodels.binary._effects_kernels import REASSOCIATE
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray, IntArray

# The square root of the ridge. It bounds the moments' bias, and rounding over it is their noise.
RIDGE = 1e-8


@kernel(fastmath=REASSOCIATE)
def working_scores(
    initial: IntArray,
    p: FloatArray,
    prior: FloatArray,
    roots: FloatArray,
    targets: FloatArray,
    first: int,
) -> None:
    """Fill in the root of each history's probability ``q``, and the derivatives of ``q`` over it.

    ``p`` is like ``odds``, but has probabilities and a last axis for the points of ``prior``. The
    ``targets`` start as zeros. From row ``first`` on they get the derivatives by rho and then, if
    there is room, by the gammas and by each period's two indices.
    """
    length, size = p.shape[1], len(prior)
    joint = np.empty(size)
    for i in range(len(initial)):
        for h in range(roots.shape[1]):
            path, q = 4 * h + initial[i], 0.0
            for j in range(size):
                joint[j] = prior[j]
                for t in range(length):
                    joint[j] *= p[i, t, (path >> 2 * t) & 3, (path >> 2 * t + 2) & 3, j]
                q += joint[j]
            roots[i, h] = math.sqrt(q + 1e-280)
            scale = 1 / roots[i, h]
            for t in range(length):
                s, c = (path >> 2 * t) & 3, (path >> 2 * t + 2) & 3
                only_2, only_1, both = 0.0, 0.0, 0.0
                for j in range(size):
                    only_2 += joint[j] * p[i, t, s, 1, j]
                    only_1 += joint[j] * p[i, t, s, 2, j]
                    both += joint[j] * p[i, t, s, 3, j]
                targets[i, first, h] += (q * (c == 3) - both) * scale
                if targets.shape[1] > first + 1:
                    e1 = (q * (c >> 1) - only_1 - both) * scale
                    e2 = (q * (c & 1) - only_2 - both) * scale
                    targets[i, first + 1, h] += e1 * (s >> 1)
                    targets[i, first + 2, h] += e1 * (s & 1)
                    targets[i, first + 3, h] += e2 * (s >> 1)
                    targets[i, first + 4, h] += e2 * (s & 1)
                    targets[i, first + 5 + t, h] = e1
                    targets[i, first + 5 + length + t, h] = e2


@kernel(fastmath=REASSOCIATE)
def coefficients(
    initial: IntArray,
    odds: FloatArray,
    stride: int,
    roots: FloatArray,
    columns: FloatArray,
    first: int,
) -> None:
    """Fill in the histories' probabilities over a common denominator, by powers of the effects.

    The power ``exp(a1)^m exp(a2)^n`` has row ``first + stride * m + n`` of ``columns``, which start
    as zeros; a stride of one gives a household effect. Each history is divided by its ``roots``.
    """
    length, n_prefixes = odds.shape[1], roots.shape[1] // 4
    n_powers = (4 * length - 3) * (stride + 1) + 1
    # The product of the other denominators, with views of it that are raised by each power.
    padded, product = np.empty(n_powers + stride + 1), np.empty(n_powers)
    others, by_2, by_1 = padded[stride + 1 :], padded[stride:], padded[1:]
    for i in range(len(initial)):
        for prefix in range(n_prefixes):
            for k in range(len(padded)):
                padded[k] = k == stride + 1
            degree, weight, shift, lag = 0, 1.0, first, int(initial[i])
            for t in range(1, length):
                c = (prefix >> 2 * (t - 1)) & 3
                weight *= odds[i, t - 1, lag, c]
                shift, lag = shift + stride * (c >> 1) + (c & 1), c
                for s in range(4):
                    if s != lag:
                        degree += stride + 1
                        p0, p1 = odds[i, t, s, 0], odds[i, t, s, 1]
                        p2, p3 = odds[i, t, s, 2], odds[i, t, s, 3]
                        for k in range(degree + 1):
                            product[k] = (
                                p0 * others[k] + p1 * by_2[k] + p2 * by_1[k] + p3 * padded[k]
                            )
                        for k in range(degree + 1):
                            others[k] = product[k]
            for c in range(4):
                h, place = prefix + c * n_prefixes, shift + stride * (c >> 1) + (c & 1)
                scale = weight * odds[i, length - 1, lag, c] / roots[i, h]
                for k in range(degree + 1):
                    columns[i, place + k, h] = scale * others[k]


@kernel(fastmath=REASSOCIATE)
def ridge_residuals(rows: FloatArray, n_columns: int) -> None:
    """Replace the later ``rows`` of each window by their residuals on the first ``n_columns``.

    Those are scaled to length one. This is then Householder's QR of them under ``RIDGE`` times the
    identity, whose rows are never stored since each takes part in a single reflection.
    """
    n_windows, n_rows, size = rows.shape
    v = np.empty(size)
    for i in range(n_windows):
        for k in range(n_columns):
            square = 1e-290
            for h in range(size):
                square += rows[i, k, h] * rows[i, k, h]
            scale = 1 / math.sqrt(square)
            for h in range(size):
                rows[i, k, h] *= scale
        for turn in range(2 * n_columns):
            forward = turn < n_columns
            j, square = turn if forward else 2 * n_columns - 1 - turn, RIDGE * RIDGE
            for h in range(size):
                v[h] = rows[i, j, h]
                square += v[h] * v[h]
            scale = 1 / (square + RIDGE * math.sqrt(square))
            for k in range(np.uint64(j + 1 if forward else n_columns), np.uint64(n_rows)):
                product = 0.0
                for h in range(size):
                    product += v[h] * rows[i, k, h]
                product *= scale
                for h in range(size):
                    rows[i, k, h] -= product * v[h]
