"""What the kink and (S, s) models have in common."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from choicemodels.numerics._types import FloatArray, IntArray

ROUNDING = 2 * float(np.finfo(np.float32).eps)
"""Values whose relative difference is below this are equal but for single-precision storage."""

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, less their whole parts, fill the unit interval evenly."""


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


def distinct_rows(columns: Sequence[np.ndarray], n_rows: int) -> tuple[IntArray, IntArray]:
    """Return one row of each kind, sorted by the columns in turn, and each row's kind."""
    kind = np.zeros(n_rows, np.intp)
    count = min(n_rows, 1)
    for column in columns:
        if count == n_rows or (column == column[0]).all():
            continue
        rank = np.unique(column, return_inverse=True)[1]
        if count > 1:
            rank = np.unique(kind * (rank.max() + 1) + rank, return_inverse=True)[1]
        kind = rank
        count = int(kind.max()) + 1
    first = np.empty(count, np.intp)
    first[kind[::-1]] = np.arange(n_rows)[::-1]
    return first, kind


def weighted_quantiles(values: FloatArray, weights: FloatArray, shares: ArrayLike) -> FloatArray:
    """Return the smallest values at or below which these shares of the weight lie."""
    order = np.argsort(values)
    passed = np.cumsum(weights[order])
    return values[order[np.searchsorted(passed, np.multiply(shares, passed[-1]))]]


def scaler_signature(values: FloatArray) -> str:
    """Describe the mark that a scaler leaves on a column; empty if there is none."""
    if values.min() == 0 and abs(values.max() - 1) < 1e-12:
        return "runs from exactly 0 to exactly 1"
    if abs(values.mean()) < 1e-9 and abs(values.std() - 1) < 1e-9:
        return "has a mean of exactly 0 and a standard deviation of exactly 1"
    if abs(np.abs(values).max() - 1) < 1e-12 and values.min() < values.max():
        return "has a largest size of exactly 1"
    return ""


def even_selection(rows: IntArray, most: int) -> IntArray:
    """Return at most ``most`` of some rows, spread evenly but in step with no pattern in them."""
    if len(rows) <= most:
        return rows
    jitter = (np.arange(most) * GOLDEN) % 1
    bounds = np.arange(most + 1) * len(rows) // most
    return rows[bounds[:-1] + (jitter * np.diff(bounds)).astype(np.intp)]
