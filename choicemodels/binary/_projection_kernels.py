"""The projection of a window's score off everything that the fixed effects could explain."""

import math

import numpy as np

from choicemodels.binary._effects_kernels import REASSOCIATE
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray, IntArray

# The square root of the ridge. It bounds the moments' bias, and rounding over it is their noise.
RIDGE = 1e-8


@kernel(fastmath=REASSOCIATE)
def _working_scores(
    odds: FloatArray,
    first: int,
    factors: FloatArray,
    prior: FloatArray,
    roots: FloatArray,
    targets: FloatArray,
) -> None:
    """Fill in the root of each history's probability ``q``, and the derivatives of ``q`` over it.

    A history's number has its cells as digits in base four, the first period lowest. The
    derivatives are by rho and then, if there is room, by the gammas and each period's two indices.
    """
    length, size = len(odds), len(prior)
    p = np.empty((length, 4, 4, size))
    for t in range(length):
        for s in range(4):
            for j in range(size):
                total = 0.0
                for c in range(4):
                    total += odds[t, s, c] * factors[c, j]
                for c in range(4):
                    p[t, s, c, j] = odds[t, s, c] * factors[c, j] / total
    joint = np.empty(size)
    for h in range(len(roots)):
        for j in range(size):
            joint[j] = prior[j]
        s = first
        for t in range(length):
            c = (h >> 2 * t) & 3
            for j in range(size):
                joint[j] *= p[t, s, c, j]
            s = c
        q = 0.0
        for j in range(size):
            q += joint[j]
        roots[h] = math.sqrt(max(q, 1e-280))
        for k in range(len(targets)):
            targets[k, h] = 0.0
        s = first
        for t in range(length):
            c = (h >> 2 * t) & 3
            only_2, only_1, both = 0.0, 0.0, 0.0
            for j in range(size):
                only_2 += joint[j] * p[t, s, 1, j]
                only_1 += joint[j] * p[t, s, 2, j]
                both += joint[j] * p[t, s, 3, j]
            targets[0, h] += (q * (c == 3) - both) / roots[h]
            if len(targets) > 1:
                e1 = (q * (c >> 1) - only_1 - both) / roots[h]
                e2 = (q * (c & 1) - only_2 - both) / roots[h]
                targets[1, h] += e1 * (s >> 1)
                targets[2, h] += e1 * (s & 1)
                targets[3, h] += e2 * (s >> 1)
                targets[4, h] += e2 * (s & 1)
                targets[5 + t, h], targets[5 + length + t, h] = e1, e2
            s = c


@kernel(fastmath=REASSOCIATE)
def _coefficients(
    odds: FloatArray, first: int, stride: int, roots: FloatArray, columns: FloatArray
) -> None:
    """Fill in the histories' probabilities over a common denominator, by powers of the effects.

    The power ``exp(a1)^i exp(a2)^j`` has the place ``stride * i + j``, so a stride of one gives a
    household effect. Each history is divided by its entry of ``roots``.
    """
    length, n_powers, n_histories = len(odds), len(columns), len(roots)
    places = (0, 1, stride, stride + 1)
    others = np.empty(n_powers)
    for k in range(n_powers):
        for h in range(n_histories):
            columns[k, h] = 0.0
    for prefix in range(n_histories // 4):
        others[0], degree = 1.0, 0
        weight, shift, lag = 1.0, 0, first
        for t in range(1, length):
            c = (prefix >> 2 * (t - 1)) & 3
            weight, shift, lag = weight * odds[t - 1, lag, c], shift + places[c], c
            for s in range(4):
                if s != lag:
                    for k in range(degree + 1, degree + stride + 2):
                        others[k] = 0.0
                    for k in range(degree, -1, -1):
                        term = others[k]
                        others[k] = term * odds[t, s, 0]
                        others[k + 1] += term * odds[t, s, 1]
                        others[k + stride] += term * odds[t, s, 2]
                        others[k + stride + 1] += term * odds[t, s, 3]
                    degree += stride + 1
        for c in range(4):
            h = prefix + c * (n_histories // 4)
            scale = weight * odds[length - 1, lag, c] / roots[h]
            for k in range(degree + 1):
                columns[shift + places[c] + k, h] = scale * others[k]


@kernel(fastmath=REASSOCIATE)
def _reflect(columns: FloatArray, j: int, rows: FloatArray, start: int) -> None:
    """Subtract from each of ``rows[start:]`` its product with ``columns[j]`` times that column."""
    v = columns[j]
    for k in range(start, len(rows)):
        row, product = rows[k], 0.0
        for h in range(len(v)):
            product += v[h] * row[h]
        for h in range(len(v)):
            row[h] -= product * v[h]


@kernel(fastmath=REASSOCIATE)
def _ridge_residuals(columns: FloatArray, targets: FloatArray) -> None:
    """Replace the targets by their residuals on the columns, which are first scaled to length one.

    This is Householder's QR of the columns stacked under ``RIDGE`` times the identity. The rows of
    that identity are never stored, since each takes part in a single reflection.
    """
    n_powers, n_histories = columns.shape
    for k in range(n_powers):
        top, square = 1e-300, 0.0
        for h in range(n_histories):
            top = max(top, columns[k, h])
        for h in range(n_histories):
            columns[k, h] /= top
            square += columns[k, h] ** 2
        scale = 1 / math.sqrt(max(square, 1.0))
        for h in range(n_histories):
            columns[k, h] *= scale
    used = np.zeros(n_powers, np.bool_)
    for j in range(n_powers):
        square = 0.0
        for h in range(n_histories):
            square += columns[j, h] ** 2
        if square > 1e-10 * RIDGE**2:
            used[j], norm = True, math.sqrt(square + RIDGE**2)
            scale = 1 / math.sqrt(norm * (norm + RIDGE))
            for h in range(n_histories):
                columns[j, h] *= scale
            _reflect(columns, j, columns, j + 1)
    for turn in range(2 * n_powers):
        j = min(turn, 2 * n_powers - 1 - turn)
        if used[j]:
            _reflect(columns, j, targets, np.int64(0))


@kernel
def project_windows(
    groups: IntArray,
    initial: IntArray,
    odds: FloatArray,
    history: IntArray,
    factors: FloatArray,
    prior: FloatArray,
    household: bool,
    result: FloatArray,
) -> None:
    """Fill in the projected score of each window's history, laid out as in `_working_scores`.

    The windows between two entries of ``groups`` share an ``initial`` cell and the cells' weights
    ``odds[group, period, lagged cell, cell]``.
    """
    length = odds.shape[1]
    degree, n_histories = 4 * length - 3, 1 << 2 * length
    stride = 1 if household else degree + 1
    columns = np.empty((degree * (stride + 1) + 1, n_histories))
    targets = np.empty((result.shape[1], n_histories))
    roots = np.empty(n_histories)
    for group in range(len(groups) - 1):
        first = np.int64(initial[group])
        _working_scores(odds[group], first, factors, prior, roots, targets)
        _coefficients(odds[group], first, stride, roots, columns)
        _ridge_residuals(columns, targets)
        for i in range(groups[group], groups[group + 1]):
            for k in range(len(targets)):
                result[i, k] = targets[k, history[i]] / roots[history[i]]
