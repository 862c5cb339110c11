"""The ridge regression that takes out of a window's score all that the effects could explain."""

import math

import numpy as np

from choicemodels.binary._model._effects_kernels import REASSOCIATE
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._types import FloatArray, IntArray

# The square root of the ridge. It bounds the moments' bias, and rounding over it is their noise.
RIDGE = 1e-8
# Reflections are applied this many at a time, to two vectors at a time, which is what the
# processor's registers hold. That is several times as fast as one at a time.
BLOCK = 4


@subroutine(fastmath=REASSOCIATE)
def _reflect(
    vectors: FloatArray, block: int, w: FloatArray, reach: int, first: int, stop: int
) -> None:
    """Replace the vectors from ``first`` to ``stop``, two at a time, by ``x - V w V'x``."""
    j = block * BLOCK
    v0, v1, v2, v3 = vectors[j], vectors[j + 1], vectors[j + 2], vectors[j + 3]
    for k in range(first, stop, 2):
        x, y = vectors[k], vectors[k + 1]
        x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = 0.0
        for h in range(reach):
            x0 += v0[h] * x[h]
            x1 += v1[h] * x[h]
            x2 += v2[h] * x[h]
            x3 += v3[h] * x[h]
            y0 += v0[h] * y[h]
            y1 += v1[h] * y[h]
            y2 += v2[h] * y[h]
            y3 += v3[h] * y[h]
        a0 = w[0, 0] * x0 + w[0, 1] * x1 + w[0, 2] * x2 + w[0, 3] * x3
        a1 = w[1, 0] * x0 + w[1, 1] * x1 + w[1, 2] * x2 + w[1, 3] * x3
        a2 = w[2, 0] * x0 + w[2, 1] * x1 + w[2, 2] * x2 + w[2, 3] * x3
        a3 = w[3, 0] * x0 + w[3, 1] * x1 + w[3, 2] * x2 + w[3, 3] * x3
        b0 = w[0, 0] * y0 + w[0, 1] * y1 + w[0, 2] * y2 + w[0, 3] * y3
        b1 = w[1, 0] * y0 + w[1, 1] * y1 + w[1, 2] * y2 + w[1, 3] * y3
        b2 = w[2, 0] * y0 + w[2, 1] * y1 + w[2, 2] * y2 + w[2, 3] * y3
        b3 = w[3, 0] * y0 + w[3, 1] * y1 + w[3, 2] * y2 + w[3, 3] * y3
        for h in range(reach):
            u0, u1, u2, u3 = v0[h], v1[h], v2[h], v3[h]
            x[h] = x[h] - a0 * u0 - a1 * u1 - a2 * u2 - a3 * u3
            y[h] = y[h] - b0 * u0 - b1 * u1 - b2 * u2 - b3 * u3


@subroutine(fastmath=REASSOCIATE)
def _triangularise(vectors: FloatArray, block: int, w: FloatArray, reach: int) -> None:
    """Turn a block of columns into the vectors ``V`` of their reflections, and fill in ``w``."""
    for a in range(BLOCK):
        v = vectors[block * BLOCK + a]
        square = RIDGE * RIDGE
        for h in range(reach):
            square += v[h] * v[h]
        factor = 1 / (square + RIDGE * math.sqrt(square))
        w[a, a] = factor
        for b in range(BLOCK):
            if b == a:
                continue
            x = vectors[block * BLOCK + b]
            product = 0.0
            for h in range(reach):
                product += v[h] * x[h]
            product *= factor
            # Earlier vectors of the block enter `w`, and later ones are reflected at once.
            if b < a:
                w[a, b] = 0.0
                for m in range(b + 1):
                    w[a, m] -= product * w[b, m]
            else:
                for h in range(reach):
                    x[h] -= product * v[h]


@kernel(fastmath=REASSOCIATE, **LEAN)
def ridge_residuals(
    polynomials: FloatArray,
    scales: FloatArray,
    source: IntArray,
    scale_of_column: IntArray,
    reaches: IntArray,
    targets: FloatArray,
    vectors: FloatArray,
    weights: FloatArray,
) -> None:
    """Replace each window's ``targets`` by their residuals on its columns, scaled to length one.

    For window ``i``, column ``k`` has the entries ``polynomials[i, source[k]]`` times
    ``scales[i, scale_of_column[k]]``, of which only the first ``reaches[k]`` are not zero.
    ``vectors`` and ``weights`` are work space that starts as zeros.

    This is Householder's QR of the columns under ``RIDGE`` times the identity, whose rows are never
    stored since each takes part in a single reflection. A block of reflections is ``I - V w V'``.
    """
    n_columns, size = source.shape
    n_blocks = n_columns // BLOCK
    for i in range(len(targets)):
        # Each block of columns takes all earlier reflections while it is in the nearest cache.
        for block in range(n_blocks):
            first, stop = block * BLOCK, (block + 1) * BLOCK
            reach = reaches[stop - 1]
            for k in range(first, stop):
                x = vectors[k]
                square = 1e-290
                for h in range(reach):
                    x[h] = polynomials[i, source[k, h]] * scales[i, scale_of_column[k], h]
                    square += x[h] * x[h]
                factor = 1 / math.sqrt(square)
                for h in range(reach):
                    x[h] *= factor
            for earlier in range(block):
                its_reach = reaches[earlier * BLOCK + BLOCK - 1]
                _reflect(vectors, earlier, weights[0, earlier], its_reach, first, stop)
            _triangularise(vectors, block, weights[0, block], reach)
            for a in range(BLOCK):
                for b in range(BLOCK):
                    weights[1, block, b, a] = weights[0, block, a, b]

        for k in range(targets.shape[1]):
            for h in range(size):
                vectors[n_columns + k, h] = targets[i, k, h]
        # Reflecting the targets and undoing that, without the ridge's rows, leaves the residuals.
        for turn in range(2 * n_blocks):
            undoing = 1 if turn >= n_blocks else 0
            block = 2 * n_blocks - 1 - turn if undoing else turn
            reach = reaches[block * BLOCK + BLOCK - 1]
            _reflect(vectors, block, weights[undoing, block], reach, n_columns, len(vectors))
        for k in range(targets.shape[1]):
            for h in range(size):
                targets[i, k, h] = vectors[n_columns + k, h]


def take_out_columns(
    polynomials: FloatArray,
    scales: FloatArray,
    columns: tuple[IntArray, IntArray, IntArray],
    targets: FloatArray,
) -> None:
    """Call `ridge_residuals` with work space; ``columns`` are its three tables."""
    n_columns, size = columns[0].shape
    n_vectors = n_columns + targets.shape[1]
    n_values = (n_vectors + n_vectors % 2) * size
    # The kernel is a tenth faster if the vectors start on a line of the processor's cache.
    space = np.zeros(n_values + 8)
    first = -space.ctypes.data // 8 % 8
    vectors = space[first : first + n_values].reshape(-1, size)
    weights = np.zeros((2, n_columns // BLOCK, BLOCK, BLOCK))
    ridge_residuals(polynomials, scales, *columns, targets, vectors, weights)
