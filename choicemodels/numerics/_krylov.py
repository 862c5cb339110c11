"""GMRES (Saad and Schultz 1986) for several right-hand sides at once.

SciPy's takes one right-hand side, and spends more time in Python than in the products on the
systems that dynamic models give.
"""

from collections.abc import Callable

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray

_BASIS_BYTES = 2**27
# The most that one cycle can be trusted to shrink a residual in single precision.
_SINGLE_GAIN = 1e-6


class DenseProduct:
    """The product with a small matrix, which can also be decomposed."""

    def __init__(self, matrix: FloatArray) -> None:
        self.matrix = np.ascontiguousarray(matrix)

    def __call__(self, rows: FloatArray) -> FloatArray:
        return rows @ self.matrix


class RoughProduct:
    """A product that keeps the precision of its argument, and is much faster in single.

    Cycles then run in single precision. They only correct residuals that are taken in double, so
    the solutions lose no accuracy.
    """

    def __init__(self, product: Callable[[FloatArray], FloatArray]) -> None:
        self.product = product

    def __call__(self, rows: FloatArray) -> FloatArray:
        return self.product(rows)


def longest_cycle(shape: tuple[int, ...]) -> int:
    """Return the most steps between restarts for unknowns of shape (n_systems, size)."""
    return max(1, min(shape[1], 256, max(4, _BASIS_BYTES // (8 * shape[0] * shape[1]))))


@kernel(fastmath={"reassoc", "contract"}, **LEAN)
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


def gmres_cycle(
    product: Callable[[FloatArray], FloatArray], r: FloatArray, steps: int, goal: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """Minimise each row of ``r - (d - product(d))`` over a Krylov space of ``steps`` dimensions.

    Returns ``d``, the norms that are left, and the steps taken: fewer if all are below ``goal``.
    """
    k, n = r.shape
    norms = np.sqrt(np.einsum("ij,ij->i", r, r))
    is_rough = isinstance(product, RoughProduct)
    floor = _SINGLE_GAIN * norms if is_rough else 0.0
    basis = np.empty((steps + 1, k, n), np.float32 if is_rough else np.float64)
    np.multiply(r, 1 / np.maximum(norms, 1e-300)[:, None], out=basis[0])
    triangle = np.zeros((k, steps, steps))
    rotations = np.empty((k, steps, 2))
    target = np.zeros((k, steps + 1))
    target[:, 0] = norms
    goal = np.maximum(goal, floor)
    used = 0
    solved = False
    while used < steps and not solved:
        image = np.ascontiguousarray(product(basis[used]))
        solved = _extend(basis, image, used, triangle, rotations, target, goal)
        del image  # It is as large as the next one.
        used += 1
    weights = np.linalg.solve(triangle[:, :used, :used].swapaxes(1, 2), target[:, :used, None])
    correction = weights.swapaxes(1, 2).astype(basis.dtype) @ basis[:used].swapaxes(0, 1)
    left = np.maximum(np.abs(target[:, used]), floor)
    return correction[:, 0].astype(float, copy=False), left, used
