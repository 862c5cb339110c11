"""What the kink and (S, s) models have in common."""

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray

ROUNDING = 2 * float(np.finfo(np.float32).eps)
"""Values whose relative difference is below this are equal but for single-precision storage."""


def draws_within_budget(wanted: FloatArray, budget: float) -> IntArray:
    """Round each row's number of draws up, scaling all down if they exceed ``budget``."""
    return np.ceil(wanted * min(1.0, budget / max(wanted.sum(), 1.0))).astype(np.int64)


def rank_within(counts: IntArray) -> IntArray:
    """Number the draws of each row from zero, given how many each row has."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def least_squares(products: FloatArray, cross: FloatArray) -> FloatArray:
    """Solve normal equations, whatever the columns' units and even if they are singular."""
    size = np.sqrt(np.maximum(np.diag(products), 1e-300))
    return np.linalg.lstsq(products / size[:, None] / size, cross / size, rcond=None)[0] / size
