"""The eigenvalues of the small symmetric matrices that optimisers decompose at every step."""

import numpy as np
from scipy.linalg import lapack

from choicemodels.numerics._types import FloatArray


def eigh(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ``numpy.linalg.eigh(matrix)``, whose wrapper is most of the time on a few rows."""
    if 0 < len(matrix) <= 10:
        values, vectors, failed = lapack.dsyevd(matrix, lower=1)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)
