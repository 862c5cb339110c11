"""GMRES (Saad and Schultz 1986) for several right-hand sides at once.

SciPy's takes one right-hand side, and spends more time in Python than in the products on the
systems that dynamic models give.
"""

from collections.abc import Callable

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray

_BASIS_BYTES = 2**27


class DenseProduct:
    """The product with a small matrix, for which a whole cycle runs in compiled code."""

    def __init__(self, matrix: FloatArray) -> None:
        self.matrix = np.ascontiguousarray(matrix)

    def __call__(self, rows: FloatArray) -> FloatArray:
        return rows @ self.matrix


def longest_cycle(shape: tuple[int, ...]) -> int:
    """Return the most steps between restarts for unknowns of shape (n_systems, size)."""
    return max(1, min(shape[1], 256, max(4, _BASIS_BYTES // (8 * shape[0] * shape[1]))))


@kernel(fastmath={"reassoc", "contract"})
def _extend(
    basis: FloatArray,
    image: FloatArray,
    j: int,
    triangle: FloatArray,
    rotations: FloatArray,
    target: FloatArray,
    goal: FloatArray,
) -> bool:
    """Take one Arnoldi step with ``I - J``, given ``image = J basis[j]``; say if all are solved."""
    solved = True
    for k in range(len(image)):
        w, column = basis[j + 1, k], triangle[k, j]
        source = image[k]
        for i in range(j + 1):
            v, dot = basis[i, k], 0.0
            for s in range(len(w)):
                dot += v[s] * source[s]
            for s in range(len(w)):
                source[s] -= dot * v[s]
            column[i] = (1.0 if i == j else 0.0) - dot
        norm = 0.0
        for s in range(len(w)):
            norm += source[s] * source[s]
        norm = np.sqrt(norm)
        # A system that is solved gets zero vectors from here on, which change nothing.
        factor = -1.0 / norm if norm > 1e-14 else 0.0
        for s in range(len(w)):
            w[s] = factor * source[s]
        for i in range(j):
            cos, sin = rotations[k, i, 0], rotations[k, i, 1]
            upper = cos * column[i] + sin * column[i + 1]
            column[i + 1] = cos * column[i + 1] - sin * column[i]
            column[i] = upper
        length = np.sqrt(column[j] ** 2 + norm**2)
        cos, sin = (column[j] / length, norm / length) if length > 1e-14 else (0.0, 1.0)
        rotations[k, j, 0], rotations[k, j, 1] = cos, sin
        column[j] = max(length, 1e-14)
        target[k, j + 1] = -sin * target[k, j]
        target[k, j] *= cos
        solved = solved and abs(target[k, j + 1]) <= goal[k]
    return solved


@kernel(fastmath={"contract"})
def _multiply(rows: FloatArray, matrix: FloatArray, out: FloatArray) -> None:
    """Set ``out = rows @ matrix``. For a few rows, BLAS spends longer on packing the matrix."""
    n = len(matrix)
    for k in range(len(rows)):
        for s in range(n):
            out[k, s] = 0.0
    for i in range(0, n - 3, 4):
        for k in range(len(rows)):
            a, b, c, d = rows[k, i], rows[k, i + 1], rows[k, i + 2], rows[k, i + 3]
            for s in range(n):
                pair = a * matrix[i, s] + b * matrix[i + 1, s]
                out[k, s] += pair + c * matrix[i + 2, s] + d * matrix[i + 3, s]
    for i in range(n - n % 4, n):
        for k in range(len(rows)):
            a = rows[k, i]
            for s in range(n):
                out[k, s] += a * matrix[i, s]


@kernel
def _extend_dense(
    basis: FloatArray,
    matrix: FloatArray,
    image: FloatArray,
    triangle: FloatArray,
    rotations: FloatArray,
    target: FloatArray,
    goal: FloatArray,
) -> int:
    """Take all the steps of a cycle, and return the number of the last."""
    for j in range(len(basis) - 1):
        _multiply(basis[j], matrix, image)
        if _extend(basis, image, j, triangle, rotations, target, goal):
            return j
    return len(basis) - 2


@kernel(fastmath={"reassoc", "contract"})
def _combine(
    basis: FloatArray, used: int, triangle: FloatArray, target: FloatArray, out: FloatArray
) -> None:
    for k in range(len(out)):
        row = out[k]
        for j in range(used - 1, -1, -1):
            weight, v = target[k, j] / triangle[k, j, j], basis[j, k]
            for i in range(j):
                target[k, i] -= weight * triangle[k, j, i]
            for s in range(len(row)):
                row[s] += weight * v[s]


def gmres_cycle(
    product: Callable[[FloatArray], FloatArray], r: FloatArray, steps: int, goal: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """Minimise each row of ``r - (d - product(d))`` over a Krylov space of ``steps`` dimensions.

    Returns ``d``, the norms that are left, and the steps taken: fewer if all are below ``goal``.
    """
    k, n = r.shape
    norms = np.sqrt(np.einsum("ij,ij->i", r, r))
    basis = np.empty((steps + 1, k, n))
    np.multiply(r, 1 / np.maximum(norms, 1e-300)[:, None], out=basis[0])
    triangle = np.empty((k, steps, steps))
    rotations = np.empty((k, steps, 2))
    target = np.zeros((k, steps + 1))
    target[:, 0] = norms
    state = (triangle, rotations, target, goal)
    if isinstance(product, DenseProduct):
        j = _extend_dense(basis, product.matrix, np.empty((k, n)), *state)
    else:
        for j in range(steps):
            if _extend(basis, np.ascontiguousarray(product(basis[j])), j, *state):
                break
    out = np.zeros((k, n))
    _combine(basis, j + 1, triangle, target, out)
    return out, np.abs(target[:, j + 1]), j + 1
