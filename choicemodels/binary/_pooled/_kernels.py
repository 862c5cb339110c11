"""The sums of products behind the pooled likelihood's Hessian and its clustered scores."""

from choicemodels.binary._model._effects_kernels import REASSOCIATE
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray, IntArray


@kernel(fastmath=REASSOCIATE, **LEAN)
def three_grams(z: FloatArray, w: FloatArray, n_columns: int, out: FloatArray) -> None:
    """Fill in the first columns of the lower triangle of ``z diag(w[m]) z'``, for ``m`` to three.

    Entries are taken two by two, and each product serves all three weights. That makes this about
    three times as fast as three calls to BLAS.
    """
    size, n = z.shape
    for i in range(0, size, 2):
        for j in range(0, min(i + 1, n_columns), 2):
            i2, j2 = min(i + 1, size - 1), min(j + 1, size - 1)
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = 0.0
            for row in range(n):
                w0, w1, w2 = w[0, row], w[1, row], w[2, row]
                a, b = z[i, row] * z[j, row], z[i2, row] * z[j, row]
                c, d = z[i, row] * z[j2, row], z[i2, row] * z[j2, row]
                a0, a1, a2 = a0 + a * w0, a1 + a * w1, a2 + a * w2
                b0, b1, b2 = b0 + b * w0, b1 + b * w1, b2 + b * w2
                c0, c1, c2 = c0 + c * w0, c1 + c * w1, c2 + c * w2
                d0, d1, d2 = d0 + d * w0, d1 + d * w1, d2 + d * w2
            out[0, i, j], out[1, i, j], out[2, i, j] = a0, a1, a2
            out[0, i2, j], out[1, i2, j], out[2, i2, j] = b0, b1, b2
            out[0, i, j2], out[1, i, j2], out[2, i, j2] = c0, c1, c2
            out[0, i2, j2], out[1, i2, j2], out[2, i2, j2] = d0, d1, d2


@kernel(**LEAN)
def group_scores(
    z: FloatArray,
    errors: FloatArray,
    column: IntArray,
    equation: IntArray,
    starts: IntArray,
    out: FloatArray,
) -> None:
    """Fill in each parameter's score, summed over the rows between two entries of ``starts``."""
    for k in range(len(column)):
        x, error = z[column[k]], errors[equation[k]]
        for group in range(len(starts) - 1):
            total = 0.0
            for row in range(starts[group], starts[group + 1]):
                total += x[row] * error[row]
            out[k, group] = total
